//! Running the command of `cached` or `lock`, so that it does not outlive the lease that it runs under.
//!
//! Signals are passed on to the command and to what it has started, since a shell that is told to end leaves its
//! children running. A watchdog kills the command if this process is killed.
//!
//! The command gets a process group of its own, which can be signalled as one. With a terminal it has to stay in this
//! process's group, or it could not ask for a password, and Ctrl-Z would miss it. Its processes are then looked up.

use super::report::{CliError, write_stderr};
use crate::sys::child::{self, STOP_SIGNALS, Signal, Signals, Target, Watchdog};
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{ChildStdout, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

// As in a shell.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED_BY_SIGNAL: i32 = 128;
/// Once the command has ended and a signal has come, this process has this long to end the lease. It may be stuck on a
/// pipe instead.
const TIME_TO_FINISH: Duration = Duration::from_secs(1);

/// Takes this process's signals.
#[derive(Clone)]
pub struct Supervisor(Arc<Mutex<Phase>>);

/// What a signal does.
#[derive(Clone, Copy)]
enum Phase {
    /// It ends this process.
    Idle,
    /// It is passed on.
    Running(Processes),
    /// The command has ended. It is passed on to what that has left, and ends this process after [`TIME_TO_FINISH`].
    Ending(Processes),
}

impl Supervisor {
    pub fn start() -> Result<Supervisor, CliError> {
        let supervisor = Supervisor(Arc::new(Mutex::new(Phase::Idle)));
        let (signals, for_thread) = (Signals::catch().map_err(cannot_supervise)?, supervisor.clone());
        let pass_on_all = move || signals.for_each(|signal| for_thread.pass_on(signal));
        thread::Builder::new().name("ducky-signals".into()).spawn(pass_on_all).map_err(cannot_supervise)?;
        Ok(supervisor)
    }

    fn pass_on(&self, Signal { number, is_from_terminal }: Signal) {
        let (phase, is_stop) = (*self.phase(), STOP_SIGNALS.contains(&number));
        match phase {
            Phase::Idle => die_after(Duration::ZERO, number),
            Phase::Running(processes) if is_from_terminal && !processes.has_own_group => {}
            Phase::Running(processes) if is_stop => stop(&processes.all(), number),
            Phase::Running(processes) => child::send_signal(processes.command, number),
            Phase::Ending(processes) if is_stop => {
                stop(&processes.in_group(), number);
                die_after(TIME_TO_FINISH, number)
            }
            Phase::Ending(_) => {}
        }
    }

    /// Starts `words`, after `prepare` has had its say.
    pub fn spawn(
        &self,
        words: &[OsString],
        prepare: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Result<Running, CliError> {
        let (mut phase, mut command) = (self.phase(), Command::new(&words[0]));
        let has_own_group = File::open("/dev/tty").is_err();
        if has_own_group {
            command.process_group(0);
        }
        child::become_reaper();
        let mut watchdog = Watchdog::start().map_err(cannot_supervise)?;
        let mut started = prepare(command.args(&words[1..])).spawn().map_err(|error| {
            write_stderr(&format!("ducky: cannot run {}: {error}\n", words[0].display()));
            CliError::Exit(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
        })?;
        let processes = Processes { command: started.id() as Target, has_own_group };
        watchdog.set_target(Some(if has_own_group { -processes.command } else { processes.command }));

        let ((sender, ending), is_stopped) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
        let (supervisor, for_thread) = (self.clone(), is_stopped.clone());
        let reap = move || {
            let status = processes.wait(|| for_thread.load(SeqCst) || child::stop_signal().is_some());
            *supervisor.phase() = Phase::Ending(processes);
            watchdog.set_target(None);
            drop(watchdog);
            // This fails only if nobody wants to know.
            let _ = sender.send(status);
            if let Some(signal) = child::stop_signal() {
                die_after(TIME_TO_FINISH, signal);
            }
        };
        thread::Builder::new().name("ducky-reaper".into()).spawn(reap).map_err(cannot_supervise)?;
        *phase = Phase::Running(processes);
        Ok(Running { stdout: started.stdout.take(), supervisor: self.clone(), ending, is_stopped })
    }

    fn phase(&self) -> MutexGuard<'_, Phase> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A command that has been started. Keep this until the lease has been ended, so that no signal gets in between.
pub struct Running {
    pub stdout: Option<ChildStdout>,
    supervisor: Supervisor,
    ending: Receiver<io::Result<ExitStatus>>,
    is_stopped: Arc<AtomicBool>,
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

    /// Sends `signal` to the command and to what it has started. It then counts as ended only once they all have.
    pub fn stop(&self, signal: i32) {
        self.is_stopped.store(true, SeqCst);
        if let Phase::Running(processes) = *self.supervisor.phase() {
            stop(&processes.all(), signal);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        *self.supervisor.phase() = Phase::Idle;
    }
}

/// A command, and those of its descendants that have stayed in its process group.
#[derive(Clone, Copy)]
struct Processes {
    command: Target,
    has_own_group: bool,
}

impl Processes {
    fn in_group(self) -> Vec<Target> {
        if self.has_own_group { vec![-self.command] } else { descendants_in(child::own_group()) }
    }

    /// With the command, even if it has left this process's group, or cannot be looked up.
    fn all(self) -> Vec<Target> {
        let mut all = self.in_group();
        if !self.has_own_group && !all.contains(&self.command) {
            all.push(self.command);
        }
        all
    }

    /// Waits for the command. If it `was_told_to_stop`, the others may still be cleaning up, and are waited for too.
    fn wait(self, was_told_to_stop: impl FnOnce() -> bool) -> io::Result<ExitStatus> {
        const ANY_CHILD: Target = -1;
        const OWN_GROUP: Target = 0;
        let status = loop {
            match child::wait_for(ANY_CHILD)? {
                (pid, status) if pid == self.command => break status,
                _orphan => {}
            }
        };
        if was_told_to_stop() {
            while child::wait_for(if self.has_own_group { -self.command } else { OWN_GROUP }).is_ok() {}
        }
        Ok(status)
    }
}

fn stop(targets: &[Target], signal: i32) {
    // A suspended process acts on no signal until it is continued.
    for signal in [signal, libc::SIGCONT] {
        for &target in targets {
            child::send_signal(target, signal);
        }
    }
}

fn die_after(time: Duration, signal: i32) -> ! {
    thread::sleep(time);
    child::die_by(signal, KILLED_BY_SIGNAL + signal)
}

/// The descendants of this process that are in `group`. It finds none where /proc is not that of Linux.
fn descendants_in(group: Target) -> Vec<Target> {
    let mut children: HashMap<Target, Vec<Target>> = HashMap::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let pid = entry.file_name().to_str().and_then(|name| name.parse().ok());
        if let Some(pid) = pid
            && let Some((parent, its_group)) = parent_and_group(pid)
            && its_group == group
        {
            children.entry(parent).or_default().push(pid);
        }
    }
    let (mut found, mut parents) = (Vec::new(), vec![std::process::id() as Target]);
    while let Some(parent) = parents.pop() {
        let children = children.remove(&parent).unwrap_or_default();
        parents.extend(&children);
        found.extend(children);
    }
    found
}

fn parent_and_group(pid: Target) -> Option<(Target, Target)> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The name is in brackets, and may hold any bytes. The state, the parent and the group follow it.
    let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut numbers = fields.split_whitespace().skip(1).map_while(|number| number.parse().ok());
    numbers.next().zip(numbers.next())
}

fn cannot_supervise(error: io::Error) -> CliError {
    CliError::Other(format!("cannot supervise the command: {error}"))
}

/// Ends as the command did.
pub fn exit_as(status: ExitStatus) -> Result<(), CliError> {
    match status.code().unwrap_or(KILLED_BY_SIGNAL + status.signal().unwrap_or(0)) {
        0 => Ok(()),
        code => Err(CliError::Exit(code as u8)),
    }
}
