//! Bare sockets with timeouts.

use super::PATIENCE;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

pub struct Udp(pub UdpSocket);

impl Udp {
    pub fn connect(server: SocketAddr) -> Udp {
        Udp::from(if server.is_ipv4() { "127.0.0.1" } else { "::1" }, server)
    }

    /// Being connected, it hears only what comes from `server`.
    pub fn from(source: &str, server: SocketAddr) -> Udp {
        let socket = UdpSocket::bind((source.parse::<IpAddr>().unwrap(), 0)).unwrap();
        socket.connect(server).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Udp(socket)
    }

    pub fn send(&self, datagram: impl AsRef<[u8]>) {
        self.0.send(datagram.as_ref()).unwrap();
    }

    /// Sends as netcat does, but slowly enough for any receive buffer.
    pub fn pipe(&self, text: &str) {
        let other = Udp::connect(self.0.peer_addr().unwrap());
        for piece in text.as_bytes().chunks(8192) {
            self.send(piece);
            other.ask("#sync TTL sync");
        }
    }

    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        let mut buffer = vec![0; 65_536];
        loop {
            match self.0.recv(&mut buffer) {
                // A socket with a timeout does not resume after another test's SIGCHLD.
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                result => return buffer[..result.expect("a reply")].into(),
            }
        }
    }

    /// Joins datagrams until one ends a line.
    #[track_caller]
    pub fn read(&self) -> String {
        let mut text = self.receive();
        while !text.ends_with(b"\n") {
            text.extend(self.receive());
        }
        String::from_utf8_lossy(&text).into()
    }

    #[track_caller]
    pub fn ask(&self, datagram: impl AsRef<[u8]>) -> String {
        self.send(datagram);
        self.read()
    }

    /// Checks that nothing is on its way: replies keep their order, so it would come before this one.
    #[track_caller]
    pub fn expect_silence(&self) {
        assert_eq!(self.ask("#last TTL nothing\n"), "#last 508 ERR_NO_DATA\n");
    }

    pub fn has_nothing_waiting(&self) -> bool {
        self.0.set_nonblocking(true).unwrap();
        let nothing = self.0.peek(&mut [0]).is_err();
        self.0.set_nonblocking(false).unwrap();
        nothing
    }
}

pub struct Tcp(pub BufReader<TcpStream>);

impl Tcp {
    pub fn connect(server: SocketAddr) -> Tcp {
        let stream = TcpStream::connect(server).unwrap();
        stream.set_nodelay(true).unwrap();
        Tcp::with_timeouts(stream)
    }

    /// A Unix socket takes the same calls.
    pub fn unix(path: &Path) -> Tcp {
        Tcp::with_timeouts(OwnedFd::from(UnixStream::connect(path).unwrap()).into())
    }

    fn with_timeouts(stream: TcpStream) -> Tcp {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Tcp(BufReader::new(stream))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    #[track_caller]
    pub fn send(&self, bytes: impl AsRef<[u8]>) {
        self.stream().write_all(bytes.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        assert_ne!(self.0.read_until(b'\n', &mut line).unwrap(), 0, "the connection has ended");
        String::from_utf8_lossy(&line).into()
    }

    /// The lines up to and including `last`.
    #[track_caller]
    pub fn until(&mut self, last: &str) -> String {
        let mut text = self.line();
        while !text.ends_with(last) {
            text += &self.line();
        }
        text
    }

    #[track_caller]
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    pub fn check(&mut self, request: impl AsRef<[u8]>, reply: &str) {
        self.send(request);
        let lines: String = reply.lines().map(|_| self.line()).collect();
        assert!(lines == reply, "expected {reply:.200?}, got {lines:.200?}");
    }

    /// Reads as many bytes as `expected` has, which they must equal.
    #[track_caller]
    pub fn expect(&mut self, expected: &[u8]) {
        let found = self.bytes(expected.len());
        assert!(found == expected, "other bytes came, starting {:.80?}", String::from_utf8_lossy(&found));
    }

    /// One response of memcached's binary protocol.
    #[track_caller]
    pub fn packet(&mut self) -> Vec<u8> {
        let header = self.bytes(24);
        let body = self.bytes(u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize);
        [header, body].concat()
    }

    /// Everything until the server closes the connection.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        bytes
    }
}

/// A request of memcached's binary protocol.
pub fn binary_request(opcode: u8, cas: u64, [extras, key, value]: [&[u8]; 3]) -> Vec<u8> {
    let (key_length, body) = (key.len() as u16, (extras.len() + key.len() + value.len()) as u32);
    let start = [&[0x80, opcode], &key_length.to_be_bytes()[..], &[extras.len() as u8, 0, 0, 0], &body.to_be_bytes()];
    [&start.concat()[..], b"opaq", &cas.to_be_bytes(), extras, key, value].concat()
}
