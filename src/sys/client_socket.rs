//! The UDP socket of a client, and what the system knows of its route.

use super::linux;
use super::options::{option, set_option};
use super::udp::WANTED_QUEUE;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// IPv6's header and UDP's. IPv4's are shorter.
const HEADERS: usize = 48;

/// A non-blocking socket that hears only `server`, and learns when its port is closed.
pub fn open(server: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    socket.set_nonblocking(true)?;
    for name in [libc::SO_RCVBUF, libc::SO_SNDBUF] {
        // A refusal leaves the default, and the windows follow that.
        let _ = set_option(&socket, libc::SOL_SOCKET, name, WANTED_QUEUE as _);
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
