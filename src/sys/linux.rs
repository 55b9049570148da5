//! The calls that only Linux has.

use super::check;
use super::message::Header;
use super::options::{Buffer, option, set_option};
use super::select::Interest;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

/// Asks for the drop count beside each datagram.
pub fn report_drops(socket: &UdpSocket) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1)
}

/// Asks for the address that each IPv4 datagram was sent to, on a socket of either kind.
pub fn report_ipv4_destinations(socket: &UdpSocket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)
}

/// Whether the kernel can cut one send into many datagrams (UDP GSO).
pub fn can_segment(socket: &UdpSocket) -> bool {
    option::<1>(socket, libc::SOL_UDP, libc::UDP_SEGMENT).is_ok()
}

/// The MTU of a connected socket's route.
pub fn route_mtu(socket: &UdpSocket, is_ipv4: bool) -> Option<usize> {
    let (level, name) = if is_ipv4 { (libc::IPPROTO_IP, libc::IP_MTU) } else { (libc::IPPROTO_IPV6, libc::IPV6_MTU) };
    option(socket, level, name).ok().map(|[mtu]| mtu as usize)
}

/// How many datagrams the kernel has dropped, modulo 2^32.
pub fn drops(socket: &UdpSocket) -> Option<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    option::<{ DROPS + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO).ok().map(|info| info[DROPS] as u32)
}

/// Sets a buffer's size past the system's ceiling, which takes CAP_NET_ADMIN.
pub fn force_buffer(socket: &UdpSocket, buffer: Buffer, size: usize) -> io::Result<()> {
    let name = if buffer == Buffer::Receive { libc::SO_RCVBUFFORCE } else { libc::SO_SNDBUFFORCE };
    set_option(socket, libc::SOL_SOCKET, name, size as _)
}

/// # Safety
/// Every header must point to live memory that may be written.
pub unsafe fn receive(socket: &UdpSocket, headers: &mut [Header]) -> io::Result<usize> {
    let first = headers.as_mut_ptr().cast();
    let count = headers.len() as _;
    // SAFETY: `Header` is laid out as `mmsghdr`, and the caller vouches for its pointers.
    check(unsafe { libc::recvmmsg(socket.as_raw_fd(), first, count, 0, std::ptr::null_mut()) })
}

/// # Safety
/// Every header must point to live memory.
pub unsafe fn send(socket: &UdpSocket, headers: &mut [Header]) -> io::Result<usize> {
    // SAFETY: `Header` is laid out as `mmsghdr`, and the caller vouches for its pointers.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr().cast(), headers.len() as _, 0) })
}

/// Has a silent peer probed after `idle`, and given up once nothing has been acknowledged for `user_timeout`.
pub fn set_keepalive_times(socket: &impl AsRawFd, idle: Duration, user_timeout: Duration) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_KEEPIDLE, idle.as_secs() as _)?;
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_KEEPINTVL, (idle.as_secs() / 4) as _)?;
    // This replaces the count of probes, and also covers replies that are never acknowledged.
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_USER_TIMEOUT, user_timeout.as_millis() as _)
}

/// How long ago a TCP connection last sent data.
pub fn since_sent(socket: &impl AsRawFd) -> Option<Duration> {
    const SENT: usize = std::mem::offset_of!(libc::tcp_info, tcpi_last_data_sent) / 4;
    let info = option::<{ SENT + 1 }>(socket, libc::IPPROTO_TCP, libc::TCP_INFO).ok()?;
    Some(Duration::from_millis((info[SENT] as u32).into()))
}

/// A TCP connection's smoothed round-trip time.
pub fn round_trip(socket: &impl AsRawFd) -> Option<Duration> {
    const MICROSECONDS: usize = std::mem::offset_of!(libc::tcp_info, tcpi_rtt) / 4;
    let info = option::<{ MICROSECONDS + 1 }>(socket, libc::IPPROTO_TCP, libc::TCP_INFO).ok()?;
    Some(Duration::from_micros((info[MICROSECONDS] as u32).into()))
}

