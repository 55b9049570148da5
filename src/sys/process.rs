//! What belongs to the process as a whole: descriptors, CPU time, and limits on memory.

use super::check;
use super::select::MAX_DESCRIPTORS;
use std::io;
use std::time::Duration;

/// Takes the `count` descriptors that a service manager passed. Call it before opening any others.
#[cfg(feature = "cli")]
pub fn take_inherited(count: u16) -> io::Result<Vec<std::os::fd::OwnedFd>> {
    use std::os::fd::{FromRawFd, OwnedFd, RawFd};
    use std::sync::atomic::{AtomicBool, Ordering};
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

/// The bytes that `ulimit -v` and `ulimit -d` allow, in that order. `None` is no limit.
#[cfg(any(feature = "cli", target_os = "linux"))]
pub fn memory_limits() -> [Option<u64>; 2] {
    [libc::RLIMIT_AS, libc::RLIMIT_DATA].map(|resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` is a valid place for the result.
        unsafe { libc::getrlimit(resource, &mut limit) };
        u64::try_from(i128::from(limit.rlim_cur)).ok().filter(|_| limit.rlim_cur != libc::RLIM_INFINITY)
    })
}

/// Keeps malloc from reserving 64 MiB of address space for each thread.
#[cfg(feature = "cli")]
pub fn share_one_arena() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: takes no pointers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Has malloc give its free pages back to the system.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: takes no pointers.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The machine's memory.
#[cfg(feature = "cli")]
pub fn physical_bytes() -> Option<u64> {
    // SAFETY: takes no pointers.
    let [pages, size] = [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    u64::try_from(pages).ok()?.checked_mul(u64::try_from(size).ok()?)
}
