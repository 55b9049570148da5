//! Socket options.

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