/// Has poll(2) report that the peer sends no more.
pub const POLL_SHUTDOWN: libc::c_short = libc::POLLRDHUP;

/// Makes further writes to a Unix socket fail, or further connects if it listens. What is queued can still be read.
pub fn refuse_input(socket: &impl AsRawFd) {
    // SAFETY: takes no pointers.
    unsafe { libc::shutdown(socket.as_raw_fd(), libc::SHUT_RD) };
}

pub fn undelivered(socket: &impl AsRawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the request writes one int, and on failure nothing.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
    bytes as usize
}

/// Lets later sockets that also ask for it share the address, with each sender kept to one. Returns whether they can.
pub fn set_reuse_port(socket: &impl AsRawFd) -> io::Result<bool> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_REUSEPORT, 1).map(|()| true)
}

pub fn epoll_create() -> io::Result<Option<OwnedFd>> {
    // SAFETY: takes no pointers.
    let fd = check(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
    // SAFETY: the descriptor is new, and nobody else has it.
    Ok(Some(unsafe { OwnedFd::from_raw_fd(fd as RawFd) }))
}

pub fn epoll_change(epoll: &OwnedFd, fd: RawFd, token: usize, from: Interest, to: Interest) -> io::Result<()> {
    // A hang-up is reported whatever is asked for, so a descriptor that is not wanted has to leave.
    let operation = match (from, to) {
        (Interest::NONE, _) => libc::EPOLL_CTL_ADD,
        (_, Interest::NONE) => libc::EPOLL_CTL_DEL,
        _ => libc::EPOLL_CTL_MOD,
    };
    let events = (libc::EPOLLIN * i32::from(to.read)) | (libc::EPOLLOUT * i32::from(to.write));
    let mut event = libc::epoll_event { events: events as u32, u64: token as u64 };
    // SAFETY: `event` lives through the call.
    check(unsafe { libc::epoll_ctl(epoll.as_raw_fd(), operation, fd, &mut event) }).map(drop)
}

/// Room for what one epoll_wait(2) reports.
#[derive(Default)]
pub struct EpollEvents(Vec<libc::epoll_event>);

/// Reports up to `most` ready descriptors, without waiting.
pub fn epoll_collect(
    epoll: &OwnedFd,
    EpollEvents(events): &mut EpollEvents,
    most: usize,
    mut report: impl FnMut(usize, Interest),
) -> io::Result<()> {
    events.resize(most.max(1), libc::epoll_event { events: 0, u64: 0 });
    // SAFETY: `events` has room for as many as are asked for.
    let count = check(unsafe { libc::epoll_wait(epoll.as_raw_fd(), events.as_mut_ptr(), events.len() as _, 0) })?;
    for event in &events[..count] {
        let has = |kind: i32| event.events as i32 & (kind | libc::EPOLLERR | libc::EPOLLHUP) != 0;
        report(event.u64 as usize, Interest { read: has(libc::EPOLLIN), write: has(libc::EPOLLOUT) });
    }
    Ok(())
}

/// poll(2), with a timeout that is not rounded to milliseconds.
pub fn poll_exactly(entries: &mut [libc::pollfd], timeout: Duration) -> io::Result<usize> {
    let mut time = libc::timespec::default();
    (time.tv_sec, time.tv_nsec) = (timeout.as_secs() as _, timeout.subsec_nanos() as _);
    // SAFETY: the pointer and the length are those of `entries`. `time` is only read, and the mask may be null.
    check(unsafe { libc::ppoll(entries.as_mut_ptr(), entries.len() as _, &time, std::ptr::null()) })
}

/// Has the kernel begin to write a file's changed pages to the disk, without waiting for that.
pub fn start_writeback(file: &std::fs::File) {
    // SAFETY: takes no pointers. It promises nothing, so a failure does not matter: fsync(2) reports any error.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}
