//! `ducky lock`: running a command while holding a lock, and stopping it if the lock is lost.

use super::report::{CliError, warn, write_stderr};
use super::supervisor::{Running, Supervisor, WaitFor, exit_as};
use crate::cli::environment::LOCK_TOKEN;
use crate::cli::flags::LockFlags;
use crate::client::block_on;
use crate::client::leases::margin;
use crate::{Client, Lock};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

/// How often the lock is looked at.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// The exit code if the command had to be stopped: that of any other trouble with the daemon.
const LOST: u8 = 2;

pub fn run(client: &mut Client, flags: &LockFlags) -> Result<(), CliError> {
    let (supervisor, key) = (Supervisor::start(WaitFor::AllProcesses)?, flags.target.key.as_bytes());
    let lock = client.lock_with_ttl(key, flags.wait, flags.ttl)?.ok_or(CliError::Exit(flags.conflict_exit_code))?;
    let running = supervisor.spawn(&flags.command, |command| command.env(LOCK_TOKEN, lock.token().to_string()))?;
    let (ending, server) = (supervise(&running, &lock, margin(flags.ttl))?, flags.target.daemon.server.name());
    match (ending, lock.cause_of_loss()) {
        (Some(status), None) => {
            if let Err(error) = block_on(lock.release()) {
                warn(&format!("{server}: {error}; the lock was not released, and will run out"));
            }
            exit_as(status)
        }
        // SIGKILL is the watchdog's doing.
        (Some(status), Some(cause)) if status.signal() != Some(libc::SIGKILL) => {
            warn(&format!("{server}: {cause}; the lock was lost, perhaps before the command ended"));
            exit_as(status)
        }
        (_, cause) => {
            let cause = cause.unwrap_or_default();
            write_stderr(&format!("ducky: {server}: {cause}; the lock was lost, so the command was stopped\n"));
            Err(CliError::Exit(LOST))
        }
    }
}

/// How the command has ended. `None` if it had to be stopped, for which there is `margin` once the lock is lost.
fn supervise(running: &Running, lock: &Lock, margin: Duration) -> Result<Option<ExitStatus>, CliError> {
    while let Some(lost_at) = lock.lost_at() {
        running.kill_at(lost_at + margin * 7 / 8);
        if let Some(status) = running.wait_for(CHECK_INTERVAL)? {
            return Ok(Some(status));
        }
    }
    running.stop(libc::SIGTERM);
    let mut time = margin * 3 / 4;
    while running.wait_for(time)?.is_none() {
        running.stop(libc::SIGKILL);
        time = CHECK_INTERVAL;
    }
    Ok(None)
}
