//! Which processes are the command's: it, and its descendants other than daemons.
//!
//! Without a terminal the command gets a process group, which can be signalled as one. With a terminal it has to stay
//! in this process's group, or it could not ask for a password, and Ctrl-Z would miss it. In both cases a descendant
//! may start another group, as timeout(1) does. So on Linux they are also looked up in /proc. A daemon is told by its
//! starting another session.

use crate::sys::child::{self, Target};
use std::fs::{self, File};

/// What is known before the command is started.
#[derive(Clone)]
pub struct Family {
    pub has_terminal: bool,
    supervisor: Target,
    group: Target,
    session: Target,
    /// The /proc of another PID namespace would give the wrong numbers.
    has_own_proc: bool,
    /// The children that a shell had before it became this process, such as one that logs its output.
    inherited: Vec<Target>,
}

impl Family {
    pub fn of_this_process() -> Family {
        let (supervisor, (group, session)) = (std::process::id() as Target, child::own_group_and_session());
        let has_own_proc = fs::read_link("/proc/self").is_ok_and(|link| *link == *supervisor.to_string());
        let has_terminal = File::open("/dev/tty").is_ok();
        let mut family = Family { has_terminal, supervisor, group, session, has_own_proc, inherited: Vec::new() };
        if child::has_children() {
            let children = family.in_session().into_iter().filter(|process| process.parent == supervisor);
            family.inherited = children.map(|process| process.pid).collect();
        }
        family
    }

    pub fn with_command(&self, command: Target) -> Processes {
        Processes { family: self.clone(), command, has_command_ended: false }
    }

    /// The living processes of the session, as far as they can be looked up.
    fn in_session(&self) -> Vec<Process> {
        let entries = self.has_own_proc.then(|| fs::read_dir("/proc").ok()).flatten().into_iter().flatten().flatten();
        let all = entries.filter_map(|entry| Process::read(entry.file_name().to_str()?.parse().ok()?));
        all.filter(|process| process.session == self.session).collect()
    }
}

#[derive(Clone)]
pub struct Processes {
    family: Family,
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
        let mut rest = self.family.in_session();
        rest.retain(|process| !self.family.inherited.contains(&process.pid));
        // Orphans become the supervisor's children. If that has died, only the command leads to the others.
        let (mut found, mut parents) = (Vec::new(), vec![self.command, self.family.supervisor]);
        while let Some(parent) = parents.pop() {
            for process in rest.extract_if(.., |process| process.parent == parent) {
                parents.push(process.pid);
                found.push(process);
            }
        }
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
