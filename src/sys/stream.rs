//! A connected socket, and what the kernel knows of its peer.

use super::socket::set_option;
use super::{check, linux};
use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// A peer is probed after this much silence, and given up once it has acknowledged nothing for this long.
const KEEPALIVE_SILENCE: Duration = Duration::from_secs(60);
const KEEPALIVE_PATIENCE: Duration = Duration::from_secs(180);

/// When data last crossed a TCP connection. Until any has, the times count from the handshake.
#[derive(Clone, Copy)]
pub struct Activity {
    pub since_sent: Duration,
    pub since_received: Duration,
    /// The peer has closed or shut down its side, though not all that it sent may have been read.
    pub has_hung_up: bool,
    /// The connection was reset, so no reply can reach the peer.
    pub is_dead: bool,
}

/// A non-blocking connection.
pub struct Stream(OwnedFd);

impl Stream {
    pub fn tcp(stream: TcpStream) -> io::Result<Stream> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        linux::time_keepalive(&stream, KEEPALIVE_SILENCE, KEEPALIVE_PATIENCE)?;
        set_option(&stream, libc::SOL_SOCKET, libc::SO_KEEPALIVE, 1)?;
        Ok(Stream(stream.into()))
    }

    pub fn unix(stream: UnixStream) -> io::Result<Stream> {
        stream.set_nonblocking(true).map(|()| Stream(stream.into()))
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // SAFETY: writes no more than the slice holds.
        check(unsafe { libc::recv(self.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len(), 0) })
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: reads no more than the slice holds.
        check(unsafe { libc::send(self.as_raw_fd(), bytes.as_ptr().cast(), bytes.len(), 0) })
    }

    /// `None` where the system does not say.
    pub fn activity(&self) -> Option<Activity> {
        linux::activity(self)
    }
}

/// How much of what was written to `socket` its peer has yet to take. Zero where the system does not say.
pub fn undelivered(socket: &impl AsRawFd) -> usize {
    linux::undelivered(socket)
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
