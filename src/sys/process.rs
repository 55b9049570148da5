//! What belongs to the process as a whole: descriptors, CPU time, and the log lines that it has dropped.

use super::check;
use super::select::MAX_DESCRIPTORS;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub(super) static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

/// How many lines standard error had no room for.
pub fn dropped_log_lines() -> u64 {
    DROPPED_LOG_LINES.load(Ordering::Relaxed)
}

/// Takes the `count` descriptors that a service manager passed. Call it before opening any others.
#[cfg(feature = "cli")]
pub fn take_inherited(count: u16) -> io::Result<Vec<std::os::fd::OwnedFd>> {
    use std::os::fd::{FromRawFd, OwnedFd, RawFd};
    use std::sync::atomic::AtomicBool;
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

/// Raises the limit on descriptors toward `wanted`, and returns how many can now be used.
pub fn raise_descriptor_limit(wanted: usize) -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid place for the result.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let raised = libc::rlimit { rlim_cur: limit.rlim_max.min(wanted as _), ..limit };
    // SAFETY: only reads `raised`.
    if raised.rlim_cur > limit.rlim_cur && unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
        limit = raised;
    }
    Ok(usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX).min(MAX_DESCRIPTORS))
}

/// The CPU time spent so far, in the program and in the kernel.
pub fn cpu_time() -> [Duration; 2] {
    let mut usage = libc::rusage::default();
    // SAFETY: `usage` is a valid place for the result.
    unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    [usage.ru_utime, usage.ru_stime].map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}
