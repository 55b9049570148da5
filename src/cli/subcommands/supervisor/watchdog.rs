//! A second process, which kills the command when the supervisor cannot.
//!
//! It acts when its pipe closes, as that does however the supervisor dies, or when its deadline passes. Each message in
//! the pipe is an `i64`: the command's process id; zero, for no command; or a deadline in milliseconds, negated.

use super::processes::Family;
use crate::sys::child::{self, Target};
use crate::sys::elapsed;
use crate::sys::poll::wait_for_input;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

pub struct Watchdog {
    pid: Target,
    /// `None` while it is dropped.
    pipe: Option<PipeWriter>,
    deadline: Duration,
}

impl Watchdog {
    pub fn start(family: &Family) -> io::Result<Watchdog> {
        let (reader, writer) = io::pipe()?;
        let mut pipe = Some(writer);
        let pid = child::fork_detached(|| {
            pipe = None;
            if let Some(command) = wait_for_the_end(reader) {
                family.with_command(command).signal(libc::SIGKILL);
            }
        })?;
        Ok(Watchdog { pid, pipe, deadline: Duration::MAX })
    }

    /// The command's process reports itself before it runs anything, since the supervisor may die right after the fork.
    pub fn watch(&self, command: &mut Command) -> io::Result<()> {
        self.pipe.iter().try_for_each(|pipe| pipe.try_clone().map(|pipe| child::write_pid_before_exec(command, pipe)))
    }

    pub fn forget_command(&mut self) {
        self.send(0);
    }

    /// `deadline` is by [`elapsed`].
    pub fn set_deadline(&mut self, deadline: Duration) {
        if std::mem::replace(&mut self.deadline, deadline) != deadline {
            self.send(-(deadline.as_millis() as i64));
        }
    }

    fn send(&mut self, message: i64) {
        if let Some(pipe) = &mut self.pipe {
            // This fails only if the watchdog has ended.
            let _ = pipe.write_all(&message.to_ne_bytes());
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.pipe = None;
        // It may have been reaped already.
        let _ = child::wait_for(self.pid);
    }
}

/// Returns the command to kill, if there is one.
fn wait_for_the_end(mut pipe: PipeReader) -> Option<Target> {
    let (mut command, mut deadline, mut bytes) = (None, Duration::MAX, [0; 8]);
    loop {
        let time_left = deadline.saturating_sub(elapsed());
        match wait_for_input([Some(pipe.as_fd()), None], time_left) {
            Ok([false, _]) if !time_left.is_zero() => {}
            Ok([true, _]) if pipe.read_exact(&mut bytes).is_ok() => match i64::from_ne_bytes(bytes) {
                0 => command = None,
                pid @ 1.. => command = Some(pid as Target),
                millis => deadline = Duration::from_millis(millis.unsigned_abs()),
            },
            _ => return command,
        }
    }
}
