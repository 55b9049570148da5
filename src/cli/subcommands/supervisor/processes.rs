//! Which processes are the command's: it, and its descendants other than daemons.
//!
//! Without a terminal the command gets a process group, which can be signalled as one. With a terminal it has to stay
//! in this process's group, or it could not ask for a password, and Ctrl-Z would miss it. In both cases a descendant
//! may start another group, as timeout(1) does. So on Linux they are also looked up in /proc, as the watchdog's
//! descendants. A daemon is told by its starting another session.

use crate::sys::child::{self, Target};
use std::fs::{self, File};

/// What is known before the command is started.
#[derive(Clone, Copy)]
pub struct Family {
    pub has_terminal: bool,
    /// Those of the supervisor.
    group: Target,
    session: Target,
    /// The /proc of another PID namespace would give the wrong numbers.
    has_own_proc: bool,
}

impl Family {
    pub fn of_this_process() -> Family {
        let (group, session) = child::own_group_and_session();
        let has_own_proc = fs::read_link("/proc/self").is_ok_and(|link| *link == *std::process::id().to_string());
        Family { has_terminal: File::open("/dev/tty").is_ok(), group, session, has_own_proc }
    }

    pub fn under(self, watchdog: Target, command: Target) -> Processes {
        Processes { family: self, watchdog, command, has_command_ended: false }
    }
}

#[derive(Clone, Copy)]
pub struct Processes {
    family: Family,
    watchdog: Target,
    pub command: Target,
    /// Its number may then be another process's.
    pub has_command_ended: bool,
}

impl Processes {
    /// Sends `signal` to each, once.
    pub fn signal(&self, signal: i32) {
        let found = self.look_up().into_iter();
        let targets: Vec<_> = if self.family.has_terminal {
            let others = found.map(|process| process.pid).filter(|&pid| pid != self.command);
            (!self.has_command_ended).then_some(self.command).into_iter().chain(others).collect()
        } else {
            let others = found.filter(|process| process.group != self.command).map(|process| process.pid);
            [-self.command].into_iter().chain(others).collect()
        };
        send(&targets, signal);
    }

    /// Sends a signal that was typed to those that the terminal has not reached.
    pub fn signal_outside_the_foreground(&self, signal: i32) {
        let others = self.look_up().into_iter().filter(|process| process.group != self.family.group);
        send(&Vec::from_iter(others.map(|process| process.pid)), signal);
    }

    pub fn is_any_left(&self) -> bool {
        !self.look_up().is_empty()
    }

    /// Parents come before their children, so that a shell is signalled before it can start its next command.
    fn look_up(&self) -> Vec<Process> {
        let entries = fs::read_dir("/proc").into_iter().filter(|_| self.family.has_own_proc).flatten().flatten();
        let mut rest: Vec<_> =
            entries.filter_map(|entry| Process::read(entry.file_name().to_str()?.parse().ok()?)).collect();
        // If the watchdog has been killed, only the command leads to the others.
        let (mut found, mut parents) = (Vec::new(), vec![self.command, self.watchdog]);
        while let Some(parent) = parents.pop() {
            for process in rest.extract_if(.., |process| process.parent == parent) {
                parents.push(process.pid);
                found.push(process);
            }
        }
        found.retain(|process| process.session == self.family.session);
        found
    }
}

fn send(targets: &[Target], signal: i32) {
    // A suspended process acts on no signal until it is continued.
    for signal in [signal, libc::SIGCONT] {
        for &target in targets {
            child::send_signal(target, signal);
        }
    }
}

struct Process {
    pid: Target,
    parent: Target,
    group: Target,
    session: Target,
}

impl Process {
    /// `None` if it has ended. proc_pid_stat(5) describes the file.
    fn read(pid: Target) -> Option<Process> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The name is in brackets, and may hold any bytes.
        let mut fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?.split_whitespace();
        let is_zombie = fields.next()? == "Z";
        let mut number = || fields.next()?.parse().ok();
        Some(Process { pid, parent: number()?, group: number()?, session: number()? }).filter(|_| !is_zombie)
    }
}
