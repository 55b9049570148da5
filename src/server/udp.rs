//! The UDP sockets: a batch of datagrams in, through their protocol, and a batch of replies out.

use super::access::Access;
use super::listen::{Listener, Service};
use super::pacer::Pacer;
use super::throttle::Throttle;
use crate::cache::Cache;
use crate::datagram::{LOOPBACK_DATAGRAM, MAX_DATAGRAM, Peer, Replies, Request};
use crate::memcached;
use crate::parser::Parser;
use crate::store::Time;
use crate::sys::prefetch;
use crate::sys::select::FdSet;
use crate::sys::udp::{BATCH, Calls, Inbox, Outgoing, Socket};
use crate::text::likely_keys;
use std::io;

/// Batches that a socket may take before select(2) gives the others a turn: a millisecond or so.
const BATCHES_PER_TURN: usize = 8;
/// Replies are sent once this many bytes have gathered, even in the middle of a batch.
const FLUSH_BYTES: usize = 128 * 1024;
/// What a client's default socket buffer takes at once with room to spare. It covers the longest READ.
const BURST: usize = 40 * 1024;

struct Port {
    socket: Socket,
    service: Service,
    /// The kernel's drop count when it was last read.
    drops: u32,
}

pub struct Udp {
    ports: Vec<Port>,
    parser: Parser,
    inbox: Inbox,
    outbox: Outbox,
    scratch: Vec<u8>,
    receive_warnings: Throttle,
}

/// Replies on their way out of one socket.
#[derive(Default)]
struct Outbox {
    replies: Replies,
    ready: Vec<Outgoing>,
    pacer: Pacer,
    warnings: Throttle,
}

impl Udp {
    pub fn new(listeners: Vec<Listener>, parser: Parser, calls: Calls) -> io::Result<Udp> {
        let open = |listener: Listener| {
            Ok(Port { socket: Socket::new(listener.socket.into(), calls)?, service: listener.service, drops: 0 })
        };
        Ok(Udp {
            ports: listeners.into_iter().map(open).collect::<io::Result<_>>()?,
            parser,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            scratch: Vec::new(),
            receive_warnings: Throttle::default(),
        })
    }

    pub fn smallest_queue(&self) -> Option<usize> {
        self.ports.iter().map(|port| port.socket.queue_size()).min()
    }

    pub fn watch(&self, readable: &mut FdSet) {
        self.ports.iter().for_each(|port| readable.insert(&port.socket));
    }

    pub fn next_deadline(&self) -> Time {
        self.parser.next_deadline().min(self.outbox.pacer.next_deadline())
    }

    /// Serves the sockets that are ready, and then whatever is due.
    pub fn serve(&mut self, readable: &FdSet, access: &mut Access, cache: &mut Cache) {
        for index in 0..self.ports.len() {
            if readable.contains(&self.ports[index].socket) {
                (0..BATCHES_PER_TURN).all(|_| self.serve_batch(index, access, cache) == BATCH);
            }
        }
        let now = cache.store.now();
        if self.next_deadline() > now {
            return;
        }
        while let Some(peer) = self.parser.time_out(now, &mut self.outbox.replies) {
            self.outbox.route(peer, 0, cache);
            self.outbox.flush(&mut self.ports[peer.socket].socket, cache);
        }
        let Outbox { pacer, warnings, .. } = &mut self.outbox;
        pacer.release(now, |peer, bytes| {
            let datagram = Outgoing { range: 0..bytes.len(), to: peer.address, from: peer.local };
            send(&mut self.ports[peer.socket].socket, bytes, &[datagram], warnings, cache);
        });
    }

    /// Returns how many datagrams there were.
    fn serve_batch(&mut self, index: usize, access: &mut Access, cache: &mut Cache) -> usize {
        let (port, now) = (&mut self.ports[index], cache.store.now());
        let count = port.socket.receive(&mut self.inbox).unwrap_or_else(|error| {
            self.receive_warnings.warn(now, format_args!("cannot receive: {error}"));
            0
        });
        cache.store.prefetch((0..count).flat_map(|number| likely_keys(self.inbox.bytes(number))), prefetch);
        let mut bytes_in = 0;
        for datagram in (0..count).map(|number| self.inbox.get(number)) {
            cache.traffic.datagrams_in += 1;
            bytes_in += datagram.bytes.len();
            if !access.admits(datagram.from.ip(), now) {
                cache.traffic.datagrams_refused += 1;
                continue;
            }
            let peer = Peer { address: datagram.from, socket: index, local: datagram.local };
            let request =
                Request { bytes: datagram.bytes, peer, loss_mark: datagram.loss_mark, room: self.outbox.pacer.room() };
            match port.service {
                Service::Ducky => self.parser.serve(&request, cache, &mut self.outbox.replies),
                _ => memcached::udp::serve(&request, cache, &mut self.scratch, &mut self.outbox.replies),
            }
            self.outbox.route(peer, datagram.bytes.len(), cache);
            if self.outbox.replies.bytes.len() >= FLUSH_BYTES {
                self.outbox.flush(&mut port.socket, cache);
            }
        }
        self.outbox.flush(&mut port.socket, cache);
        // The kernel drops only from a full queue, and a full queue makes a big batch.
        if let Some(drops) = (count == BATCH || bytes_in >= MAX_DATAGRAM).then(|| port.socket.drops()).flatten() {
            cache.traffic.datagrams_dropped += u64::from(drops.wrapping_sub(std::mem::replace(&mut port.drops, drops)));
        }
        count
    }
}

impl Outbox {
    /// Passes the replies to one request on, to be sent with the batch or paced.
    #[inline]
    fn route(&mut self, peer: Peer, request_length: usize, cache: &mut Cache) {
        let datagrams = &mut self.replies.datagrams;
        let Some(start) = datagrams.first().map(|first| first.start) else { return };
        // A full-sized request is likely one piece of a file, with more pieces and their replies right behind it.
        let burst = if request_length < LOOPBACK_DATAGRAM { BURST } else { LOOPBACK_DATAGRAM };
        let is_long = datagrams.len() > 1 && self.replies.bytes.len() - start > burst && peer.is_loopback();
        if !is_long && !self.pacer.is_serving(peer) {
            return self.ready.extend(datagrams.drain(..).map(|range| Outgoing {
                range,
                to: peer.address,
                from: peer.local,
            }));
        }
        if !self.pacer.enqueue(peer, &self.replies) {
            cache.traffic.datagrams_unsent += self.replies.datagrams.len() as u64;
        }
        self.replies.rewind(start);
    }

    fn flush(&mut self, socket: &mut Socket, cache: &mut Cache) {
        if !self.ready.is_empty() {
            send(socket, &self.replies.bytes, &self.ready, &mut self.warnings, cache);
            self.ready.clear();
            self.replies.rewind(0);
        }
    }
}

fn send(socket: &mut Socket, bytes: &[u8], datagrams: &[Outgoing], warnings: &mut Throttle, cache: &mut Cache) {
    let mut lost = 0;
    socket.send(bytes, datagrams, |datagram, error| {
        lost += 1;
        warnings.warn(cache.store.now(), format_args!("cannot reply to {}: {error}", datagram.to));
    });
    cache.traffic.datagrams_out += datagrams.len() as u64 - lost;
    cache.traffic.datagrams_unsent += lost;
}
