//! The client's way to the server, and its clock. Tests put a simulated one in its place.

use super::addresses::{Addresses, Selection};
use crate::sys::select::{FdSet, select};
use crate::sys::{elapsed, fork};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

/// How long an address has for its first answer. That is three tries, so one lost datagram picks no other daemon.
const FIRST_ANSWER_WAIT: Duration = Duration::from_millis(100);
/// A call that timed out sooner, as one may after waiting for a pool's client, says nothing about the address.
const MIN_SILENCE: Duration = Duration::from_millis(20);

/// Carries datagrams to one server, or loses them.
pub trait Link {
    /// The time since some fixed moment. It must count a suspend, as the server's memory of a write does.
    fn now(&self) -> Duration;

    /// Sends one datagram.
    fn send(&mut self, datagram: &[u8]) -> io::Result<()>;

    /// The length of the next datagram, or `None` if none has come by `deadline`.
    fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> io::Result<Option<usize>>;

    /// Says that a round went unanswered, in a call that may take `timeout`.
    fn note_silence(&mut self, _timeout: Duration) {}

    /// Says that a call has given up.
    fn note_timeout(&mut self) {}

    /// Stops sharing anything with a parent process. Returns whether it did share.
    fn reopen_after_fork(&mut self) -> io::Result<bool> {
        Ok(false)
    }
}

/// A socket for each address of the server. It stays with the one that answers.
pub struct UdpLink {
    pub addresses: Arc<Addresses>,
    sockets: Vec<UdpSocket>,
    fork_generation: u64,
    /// What the latest datagram was sent under.
    selection: Option<Selection>,
    silence: Option<Silence>,
    /// Which addresses have reported an error since the last reply or silence.
    has_failed: Vec<bool>,
    readable: FdSet,
}

/// Requests that have had no answer.
#[derive(Clone, Copy)]
struct Silence {
    /// As it was when the first was sent. If it is still the same, no client of the pool has been answered either.
    selection: Selection,
    since: Duration,
    length: Duration,
}

impl UdpLink {
    /// Leaves out the addresses that this machine has no route to.
    pub fn connect(addresses: impl Iterator<Item = SocketAddr>) -> io::Result<UdpLink> {
        let (mut usable, mut sockets) = (Vec::new(), Vec::new());
        let mut last_error = io::Error::other("the server's name has no address");
        for address in addresses {
            match open(address) {
                Ok(socket) => {
                    usable.push(address);
                    sockets.push(socket);
                }
                Err(error) => last_error = error,
            }
        }
        if sockets.is_empty() {
            return Err(last_error);
        }
        Ok(UdpLink::new(Arc::new(Addresses::new(usable)), sockets))
    }

    /// A link that always uses the same address as the other links of `addresses`.
    pub fn sharing(addresses: &Arc<Addresses>) -> io::Result<UdpLink> {
        let sockets = addresses.all.iter().copied().map(open).collect::<io::Result<_>>()?;
        Ok(UdpLink::new(addresses.clone(), sockets))
    }

    fn new(addresses: Arc<Addresses>, sockets: Vec<UdpSocket>) -> UdpLink {
        UdpLink {
            addresses,
            has_failed: vec![false; sockets.len()],
            sockets,
            fork_generation: fork::generation(),
            selection: None,
            silence: None,
            readable: FdSet::default(),
        }
    }

    fn current(&self) -> usize {
        self.addresses.index(self.selection.unwrap_or_default())
    }

    fn is_current(&self, selection: Selection) -> bool {
        self.selection.is_some_and(|own| own.failovers == selection.failovers)
    }

    /// Moves on from an address that reported an error, or returns the error once all have.
    fn give_up_address(&mut self, error: io::Error) -> io::Result<()> {
        self.addresses.fail_over_if(|now| self.is_current(now));
        self.silence = None;
        let current = self.current();
        self.has_failed[current] = true;
        if self.has_failed.contains(&false) {
            return Ok(());
        }
        self.has_failed.fill(false);
        Err(error)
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
            let selection = self.addresses.selection();
            let socket = &self.sockets[self.addresses.index(selection)];
            if !self.is_current(selection) {
                // An error left over from its last turn says nothing about now.
                socket.take_error()?;
            }
            self.selection = Some(selection);
            if self.silence.is_none_or(|silence| silence.selection != selection) {
                self.silence = Some(Silence { selection, since: self.now(), length: Duration::ZERO });
            }
            match socket.send(datagram) {
                // A full send buffer is one more way to lose a datagram.
                Err(error) if error.kind() != ErrorKind::WouldBlock => self.give_up_address(error)?,
                _ => return Ok(()),
            }
        }
    }

    fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> io::Result<Option<usize>> {
        let current = self.current();
        loop {
            match self.sockets[current].recv(buffer) {
                Ok(length) => {
                    self.silence = None;
                    self.has_failed.fill(false);
                    // If the pool has moved, the request is repeated where later reads will go.
                    return Ok(self.addresses.note_reply(current).then_some(length));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return self.give_up_address(error).map(|()| None),
            }
            let Some(timeout) = deadline.checked_sub(self.now()) else { return Ok(None) };
            // A socket's own timeout is rounded up to several milliseconds.
            self.readable.clear();
            self.readable.insert(&self.sockets[current]);
            select(&mut self.readable, &mut FdSet::default(), Some(timeout))?;
        }
    }

    fn note_silence(&mut self, timeout: Duration) {
        let Some(silence) = &mut self.silence else { return };
        self.has_failed.fill(false);
        silence.length = elapsed().saturating_sub(silence.since);
        // A short timeout must still reach every address.
        let wait = FIRST_ANSWER_WAIT.min(timeout / (4 * self.sockets.len() as u32));
        if silence.selection.replies == 0 && silence.length >= wait {
            self.addresses.fail_over_if(|now| now == silence.selection);
        }
    }

    fn note_timeout(&mut self) {
        if let Some(silence) = self.silence.filter(|silence| silence.length >= MIN_SILENCE) {
            self.addresses.fail_over_if(|now| now == silence.selection);
        }
    }

    fn reopen_after_fork(&mut self) -> io::Result<bool> {
        if self.fork_generation == fork::generation() {
            return Ok(false);
        }
        // Closed first, so that this also works at the descriptor limit.
        self.sockets.clear();
        *self = UdpLink::sharing(&self.addresses)?;
        Ok(true)
    }
}
