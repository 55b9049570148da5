//! Two hosts and a thread that carries IP packets between them, with delay, loss and a bottleneck.
//!
//! The bottleneck's queue is in the link, as a router's would be. A queue on the sender's own device would hold TCP
//! back before it lost anything.

use crate::host::Host;
use nix::poll::{PollFd, PollFlags, ppoll};
use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use tappers::linux::Tun;

const MTU: usize = 1_500;
/// After this many packets from one device, those that are due get their turn.
const READS_PER_TURN: usize = 64;
/// How soon an idle link notices that it is to stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// The same each way.
#[derive(Clone, Copy)]
pub struct Shape {
    pub round_trip: Duration,
    /// The chance for each packet.
    pub loss: f64,
    pub bottleneck: Option<Bottleneck>,
}

#[derive(Clone, Copy)]
pub struct Bottleneck {
    /// Of whole IP packets.
    pub bytes_a_second: f64,
    /// In bytes. A packet that does not fit is dropped.
    pub queue: f64,
    /// After a rest, this many bytes pass at once, as through a token bucket. So the first round trips mislead.
    pub burst: f64,
}

#[derive(Clone, Copy)]
pub enum Direction {
    ToServer,
    ToClient,
}

#[derive(Clone, Copy)]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Protocol {
    fn of(packet: &[u8]) -> Option<Protocol> {
        match (packet.first()? >> 4, packet.get(9)?) {
            (4, 6) => Some(Protocol::Tcp),
            (4, 17) => Some(Protocol::Udp),
            _ => None,
        }
    }
}

/// What one protocol has sent one way.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub packets: u64,
    /// By the bottleneck, and not at random.
    pub dropped: u64,
    pub bytes_delivered: u64,
}

impl Traffic {
    pub fn since(self, earlier: Traffic) -> Traffic {
        Traffic {
            packets: self.packets - earlier.packets,
            dropped: self.dropped - earlier.dropped,
            bytes_delivered: self.bytes_delivered - earlier.bytes_delivered,
        }
    }

    pub fn percent_dropped(self) -> f64 {
        100.0 * self.dropped as f64 / self.packets.max(1) as f64
    }
}

#[derive(Default)]
struct Counters {
    packets: AtomicU64,
    dropped: AtomicU64,
    bytes_delivered: AtomicU64,
}

#[derive(Default)]
struct Shared {
    /// By direction, and then by protocol.
    counters: [[Counters; 2]; 2],
    is_stopping: AtomicBool,
}

pub struct Link {
    pub client: Host,
    pub server: Host,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Link {
    pub fn new(shape: Shape) -> Link {
        let [(client, near), (server, far)] = [1, 2].map(|number| Host::new(Ipv4Addr::new(10, 9, 0, number)));
        let shared = Arc::new(Shared::default());
        let thread = std::thread::spawn({
            let shared = shared.clone();
            move || carry(&near, &far, shape, &shared)
        });
        Link { client, server, shared, thread: Some(thread) }
    }

    pub fn traffic(&self, direction: Direction, protocol: Protocol) -> Traffic {
        let counters = &self.shared.counters[direction as usize][protocol as usize];
        Traffic {
            packets: counters.packets.load(Relaxed),
            dropped: counters.dropped.load(Relaxed),
            bytes_delivered: counters.bytes_delivered.load(Relaxed),
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        let _ = self.thread.take().unwrap().join();
    }
}

fn carry(client: &Tun, server: &Tun, shape: Shape, shared: &Shared) {
    // By default the kernel may wake a thread 50 µs late, which is a tenth of the shortest delay.
    nix::sys::prctl::set_timerslack(1_000).unwrap();
    let mut lanes = [(client, server, Direction::ToServer), (server, client, Direction::ToClient)]
        .map(|(from, to, direction)| Lane::new(from, to, shape, &shared.counters[direction as usize]));
    while !shared.is_stopping.load(Relaxed) {
        let next = lanes.iter().filter_map(|lane| Some(lane.packets.front()?.due)).min();
        let sleep = next.map_or(LONGEST_SLEEP, |due| due.saturating_duration_since(Instant::now()));
        let mut devices = [client, server].map(|device| PollFd::new(device.as_fd(), PollFlags::POLLIN));
        // An interruption only starts the next turn early.
        let _ = ppoll(&mut devices, Some(sleep.into()), None);
        for (lane, device) in lanes.iter_mut().zip(devices) {
            if device.any() == Some(true) {
                lane.take_in();
            }
        }
        lanes.iter_mut().for_each(Lane::deliver);
    }
}

struct Packet {
    due: Instant,
    protocol: Protocol,
    buffer: Vec<u8>,
    length: usize,
}

/// One direction of the link.
struct Lane<'a> {
    from: &'a Tun,
    to: &'a Tun,
    shape: Shape,
    counters: &'a [Counters; 2],
    random: fastrand::Rng,
    /// When the bottleneck will have sent all that it has queued. The further this is in the past, the more may burst.
    busy_until: Instant,
    packets: VecDeque<Packet>,
    spare_buffers: Vec<Vec<u8>>,
}

impl<'a> Lane<'a> {
    fn new(from: &'a Tun, to: &'a Tun, shape: Shape, counters: &'a [Counters; 2]) -> Lane<'a> {
        let (random, busy_until) = (fastrand::Rng::new(), Instant::now());
        Lane { from, to, shape, counters, random, busy_until, packets: VecDeque::new(), spare_buffers: Vec::new() }
    }

    fn take_in(&mut self) {
        for _ in 0..READS_PER_TURN {
            let mut buffer = self.spare_buffers.pop().unwrap_or_else(|| vec![0; MTU]);
            let Ok(length) = self.from.recv(&mut buffer) else { return self.spare_buffers.push(buffer) };
            if let Some(protocol) = Protocol::of(&buffer[..length])
                && let Some(due) = self.admit(protocol, length)
            {
                self.packets.push_back(Packet { due, protocol, buffer, length });
            } else {
                self.spare_buffers.push(buffer);
            }
        }
    }

    /// When a packet is to arrive, unless it is lost.
    fn admit(&mut self, protocol: Protocol, length: usize) -> Option<Instant> {
        let (counters, now) = (&self.counters[protocol as usize], Instant::now());
        counters.packets.fetch_add(1, Relaxed);
        if self.random.f64() < self.shape.loss {
            return None;
        }
        let mut leaves_at = now;
        if let Some(Bottleneck { bytes_a_second, queue, burst }) = self.shape.bottleneck {
            let queued = self.busy_until.saturating_duration_since(now).as_secs_f64() * bytes_a_second;
            if queued + length as f64 > queue {
                counters.dropped.fetch_add(1, Relaxed);
                return None;
            }
            let time_for = |bytes| Duration::from_secs_f64(bytes / bytes_a_second);
            self.busy_until = self.busy_until.max(now - time_for(burst)) + time_for(length as f64);
            leaves_at = self.busy_until.max(now);
        }
        Some(leaves_at + self.shape.round_trip / 2)
    }

    fn deliver(&mut self) {
        let now = Instant::now();
        while let Some(packet) = self.packets.pop_front_if(|packet| packet.due <= now) {
            self.to.send(&packet.buffer[..packet.length]).unwrap();
            self.counters[packet.protocol as usize].bytes_delivered.fetch_add(packet.length as u64, Relaxed);
            self.spare_buffers.push(packet.buffer);
        }
    }
}
