//! `ducky lock`: running a command while holding a lock, and stopping it if the lock is lost.

use super::report::{CliError, warn, write_stderr};
use super::supervisor::{Running, Supervisor, exit_as};
use crate::Client;
use crate::cli::environment::LOCK_TOKEN;
use crate::cli::flags::LockFlags;
use crate::client::leases::margin;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

/// How often the lock is looked at.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// The exit code if the command had to be stopped: that of any other trouble with the daemon.
const LOST: u8 = 2;

pub fn run(client: &mut Client, flags: &LockFlags) -> Result<(), CliError> {
    let (supervisor, key) = (Supervisor::start()?, flags.target.key.as_bytes());
    let lock = client.lock_with_ttl(key, flags.wait, flags.ttl)?.ok_or(CliError::Exit(flags.conflict_exit_code))?;
    let running = supervisor.spawn(&flags.command, |command| command.env(LOCK_TOKEN, lock.token().to_string()))?;
    while !lock.is_lost() {
        if let Some(status) = running.wait_for(CHECK_INTERVAL)? {
            if lock.is_lost() {
                warn("the lock was lost, perhaps before the command ended");
            }
            drop(lock);
            return exit_as(status);
        }
    }
    stop(&running, margin(flags.ttl) * 3 / 4)?;
    let server = flags.target.daemon.server.name();
    write_stderr(&format!("ducky: {server}: the lock was lost, so the command was stopped\n"));
    Err(CliError::Exit(LOST))
}

/// Gives the command `time` to end by itself, which must be over before the daemon can grant the lock to another.
fn stop(running: &Running, mut time: Duration) -> Result<(), CliError> {
    running.stop(libc::SIGTERM);
    while running.wait_for(time)?.is_none() {
        running.stop(libc::SIGKILL);
        time = CHECK_INTERVAL;
    }
    Ok(())
}
