//! The UDP calls that only Linux has.

use super::check;
use super::message::Header;
use super::socket::{option, set_option};
use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

/// Asks for the drop count beside each datagram. Returns whether it will come.
pub fn count_drops(socket: &UdpSocket) -> bool {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1).is_ok()
}

pub fn can_segment(socket: &UdpSocket) -> bool {
    option::<1>(socket, libc::SOL_UDP, libc::UDP_SEGMENT).is_ok()
}

pub fn drops(socket: &UdpSocket) -> Option<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    option::<{ DROPS + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO).ok().map(|info| info[DROPS] as u32)
}

/// Sets `SO_RCVBUF` or `SO_SNDBUF` past the system's ceiling, which takes CAP_NET_ADMIN.
pub fn force_queue(socket: &UdpSocket, name: libc::c_int, size: usize) -> bool {
    let name = if name == libc::SO_RCVBUF { libc::SO_RCVBUFFORCE } else { libc::SO_SNDBUFFORCE };
    set_option(socket, libc::SOL_SOCKET, name, size as _).is_ok()
}

/// # Safety
/// Every header must point to live memory that may be written.
pub unsafe fn receive(socket: &UdpSocket, headers: &mut [Header]) -> io::Result<usize> {
    let (first, count) = (headers.as_mut_ptr().cast(), headers.len() as _);
    // SAFETY: `Header` is laid out as `mmsghdr`, and the caller vouches for its pointers.
    check(unsafe { libc::recvmmsg(socket.as_raw_fd(), first, count, 0, std::ptr::null_mut()) })
}

/// # Safety
/// Every header must point to live memory.
pub unsafe fn send(socket: &UdpSocket, headers: &mut [Header]) -> io::Result<usize> {
    // SAFETY: `Header` is laid out as `mmsghdr`, and the caller vouches for its pointers.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr().cast(), headers.len() as _, 0) })
}
