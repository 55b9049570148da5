//! The UDP socket of a client: waiting for it, and what the system knows of its route.

use super::options::{ask_for_queue, option};
use super::udp::WANTED_QUEUE;
use super::{check, linux};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// IPv6's header and UDP's. IPv4's are shorter.
const HEADERS: usize = 48;

/// A non-blocking socket that hears only `server`, and learns when its port is closed.
pub fn open(server: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    socket.set_nonblocking(true)?;
    for name in [libc::SO_RCVBUF, libc::SO_SNDBUF] {
        ask_for_queue(&socket, name, WANTED_QUEUE);
    }
    Ok(socket)
}

/// The longest datagram that reaches `server` without fragments. Zero where the system does not say.
pub fn max_datagram(socket: &UdpSocket, server: SocketAddr) -> usize {
    linux::route_mtu(socket, server.is_ipv4()).unwrap_or(0).saturating_sub(HEADERS)
}

/// The size of the receive queue, its bookkeeping included.
pub fn receive_buffer(socket: &UdpSocket) -> usize {
    option(socket, libc::SOL_SOCKET, libc::SO_RCVBUF).map_or(0, |[size]| size as usize)
}

/// Waits until a descriptor can be read or has an error, a signal arrives or `timeout` passes. Returns which can.
///
/// A client lives in another program, whose descriptors may be past `FD_SETSIZE`. select(2) refuses those on macOS.
pub fn wait_for_input(descriptors: [Option<BorrowedFd>; 2], timeout: Duration) -> io::Result<[bool; 2]> {
    wait_with(if cfg!(target_os = "linux") { linux::poll_exactly } else { poll_in_millis }, descriptors, timeout)
}

type Poll = fn(&mut [libc::pollfd], Duration) -> io::Result<usize>;

fn wait_with(poll: Poll, descriptors: [Option<BorrowedFd>; 2], timeout: Duration) -> io::Result<[bool; 2]> {
    /// Its milliseconds fit an `int`.
    const LONGEST: Duration = Duration::from_secs(24 * 3600);
    // poll(2) skips a negative descriptor.
    let numbers = descriptors.map(|fd| fd.map_or(-1, |fd| fd.as_raw_fd()));
    let mut entries = numbers.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
    match poll(&mut entries, timeout.min(LONGEST)) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok([false; 2]),
        result => result.map(|_| entries.map(|entry| entry.revents != 0)),
    }
}

/// The time is rounded up, so that a short wait does not become a spin.
fn poll_in_millis(entries: &mut [libc::pollfd], timeout: Duration) -> io::Result<usize> {
    let millis = timeout.as_nanos().div_ceil(1_000_000);
    // SAFETY: the pointer and the length are those of `entries`.
    check(unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as _, millis as _) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::{elapsed, process::raise_descriptor_limit};
    use std::os::fd::{AsFd, FromRawFd, OwnedFd};

    #[test]
    fn both_ways_to_wait_take_a_high_descriptor_and_never_end_early() {
        assert!(raise_descriptor_limit(2 * libc::FD_SETSIZE).is_ok());
        let portable = |descriptors, timeout| wait_with(poll_in_millis, descriptors, timeout);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        // SAFETY: takes no pointers.
        let copy = unsafe { libc::fcntl(socket.as_raw_fd(), libc::F_DUPFD_CLOEXEC, libc::FD_SETSIZE as libc::c_int) };
        // SAFETY: the descriptor is new, and nothing else owns it.
        let high = unsafe { OwnedFd::from_raw_fd(check(copy).unwrap() as _) };
        let (watched, moment) = ([Some(high.as_fd()), None], Duration::from_micros(300));
        for wait in [&wait_for_input as &dyn Fn(_, _) -> _, &portable] {
            let start = elapsed();
            assert_eq!(wait(watched, moment).unwrap(), [false; 2]);
            assert!(elapsed() - start >= moment);
            socket.send_to(b"x", socket.local_addr().unwrap()).unwrap();
            assert_eq!(wait(watched, Duration::MAX).unwrap(), [true, false]);
            socket.recv(&mut [0]).unwrap();
        }
    }
}
