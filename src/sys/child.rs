//! The calls for running another program and answering for it: signals, waiting, and a watchdog.

use super::check;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// As kill(2) and waitpid(2) take it: a process, or negated, a process group.
pub type Target = libc::pid_t;

/// The signals that ask a program to end.
pub const STOP_SIGNALS: [i32; 4] = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM];
/// Marks the byte of a signal that no process has sent.
const FROM_TERMINAL: u8 = 0x80;

// A signal handler takes no arguments of ours, so these have to be global.
static SOCKET: AtomicI32 = AtomicI32::new(-1);
static STOP_SIGNAL: AtomicI32 = AtomicI32::new(0);

pub struct Signal {
    pub number: i32,
    /// It was typed, so the whole foreground process group has got it.
    pub is_from_terminal: bool,
}

/// The signals that have been caught, each as it comes.
pub struct Signals(UnixStream);

impl Signals {
    /// Catches the [`STOP_SIGNALS`], SIGUSR1 and SIGUSR2. One that is ignored, as under nohup(1), stays so.
    pub fn catch() -> io::Result<Signals> {
        extern "C" fn handle(signal: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
            if STOP_SIGNALS.contains(&signal) {
                STOP_SIGNAL.store(signal, SeqCst);
            }
            // SAFETY: with SA_SIGINFO, the kernel passes a valid `siginfo_t`.
            let is_typed = matches!(signal, libc::SIGINT | libc::SIGQUIT) && unsafe { (*info).si_pid() } == 0;
            let byte = signal as u8 | if is_typed { FROM_TERMINAL } else { 0 };
            // SAFETY: write(2) is safe in a signal handler, and the socket is never closed.
            unsafe { libc::write(SOCKET.load(SeqCst), (&raw const byte).cast(), 1) };
        }
        let (writer, reader) = UnixStream::pair()?;
        writer.set_nonblocking(true)?;
        SOCKET.store(writer.into_raw_fd(), SeqCst);
        for signal in STOP_SIGNALS.into_iter().chain([libc::SIGUSR1, libc::SIGUSR2]) {
            // SAFETY: all zeros is a valid `sigaction`.
            let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
            // SAFETY: `action` is a valid place for the result.
            check(unsafe { libc::sigaction(signal, null(), &mut action) })?;
            if action.sa_sigaction != libc::SIG_IGN {
                action.sa_sigaction = handle as extern "C" fn(_, _, _) as libc::sighandler_t;
                action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
                // SAFETY: the handler has the right signature, and does only what a handler may.
                check(unsafe { libc::sigaction(signal, &action, null_mut()) })?;
            }
        }
        Ok(Signals(reader))
    }
}

impl Iterator for Signals {
    type Item = Signal;

    fn next(&mut self) -> Option<Signal> {
        let mut byte = [0];
        self.0.read_exact(&mut byte).ok()?;
        Some(Signal { number: (byte[0] & !FROM_TERMINAL).into(), is_from_terminal: byte[0] & FROM_TERMINAL != 0 })
    }
}

/// The last of the [`STOP_SIGNALS`] to be caught, if any has been.
pub fn stop_signal() -> Option<i32> {
    Some(STOP_SIGNAL.load(SeqCst)).filter(|&signal| signal != 0)
}

/// Ends this process as `signal` would have. A container's first process cannot be ended so, and exits with `code`.
pub fn die_by(signal: i32, code: i32) -> ! {
    // SAFETY: takes no pointers.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
        libc::_exit(code)
    }
}

/// Sends a signal, unless `target` has gone.
pub fn send_signal(target: Target, signal: i32) {
    // SAFETY: takes no pointers.
    unsafe { libc::kill(target, signal) };
}

pub fn own_group() -> libc::pid_t {
    // SAFETY: takes no pointers.
    unsafe { libc::getpgrp() }
}

/// Lets this process wait for its children, even if it was started with SIGCHLD ignored. On Linux, their orphans
/// become its children too.
pub fn become_reaper() {
    // SAFETY: takes no pointers.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    #[cfg(target_os = "linux")]
    // SAFETY: takes no pointers.
    unsafe {
        libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1 as libc::c_ulong);
    }
}

/// Waits until a child within `target` ends, where -1 is any. Fails if there is none.
pub fn wait_for(target: Target) -> io::Result<(libc::pid_t, ExitStatus)> {
    let mut status = 0;
    loop {
        // SAFETY: `status` is a valid place for the result.
        match check(unsafe { libc::waitpid(target, &mut status, 0) }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(|pid| (pid as libc::pid_t, ExitStatus::from_raw(status))),
        }
    }
}

/// A small process that sends SIGKILL to a target once this is dropped, or this process has died in any way.
pub struct Watchdog {
    pid: libc::pid_t,
    /// It reads targets from this, and acts on the last one when the pipe closes.
    pipe: Option<PipeWriter>,
}

impl Watchdog {
    pub fn start() -> io::Result<Watchdog> {
        let (reader, writer) = io::pipe()?;
        // SAFETY: the child makes only calls that are safe after a fork in a threaded process, and never returns.
        let pid = check(unsafe { libc::fork() })? as libc::pid_t;
        if pid == 0 {
            let (mut all, mut target) = (std::mem::MaybeUninit::uninit(), 0 as Target);
            // SAFETY: sigfillset initialises the set before it is read, and read(2) writes no more than `target` holds.
            unsafe {
                // What is sent to the parent's process group, or to every process of its name, must not end it.
                libc::sigfillset(all.as_mut_ptr());
                libc::sigprocmask(libc::SIG_BLOCK, all.as_ptr(), null_mut());
                libc::setsid();
                libc::close(writer.as_raw_fd());
                while libc::read(reader.as_raw_fd(), (&raw mut target).cast(), size_of::<Target>()) > 0 {}
                if target != 0 {
                    libc::kill(target, libc::SIGKILL);
                }
                libc::_exit(0);
            }
        }
        Ok(Watchdog { pid, pipe: Some(writer) })
    }

    pub fn set_target(&mut self, target: Option<Target>) {
        if let Some(pipe) = &mut self.pipe {
            // This fails only if somebody has killed the watchdog.
            let _ = pipe.write_all(&target.unwrap_or(0).to_ne_bytes());
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.pipe = None;
        // It may have been reaped already.
        let _ = wait_for(self.pid);
    }
}
