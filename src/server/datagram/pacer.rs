//! Long replies, let out slowly enough for netcat to read them.
//!
//! UDP has no flow control: sent at once, all but the first 200 KB would overflow the client's socket.

use crate::cache::counters::Gauge;
use crate::protocol::datagram::{LOOPBACK_DATAGRAM, Peer, Replies};
use crate::store::Time;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Each peer gets 8 KiB this often. Netcat keeps up at five times the rate; the margin is for when it is not scheduled.
const INTERVAL: Duration = Duration::from_millis(1);
/// The most bytes that may wait, for all peers together.
pub const MAX_QUEUED: usize = 8 << 20;
/// Beyond that, room for the refusals themselves, which must not overtake a value that is on its way.
const GRACE: usize = 256 * 1024;
/// What a waiting datagram costs beyond its bytes.
const OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Pacer {
    queues: BTreeMap<Peer, VecDeque<Vec<u8>>>,
    /// For all loops together.
    queued: Gauge,
    next_release: Time,
}

impl Pacer {
    /// A pacer for another loop of the same daemon.
    pub fn for_another_loop(&self) -> Pacer {
        Pacer { queued: self.queued.clone(), ..Pacer::default() }
    }

    /// How many reply bytes a request may draw. One datagram's worth need not wait, so it is always allowed.
    pub fn room(&self) -> usize {
        MAX_QUEUED.saturating_sub(self.queued.get()).max(LOOPBACK_DATAGRAM)
    }

    #[inline]
    pub fn is_serving(&self, peer: Peer) -> bool {
        self.queues.contains_key(&peer)
    }

    /// Queues the datagrams of `replies`, unless even the grace is used up.
    pub fn enqueue(&mut self, peer: Peer, replies: &Replies) -> bool {
        let has_room = self.queued.get() < MAX_QUEUED + GRACE;
        for range in replies.datagrams.iter().filter(|_| has_room) {
            self.queued.add(range.len() + OVERHEAD);
            self.queues.entry(peer).or_default().push_back(replies.bytes[range.clone()].to_vec());
        }
        has_room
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
        self.queues.retain(|&peer, queue| {
            let mut sent = 0;
            while let Some(datagram) = queue.pop_front_if(|next| sent == 0 || sent + next.len() <= LOOPBACK_DATAGRAM) {
                send(peer, &datagram);
                // Small datagrams fill a socket by their number more than by their bytes.
                sent += datagram.len().max(LOOPBACK_DATAGRAM / 8);
                self.queued.subtract(datagram.len() + OVERHEAD);
            }
            !queue.is_empty()
        });
    }
}
