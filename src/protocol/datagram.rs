//! What passes between the loop and a datagram protocol: a request in, datagrams out.

use crate::store::LargeValue;
use crate::sys::udp::LocalAddress;
use crate::wire::MAX_DATAGRAM;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

/// The largest datagram that every netcat reads whole.
pub const LOOPBACK_DATAGRAM: usize = 8_192;
/// What fits an Ethernet frame, with room for a tunnel's header.
pub const REMOTE_DATAGRAM: usize = 1_400;
/// The most reply bytes that one datagram draws for a loopback sender.
pub const LOOPBACK_BUDGET: usize = 2 << 20;
/// The most that one draws for any other sender, whose address may be forged.
pub const REMOTE_BUDGET: usize = MAX_DATAGRAM;

/// Who sent a datagram, and the way back to them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    /// The sender.
    pub address: SocketAddr,
    /// Which of the daemon's sockets was asked.
    pub socket: usize,
    /// Which of its addresses was asked, if it has many.
    pub local: Option<LocalAddress>,
}

impl Peer {
    /// Whether the sender is on this machine.
    pub fn is_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }
}

/// One received datagram.
pub struct Request<'a> {
    /// What it holds.
    pub bytes: &'a [u8],
    /// Who sent it.
    pub peer: Peer,
    /// Differs between two datagrams if the socket may have dropped any between them.
    pub drop_count: u32,
    /// How many reply bytes the loop has room for.
    pub reply_capacity: usize,
}

impl Request<'_> {
    /// The most reply bytes that this request may draw.
    pub fn budget(&self) -> usize {
        self.reply_capacity.min(if self.peer.is_loopback() { LOOPBACK_BUDGET } else { REMOTE_BUDGET })
    }
}

/// A datagram that is sent straight from a large value: a line, some of the value's bytes, and a newline.
pub struct SharedDatagram {
    pub line: Vec<u8>,
    pub value: Arc<LargeValue>,
    pub range: Range<usize>,
}

/// Reply datagrams, laid end to end in a buffer that the loop owns.
#[derive(Default)]
pub struct Replies {
    /// The finished datagrams, and then the one being filled.
    pub bytes: Vec<u8>,
    /// Where each finished datagram lies, until the loop takes it.
    pub datagrams: Vec<Range<usize>>,
    /// Further datagrams, which may be sent before those. The loop takes them.
    pub(crate) shared: Vec<SharedDatagram>,
    /// Set for untagged or split replies, whose loss a client cannot detect. The loop clears it.
    pub needs_pacing: bool,
    /// Set if the sender takes the replies to several of its datagrams in one. The loop clears it.
    pub may_be_joined: bool,
    filling_from: usize,
}

impl Replies {
    /// The length of the datagram being filled.
    pub fn filled(&self) -> usize {
        self.bytes.len() - self.filling_from
    }

    /// Finishes the datagram being filled, as several if it is longer than `most`.
    #[inline]
    pub fn end_datagram(&mut self, most: usize) {
        while self.filled() > 0 {
            let end = self.filling_from + self.filled().min(most);
            self.datagrams.push(self.filling_from..end);
            self.filling_from = end;
        }
    }

    /// Forgets the datagrams, and every byte past `length`.
    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
        self.datagrams.clear();
        self.filling_from = length;
    }
}
