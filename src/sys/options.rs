//! Socket options, and the sizes of a socket's buffers.

use super::check;
use libc::c_int;
use std::io;
use std::os::fd::AsRawFd;

pub fn set_option(socket: &impl AsRawFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let length = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: `value` is `length` bytes long.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), length) }).map(drop)
}

pub fn option<const N: usize>(socket: &impl AsRawFd, level: c_int, name: c_int) -> io::Result<[c_int; N]> {
    let mut values = [0; N];
    let mut length = size_of_val(&values) as libc::socklen_t;
    // SAFETY: `values` has room for `length` bytes.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, values.as_mut_ptr().cast(), &mut length) })?;
    Ok(values)
}

/// One of the two buffers that the kernel keeps for a socket.
#[derive(Clone, Copy, PartialEq)]
#[repr(i32)]
pub enum Buffer {
    Receive = libc::SO_RCVBUF,
    Send = libc::SO_SNDBUF,
}

/// The size of a buffer, the kernel's bookkeeping included.
pub fn buffer_size(socket: &impl AsRawFd, buffer: Buffer) -> io::Result<usize> {
    option(socket, libc::SOL_SOCKET, buffer as c_int).map(|[size]| size as usize)
}

/// Asks for a buffer of `wanted` bytes, or for as much of that as the system grants.
pub fn ask_for_buffer(socket: &impl AsRawFd, buffer: Buffer, wanted: usize) {
    let present = buffer_size(socket, buffer).unwrap_or(0);
    let ask = |size| set_option(socket, libc::SOL_SOCKET, buffer as c_int, size as _).is_ok();
    ask_until_granted(wanted, present, ask);
}

/// Linux clamps a size that is over its limit, but the BSDs refuse it with ENOBUFS. Their `present` size then stays.
fn ask_until_granted(wanted: usize, present: usize, mut ask: impl FnMut(usize) -> bool) {
    let mut size = wanted;
    while !ask(size) && size / 4 * 3 > present {
        size = size / 4 * 3;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_size_is_lowered_until_it_is_granted_but_never_below_the_present_one() {
        // FreeBSD's default size, and its default limit.
        let (present, limit) = (42_080, 1_864_135);
        for (limit, expected) in [(usize::MAX, 4 << 20), (limit, 1_769_472), (present - 1, present)] {
            let mut in_force = present;
            ask_until_granted(4 << 20, present, |size| {
                in_force = if size <= limit { size } else { in_force };
                size <= limit
            });
            assert_eq!(in_force, expected);
        }
    }
}
