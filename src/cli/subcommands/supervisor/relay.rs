//! The thread that passes signals on, and waits for the command.
//!
//! No other thread takes signals. So if Ctrl-C ends the command, this one sees the signal before it sees that end.

use super::processes::Processes;
use super::watchdog::Watchdog;
use super::{Purpose, die_by, why_killed};
use crate::cli::subcommands::report::{warn, write_stderr};
use crate::sys::child::{self, STOP_SIGNALS, Signal, Signals};
use crate::sys::elapsed;
use crate::sys::poll::wait_for_input;
use std::io;
use std::os::fd::AsFd;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

/// After a signal, this process has this long to end the lease of a command that has ended. It may be stuck on a pipe
/// or on the daemon instead.
const TIME_TO_FINISH: Duration = Duration::from_secs(1);
/// The processes that a stopped command has left are looked for this often, and reported after this long.
const LEFTOVER_INTERVAL: Duration = Duration::from_millis(20);
const LEFTOVER_PATIENCE: Duration = Duration::from_secs(1);

/// What this thread shares with the main one.
pub struct Relay {
    pub watchdog: Watchdog,
    purpose: Purpose,
    /// From the command's start to the end of its lease. At other times, a signal ends this process at once.
    processes: Mutex<Option<Arc<Processes>>>,
    /// [`Relay::stop`] has been called.
    is_stopped: AtomicBool,
}

impl Relay {
    pub fn new(watchdog: Watchdog, purpose: Purpose) -> Relay {
        Relay { watchdog, purpose, processes: Mutex::new(None), is_stopped: false.into() }
    }

    /// Hold it while starting the command, so that a signal waits for that.
    pub fn processes(&self) -> MutexGuard<'_, Option<Arc<Processes>>> {
        self.processes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends `signal` to the command and to what it has started.
    pub fn stop(&self, signal: i32) {
        self.is_stopped.store(true, SeqCst);
        if let Some(processes) = &*self.processes() {
            processes.signal(signal);
        }
    }

    /// The thread's whole life. It reports how the command has ended to `ending`.
    pub fn run(&self, mut signals: Signals, ending: Sender<io::Result<ExitStatus>>) {
        while let Ok([false, false]) = self.wait_for_news(&signals) {}
        let Some(processes) = self.processes().clone() else {
            return signals.next().map_or((), |signal| die_by(signal.number));
        };
        let status = self.wait_for_command(&mut signals, &processes);
        let is_stopped = self.is_stopped.load(SeqCst) || child::stop_signal().is_some();
        if status.is_err() {
            processes.kill_without_watchdog();
        } else if is_stopped && self.purpose == Purpose::Lock {
            wait_for_leftovers(&mut signals, &processes);
            // The watchdog has nothing more to say, so this means that it has been killed.
            if is_readable(&self.watchdog, Duration::ZERO) {
                processes.kill_without_watchdog();
            }
        }
        // Only `cached` acts on an earlier signal, since it may be stuck on a pipe. A lock's release has a timeout.
        let earlier = child::stop_signal().filter(|_| self.purpose == Purpose::Output);
        let failure = status.as_ref().err().map(why_killed).filter(|_| self.purpose == Purpose::Output);
        // Sending fails only if nobody wants to know.
        let _ = ending.send(status);
        if let Some(failure) = failure {
            // The main thread reports it, unless it is reading a pipe that a process out of reach keeps open.
            thread::sleep(TIME_TO_FINISH);
            write_stderr(&format!("ducky: {failure}\n"));
            std::process::exit(2);
        }
        if let Some(signal) = earlier.or_else(|| self.wait_for_late_signal(signals)) {
            self.watchdog.spare_leftovers();
            thread::sleep(TIME_TO_FINISH);
            die_by(signal);
        }
    }

    /// Whether there is a signal, and whether there is a message from the watchdog.
    fn wait_for_news(&self, signals: &Signals) -> io::Result<[bool; 2]> {
        wait_for_input([Some(signals.as_fd()), Some(self.watchdog.as_fd())], Duration::MAX)
    }

    fn wait_for_command(&self, signals: &mut Signals, processes: &Processes) -> io::Result<ExitStatus> {
        let mut status = None;
        loop {
            while let Some(signal) = next_within(signals, Duration::ZERO) {
                pass_on(signal, processes);
            }
            if let Some(status) = status {
                return Ok(status);
            }
            if self.wait_for_news(signals)?[1] {
                status = Some(self.watchdog.wait_for_command()?);
                processes.forget_command();
            }
        }
    }

    /// Waits for a signal that tells this process to stop, after the command has ended.
    fn wait_for_late_signal(&self, mut signals: Signals) -> Option<i32> {
        signals.find_map(|signal| {
            let processes = self.processes().clone().unwrap_or_else(|| die_by(signal.number));
            pass_on(signal, &processes);
            STOP_SIGNALS.contains(&signal.number).then_some(signal.number)
        })
    }
}

/// They may still be cleaning up.
fn wait_for_leftovers(signals: &mut Signals, processes: &Processes) {
    let mut report_at = Some(elapsed() + LEFTOVER_PATIENCE);
    while processes.is_any_left() {
        if report_at.take_if(|time| *time <= elapsed()).is_some() {
            warn("waiting for the processes that the command has started; another signal kills them");
        }
        match next_within(signals, LEFTOVER_INTERVAL) {
            Some(signal) if report_at.is_none() && STOP_SIGNALS.contains(&signal.number) => processes.kill(),
            Some(signal) => pass_on(signal, processes),
            None => {}
        }
    }
}

fn next_within(signals: &mut Signals, time: Duration) -> Option<Signal> {
    is_readable(signals, time).then(|| signals.next())?
}

fn is_readable(source: &impl AsFd, time: Duration) -> bool {
    wait_for_input([Some(source.as_fd()), None], time).is_ok_and(|ready| ready[0])
}

fn pass_on(Signal { number, is_from_terminal }: Signal, processes: &Processes) {
    if is_from_terminal {
        processes.signal_outside_the_foreground(number);
    } else if STOP_SIGNALS.contains(&number) {
        processes.signal(number);
    } else if let Some(command) = processes.command() {
        child::send_signal(command, number);
    }
}
