//! A second process, which is the command's parent, and kills the command when the supervisor cannot.
//!
//! It adopts the command's orphans, so all of the command's processes are its descendants, whatever becomes of the
//! supervisor. It kills them when its socket closes, as that does however the supervisor dies, or at its deadline.
//!
//! Each message on the socket is an `i64`:
//!
//! | from | messages, in order |
//! |---|---|
//! | the supervisor | the fencing token, or zero; whether to capture the output; any deadlines, in milliseconds; [`SPARE`] |
//! | the watchdog | the command's process id, or an error number negated; its wait status |

use super::Purpose;
use super::processes::{Family, Processes};
use crate::cli::environment::LOCK_TOKEN;
use crate::sys::child::{self, Signals, Target};
use crate::sys::elapsed;
use crate::sys::poll::wait_for_input;
use std::ffi::OsString;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

/// In place of a deadline: the command has ended, and what it has left is not to be killed.
const SPARE: i64 = -1;

/// How the command is run.
#[derive(Clone, Copy, Default)]
pub struct Launch {
    pub token: Option<u64>,
    pub captures_output: bool,
    /// See [`Watchdog::set_deadline`].
    pub deadline: Option<Duration>,
}

/// The supervisor's end.
pub struct Watchdog {
    pub pid: Target,
    socket: UnixStream,
}

impl Watchdog {
    /// Also returns the pipe for the command's output, which is used if that is captured.
    pub fn start(words: &[OsString], family: Family) -> io::Result<(Watchdog, PipeReader)> {
        let ((socket, its_socket), (output, its_output)) = (UnixStream::pair()?, io::pipe()?);
        let mut own_ends = Some((socket, output));
        let pid = child::fork_alone(|| {
            own_ends = None;
            // The supervisor learns of a failure when the socket closes.
            let _ = run(words, family, its_socket, its_output);
        })?;
        let (socket, output) = own_ends.expect("only the child drops them");
        Ok((Watchdog { pid, socket }, output))
    }

    /// Has it start the command. The inner result is the command's process id, or why it cannot be run.
    pub fn launch(&self, launch: Launch) -> io::Result<io::Result<Target>> {
        send(&self.socket, launch.token.unwrap_or(0) as i64)?;
        send(&self.socket, launch.captures_output.into())?;
        if let Some(deadline) = launch.deadline {
            self.set_deadline(deadline);
        }
        let reply = receive(&self.socket)? as i32;
        Ok(if reply < 0 { Err(io::Error::from_raw_os_error(-reply)) } else { Ok(reply) })
    }

    pub fn wait_for_command(&self) -> io::Result<ExitStatus> {
        receive(&self.socket).map(|status| ExitStatus::from_raw(status as i32))
    }

    /// Has the command killed at `deadline`, which is by [`elapsed`], in place of any earlier one.
    pub fn set_deadline(&self, deadline: Duration) {
        // If the watchdog has gone, the next reply's absence shows that.
        let _ = send(&self.socket, deadline.as_millis() as i64);
    }

    pub fn spare_leftovers(&self) {
        let _ = send(&self.socket, SPARE);
    }

    /// Has it end, and waits for that.
    pub fn dismiss(&self) {
        if self.socket.shutdown(Shutdown::Write).is_ok() {
            let _ = child::wait_for(self.pid);
        }
    }
}

/// It can be read once the command has ended.
impl AsFd for Watchdog {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The watchdog's whole life.
fn run(words: &[OsString], family: Family, socket: UnixStream, output: PipeWriter) -> io::Result<()> {
    // A signal that is sent to every process of a service is the supervisor's to pass on.
    let _unread = Signals::catch()?;
    child::become_reaper();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    // If both processes are killed at once, only the kernel is left to keep the command from outliving its lock.
    if family.purpose == Purpose::Lock {
        child::kill_with_parent(&mut command);
    }
    if let token @ 1.. = receive(&socket)? {
        command.env(LOCK_TOKEN, token.to_string());
    }
    if receive(&socket)? != 0 {
        command.stdout(output);
    }
    // It leaves the supervisor's process group, which may be killed as one. With a terminal it leaves only after the
    // start, so that the command stays in that group. The command never leads a group, since setsid(2) would then fail.
    if !family.has_terminal {
        child::start_group();
    }
    let started = command.spawn().map(|started| started.id() as Target);
    drop(command);
    if family.has_terminal {
        child::start_session();
    }
    let pid = match started {
        Ok(pid) => pid,
        Err(error) => return send(&socket, (-error.raw_os_error().unwrap_or(libc::EINVAL)).into()),
    };
    // A Ctrl-C is not passed on, and may have come just before the command could get it.
    if let Some(signal) = child::stop_signal() {
        child::send_signal(pid, signal);
    }
    let processes = Arc::new(family.under(std::process::id() as Target, pid));
    send(&socket, pid.into()).and_then(|()| watch(&processes, socket)).inspect_err(|_| processes.kill())
}

/// Reports on the command, until the supervisor spares its processes. Fails if the supervisor goes before that.
fn watch(processes: &Arc<Processes>, socket: UnixStream) -> io::Result<()> {
    let (its_processes, its_socket) = (processes.clone(), socket.try_clone()?);
    thread::Builder::new().spawn(move || {
        while let Ok((pid, status)) = child::wait_for(child::ANY_CHILD) {
            if Some(pid) == its_processes.command() {
                its_processes.forget_command();
                // If the supervisor has gone, the other thread acts on that.
                let _ = send(&its_socket, status.into_raw().into());
            }
        }
    })?;
    let mut deadline = Duration::MAX;
    loop {
        let time_left = deadline.saturating_sub(elapsed());
        if wait_for_input([Some(socket.as_fd()), None], time_left)?[0] {
            deadline = match receive(&socket)? {
                SPARE => break,
                millis => Duration::from_millis(millis as u64),
            };
        } else if time_left.is_zero() {
            processes.kill();
            deadline = Duration::MAX;
        }
    }
    // It stays, so that the supervisor can still find those processes.
    while receive(&socket).is_ok() {}
    Ok(())
}

fn send(mut socket: &UnixStream, message: i64) -> io::Result<()> {
    socket.write_all(&message.to_ne_bytes())
}

fn receive(mut socket: &UnixStream) -> io::Result<i64> {
    let mut bytes = [0; 8];
    socket.read_exact(&mut bytes).map(|()| i64::from_ne_bytes(bytes))
}
