//! Each server's requests, and the exact replies that they must draw.

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Ducky,
    /// Ducky's requests, with fixed bytes for a reply.
    Floor,
    /// Ducky's requests behind a tag.
    Tagged,
    /// Ducky's requests, with `PUT` for the timed writes, as `ducky::Client` sends them.
    Numbered,
    Memcached,
    /// The same, with neighbouring reads joined into one `get`.
    MemcachedJoined,
    MemcachedUdp,
    Redis,
}

impl Protocol {
    pub fn is_tcp(self) -> bool {
        matches!(self, Protocol::Memcached | Protocol::MemcachedJoined | Protocol::Redis)
    }
}

/// What the floor answers to each command: as many bytes as a hit has.
pub const FLOOR_REPLY: [u8; 72] = [b'x'; 72];
pub const FRAME_HEADER: usize = 8;
/// A user, and a password of 32 characters.
pub const LOGIN: &str = "app 0123456789abcdef0123456789abcdef";

/// A numbered write's number, in decimal digits.
pub type WriteNumber = [u8; 12];
pub const FIRST_WRITE_NUMBER: WriteNumber = [b'0'; _];

/// Writes the commands of one request, and the reply to expect.
pub struct Script {
    protocol: Protocol,
    /// A key's value is the key itself and then this, so that another key's value would be noticed.
    padding: Vec<u8>,
    length: Vec<u8>,
}

impl Script {
    pub fn new(protocol: Protocol, value_length: usize) -> Script {
        Script { protocol, padding: vec![b'v'; value_length - 20], length: value_length.to_string().into() }
    }

    /// Adds a `PUT`, and returns where in the request its number is.
    pub fn add_put(&self, writer: u64, number: usize, request: &mut Vec<u8>, reply: &mut Vec<u8>) -> usize {
        request.extend(format!("#t PUT {writer:016x} ").bytes());
        let (key, at) = (&key(number), request.len());
        request.extend(
            [&FIRST_WRITE_NUMBER[..], b" ", key, b" 0 ", &self.length, b" 0\n", key, &self.padding, b"\n"].concat(),
        );
        reply.extend(b"#t 201 STATUS_CREATED\n");
        at
    }

    pub fn add(&self, is_set: bool, number: usize, request: &mut Vec<u8>, reply: &mut Vec<u8>) {
        let key = key(number);
        if self.protocol == Protocol::MemcachedUdp && request.is_empty() {
            request.extend([0, 0, 0, 0, 0, 1, 0, 0]);
        }
        if self.protocol == Protocol::Tagged {
            [&mut *request, reply].into_iter().for_each(|bytes| bytes.extend(b"#t "));
        }
        let joins = self.protocol == Protocol::MemcachedJoined && !is_set && reply.ends_with(b"END\r\n");
        if joins {
            request.truncate(request.len() - 2);
            reply.truncate(reply.len() - 5);
        }
        let get: &[u8] = if joins { b" " } else { b"get " };
        let (key, padding, length) = (&key[..], &self.padding[..], &self.length[..]);
        let (asked, answered): (&[&[u8]], &[&[u8]]) = match (self.protocol, is_set) {
            (Protocol::Ducky | Protocol::Tagged | Protocol::Numbered | Protocol::Floor, true) => {
                (&[b"SET ", key, b" ", key, padding, b"\n"], &[b"201 STATUS_CREATED\n"])
            }
            (Protocol::Ducky | Protocol::Tagged | Protocol::Numbered | Protocol::Floor, false) => {
                (&[b"GET ", key, b"\n"], &[b"200 OK ", key, padding, b"\n"])
            }
            (Protocol::Redis, true) => {
                (&[b"*3\r\n$3\r\nSET\r\n$20\r\n", key, b"\r\n$", length, b"\r\n", key, padding, b"\r\n"], &[b"+OK\r\n"])
            }
            (Protocol::Redis, false) => {
                (&[b"*2\r\n$3\r\nGET\r\n$20\r\n", key, b"\r\n"], &[b"$", length, b"\r\n", key, padding, b"\r\n"])
            }
            (_, true) => (&[b"set ", key, b" 0 0 ", length, b"\r\n", key, padding, b"\r\n"], &[b"STORED\r\n"]),
            (_, false) => {
                (&[get, key, b"\r\n"], &[b"VALUE ", key, b" 0 ", length, b"\r\n", key, padding, b"\r\nEND\r\n"])
            }
        };
        let answered = if self.protocol == Protocol::Floor { &[&FLOOR_REPLY[..]] } else { answered };
        asked.iter().for_each(|part| request.extend_from_slice(part));
        answered.iter().for_each(|part| reply.extend_from_slice(part));
    }
}

fn key(mut number: usize) -> [u8; 20] {
    let mut key = *b"key:0000000000000000";
    for digit in key[12..].iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
    key
}
