//! Thin safe wrappers over libc, and the only place where `unsafe` is allowed.
//!
//! A wrapper hides how systems differ. What to do about its result is for the caller to decide.
//!
//! | file | job |
//! |---|---|
//! | `select`, `poll` | select(2); epoll and its portable substitute, and poll(2) for the client |
//! | `socket`, `options` | making and binding sockets; their options and buffer sizes |
//! | `stream` | connected sockets |
//! | `udp`, `message` | datagrams in batches; the kernel's layout of addresses and control messages |
//! | `linux`, `not_linux` | the calls that only Linux has; what other systems answer instead |
//! | `signals`, `fork` | SIGTERM and the like, and interrupting a call that waits; noticing a fork |
//! | `child` | running another program: catching and sending signals, waiting, and forking |
//! | `process` | descriptors, CPU time and resource limits |
//! | `allocator`, `buffer` | mapping large blocks; the buffer for items, which is mapped in any program |
//! | this file | the clock, random numbers, and other calls that stand alone |
//!
//! Two files wrap no libc call, and are here because they need `unsafe`: `cpu` has processor instructions, and
//! `downcast` finds the text in a generic argument.
#![allow(unsafe_code)]

#[cfg(not(unix))]
compile_error!("Ducky, its library included, is for Unix systems only");

#[cfg(target_os = "linux")]
mod allocator;
mod buffer;
#[cfg(feature = "cli")]
pub mod child;
mod cpu;
pub mod downcast;
pub mod fork;
#[cfg_attr(not(target_os = "linux"), path = "not_linux.rs")]
mod linux;
mod message;
pub mod options;
pub mod poll;
pub mod process;
pub mod select;
// Signal handlers are for a process that is the daemon and nothing else.
#[cfg(feature = "cli")]
pub mod signals;
pub mod socket;
pub mod stream;
pub mod udp;

#[cfg(target_os = "linux")]
pub use allocator::{Allocator, advise_huge_pages, fill_in_bulk};
pub use buffer::Buffer;
pub use cpu::{fold_crc, prefetch, prefetch_to_write};
pub use linux::start_writeback;
#[cfg(not(target_os = "linux"))]
pub use std::alloc::System as Allocator;

use std::io;
use std::time::Duration;

/// Runs `fill`. Only Linux has a quicker way to get much memory.
#[cfg(not(target_os = "linux"))]
pub fn fill_in_bulk<T>(fill: impl FnOnce() -> T) -> T {
    fill()
}

/// Does nothing, since only Linux takes this advice.
#[cfg(not(target_os = "linux"))]
pub fn advise_huge_pages(_addresses: std::ops::Range<usize>) {}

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
    Some(terminal_size(terminal)?.ws_col.into()).filter(|&columns| columns > 0)
}

/// How many rows a terminal has, if it says.
#[cfg(feature = "cli")]
pub fn terminal_height(terminal: &impl std::os::fd::AsRawFd) -> Option<usize> {
    Some(terminal_size(terminal)?.ws_row.into()).filter(|&rows| rows > 0)
}

#[cfg(feature = "cli")]
fn terminal_size(terminal: &impl std::os::fd::AsRawFd) -> Option<libc::winsize> {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: `size` is a valid place for the result of this request.
    check(unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCGWINSZ, &mut size) }).ok()?;
    Some(size)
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

/// Turns libc's "negative, see errno" into a `Result`.
fn check(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}
