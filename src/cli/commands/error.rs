//! Why a subcommand ended early.

use crate::Error;
use std::io;

pub enum CliError {
    Miss,
    Daemon(Error),
    Output(io::Error),
    Other(String),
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
