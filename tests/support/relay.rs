//! A seeded relay on loopback that mistreats its clients' datagrams, both ways.
//!
//! As a NAT would, it gives each client address a port of its own, and forgets one that has been idle.

use ducky::internals::{IoMode, Socket};
use nix::poll::{PollFd, PollFlags, ppoll};
use std::collections::{BTreeMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Datagrams that are held back to be reordered go on after this much silence.
const LONGEST_HOLD: Duration = Duration::from_millis(5);
const LONGEST_IDLE: Duration = Duration::from_secs(5);
/// After this many datagrams from one socket, the others get their turn.
const READS_PER_TURN: usize = 64;

/// Chances in percent.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub drop: u8,
    pub duplicate: u8,
    pub reorder: u8,
}

/// What the datagrams cross. Each direction has a bottleneck of its own, which all clients share.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub round_trip: Duration,
    pub bytes_a_second: f64,
    /// In bytes. A datagram that does not fit is dropped.
    pub queue: usize,
    /// Longer ones are dropped, as on a path that loses fragments.
    pub max_datagram: usize,
}

impl Link {
    const PERFECT: Link =
        Link { round_trip: Duration::ZERO, bytes_a_second: 1e18, queue: usize::MAX, max_datagram: usize::MAX };
}

#[derive(Default)]
struct Switches {
    is_down: AtomicBool,
    is_stopping: AtomicBool,
}

pub struct Relay {
    pub address: SocketAddr,
    switches: Arc<Switches>,
    thread: Option<JoinHandle<usize>>,
}

impl Relay {
    pub fn start(server: SocketAddr, seed: u64, faults: Faults) -> Relay {
        Relay::across(Link::PERFECT, server, seed, faults)
    }

    /// The server may come and go. Its clients get no error meanwhile, only silence.
    pub fn across(link: Link, server: SocketAddr, seed: u64, faults: Faults) -> Relay {
        let (front, switches) = (bind(), Arc::new(Switches::default()));
        let address = front.local_addr().unwrap();
        let forwarder = Forwarder {
            front,
            server,
            ports: BTreeMap::new(),
            faults,
            random: fastrand::Rng::with_seed(seed),
            held: Vec::new(),
            heard_at: Instant::now(),
            lanes: [(); 2].map(|()| Lane { link, busy_until: Instant::now(), datagrams: VecDeque::new() }),
            longest: 0,
            switches: switches.clone(),
        };
        Relay { address, switches, thread: Some(std::thread::spawn(|| forwarder.run())) }
    }

    /// Loses all that is on its way, and all that is sent while `event` runs.
    pub fn go_down_during(&self, event: impl FnOnce()) {
        self.switches.is_down.store(true, Ordering::SeqCst);
        event();
        self.switches.is_down.store(false, Ordering::SeqCst);
    }

    /// Returns the length of the longest datagram it saw.
    pub fn stop(mut self) -> usize {
        let thread = self.thread.take().unwrap();
        drop(self);
        thread.join().unwrap()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.switches.is_stopping.store(true, Ordering::Relaxed);
    }
}

fn bind() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    // For its large buffers, so that the only losses are the chosen ones.
    Socket::new(socket.try_clone().unwrap(), IoMode::Portable).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

#[derive(Clone)]
struct Datagram {
    client: SocketAddr,
    is_reply: bool,
    bytes: Vec<u8>,
}

/// One direction of the link.
struct Lane {
    link: Link,
    /// When the bottleneck will have sent all that it has queued.
    busy_until: Instant,
    /// Each with the time at which it arrives.
    datagrams: VecDeque<(Instant, Datagram)>,
}

impl Lane {
    fn admit(&mut self, datagram: Datagram) {
        let (link, length, now) = (self.link, datagram.bytes.len(), Instant::now());
        let queued = self.busy_until.saturating_duration_since(now).as_secs_f64() * link.bytes_a_second;
        if length <= link.max_datagram && queued as usize + length <= link.queue {
            self.busy_until = self.busy_until.max(now) + Duration::from_secs_f64(length as f64 / link.bytes_a_second);
            self.datagrams.push_back((self.busy_until + link.round_trip / 2, datagram));
        }
    }
}

