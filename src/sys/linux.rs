//! The socket calls that only Linux has.

use super::check;
use super::message::Header;
use super::socket::{option, set_option};
use super::stream::Activity;
use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

/// Asks for the drop count beside each datagram. Returns whether it will come.
pub fn count_drops(socket: &UdpSocket) -> bool {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1).is_ok()
}

/// Asks for the address that each IPv4 datagram was sent to, on a socket of either kind.
pub fn report_ipv4_destinations(socket: &UdpSocket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)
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

/// Has a silent peer probed after `silence`, and given up once nothing has been acknowledged for `patience`.
pub fn time_keepalive(socket: &impl AsRawFd, silence: Duration, patience: Duration) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_KEEPIDLE, silence.as_secs() as _)?;
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_KEEPINTVL, (silence.as_secs() / 4) as _)?;
    // This replaces the count of probes, and also covers replies that are never acknowledged.
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_USER_TIMEOUT, patience.as_millis() as _)
}

pub fn activity(socket: &impl AsRawFd) -> Option<Activity> {
    const SENT: usize = std::mem::offset_of!(libc::tcp_info, tcpi_last_data_sent) / 4;
    const RECEIVED: usize = std::mem::offset_of!(libc::tcp_info, tcpi_last_data_recv) / 4;
    const ESTABLISHED: u8 = 1;
    let info = option::<{ RECEIVED + 1 }>(socket, libc::IPPROTO_TCP, libc::TCP_INFO).ok()?;
    let [since_sent, since_received] = [SENT, RECEIVED].map(|field| Duration::from_millis((info[field] as u32).into()));
    Some(Activity { since_sent, since_received, has_hung_up: info[0].to_ne_bytes()[0] != ESTABLISHED })
}

pub fn undelivered(socket: &impl AsRawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the request writes one int, and on failure nothing.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
    bytes as usize
}
