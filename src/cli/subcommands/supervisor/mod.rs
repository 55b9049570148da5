//! Running the command of `cached` or `lock`, so that it does not outlive the lease that it runs under.
//!
//! Signals are passed on to the command and to what it has started, since a shell that is told to end leaves its
//! children running.
//!
//! | file | job |
//! |---|---|
//! | this file | what the subcommands call |
//! | `relay` | passes signals on, and waits for the command |
//! | `processes` | which processes are the command's |
//! | `watchdog` | starts the command, and kills it if this process is killed, or suspended until its lock runs out |

mod processes;
mod relay;
mod watchdog;

pub use watchdog::Launch;

use super::report::{CliError, write_stderr};
use crate::sys::child::{self, Signals};
use processes::Family;
use relay::Relay;
use std::ffi::OsString;
use std::io::{self, ErrorKind, PipeReader};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;
use watchdog::Watchdog;

// As in a shell.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED_BY_SIGNAL: i32 = 128;

/// Why the command is run.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// For its output. It has ended when its own process has.
    Output,
    /// To run alone. Once it is told to stop, it has ended only when all of its processes have.
    Lock,
}

/// Takes this process's signals, and runs one command.
pub struct Supervisor<'a> {
    words: &'a [OsString],
    family: Family,
    relay: Arc<Relay>,
    output: Option<PipeReader>,
    ending: Receiver<io::Result<ExitStatus>>,
}

impl Supervisor<'_> {
    /// Gets ready to run `words`. Call it before any thread is started, since it forks, and blocks signals.
    pub fn start(words: &[OsString], purpose: Purpose) -> Result<Supervisor<'_>, CliError> {
        let (family, signals) = (Family::of_this_process(purpose), Signals::catch().map_err(cannot_supervise)?);
        // This process adopts the command's processes if the watchdog is killed. But if it has inherited children by an
        // exec, it would collect their orphans too, as zombies. Only a lock is worth that.
        if purpose == Purpose::Lock || !child::has_children() {
            child::become_reaper();
        }
        let (watchdog, output) = Watchdog::start(words, family).map_err(cannot_supervise)?;
        let (relay, (sender, ending)) = (Arc::new(Relay::new(watchdog, purpose)), mpsc::channel());
        let for_thread = relay.clone();
        let run = move || for_thread.run(signals, sender);
        thread::Builder::new().name("ducky-signals".into()).spawn(run).map_err(cannot_supervise)?;
        Signals::block_in_this_thread();
        Ok(Supervisor { words, family, relay, output: Some(output), ending })
    }

    /// Starts the command. Call it once at most.
    pub fn spawn(&mut self, launch: Launch) -> Result<Running<'_>, CliError> {
        let (mut processes, watchdog) = (self.relay.processes(), &self.relay.watchdog);
        let command = watchdog.launch(launch).map_err(cannot_supervise)?.map_err(|error| {
            write_stderr(&format!("ducky: cannot run {}: {error}\n", self.words[0].display()));
            CliError::Exit(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
        })?;
        *processes = Some(Arc::new(self.family.under(watchdog.pid, command)));
        Ok(Running { stdout: self.output.take(), relay: &self.relay, ending: &self.ending })
    }
}

impl Drop for Supervisor<'_> {
    fn drop(&mut self) {
        self.relay.watchdog.dismiss();
    }
}

/// A command that has been started. Keep this until the lease has been ended, so that no signal gets in between.
pub struct Running<'a> {
    /// It has the output only if that is captured.
    pub stdout: Option<PipeReader>,
    relay: &'a Relay,
    ending: &'a Receiver<io::Result<ExitStatus>>,
}

impl Running<'_> {
    /// How the command has ended, if it does within `time`.
    pub fn wait_for(&self, time: Duration) -> Result<Option<ExitStatus>, CliError> {
        match self.ending.recv_timeout(time) {
            Err(RecvTimeoutError::Timeout) => Ok(None),
            ending => self.conclude(ending.map_err(io::Error::other).flatten()).map(Some),
        }
    }

    pub fn wait(&self) -> Result<ExitStatus, CliError> {
        self.conclude(self.ending.recv().map_err(io::Error::other).flatten())
    }

    /// Spares what the command has left. That waits for the caller, which may be reading their output until then.
    fn conclude(&self, ending: io::Result<ExitStatus>) -> Result<ExitStatus, CliError> {
        self.relay.watchdog.spare_leftovers();
        ending.map_err(|error| CliError::Other(why_killed(&error)))
    }

    /// Sends `signal` to the command and to what it has started.
    pub fn stop(&self, signal: i32) {
        self.relay.stop(signal);
    }

    /// Has the command killed at `time`, even if this process is suspended then. It replaces an earlier such order.
    pub fn kill_at(&self, time: Duration) {
        self.relay.watchdog.set_deadline(time);
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        *self.relay.processes() = None;
    }
}

/// Ends this process by `signal`.
pub fn die_by(signal: i32) -> ! {
    child::die_by(signal, KILLED_BY_SIGNAL + signal)
}

fn cannot_supervise(error: io::Error) -> CliError {
    CliError::Other(format!("cannot supervise the command: {}", cause(&error)))
}

fn why_killed(error: &io::Error) -> String {
    format!("{}, so the command was killed", cause(error))
}

fn cause(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            "the second ducky process has ended".into()
        }
        _ => error.to_string(),
    }
}

/// Ends as the command did.
pub fn exit_as(status: ExitStatus) -> Result<(), CliError> {
    match (status.code(), status.signal()) {
        (Some(0), _) => Ok(()),
        (Some(code), _) => Err(CliError::Exit(code as u8)),
        // After Ctrl-C, a shell goes on with its script unless it sees that the signal has killed its child.
        (None, Some(signal)) if child::stop_signal() == Some(signal) => Err(CliError::Signal(signal)),
        (None, signal) => Err(CliError::Exit((KILLED_BY_SIGNAL + signal.unwrap_or(0)) as u8)),
    }
}
