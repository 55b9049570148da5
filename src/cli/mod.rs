//! The `ducky` program: flags in, exit code out.

mod client;
mod daemon;
mod flags;
mod logging;

use clap::Parser;
use flags::Flags;
use std::io::Write;
use std::process::ExitCode;

/// The daemon could not start or go on, or a subcommand found no such key.
const FAILURE_OR_MISS: u8 = 1;
/// The flags were wrong, or a subcommand failed.
const TROUBLE: u8 = 2;

/// Runs the daemon or a subcommand.
pub fn main() -> ExitCode {
    let flags = match Flags::try_parse() {
        Ok(flags) => flags,
        Err(error) if error.use_stderr() => return complain(&one_line(&error)),
        Err(help_or_version) => help_or_version.exit(),
    };
    let succeeded = match flags.command {
        Some(command) => match client::run(command) {
            Ok(found) => found,
            Err(message) => return complain(&message),
        },
        None => {
            logging::init(flags.daemon.verbose, flags.daemon.quiet);
            daemon::run(flags.daemon).inspect_err(logging::fatal).is_ok()
        }
    };
    if succeeded { ExitCode::SUCCESS } else { FAILURE_OR_MISS.into() }
}

fn complain(message: &str) -> ExitCode {
    // With standard error closed, the exit code is all there is.
    let _ = writeln!(std::io::stderr(), "ducky: {message}");
    TROUBLE.into()
}

/// The cause and any tip, without the usage text that follows them.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.lines().take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let lines: Vec<_> = lines.map(str::trim).filter(|line| !line.is_empty()).collect();
    lines.join(" ").trim_start_matches("error: ").replace(" tip:", ";")
}