/// What the server knows one client by.
struct Port {
    socket: UdpSocket,
    used_at: Instant,
}

struct Forwarder {
    front: UdpSocket,
    server: SocketAddr,
    ports: BTreeMap<SocketAddr, Port>,
    faults: Faults,
    random: fastrand::Rng,
    held: Vec<Datagram>,
    heard_at: Instant,
    /// For requests, and for replies.
    lanes: [Lane; 2],
    longest: usize,
    switches: Arc<Switches>,
}

impl Forwarder {
    fn run(mut self) -> usize {
        let mut buffer = vec![0; 65_536];
        while !self.switches.is_stopping.load(Ordering::Relaxed) {
            for client in self.wait() {
                self.take_in(client, &mut buffer);
            }
            if self.heard_at.elapsed() >= LONGEST_HOLD {
                self.held.drain(..).for_each(|datagram| self.lanes[usize::from(datagram.is_reply)].admit(datagram));
            }
            self.deliver();
            let now = Instant::now();
            self.ports.retain(|_, port| now < port.used_at + LONGEST_IDLE);
        }
        self.longest
    }

    /// Returns the clients whose ports have something to read. `None` stands for the front.
    fn wait(&self) -> Vec<Option<SocketAddr>> {
        let next = self.lanes.iter().filter_map(|lane| Some(lane.datagrams.front()?.0)).min();
        let sleep = next.map_or(LONGEST_HOLD, |due| due.saturating_duration_since(Instant::now()).min(LONGEST_HOLD));
        let sockets = self.ports.values().map(|port| &port.socket).chain([&self.front]);
        let mut sockets = Vec::from_iter(sockets.map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)));
        // An interruption only starts the next turn early.
        let _ = ppoll(&mut sockets, Some(sleep.into()), None);
        let clients = self.ports.keys().copied().map(Some).chain([None]);
        clients.zip(sockets).filter(|(_, socket)| socket.any() == Some(true)).map(|(client, _)| client).collect()
    }

    fn take_in(&mut self, client: Option<SocketAddr>, buffer: &mut [u8]) {
        for _ in 0..READS_PER_TURN {
            let socket = client.map_or(&self.front, |client| &self.ports[&client].socket);
            let Ok((length, from)) = socket.recv_from(buffer) else { return };
            (self.longest, self.heard_at) = (self.longest.max(length), Instant::now());
            let bytes = buffer[..length].to_vec();
            self.mistreat(Datagram { client: client.unwrap_or(from), is_reply: client.is_some(), bytes });
        }
    }

    fn mistreat(&mut self, datagram: Datagram) {
        let mut happens = |percent| self.random.u8(..100) < percent;
        let copies = if happens(self.faults.drop) { 0 } else { 1 + usize::from(happens(self.faults.duplicate)) };
        self.held.extend(std::iter::repeat_n(datagram, copies));
        while let Some(datagram) = self.held.pop_if(|_| !happens(self.faults.reorder)) {
            self.lanes[usize::from(datagram.is_reply)].admit(datagram);
        }
    }

    fn deliver(&mut self) {
        let now = Instant::now();
        for lane in &mut self.lanes {
            if self.switches.is_down.load(Ordering::SeqCst) {
                lane.datagrams.clear();
            }
            while let Some((_, datagram)) = lane.datagrams.pop_front_if(|(due, _)| *due <= now) {
                if datagram.is_reply {
                    self.front.send_to(&datagram.bytes, datagram.client).unwrap();
                    continue;
                }
                let port = self.ports.entry(datagram.client).or_insert_with(|| {
                    let socket = bind();
                    socket.connect(self.server).unwrap();
                    Port { socket, used_at: now }
                });
                port.used_at = now;
                // It fails while the server is away.
                let _ = port.socket.send(&datagram.bytes);
            }
        }
    }
}
