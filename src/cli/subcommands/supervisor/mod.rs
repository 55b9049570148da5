//! Running the command of `cached` or `lock`, so that it does not outlive the lease that it runs under.
//!
//! Signals are passed on to the command and to what it has started, since a shell that is told to end leaves its
//! children running.
//!
//! | file | job |
//! |---|---|
//! | this file | passes signals on, and waits for the command |
//! | `processes` | which processes are the command's |
//! | `watchdog` | starts the command, and kills it if this process is killed, or suspended until its lock runs out |

mod processes;
mod watchdog;

pub use watchdog::Launch;

use super::report::{CliError, warn, write_stderr};
use crate::sys::child::{self, STOP_SIGNALS, Signal, Signals};
use crate::sys::elapsed;
use processes::{Family, Processes};
use std::ffi::OsString;
use std::io::{self, ErrorKind, PipeReader};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;
use watchdog::Watchdog;

// As in a shell.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED_BY_SIGNAL: i32 = 128;
/// Once the command has ended and a signal has come, this process has this long to end the lease. It may be stuck on a
/// pipe instead.
const TIME_TO_FINISH: Duration = Duration::from_secs(1);
/// The processes that a stopped command has left are looked for this often, and reported after this long.
const LEFTOVER_INTERVAL: Duration = Duration::from_millis(20);
const LEFTOVER_PATIENCE: Duration = Duration::from_secs(1);

/// When a command that was told to stop counts as ended.
#[derive(Clone, Copy, PartialEq)]
pub enum WaitFor {
    Command,
    /// Those that it has started may still be cleaning up.
    AllProcesses,
}

/// Takes this process's signals, and runs one command.
pub struct Supervisor<'a> {
    words: &'a [OsString],
    wait_for: WaitFor,
    family: Family,
    shared: Arc<Shared>,
    output: Option<PipeReader>,
}

/// What the main thread, the thread for signals and the thread that waits for the command share.
struct Shared {
    phase: Mutex<Phase>,
    /// [`Running::stop`] has been called.
    is_stopped: AtomicBool,
    watchdog: Watchdog,
}

/// What a signal does.
#[derive(Clone, Copy)]
enum Phase {
    /// It ends this process.
    Idle,
    /// It is passed on.
    Running(Processes),
    /// It kills the processes that the command has left, which have not heeded an earlier one.
    Leftovers(Processes),
    /// It is passed on to any that the command has left, and ends this process after [`TIME_TO_FINISH`].
    Ended(Processes),
}

impl Supervisor<'_> {
    /// Gets ready to run `words`. Call it before any thread is started, since it forks.
    pub fn start(words: &[OsString], wait_for: WaitFor) -> Result<Supervisor<'_>, CliError> {
        let family = Family::of_this_process();
        let (watchdog, output) = Watchdog::start(words, family).map_err(cannot_supervise)?;
        let shared = Arc::new(Shared { phase: Mutex::new(Phase::Idle), is_stopped: false.into(), watchdog });
        let (signals, for_thread) = (Signals::catch().map_err(cannot_supervise)?, shared.clone());
        let pass_on_all = move || signals.for_each(|signal| for_thread.pass_on(signal));
        thread::Builder::new().name("ducky-signals".into()).spawn(pass_on_all).map_err(cannot_supervise)?;
        Ok(Supervisor { words, wait_for, family, shared, output: Some(output) })
    }

    /// Starts the command. Call it once at most.
    pub fn spawn(&mut self, launch: Launch) -> Result<Running, CliError> {
        let (mut phase, watchdog) = (self.shared.phase(), &self.shared.watchdog);
        let command = watchdog.launch(launch).map_err(cannot_supervise)?.map_err(|error| {
            write_stderr(&format!("ducky: cannot run {}: {error}\n", self.words[0].display()));
            CliError::Exit(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
        })?;
        let processes = self.family.under(watchdog.pid, command);
        *phase = Phase::Running(processes);

        let ((sender, ending), shared, wait_for) = (mpsc::channel(), self.shared.clone(), self.wait_for);
        let wait = move || {
            // Sending fails only if nobody wants to know.
            let _ = sender.send(shared.wait(processes, wait_for));
            if let Some(signal) = child::stop_signal() {
                die_after(TIME_TO_FINISH, signal);
            }
        };
        thread::Builder::new().name("ducky-command".into()).spawn(wait).map_err(cannot_supervise)?;
        Ok(Running { stdout: self.output.take(), shared: self.shared.clone(), ending })
    }
}

