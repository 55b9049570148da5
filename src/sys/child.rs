//! The calls for running another program and answering for it: signals, waiting and forking.

use super::check;
use super::signals::mask;
use std::io::{self, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, ExitStatus};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// As kill(2) and waitpid(2) take it: a process, or negated, a process group.
pub type Target = libc::pid_t;
/// For waitpid(2) alone.
pub const ANY_CHILD: Target = -1;

/// The signals that ask a program to end.
pub const STOP_SIGNALS: [i32; 4] = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM];
const USER_SIGNALS: [i32; 2] = [libc::SIGUSR1, libc::SIGUSR2];
/// Marks the byte of a signal that no process has sent.
const FROM_TERMINAL: u8 = 0x80;

// A signal handler takes no arguments of ours, so these have to be global.
static SOCKET: AtomicI32 = AtomicI32::new(-1);
static STOP_SIGNAL: AtomicI32 = AtomicI32::new(0);

#[derive(Clone, Copy)]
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
            let is_typed = matches!(signal, libc::SIGINT | libc::SIGQUIT) && is_from_the_kernel(unsafe { &*info });
            let byte = signal as u8 | if is_typed { FROM_TERMINAL } else { 0 };
            // SAFETY: write(2) is safe in a signal handler, and the socket is never closed.
            unsafe { libc::write(SOCKET.load(SeqCst), (&raw const byte).cast(), 1) };
        }
        let (writer, reader) = UnixStream::pair()?;
        writer.set_nonblocking(true)?;
        SOCKET.store(writer.into_raw_fd(), SeqCst);
        for signal in STOP_SIGNALS.into_iter().chain(USER_SIGNALS) {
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

    /// Leaves them to the threads that have been started so far.
    pub fn block_in_this_thread() {
        STOP_SIGNALS.into_iter().chain(USER_SIGNALS).for_each(|signal| mask(libc::SIG_BLOCK, signal));
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Linux also gives no sender for a signal from outside a container.
#[cfg(target_os = "linux")]
fn is_from_the_kernel(info: &libc::siginfo_t) -> bool {
    info.si_code == libc::SI_KERNEL
}

#[cfg(not(target_os = "linux"))]
fn is_from_the_kernel(info: &libc::siginfo_t) -> bool {
    // SAFETY: the signals that are caught have a sender's number, or zero in its place.
    unsafe { info.si_pid() == 0 }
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
    // SAFETY: setrlimit(2) only reads the limit, and the other calls take no pointers.
    unsafe {
        // After SIGQUIT, a core of this process would replace the command's.
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        libc::signal(signal, libc::SIG_DFL);
        mask(libc::SIG_UNBLOCK, signal);
        libc::raise(signal);
        libc::_exit(code)
    }
}

/// Sends a signal, unless `target` has gone.
pub fn send_signal(target: Target, signal: i32) {
    // SAFETY: takes no pointers.
    unsafe { libc::kill(target, signal) };
}

/// -1 if the process has gone.
pub fn group_of(process: Target) -> Target {
    // SAFETY: takes no pointers.
    unsafe { libc::getpgid(process) }
}

pub fn own_group_and_session() -> (Target, Target) {
    // SAFETY: takes no pointers.
    unsafe { (libc::getpgrp(), libc::getsid(0)) }
}

/// Moves this process to a group of its own. That cannot fail in a child that has not started a session.
pub fn start_group() {
    // SAFETY: takes no pointers.
    unsafe { libc::setpgid(0, 0) };
}

/// Moves this process to a session of its own. That cannot fail in a child that has not started a group.
pub fn start_session() {
    // SAFETY: takes no pointers.
    unsafe { libc::setsid() };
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

/// Whether this process has a child, running or ended.
pub fn has_children() -> bool {
    let mut info = MaybeUninit::<libc::siginfo_t>::zeroed();
    // SAFETY: `info` is a valid place for the result.
    unsafe { libc::waitid(libc::P_ALL, 0, info.as_mut_ptr(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) == 0 }
}

/// Waits until a child within `target` ends. Fails if there is none.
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

/// On Linux, has the process of `command` killed when the thread that starts it ends.
pub fn kill_with_parent(command: &mut Command) {
    #[cfg(target_os = "linux")]
    // SAFETY: prctl(2) takes no pointers here, and is safe after a fork.
    unsafe {
        use std::os::unix::process::CommandExt;
        command.pre_exec(|| {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
            Ok(())
        });
    }
    #[cfg(not(target_os = "linux"))]
    let _ = command;
}

/// Runs `work` in a child, and returns its number. Call it before any thread is started.
pub fn fork_alone(work: impl FnOnce()) -> io::Result<Target> {
    // SAFETY: with no other thread, no lock is held by one that the child lacks. The child never returns.
    let pid = check(unsafe { libc::fork() })? as Target;
    if pid == 0 {
        let has_failed = catch_unwind(AssertUnwindSafe(work)).is_err();
        // SAFETY: takes no pointers.
        unsafe { libc::_exit(has_failed.into()) }
    }
    Ok(pid)
}
