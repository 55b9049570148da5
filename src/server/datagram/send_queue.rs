//! Replies on their way out: most leave with their batch, and long ones slowly enough for netcat to read them.
//!
//! UDP has no flow control: sent at once, all but the first 200 KB of a long reply would overflow the client's socket.
//! So it goes to the [`Pacer`], and while any of it is there, that peer's later replies queue up behind it, which keeps
//! them in order. The pacer's memory is bounded, because each request is told how much room is left before it runs.

use super::socket::{Outgoing, Socket};
use crate::cache::Handle;
use crate::cache::counters::{Count, Gauge};
use crate::cache::log::Throttle;
use crate::protocol::datagram::{LOOPBACK_DATAGRAM, Peer, Replies, SharedDatagram};
use crate::store::Time;
use crate::wire::MAX_TRANSFER_DATAGRAM;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

/// What a client's default socket buffer takes at once with room to spare. It covers the longest READ.
const BURST: usize = 40 * 1024;
/// Each peer gets 8 KiB this often. Netcat keeps up at five times the rate; the margin is for when it is not scheduled.
const INTERVAL: Duration = Duration::from_millis(1);
/// The most bytes that may wait, for all peers together.
const MAX_QUEUED: usize = 8 << 20;
/// Beyond `MAX_QUEUED`, room for the refusals themselves, which must not overtake a value that is on its way.
const GRACE: usize = 256 * 1024;
/// What a waiting datagram costs beyond its bytes.
const OVERHEAD: usize = 64;

/// Replies on their way out of one socket.
#[derive(Default)]
pub struct SendQueue {
    pub replies: Replies,
    /// The datagrams in `replies` that the next flush sends.
    ready: Vec<Outgoing>,
    pub pacer: Pacer,
    pub warnings: Arc<Throttle>,
}

impl SendQueue {
    /// A queue for another loop of the same daemon.
    pub fn for_another_loop(&self) -> SendQueue {
        let pacer = Pacer { queued: self.pacer.queued.clone(), ..Pacer::default() };
        SendQueue { pacer, warnings: self.warnings.clone(), ..SendQueue::default() }
    }

    /// Passes the replies to one request on, to be sent with the batch or paced.
    #[inline]
    pub fn enqueue(&mut self, peer: Peer, request_length: usize, cache: &Handle) {
        let may_be_joined = std::mem::take(&mut self.replies.may_be_joined);
        let datagrams = &mut self.replies.datagrams;
        let Some(start) = datagrams.first().map(|first| first.start) else { return };
        // A full-sized request is likely one piece of a file, with more pieces and their replies right behind it.
        let burst = if request_length >= LOOPBACK_DATAGRAM {
            LOOPBACK_DATAGRAM
        } else if self.replies.needs_pacing {
            BURST
        } else {
            usize::MAX
        };
        self.replies.needs_pacing = false;
        let is_long = datagrams.len() > 1 && self.replies.bytes.len() - start > burst && peer.is_loopback();
        if !is_long && !self.pacer.has_queued_for(peer) {
            if may_be_joined
                && let Some(last) = self.ready.last_mut()
                && (last.to, last.from, last.range.end) == (peer.address, peer.local, start)
                && datagrams[0].end - last.range.start <= MAX_TRANSFER_DATAGRAM
            {
                last.range.end = datagrams.remove(0).end;
            }
            self.ready.extend(datagrams.drain(..).map(|range| Outgoing { range, to: peer.address, from: peer.local }));
            return;
        }
        if self.pacer.is_full() {
            cache.counters.add(Count::DatagramsUnsent, self.replies.datagrams.len());
        } else {
            self.pacer.enqueue(peer, &self.replies);
        }
        self.replies.truncate(start);
    }

    /// Sends the datagrams that refer to large values. Returns how many bytes that was.
    pub fn send_shared(&mut self, socket: &Socket, peer: Peer, now: Time, cache: &Handle) -> usize {
        let mut bytes = 0;
        for SharedDatagram { line, value, range } in self.replies.shared.drain(..) {
            bytes += range.len();
            match socket.send_vectored([&line, &value.bytes()[range], b"\n"], peer.address, peer.local) {
                Ok(()) => cache.counters.count(Count::DatagramsOut),
                Err(error) => {
                    cache.counters.count(Count::DatagramsUnsent);
                    self.warnings.warn(now, format_args!("cannot reply to {}: {error}", peer.address));
                }
            }
        }
        bytes
    }

    /// Sends the replies that are not paced.
    pub fn flush(&mut self, socket: &mut Socket, now: Time, cache: &Handle) {
        if !self.ready.is_empty() {
            send(socket, &self.replies.bytes, &self.ready, &self.warnings, now, cache);
            self.ready.clear();
            self.replies.truncate(0);
        }
    }
}

/// Sends datagrams that lie in `bytes`, and counts them.
pub fn send(socket: &mut Socket, bytes: &[u8], datagrams: &[Outgoing], warnings: &Throttle, now: Time, cache: &Handle) {
    let mut lost = 0;
    socket.send(bytes, datagrams, &mut |datagram, error| {
        lost += 1;
        warnings.warn(now, format_args!("cannot reply to {}: {error}", datagram.to));
    });
    cache.counters.add(Count::DatagramsOut, datagrams.len() - lost);
    cache.counters.add(Count::DatagramsUnsent, lost);
}

/// Lets each peer's long replies out at a steady rate.
#[derive(Default)]
pub struct Pacer {
    queues: BTreeMap<Peer, VecDeque<Vec<u8>>>,
    /// The bytes that wait, in all loops together.
    queued: Gauge,
    next_release: Time,
}

impl Pacer {
    /// How many reply bytes a request may draw. One datagram's worth need not wait, so it is always allowed.
    pub fn room(&self) -> usize {
        MAX_QUEUED.saturating_sub(self.queued.get()).max(LOOPBACK_DATAGRAM)
    }

    #[inline]
    fn has_queued_for(&self, peer: Peer) -> bool {
        self.queues.contains_key(&peer)
    }

    /// Whether even the grace is used up.
    fn is_full(&self) -> bool {
        self.queued.get() >= MAX_QUEUED + GRACE
    }

    fn enqueue(&mut self, peer: Peer, replies: &Replies) {
        for range in &replies.datagrams {
            self.queued.add(range.len() + OVERHEAD);
            self.queues.entry(peer).or_default().push_back(replies.bytes[range.clone()].to_vec());
        }
    }

    pub fn next_deadline(&self) -> Time {
        if self.queues.is_empty() { Time::NEVER } else { self.next_release }
    }

    /// Hands `send` each peer's next datagrams, if it is time.
    pub fn release(&mut self, now: Time, mut send: impl FnMut(Peer, &[u8])) {
        if self.next_deadline() > now {
            return;
        }
        self.next_release = now + INTERVAL;
        for (&peer, queue) in &mut self.queues {
            let mut sent = 0;
            while let Some(datagram) = queue.pop_front_if(|next| sent == 0 || sent + next.len() <= LOOPBACK_DATAGRAM) {
                send(peer, &datagram);
                // Small datagrams fill a socket by their number more than by their bytes.
                sent += datagram.len().max(LOOPBACK_DATAGRAM / 8);
                self.queued.subtract(datagram.len() + OVERHEAD);
            }
        }
        self.queues.retain(|_, queue| !queue.is_empty());
    }
}
