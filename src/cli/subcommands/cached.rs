//! `ducky cached`: a command's output from the cache, or from the one caller that runs it.
//!
//! The output is stored, or the lease given up, before anything is printed. So a slow reader keeps nobody waiting.

use super::items::read_past;
use super::report::{CliError, warn, write_stderr};
use crate::cli::flags::NewKey;
use crate::wire::{DEFAULT_MAX_VALUE, keys, too_large};
use crate::{Client, Error};
use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

// As in a shell.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED_BY_SIGNAL: i32 = 128;

/// Why there is no output to store.
enum Uncached {
    /// The cache failed, and the command has not been run.
    Cache(CliError),
    /// The command failed or wrote too much. What it wrote so far has yet to be printed.
    Command { output: Vec<u8>, ending: Result<Ending, CliError> },
}

impl From<Error> for Uncached {
    fn from(error: Error) -> Uncached {
        Uncached::Cache(error.into())
    }
}

enum Ending {
    Exited(ExitStatus),
    /// The command has written more than the daemon stores, and may be writing on.
    TooLong {
        child: Child,
        limit: usize,
    },
}

pub fn run(
    client: Result<Client, CliError>,
    target: &NewKey,
    ttl: Duration,
    command: &[OsString],
    out: &mut impl Write,
) -> Result<(), CliError> {
    let key = target.key.as_bytes();
    // The key is checked here, since a script's mistake must show even while there is no daemon.
    if !keys::is_valid(key) {
        return Err(Error::InvalidKey.into());
    }
    let result = client.map_err(Uncached::Cache).and_then(|mut client| {
        client.get_or_compute_with(key, ttl, |client| compute(client, command), warn_not_stored)
    });
    match result {
        Ok(output) => Ok(out.write_all(&output)?),
        Err(Uncached::Command { output, ending }) => print_uncached(&output, ending, out),
        Err(Uncached::Cache(CliError::Daemon(
            error @ (Error::NothingListening | Error::TimedOut | Error::Busy | Error::Io(_)),
        ))) => {
            warn(&format!("{}: {error}; running the command without the cache", target.daemon.server.name()));
            exit_as(wait(&mut spawn(command, Stdio::inherit())?)?)
        }
        Err(Uncached::Cache(error)) => Err(error),
    }
}

/// Runs the command. Returns its output, if that is to be stored.
fn compute(client: &mut Client, command: &[OsString]) -> Result<Vec<u8>, Uncached> {
    let mut output = Vec::new();
    match spawn(command, Stdio::piped()).and_then(|child| collect(client, child, &mut output)) {
        Ok(Ending::Exited(status)) if status.success() => Ok(output),
        ending => Err(Uncached::Command { output, ending }),
    }
}

/// Reads the command's output, for as long as the daemon could store it.
fn collect(client: &mut Client, mut child: Child, output: &mut Vec<u8>) -> Result<Ending, CliError> {
    let cannot_read = |error| CliError::Other(format!("cannot read the command's output: {error}"));
    let pipe = child.stdout.as_mut().expect("`compute` asked for a pipe");
    read_past(DEFAULT_MAX_VALUE, &mut *pipe, output).map_err(cannot_read)?;
    if output.len() > DEFAULT_MAX_VALUE {
        let limit = client.stats().map_or(DEFAULT_MAX_VALUE, |stats| stats.max_value());
        read_past(limit, pipe, output).map_err(cannot_read)?;
        if output.len() > limit {
            return Ok(Ending::TooLong { child, limit });
        }
    }
    wait(&mut child).map(Ending::Exited)
}

/// Prints all the output of a command that is not cached, and exits as the command does.
fn print_uncached(output: &[u8], ending: Result<Ending, CliError>, out: &mut impl Write) -> Result<(), CliError> {
    let printed = out.write_all(output);
    let (status, printed) = match ending? {
        Ending::Exited(status) => (status, printed),
        Ending::TooLong { mut child, limit } => {
            warn_not_stored(too_large(limit));
            // Dropping the pipe tells the command if its reader has gone.
            let rest = child.stdout.take();
            let printed = printed.and_then(|()| rest.map_or(Ok(0), |mut rest| io::copy(&mut rest, out)).map(drop));
            (wait(&mut child)?, printed)
        }
    };
    exit_as(status)?;
    Ok(printed?)
}

fn warn_not_stored(reason: impl std::fmt::Display) {
    warn(&format!("the output was not stored: {reason}"));
}

fn spawn(command: &[OsString], stdout: Stdio) -> Result<Child, CliError> {
    Command::new(&command[0]).args(&command[1..]).stdout(stdout).spawn().map_err(|error| {
        write_stderr(&format!("ducky: cannot run {}: {error}\n", command[0].display()));
        CliError::Exit(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
    })
}

fn wait(child: &mut Child) -> Result<ExitStatus, CliError> {
    child.wait().map_err(|error| CliError::Other(format!("cannot wait for the command: {error}")))
}

fn exit_as(status: ExitStatus) -> Result<(), CliError> {
    match status.code().unwrap_or(KILLED_BY_SIGNAL + status.signal().unwrap_or(0)) {
        0 => Ok(()),
        code => Err(CliError::Exit(code as u8)),
    }
}
