//! Thin safe wrappers over libc, and the only place where `unsafe` is allowed.
//!
//! Linux's own calls are behind `cfg`, each beside what other POSIX systems do instead.
//!
//! | file | job |
//! |---|---|
//! | `select`, `poll` | select(2); epoll or its portable substitute, for many connections |
//! | `udp`, `message` | datagrams in batches; their addresses and control messages |
//! | `client_socket`, `server_name` | the client's socket; the name that it was given |
//! | `stream`, `unix` | connected sockets; listening on a path |
//! | `socket`, `options`, `address` | making sockets; their options; their addresses |
//! | `linux`, `not_linux` | the calls that only Linux has; what other systems answer instead |
//! | `signals`, `alarm`, `fork` | SIGTERM and the like; interrupting a call that waits; noticing a fork |
//! | `process`, `resources`, `allocator` | descriptors and CPU time; memory limits; mapping large blocks |
//! | `stderr`, `clmul` | writing the log without waiting; the processor's help with checksums |
#![allow(unsafe_code)]

#[cfg(not(unix))]
compile_error!("Ducky, its library included, is for Unix systems only");

mod address;
#[cfg(target_os = "linux")]
mod allocator;
pub mod client_socket;
pub mod clmul;
pub mod fork;
#[cfg_attr(not(target_os = "linux"), path = "not_linux.rs")]
mod linux;
mod message;
mod options;
pub mod poll;
pub mod process;
pub mod select;
pub mod server_name;
pub mod socket;
pub mod stream;
pub mod udp;

// These are for a process that is the daemon and nothing else.
#[cfg(feature = "cli")]
mod alarm;
#[cfg(feature = "cli")]
pub mod resources;
#[cfg(feature = "cli")]
pub mod signals;
#[cfg(feature = "cli")]
pub mod stderr;
#[cfg(feature = "cli")]
pub mod unix;

#[cfg(target_os = "linux")]
pub use allocator::{Allocator, fill_in_bulk};
#[cfg(not(target_os = "linux"))]
pub use std::alloc::System as Allocator;

use std::io;
use std::time::Duration;

/// Runs `fill`. Only Linux has a quicker way to get much memory.
#[cfg(not(target_os = "linux"))]
pub fn fill_in_bulk<T>(fill: impl FnOnce() -> T) -> T {
    fill()
}

/// For open(2): follow no link, and do not wait for the other end of a pipe.
pub const OPEN_PLAIN_FILE: i32 = libc::O_NOFOLLOW | libc::O_NONBLOCK;

/// Time since some fixed moment. It counts a suspend, and ignores steps of the wall clock.
pub fn elapsed() -> Duration {
    #[cfg(target_os = "linux")]
    const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;
    let mut time = libc::timespec::default();
    // SAFETY: `time` is a valid place for the result.
    unsafe { libc::clock_gettime(CLOCK, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The size of a page of memory. It is 16 or 64 KiB on some arm64 and POWER systems.
pub fn page_size() -> usize {
    // SAFETY: takes no pointers.
    check(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).expect("POSIX requires this value")
}

/// An unpredictable number, also among the children of one process, which all inherit `RandomState`'s keys.
pub fn random() -> u64 {
    use std::hash::BuildHasher;
    let mut fresh = [0_u8; 8];
    #[cfg(target_os = "linux")]
    // SAFETY: writes no more than the array holds.
    unsafe {
        libc::getrandom(fresh.as_mut_ptr().cast(), fresh.len(), libc::GRND_NONBLOCK);
    }
    #[cfg(not(target_os = "linux"))]
    // SAFETY: writes no more than the array holds.
    unsafe {
        libc::arc4random_buf(fresh.as_mut_ptr().cast(), fresh.len());
    }
    // The rest stands in where getrandom(2) fails: early in a boot, or in a sandbox.
    std::hash::RandomState::new().hash_one((fresh, std::process::id(), elapsed()))
}

/// How many columns a terminal has, if it says.
#[cfg(feature = "cli")]
pub fn terminal_width(terminal: &impl std::os::fd::AsRawFd) -> Option<usize> {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: `size` is a valid place for the result of this request.
    check(unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCGWINSZ, &mut size) }).ok()?;
    (size.ws_col > 0).then_some(size.ws_col.into())
}

/// Where the first `\n` is, by libc's vectorised search.
#[inline]
pub fn find_newline(bytes: &[u8]) -> Option<usize> {
    if bytes.is_empty() {
        return None;
    }
    // SAFETY: memchr reads no further than the slice's length.
    let found = unsafe { libc::memchr(bytes.as_ptr().cast(), b'\n'.into(), bytes.len()) };
    (!found.is_null()).then(|| found.addr() - bytes.as_ptr().addr())
}

/// Lets the kernel move the memory at these addresses into huge pages, when it gets round to it.
pub fn advise_huge_pages(_addresses: std::ops::Range<usize>) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no contents, and fails harmlessly for addresses that are not a mapping's.
    unsafe {
        libc::madvise(std::ptr::without_provenance_mut(_addresses.start), _addresses.len(), libc::MADV_HUGEPAGE);
    }
}

/// Turns libc's "negative, see errno" into a `Result`.
fn check(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

/// Asks an x86-64 processor to bring `address` into its cache, without waiting for it.
#[inline]
pub fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, which is harmless at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// The same, taking it from any other core, so that a write need not wait either.
#[inline]
pub fn prefetch_to_write(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction is harmless at any address, and does nothing on a processor that lacks it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}