impl Drop for Supervisor<'_> {
    fn drop(&mut self) {
        self.shared.watchdog.dismiss();
    }
}

impl Shared {
    fn pass_on(&self, Signal { number, is_from_terminal }: Signal) {
        let (phase, is_stop) = (*self.phase(), STOP_SIGNALS.contains(&number));
        match phase {
            Phase::Idle => die_after(Duration::ZERO, number),
            Phase::Running(processes) if is_from_terminal => processes.signal_outside_the_foreground(number),
            Phase::Running(processes) if is_stop => processes.signal(number),
            Phase::Running(processes) => child::send_signal(processes.command, number),
            Phase::Leftovers(processes) if is_stop => processes.signal(libc::SIGKILL),
            Phase::Ended(processes) if is_stop => {
                processes.signal(number);
                die_after(TIME_TO_FINISH, number)
            }
            Phase::Leftovers(_) | Phase::Ended(_) => {}
        }
    }

    /// Waits until the command has ended. If the watchdog is killed first, so is the command.
    fn wait(&self, mut processes: Processes, wait_for: WaitFor) -> io::Result<ExitStatus> {
        let status = self.watchdog.wait_for_command().inspect_err(|_| processes.signal(libc::SIGKILL))?;
        processes.has_command_ended = true;
        *self.phase() = Phase::Running(processes);
        if wait_for == WaitFor::AllProcesses && (self.is_stopped.load(SeqCst) || child::stop_signal().is_some()) {
            let mut report_at = Some(elapsed() + LEFTOVER_PATIENCE);
            while processes.is_any_left() {
                if report_at.take_if(|time| *time <= elapsed()).is_some() {
                    *self.phase() = Phase::Leftovers(processes);
                    warn("waiting for the processes that the command has started; another signal kills them");
                }
                thread::sleep(LEFTOVER_INTERVAL);
            }
        }
        *self.phase() = Phase::Ended(processes);
        self.watchdog.spare_leftovers();
        Ok(status)
    }

    fn phase(&self) -> MutexGuard<'_, Phase> {
        self.phase.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A command that has been started. Keep this until the lease has been ended, so that no signal gets in between.
pub struct Running {
    /// It has the output only if that is captured.
    pub stdout: Option<PipeReader>,
    shared: Arc<Shared>,
    ending: Receiver<io::Result<ExitStatus>>,
}

impl Running {
    /// How the command has ended, if it does within `time`.
    pub fn wait_for(&self, time: Duration) -> Result<Option<ExitStatus>, CliError> {
        match self.ending.recv_timeout(time) {
            Ok(status) => status.map(Some).map_err(cannot_supervise),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(error) => Err(cannot_supervise(io::Error::other(error))),
        }
    }

    pub fn wait(&self) -> Result<ExitStatus, CliError> {
        self.ending.recv().map_err(io::Error::other).flatten().map_err(cannot_supervise)
    }

    /// Sends `signal` to the command and to what it has started.
    pub fn stop(&self, signal: i32) {
        self.shared.is_stopped.store(true, SeqCst);
        if let Phase::Running(processes) | Phase::Leftovers(processes) = *self.shared.phase() {
            processes.signal(signal);
        }
    }

    /// Has the command killed at `time`, even if this process is suspended then. It replaces an earlier such order.
    pub fn kill_at(&self, time: Duration) {
        self.shared.watchdog.set_deadline(time);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        *self.shared.phase() = Phase::Idle;
    }
}

/// Ends this process by `signal`, once `time` has passed.
pub fn die_after(time: Duration, signal: i32) -> ! {
    thread::sleep(time);
    child::die_by(signal, KILLED_BY_SIGNAL + signal)
}

fn cannot_supervise(error: io::Error) -> CliError {
    let is_killed =
        matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
    let cause = if is_killed { "its parent process has ended".into() } else { error.to_string() };
    CliError::Other(format!("cannot supervise the command: {cause}"))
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
