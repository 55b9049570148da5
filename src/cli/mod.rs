//! The `ducky` program: flags in, exit code out.
//!
//! | file | job |
//! |---|---|
//! | `flags`, `values` | describe the command line; parse sizes, times and addresses |
//! | `environment` | reads the flags and the `DUCKY_` variables |
//! | `suggestions` | explains a command line that was meant for another tool |
//! | `daemon` | starts the server, and has signals stop it |
//! | `listen`, `limits` | the daemon's addresses and socket files; fitting its settings to what the system allows |
//! | `logging` | the daemon's log, which never waits for standard error |
//! | `auth_file` | reads the password file |
//! | `subcommands/` | the subcommands, which ask a daemon through [`Client`](crate::Client) |

mod auth_file;
mod daemon;
mod environment;
mod flags;
mod limits;
mod listen;
mod logging;
mod subcommands;
mod suggestions;
mod values;

use std::io::Write;
use std::process::ExitCode;

/// The daemon could not start or go on.
const DAEMON_FAILED: u8 = 1;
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
    match flags.command {
        Some(command) => subcommands::run(command).unwrap_or_else(|message| report_error(&message)),
        None if flags.daemon.has_no_listener() && std::env::var_os("LISTEN_FDS").is_none() => {
            report_error("--listen none needs another listener, such as --memcached /run/ducky/socket")
        }
        None if let Err(message) = flags.daemon.check_max_value().and(flags.daemon.check_auth_file()) => {
            report_error(&message)
        }
        None => match daemon::run(flags.daemon) {
            Ok(()) => ExitCode::SUCCESS,
            Err(daemon::DaemonError::Setting(message)) => report_error(&message),
            Err(daemon::DaemonError::Other(error)) => {
                logging::fatal(&error);
                DAEMON_FAILED.into()
            }
        },
    }
}

fn report_error(message: &str) -> ExitCode {
    // With standard error closed, the exit code is all there is.
    let _ = writeln!(std::io::stderr(), "ducky: {message}");
    USAGE_OR_ERROR.into()
}
