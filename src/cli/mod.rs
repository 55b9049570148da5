//! The `ducky` program: flags in, exit code out.
//!
//! | file | job |
//! |---|---|
//! | `flags`, `values` | describe the command line; parse sizes, times and addresses |
//! | `environment` | reads the flags and the `DUCKY_` variables |
//! | `daemon` | starts the server and has signals stop it, with `listen` for its sockets and `logging` for its log |
//! | `commands/` | the subcommands |

mod commands;
mod daemon;
mod environment;
mod flags;
mod listen;
mod logging;
mod values;

use std::io::Write;
use std::process::ExitCode;

/// The daemon could not start or go on, or a subcommand found no such key.
const FAILURE_OR_MISS: u8 = 1;
/// The flags were wrong, or a subcommand failed.
const USAGE_OR_ERROR: u8 = 2;

/// The description of every flag, which the man page and the completions are made from.
pub fn command() -> clap::Command {
    <flags::Flags as clap::CommandFactory>::command()
}

/// Runs the daemon or a subcommand.
pub fn main() -> ExitCode {
    let flags = match environment::parse(&std::env::args_os().collect::<Vec<_>>()) {
        Ok(flags) => flags,
        Err(message) => return report_error(&message),
    };
    let succeeded = match flags.command {
        Some(command) => match commands::run(command) {
            Ok(found) => found,
            Err(message) => return report_error(&message),
        },
        None if flags.daemon.has_no_listener() && std::env::var_os("LISTEN_FDS").is_none() => {
            return report_error("--listen none needs another listener, such as --memcached /run/ducky/socket");
        }
        None if let Err(message) = flags.daemon.check_max_value() => return report_error(&message),
        None => match daemon::run(flags.daemon) {
            Ok(()) => true,
            Err(error) => {
                logging::fatal(&error);
                false
            }
        },
    };
    if succeeded { ExitCode::SUCCESS } else { FAILURE_OR_MISS.into() }
}

fn report_error(message: &str) -> ExitCode {
    // With standard error closed, the exit code is all there is.
    let _ = writeln!(std::io::stderr(), "ducky: {message}");
    USAGE_OR_ERROR.into()
}
