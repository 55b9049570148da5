//! Why a subcommand ended early.

use crate::Error;
use std::io;

pub enum CliError {
    /// The key was missing, or did not hold what the command needed.
    Miss,
    /// The program that `cached` ran has failed with this code.
    Exit(u8),
    Daemon(Error),
    Output(io::Error),
    Other(String),
}

/// For commands whose exit code says whether they took effect.
pub fn miss_unless(took_effect: bool) -> Result<(), CliError> {
    if took_effect { Ok(()) } else { Err(CliError::Miss) }
}

impl From<Error> for CliError {
    fn from(error: Error) -> CliError {
        CliError::Daemon(error)
    }
}

impl From<io::Error> for CliError {
    fn from(error: io::Error) -> CliError {
        CliError::Output(error)
    }
}
