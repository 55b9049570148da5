//! `ducky cached`: a command's output from the cache, or from the one caller that runs it.

use super::error::CliError;
use super::progress::{warn, write_stderr};
use super::write::max_value;
use crate::cli::subcommands::NewKey;
use crate::client::call::finish;
use crate::client::compute::{Found, Lease, get_or_lease};
use crate::client::error::too_large;
use crate::client::operations::check_key;
use crate::client::updates::options_for;
use crate::wire::DEFAULT_MAX_VALUE;
use crate::{Client, Error};
use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

// As in a shell.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED_BY_SIGNAL: i32 = 128;

pub fn run(
    client: Result<Client, CliError>,
    target: &NewKey,
    ttl: Duration,
    command: &[OsString],
    out: &mut impl Write,
) -> Result<(), CliError> {
    let key = check_key(target.key.as_bytes())?;
    let found = client.and_then(|client| Ok((finish(get_or_lease(&client.caller, key))?, client)));
    match found {
        Ok((Found::Value(output), _)) => Ok(out.write_all(&output)?),
        Ok((Found::Lease(lease), client)) => compute(&client, lease, ttl, command, out),
        Err(CliError::Daemon(error @ (Error::NothingListening | Error::TimedOut | Error::Busy | Error::Io(_)))) => {
            warn(&format!("{}: {error}; running the command without the cache", target.daemon.server.name()));
            exit_as(wait(&mut spawn(command, Stdio::inherit())?)?)
        }
        Err(error) => Err(error),
    }
}

/// The output is stored before it is printed, so that a slow reader keeps nobody waiting.
fn compute(
    client: &Client,
    lease: Lease,
    ttl: Duration,
    command: &[OsString],
    out: &mut impl Write,
) -> Result<(), CliError> {
    let mut output = Vec::new();
    let ending = spawn(command, Stdio::piped()).and_then(|child| collect(client, child, &mut output));
    match &ending {
        Ok(Ending::Exited(status)) if status.success() => {
            if let Err(error) = finish(lease.fill(&client.caller, &output, options_for(Some(ttl))?)) {
                warn(&format!("the output was not stored: {error}"));
            }
        }
        _ => finish(lease.give_up(&client.caller)),
    }
    let printed = out.write_all(&output);
    let (status, printed) = match ending? {
        Ending::Exited(status) => (status, printed),
        Ending::TooLong { mut child, limit } => {
            warn(&format!("the output was not stored: {}", too_large(limit)));
            // Dropping the pipe tells the command if its reader has gone.
            let rest = child.stdout.take();
            let printed = printed.and_then(|()| rest.map_or(Ok(0), |mut rest| io::copy(&mut rest, out)).map(drop));
            (wait(&mut child)?, printed)
        }
    };
    exit_as(status)?;
    Ok(printed?)
}

enum Ending {
    Exited(ExitStatus),
    /// It has written more than the daemon stores, and may be writing on.
    TooLong {
        child: Child,
        limit: usize,
    },
}

fn collect(client: &Client, mut child: Child, output: &mut Vec<u8>) -> Result<Ending, CliError> {
    let mut limit = DEFAULT_MAX_VALUE;
    if is_longer_than(limit, &mut child, output)? {
        limit = max_value(client).unwrap_or(limit);
        if is_longer_than(limit, &mut child, output)? {
            return Ok(Ending::TooLong { child, limit });
        }
    }
    wait(&mut child).map(Ending::Exited)
}

/// Reads on, to the end or to one byte past `limit`.
fn is_longer_than(limit: usize, child: &mut Child, output: &mut Vec<u8>) -> Result<bool, CliError> {
    if let Some(pipe) = &mut child.stdout {
        let result = pipe.take((limit + 1).saturating_sub(output.len()) as u64).read_to_end(output);
        result.map_err(|error| CliError::Other(format!("cannot read the command's output: {error}")))?;
    }
    Ok(output.len() > limit)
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
