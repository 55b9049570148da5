//! The client's way to the server, and its clock. Tests put a simulated one in its place.

use crate::sys::elapsed;
use crate::sys::select::{FdSet, select};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

/// Carries datagrams to one server, or loses them.
pub trait Link {
    /// The time since some fixed moment. It must count a suspend, as the server's memory of a write does.
    fn now(&self) -> Duration;

    /// Sends one datagram.
    fn send(&mut self, datagram: &[u8]) -> io::Result<()>;

    /// The length of the next datagram, or `None` if none has come by `deadline`.
    fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> io::Result<Option<usize>>;

    /// Says that requests went unanswered; `for_good` if the call has given up.
    fn note_silence(&mut self, _for_good: bool) {}
}

/// A socket for each address of the server. It stays with the one that answers.
pub struct UdpLink {
    sockets: Vec<UdpSocket>,
    current: usize,
    has_answered: bool,
    /// How many addresses in a row have reported an error.
    failures: usize,
    /// Whether the current address has been sent anything since it became current.
    was_asked: bool,
    readable: FdSet,
}

impl UdpLink {
    pub fn connect(addresses: impl Iterator<Item = SocketAddr>) -> io::Result<UdpLink> {
        let (mut sockets, mut last_error) = (Vec::new(), io::Error::other("the server's name has no address"));
        for address in addresses {
            match open(address) {
                Ok(socket) => sockets.push(socket),
                Err(error) => last_error = error,
            }
        }
        if sockets.is_empty() {
            return Err(last_error);
        }
        Ok(UdpLink {
            sockets,
            current: 0,
            has_answered: false,
            failures: 0,
            was_asked: false,
            readable: FdSet::default(),
        })
    }

    fn try_next_address(&mut self) {
        self.current = (self.current + 1) % self.sockets.len();
        (self.has_answered, self.was_asked) = (false, false);
    }

    /// Moves on from an address that reported an error, or returns the error once all have.
    fn give_up_address(&mut self, error: io::Error) -> io::Result<()> {
        self.try_next_address();
        self.failures = (self.failures + 1) % self.sockets.len();
        if self.failures == 0 { Err(error) } else { Ok(()) }
    }
}

fn open(server: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    // Connected, it hears nobody else, and learns when the port is closed.
    socket.connect(server)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

impl Link for UdpLink {
    fn now(&self) -> Duration {
        elapsed()
    }

    fn send(&mut self, datagram: &[u8]) -> io::Result<()> {
        loop {
            if !std::mem::replace(&mut self.was_asked, true) {
                // An error left over from its last turn says nothing about now.
                self.sockets[self.current].take_error()?;
            }
            match self.sockets[self.current].send(datagram) {
                // A full send buffer is one more way to lose a datagram.
                Err(error) if error.kind() != ErrorKind::WouldBlock => self.give_up_address(error)?,
                _ => return Ok(()),
            }
        }
    }

    fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> io::Result<Option<usize>> {
        loop {
            match self.sockets[self.current].recv(buffer) {
                Ok(length) => {
                    (self.has_answered, self.failures) = (true, 0);
                    return Ok(Some(length));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return self.give_up_address(error).map(|()| None),
            }
            let Some(timeout) = deadline.checked_sub(self.now()) else { return Ok(None) };
            // A socket's own timeout is rounded up to several milliseconds.
            self.readable.clear();
            self.readable.insert(&self.sockets[self.current]);
            select(&mut self.readable, &mut FdSet::default(), Some(timeout))?;
        }
    }

    fn note_silence(&mut self, for_good: bool) {
        if self.was_asked && (for_good || !self.has_answered) {
            self.failures = 0;
            self.try_next_address();
        }
    }
}
