//! What belongs to the process as a whole: signals, descriptors, and CPU time.

use super::check;
use std::io;
use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

/// A signal handler takes no arguments of ours, so this one has to be global.
static SIGNAL_SOCKET: AtomicI32 = AtomicI32::new(-1);

/// Makes SIGINT and SIGTERM write a byte to `socket`, which wakes select(2) without a race.
pub fn forward_stop_signals(socket: UnixStream) -> io::Result<()> {
    extern "C" fn handle(_signal: libc::c_int) {
        // SAFETY: write(2) is safe in a signal handler, and the socket is never closed.
        unsafe { libc::write(SIGNAL_SOCKET.load(Ordering::Relaxed), c"!".as_ptr().cast(), 1) };
    }
    socket.set_nonblocking(true)?;
    SIGNAL_SOCKET.store(socket.into_raw_fd(), Ordering::Relaxed);
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler has the right signature, and does only what a handler may.
        if unsafe { libc::signal(signal, handle as extern "C" fn(_) as libc::sighandler_t) } == libc::SIG_ERR {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// Takes the `count` descriptors that a service manager passed. Call it before opening any others.
pub fn take_inherited(count: u16) -> io::Result<Vec<OwnedFd>> {
    const FIRST: RawFd = 3;
    static TAKEN: AtomicBool = AtomicBool::new(false);
    assert!(!TAKEN.swap(true, Ordering::Relaxed), "inherited descriptors have one owner");
    let take = |fd| {
        // SAFETY: takes no pointers, and fails if `fd` is not open.
        check(unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) })?;
        // SAFETY: it is open, it was passed to this process, and this is the only call to take it.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    };
    (FIRST..FIRST + RawFd::from(count)).map(take).collect()
}

/// Raises the limit on descriptors toward `wanted`, and returns the limit now in force.
pub fn raise_descriptor_limit(wanted: usize) -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid place for the result.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let raised = libc::rlimit { rlim_cur: limit.rlim_max.min(wanted as _), ..limit };
    // SAFETY: only reads `raised`.
    if raised.rlim_cur > limit.rlim_cur && unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
        limit = raised;
    }
    Ok(usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX))
}

/// The CPU time spent so far, in the program and in the kernel.
pub fn cpu_time() -> [Duration; 2] {
    let mut usage = libc::rusage::default();
    // SAFETY: `usage` is a valid place for the result.
    unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    [usage.ru_utime, usage.ru_stime].map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}
