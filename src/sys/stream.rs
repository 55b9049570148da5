//! A connected socket, and what the kernel knows of its peer.

use super::options::set_option;
use super::{check, linux};
use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

/// Whether the peer has hung up, though not all that it sent may have been read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hangup {
    None,
    /// It has closed or reset the connection, or shut down its sending side.
    Seen,
    /// There is input to read, and this system does not say what is behind it.
    Unknown,
}

/// What the kernel knows of a connection.
#[derive(Clone, Copy)]
pub struct StreamStatus {
    pub hangup: Hangup,
    /// How many bytes wait to be read.
    pub unread: usize,
    /// See [`undelivered`].
    pub undelivered: usize,
    /// Over TCP, what the peer has written may still be in its own machine's buffer.
    pub is_tcp: bool,
    /// Zero where the system does not say.
    pub round_trip: Duration,
}

/// A non-blocking connection.
pub struct Stream {
    socket: OwnedFd,
    is_tcp: bool,
}

impl Stream {
    /// Where the system allows, the peer is probed after `keepalive_idle` of silence, and given up once it has
    /// acknowledged nothing for `user_timeout`.
    pub fn tcp(stream: TcpStream, keepalive_idle: Duration, user_timeout: Duration) -> io::Result<Stream> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        linux::set_keepalive_times(&stream, keepalive_idle, user_timeout)?;
        set_option(&stream, libc::SOL_SOCKET, libc::SO_KEEPALIVE, 1)?;
        Ok(Stream { socket: stream.into(), is_tcp: true })
    }

    pub fn unix(stream: UnixStream) -> io::Result<Stream> {
        stream.set_nonblocking(true).map(|()| Stream { socket: stream.into(), is_tcp: false })
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // SAFETY: writes no more than the slice holds.
        check(unsafe { libc::recv(self.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len(), 0) })
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: reads no more than the slice holds.
        check(unsafe { libc::send(self.as_raw_fd(), bytes.as_ptr().cast(), bytes.len(), 0) })
    }

    /// Writes `slices`, one after the other.
    pub fn write_vectored(&mut self, slices: [&[u8]; 3]) -> io::Result<usize> {
        let slices = slices.map(io::IoSlice::new);
        // SAFETY: an `IoSlice` is laid out as an `iovec`, and each says how much may be read.
        check(unsafe { libc::writev(self.as_raw_fd(), slices.as_ptr().cast(), slices.len() as _) })
    }

    /// How long ago data was last sent, or else the handshake ended. `None` where the system does not say.
    pub fn since_sent(&self) -> Option<Duration> {
        if self.is_tcp { linux::since_sent(self) } else { None }
    }

    /// How many bytes have arrived, and have yet to be read.
    pub fn unread(&self) -> usize {
        let mut unread: libc::c_int = 0;
        // SAFETY: the request writes one int, and on failure nothing.
        unsafe { libc::ioctl(self.as_raw_fd(), libc::FIONREAD, &mut unread) };
        unread as usize
    }

    pub fn status(&self) -> StreamStatus {
        let mut entry = libc::pollfd { fd: self.as_raw_fd(), events: linux::POLL_SHUTDOWN, revents: 0 };
        // SAFETY: `entry` is one valid entry. The call does not wait, and if it fails no event is set.
        unsafe { libc::poll(&mut entry, 1, 0) };
        let unread = self.unread();
        let hangup = match entry.revents {
            0 => Hangup::None,
            libc::POLLIN if unread > 0 => Hangup::Unknown,
            _ => Hangup::Seen,
        };
        let round_trip = if self.is_tcp { linux::round_trip(self).unwrap_or_default() } else { Duration::ZERO };
        StreamStatus { round_trip, hangup, unread, undelivered: undelivered(self), is_tcp: self.is_tcp }
    }

    /// Tells the peer that no more replies come. Where the system allows, its further writes fail too.
    pub fn shut_down(&self) {
        if !self.is_tcp {
            linux::refuse_input(self);
        }
        // SAFETY: takes no pointers. It fails only if the connection has ended already.
        unsafe { libc::shutdown(self.as_raw_fd(), libc::SHUT_WR) };
    }
}

/// Where the system allows, refuses new clients and keeps those in the backlog.
pub fn refuse_clients(listener: &UnixListener) {
    linux::refuse_input(listener);
}

/// How much of what was written to `socket` its peer has yet to take. Zero where the system does not say.
pub fn undelivered(socket: &impl AsRawFd) -> usize {
    linux::undelivered(socket)
}

/// Sends without waiting, even on a socket that blocks.
#[cfg(feature = "cli")]
pub fn send_without_waiting(socket: &impl AsRawFd, bytes: &[u8]) -> io::Result<usize> {
    // SAFETY: reads no more than the slice holds.
    check(unsafe { libc::send(socket.as_raw_fd(), bytes.as_ptr().cast(), bytes.len(), libc::MSG_DONTWAIT) })
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
