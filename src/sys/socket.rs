//! Making and binding sockets, and asking what an inherited one is.

use super::message::RawAddress;
use super::options::{option, set_option};
use super::{check, linux};
use libc::c_int;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

/// Connections that may wait to be accepted. The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: c_int = 4096;

/// How a socket carries bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    /// UDP.
    Datagram,
    /// TCP, or a Unix socket.
    Stream,
}

/// Binds a socket, and listens if it is TCP. No second daemon can share its port.
pub fn bind(transport: Transport, address: SocketAddr, only_ipv6: bool) -> io::Result<OwnedFd> {
    bind_after(transport, address, only_ipv6, |_| Ok(()))
}

/// Up to `count` more sockets on the address of the UDP socket `first`. The kernel keeps each sender to one.
///
/// `first` was bound alone, so no other daemon had the port, and the first bind of a later one is refused.
pub fn bind_reuse_port(
    first: &OwnedFd,
    address: SocketAddr,
    only_ipv6: bool,
    count: usize,
) -> io::Result<Vec<OwnedFd>> {
    if count == 0 || is_broadcast_or_multicast(address) || !linux::set_reuse_port(first)? {
        return Ok(Vec::new());
    }
    (0..count)
        .map(|_| bind_after(Transport::Datagram, address, only_ipv6, |socket| linux::set_reuse_port(socket).map(drop)))
        .collect()
}

/// Whether it is a multicast or broadcast address, whose datagrams every one of those sockets would get.
fn is_broadcast_or_multicast(address: SocketAddr) -> bool {
    // Connecting sends nothing, and is refused for a broadcast address.
    let connect = || UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.connect(address);
    address.ip().is_multicast()
        || (address.is_ipv4() && connect().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied))
}

fn bind_after(
    transport: Transport,
    address: SocketAddr,
    only_ipv6: bool,
    prepare: impl Fn(&OwnedFd) -> io::Result<()>,
) -> io::Result<OwnedFd> {
    let family = if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let kind = if transport == Transport::Datagram { libc::SOCK_DGRAM } else { libc::SOCK_STREAM };
    let socket = open(family, kind)?;
    if address.is_ipv6() {
        set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY, only_ipv6.into())?;
    }
    if transport == Transport::Stream {
        // For TCP this only allows a restart while old connections linger. For UDP it would share the port.
        set_option(&socket, libc::SOL_SOCKET, libc::SO_REUSEADDR, 1)?;
    }
    prepare(&socket)?;
    let (raw, length) = RawAddress::new(address);
    // SAFETY: `raw` holds an address of `length` bytes.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const raw).cast(), length) })?;
    if transport == Transport::Stream {
        listen(&socket)?;
    }
    Ok(socket)
}

fn open(family: c_int, kind: c_int) -> io::Result<OwnedFd> {
    // SAFETY: takes no pointers.
    let fd = check(unsafe { libc::socket(family, kind, 0) })?;
    // SAFETY: the descriptor is new, and nobody else has it.
    let socket = unsafe { OwnedFd::from_raw_fd(fd as c_int) };
    // SAFETY: takes no pointers.
    check(unsafe { libc::fcntl(socket.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) }).map(|_| socket)
}

pub fn listen(socket: &OwnedFd) -> io::Result<()> {
    // SAFETY: takes no pointers.
    check(unsafe { libc::listen(socket.as_raw_fd(), BACKLOG) }).map(drop)
}

/// A Unix stream socket that is bound to `path`. It takes no connections before [`listen`].
#[cfg(feature = "cli")]
pub fn bind_path(path: &std::path::Path) -> io::Result<OwnedFd> {
    let socket = open(libc::AF_UNIX, libc::SOCK_STREAM)?;
    let address = unix_address(path)?;
    // SAFETY: the call only reads `address`, which is as long as it is told.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _) })?;
    Ok(socket)
}

/// Connects to the Unix socket at `path`. Unlike the standard library, it does not wait if the backlog is full.
#[cfg(feature = "cli")]
pub fn connect_path(path: &std::path::Path) -> io::Result<OwnedFd> {
    let socket = std::os::unix::net::UnixStream::from(open(libc::AF_UNIX, libc::SOCK_STREAM)?);
    socket.set_nonblocking(true)?;
    let address = unix_address(path)?;
    // SAFETY: the call only reads `address`, which is as long as it is told.
    check(unsafe { libc::connect(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _) })?;
    Ok(socket.into())
}

#[cfg(feature = "cli")]
fn unix_address(path: &std::path::Path) -> io::Result<libc::sockaddr_un> {
    // SAFETY: zero is valid for its integers.
    let mut address: libc::sockaddr_un = unsafe { std::mem::zeroed() };
    let name = path.as_os_str().as_encoded_bytes();
    let longest = address.sun_path.len() - 1;
    if name.len() > longest {
        return Err(io::Error::other(format!("a socket's path may have at most {longest} bytes")));
    }
    address.sun_family = libc::AF_UNIX as _;
    for (target, &byte) in address.sun_path.iter_mut().zip(name) {
        *target = byte as _;
    }
    Ok(address)
}

/// Where a socket is bound.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Network(SocketAddr),
    /// Empty for a socket that has no path.
    Unix(PathBuf),
}

impl Address {
    pub fn network(&self) -> Option<SocketAddr> {
        if let Address::Network(address) = self { Some(*address) } else { None }
    }
}

/// What kind of socket this is, and where it is bound.
pub fn describe(socket: &OwnedFd) -> io::Result<(Transport, Address)> {
    let mut raw = RawAddress::EMPTY;
    let mut length = size_of::<RawAddress>() as libc::socklen_t;
    let pointer: *mut libc::sockaddr = (&raw mut raw).cast();
    // SAFETY: `raw` has room for `length` bytes, and the kernel cuts a longer address to fit.
    check(unsafe { libc::getsockname(socket.as_raw_fd(), pointer, &mut length) })?;
    // SAFETY: `pointer` points into `raw`, and every kind of address starts with its family.
    let family = c_int::from(unsafe { (*pointer).sa_family });
    match (family, option(socket, libc::SOL_SOCKET, libc::SO_TYPE)?) {
        (libc::AF_INET | libc::AF_INET6, [libc::SOCK_DGRAM]) => Ok((Transport::Datagram, Address::Network(raw.get()))),
        (libc::AF_INET | libc::AF_INET6, [libc::SOCK_STREAM]) => Ok((Transport::Stream, Address::Network(raw.get()))),
        (libc::AF_UNIX, [libc::SOCK_STREAM]) => {
            let address = UnixListener::from(socket.try_clone()?).local_addr()?;
            Ok((Transport::Stream, Address::Unix(address.as_pathname().map(PathBuf::from).unwrap_or_default())))
        }
        _ => Err(io::Error::other("it is not a UDP, TCP or Unix stream socket")),
    }
}
