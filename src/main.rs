//! The `ducky` program.

use ducky::internals::{Allocator, cli_main};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn main() -> std::process::ExitCode {
    cli_main()
}
