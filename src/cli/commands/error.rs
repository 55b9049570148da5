//! Why a subcommand ended early.

use crate::Error;
use std::io;

pub enum Trouble {
    Miss,
    Daemon(Error),
    Output(io::Error),
    Other(String),
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Trouble {
        Trouble::Daemon(error)
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Trouble {
        Trouble::Output(error)
    }
}
