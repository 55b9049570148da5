//! Closed-loop clients on one thread. Each sends a request, checks every byte of the reply, and sends the next.

use crate::protocol::{FRAME_HEADER, LOGIN, Protocol, Script};
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

/// A reply that takes this long is counted as lost.
const LOST_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct Load {
    pub clients: usize,
    pub commands_per_request: usize,
    pub value_length: usize,
    pub keys: usize,
    pub write_percent: u8,
    /// Whether each request opens a connection of its own.
    pub reconnects: bool,
    /// Whether each datagram, or each connection, gives a password.
    pub has_password: bool,
}

#[derive(Default)]
pub struct Outcome {
    pub replies: usize,
    pub lost: usize,
    /// From when all clients had connected.
    pub elapsed: Duration,
    pub round_trips: Vec<Duration>,
}

struct Client {
    socket: File,
    request: Vec<u8>,
    expected: Vec<u8>,
    sent: usize,
    matched: usize,
    commands: usize,
    started: Instant,
}

/// A socket of either kind: read(2) and write(2) serve both.
pub fn open(protocol: Protocol, server: SocketAddr, polls: bool) -> File {
    let socket: OwnedFd = if protocol.is_tcp() {
        let stream = TcpStream::connect(server).unwrap();
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(polls)).map(|()| stream.into()).unwrap()
    } else {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(LOST_AFTER)).unwrap();
        socket.connect(server).and_then(|()| socket.set_nonblocking(polls)).map(|()| socket.into()).unwrap()
    };
    socket.into()
}

fn connect(protocol: Protocol, server: SocketAddr, has_password: bool) -> Client {
    let mut socket = open(protocol, server, true);
    let logs_in = has_password && protocol.is_tcp();
    if logs_in {
        write!(socket, "set login 0 0 {}\r\n{LOGIN}\r\n", LOGIN.len()).unwrap();
    }
    Client {
        socket,
        request: Vec::new(),
        expected: if logs_in { b"STORED\r\n".into() } else { Vec::new() },
        sent: 0,
        matched: 0,
        commands: 0,
        started: Instant::now(),
    }
}

fn moved(result: std::io::Result<usize>) -> usize {
    result.or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) }).unwrap()
}

impl Load {
    /// Stores every key once.
    pub fn fill(self, protocol: Protocol, server: SocketAddr) {
        let load = Load {
            clients: 4,
            commands_per_request: (8_000 / self.value_length).clamp(1, 16),
            reconnects: false,
            ..self
        };
        let mut keys = 0..self.keys;
        assert_eq!(load.drive(protocol, server, |_| Some((true, keys.next()?))).lost, 0);
    }

    /// Reads and writes of keys chosen evenly at random.
    pub fn run(self, protocol: Protocol, server: SocketAddr, length: Duration) -> Outcome {
        let (mut random, end) = (fastrand::Rng::new(), &mut None);
        self.drive(protocol, server, |now| {
            (now < *end.get_or_insert(now + length))
                .then(|| (random.u8(..100) < self.write_percent, random.usize(..self.keys)))
        })
    }

    /// The clients poll instead of sleeping, so that no server pays for waking them.
    fn drive(
        self,
        protocol: Protocol,
        server: SocketAddr,
        mut next: impl FnMut(Instant) -> Option<(bool, usize)>,
    ) -> Outcome {
        let (script, mut outcome, mut buffer) =
            (Script::new(protocol, self.value_length), Outcome::default(), vec![0; 1 << 17]);
        let header = if protocol == Protocol::MemcachedUdp { FRAME_HEADER } else { 0 };
        let mut clients: Vec<_> = (0..self.clients).map(|_| connect(protocol, server, self.has_password)).collect();
        let auth_line = format!("AUTH {LOGIN}\n");
        let start = Instant::now();
        while !clients.is_empty() {
            clients.retain_mut(|client| {
                while client.matched < client.expected.len() {
                    let length = moved(client.socket.read(&mut buffer));
                    if length == 0 {
                        break;
                    }
                    assert!(client.expected[client.matched..].starts_with(&buffer[header..length]), "a wrong reply");
                    client.matched += length - header;
                }
                let now = Instant::now();
                if client.matched == client.expected.len() {
                    outcome.replies += client.commands;
                    outcome.round_trips.extend((client.commands > 0).then(|| now - client.started));
                    if self.reconnects {
                        client.socket = open(protocol, server, true);
                    }
                    client.request.clear();
                    client.expected.clear();
                    if self.has_password && !protocol.is_tcp() {
                        client.request.extend_from_slice(auth_line.as_bytes());
                    }
                    let commands = std::iter::from_fn(|| next(now)).take(self.commands_per_request);
                    client.commands = commands
                        .map(|(is_set, key)| script.add(is_set, key, &mut client.request, &mut client.expected))
                        .count();
                    (client.sent, client.matched, client.started) = (0, 0, now);
                } else if now - client.started > LOST_AFTER {
                    outcome.lost += client.commands;
                    *client = connect(protocol, server, self.has_password);
                    return true;
                }
                if client.sent < client.request.len() && client.commands > 0 {
                    client.sent += moved(client.socket.write(&client.request[client.sent..]));
                }
                client.commands > 0 || client.matched < client.expected.len()
            });
        }
        Outcome { elapsed: start.elapsed(), ..outcome }
    }
}
