//! Which processes are the command's: it and its descendants.
//!
//! Without a terminal the command is in the watchdog's process group. So a signal to the caller's group does not reach
//! it twice, directly and passed on. With a terminal it has to stay in the caller's group, or it could not ask for a
//! password, and Ctrl-Z would miss it. In both cases a descendant may start another group, as timeout(1) does, or
//! another session, as su(1) does. So on Linux they are also looked up in /proc, as the watchdog's descendants.
//!
//! Those in another session are left out for `cached`, to spare daemons. `lock` cannot spare them, since a job under
//! su(1) looks the same once its parent has ended.

use super::Purpose;
use crate::sys::child::{self, Target};
use std::fs::{self, File};
use std::mem::take;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

/// Killing is repeated, since a process may fork meanwhile. It is given up in the end, since one may be another user's.
const KILL_ROUNDS: u32 = 200;
const KILL_INTERVAL: Duration = Duration::from_millis(5);

/// What is known before the command is started.
#[derive(Clone, Copy)]
pub struct Family {
    pub purpose: Purpose,
    pub has_terminal: bool,
    /// Those of the supervisor.
    group: Target,
    session: Target,
    /// The /proc of another PID namespace would give the wrong numbers.
    has_own_proc: bool,
}

impl Family {
    pub fn of_this_process(purpose: Purpose) -> Family {
        let (group, session) = child::own_group_and_session();
        let has_own_proc = fs::read_link("/proc/self").is_ok_and(|link| *link == *std::process::id().to_string());
        Family { purpose, has_terminal: File::open("/dev/tty").is_ok(), group, session, has_own_proc }
    }

    pub fn under(self, watchdog: Target, command: Target) -> Processes {
        Processes { family: self, watchdog, command, has_command_ended: false.into() }
    }

    fn all_processes(self) -> Vec<Process> {
        let entries = fs::read_dir("/proc").into_iter().filter(|_| self.has_own_proc).flatten().flatten();
        entries.filter_map(|entry| Process::read(entry.file_name().to_str()?.parse().ok()?)).collect()
    }
}

pub struct Processes {
    family: Family,
    watchdog: Target,
    command: Target,
    has_command_ended: AtomicBool,
}

impl Processes {
    /// `None` once it has ended, since its number may then be another process's.
    pub fn command(&self) -> Option<Target> {
        (!self.has_command_ended.load(SeqCst)).then_some(self.command)
    }

    pub fn forget_command(&self) {
        self.has_command_ended.store(true, SeqCst);
    }

    /// Sends `signal` to each, once.
    pub fn signal(&self, signal: i32) {
        // A signal to a group cannot miss a process that is being forked. But SIGKILL would kill the watchdog too.
        if self.family.has_terminal || (signal == libc::SIGKILL && self.family.has_own_proc) {
            return send(self.each().collect(), signal);
        }
        let (group, mut is_group_due) = (-self.watchdog, true);
        let targets = self.each().map(|pid| if child::group_of(pid) == self.watchdog { group } else { pid });
        send(targets.chain([group]).filter(|&target| target != group || take(&mut is_group_due)).collect(), signal);
    }

    /// Sends a signal that was typed to those that the terminal has not reached.
    pub fn signal_outside_the_foreground(&self, signal: i32) {
        send(self.each().filter(|&pid| child::group_of(pid) != self.family.group).collect(), signal);
    }

    pub fn is_any_left(&self) -> bool {
        !self.look_up().is_empty()
    }

    pub fn kill(&self) {
        self.signal(libc::SIGKILL);
        kill_all(|| self.look_up());
    }

    /// For the supervisor, which adopts the watchdog's children if that is killed.
    pub fn kill_without_watchdog(&self) {
        self.signal(libc::SIGKILL);
        let Some(watchdog) = Process::read(self.watchdog) else { return };
        kill_all(|| {
            // An older child was started by the program that this one has replaced.
            let mut younger = self.family.all_processes();
            younger.retain(|process| (process.started, process.pid) >= (watchdog.started, watchdog.pid));
            self.select(descendants(std::process::id() as Target, younger))
        });
    }

    /// It includes the command even if /proc does not.
    fn each(&self) -> impl Iterator<Item = Target> {
        let command = self.command();
        command.into_iter().chain(self.look_up().into_iter().filter(move |&pid| Some(pid) != command))
    }

    fn look_up(&self) -> Vec<Target> {
        self.select(descendants(self.watchdog, self.family.all_processes()))
    }

    fn select(&self, descendants: Vec<Process>) -> Vec<Target> {
        let counts = |process: &Process| self.family.purpose == Purpose::Lock || process.session == self.family.session;
        descendants.iter().filter(|process| !process.is_zombie && counts(process)).map(|process| process.pid).collect()
    }
}

/// Parents come before their children, so that a shell is signalled before it can start its next command.
fn descendants(ancestor: Target, mut rest: Vec<Process>) -> Vec<Process> {
    let (mut found, mut parents) = (Vec::new(), vec![ancestor]);
    while let Some(parent) = parents.pop() {
        for process in rest.extract_if(.., |process| process.parent == parent) {
            parents.push(process.pid);
            found.push(process);
        }
    }
    found
}

fn kill_all(look_up: impl Fn() -> Vec<Target>) {
    for targets in (0..KILL_ROUNDS).map(|_| look_up()).take_while(|targets| !targets.is_empty()) {
        send(targets, libc::SIGKILL);
        thread::sleep(KILL_INTERVAL);
    }
}

fn send(targets: Vec<Target>, signal: i32) {
    // A suspended process acts on no signal until it is continued.
    for signal in [signal, libc::SIGCONT] {
        for &target in &targets {
            child::send_signal(target, signal);
        }
    }
}

struct Process {
    pid: Target,
    parent: Target,
    session: Target,
    /// In clock ticks since boot.
    started: u64,
    is_zombie: bool,
}

impl Process {
    /// `None` if it has gone.
    fn read(pid: Target) -> Option<Process> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The second field is the name. It is in brackets, and may hold any bytes.
        let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        // The numbers are those of proc_pid_stat(5).
        let field = |number: usize| after_name.split_whitespace().nth(number - 3);
        Some(Process {
            pid,
            is_zombie: field(3)? == "Z",
            parent: field(4)?.parse().ok()?,
            session: field(6)?.parse().ok()?,
            started: field(22)?.parse().ok()?,
        })
    }
}
