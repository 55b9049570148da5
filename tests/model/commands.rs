//! The verbs, what each does to a key, and how each protocol words it.

use crate::support::{MIB, binary_request, letters};
use fastrand::Rng;
use std::io::{self, BufRead};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// Few, so that clients meet on them. The values of small keys fit any datagram.
pub const SMALL_KEYS: [&str; 10] = ["s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9"];
pub const LARGE_KEYS: [&str; 3] = ["l0", "l1", "l2"];
const LONGEST_SMALL: usize = 600;
/// The highest `--max-value` of any run.
const HIGHEST_LIMIT: usize = 16 * MIB;
/// What a large value leaves of `--max-value` for its key, its id and appends.
pub const MARGIN: usize = 1_000;
/// What `Append` adds.
pub const SUFFIX: char = '+';

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Plain,
    Tagged,
    /// By way of one of the library's handles.
    Transfers,
    Text,
    Meta,
    Binary,
    WeensyDb,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Get,
    Set,
    Add,
    Replace,
    Append,
    SetTooLarge,
    Delete,
    Expire,
    Purge,
    Flush,
}

/// What a command means for the values that were written before it.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Reads,
    /// Its value may be read from now on, and the older ones may not.
    Replaces,
    /// Its value may be read, and so may the older ones.
    MayStore,
    Extends,
    Removes,
    RemovesAll,
}

/// Each verb with its effect, and its weight in the draw.
const VERBS: [(Verb, Effect, usize); 10] = [
    (Verb::Get, Effect::Reads, 40),
    (Verb::Set, Effect::Replaces, 30),
    (Verb::Add, Effect::MayStore, 4),
    (Verb::Replace, Effect::Replaces, 4),
    (Verb::Append, Effect::Extends, 3),
    (Verb::SetTooLarge, Effect::Removes, 1),
    (Verb::Delete, Effect::Removes, 14),
    (Verb::Expire, Effect::Removes, 3),
    (Verb::Purge, Effect::Removes, 1),
    (Verb::Flush, Effect::RemovesAll, 1),
];

#[derive(Clone, Copy)]
pub struct Command {
    pub verb: Verb,
    pub key: &'static str,
    /// No two commands have the same.
    pub id: u64,
    pub length: usize,
    /// Only the text protocol heeds it.
    pub noreply: bool,
}

impl std::fmt::Debug for Command {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:?} {} #{}{}", self.verb, self.key, self.id, if self.noreply { " noreply" } else { "" })
    }
}

impl Command {
    pub fn new(verb: Verb, key: &'static str, length: usize) -> Command {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Command { verb, key, id: NEXT_ID.fetch_add(1, Ordering::Relaxed), length, noreply: false }
    }

    /// Any command that `protocol` has.
    pub fn draw(random: &mut Rng, protocol: Protocol, may_be_large: bool, max_value: usize) -> Command {
        loop {
            let &(verb, ..) = crate::run::weighted(random, &VERBS, |entry| entry.2);
            let (key, length) = match may_be_large && random.u8(..12) == 0 {
                true => (LARGE_KEYS[random.usize(..LARGE_KEYS.len())], draw_large_length(random, max_value)),
                false => (SMALL_KEYS[random.usize(..SMALL_KEYS.len())], random.usize(..LONGEST_SMALL)),
            };
            let noreply = protocol == Protocol::Text && verb != Verb::Get && random.bool();
            let probe = Command::new(verb, key, 0);
            let exists = if protocol == Protocol::Transfers { probe.has_a_call() } else { probe.has_words(protocol) };
            if exists && (may_be_large || verb != Verb::SetTooLarge) {
                return Command {
                    length: if verb == Verb::SetTooLarge { max_value + 1 } else { length },
                    noreply,
                    ..probe
                };
            }
        }
    }

    pub fn effect(&self) -> Effect {
        VERBS.iter().find(|entry| entry.0 == self.verb).unwrap().1
    }

    /// Whether its reply may be more than a socket holds.
    pub fn reads_much(&self) -> bool {
        self.verb == Verb::Get && LARGE_KEYS.contains(&self.key)
    }

    /// It starts with the key and the id, and differs from any other all along.
    pub fn value(&self) -> String {
        static FILLER: LazyLock<String> = LazyLock::new(|| letters(1, HIGHEST_LIMIT + 10_001));
        format!("{}:{}:{}", self.key, self.id, &FILLER[self.id as usize % 10_000..][..self.length])
    }

    fn has_words(&self, protocol: Protocol) -> bool {
        self.encode(protocol).is_some()
    }

    /// `None` if the protocol has no such verb.
    pub fn encode(&self, protocol: Protocol) -> Option<Vec<u8>> {
        use {Protocol::*, Verb::*};
        let Command { verb, key, id, .. } = *self;
        let value = match verb {
            Set | Add | Replace | SetTooLarge => self.value(),
            Append => SUFFIX.into(),
            _ => String::new(),
        };
        let (length, end) = (value.len(), if self.noreply { " noreply\r\n" } else { "\r\n" });
        let packet = |opcode, extras: &[u8], key: &str| {
            Some(binary_request(opcode, 0, [extras, key.as_bytes(), value.as_bytes()]))
        };
        let text = match (protocol, verb) {
            (Plain, Get) => format!("GET {key}\n"),
            (Plain, Set) => format!("SET {key} {value}\n"),
            (Tagged, Get) => format!("#{id} GET {key}\n"),
            (Tagged, Set) => format!("#{id} SETEX {key} 3600 {value}\n"),
            (Tagged, Delete) => format!("#{id} DEL {key}\n"),
            (Tagged, Flush) => format!("#{id} FLUSH c{id} 1\n"),
            (Text | WeensyDb, Get) => format!("get {key}\r\n"),
            (Text, Set | SetTooLarge) => format!("set {key} 7 0 {length}{end}{value}\r\n"),
            (Text, Add) => format!("add {key} 0 0 {length}{end}{value}\r\n"),
            (Text, Replace) => format!("replace {key} 0 3600 {length}{end}{value}\r\n"),
            (Text, Append) => format!("append {key} 0 0 {length}{end}{value}\r\n"),
            (Text | WeensyDb, Delete) => format!("delete {key}{end}"),
            (Text, Expire) => format!("touch {key} -1{end}"),
            (Text, Flush) => format!("flush_all{end}"),
            (Meta, Get) => format!("mg {key} v\r\n"),
            (Meta, Set | SetTooLarge) => format!("ms {key} {length}\r\n{value}\r\n"),
            (Meta, Add) => format!("ms {key} {length} ME\r\n{value}\r\n"),
            (Meta, Replace) => format!("ms {key} {length} MR\r\n{value}\r\n"),
            (Meta, Append) => format!("ms {key} {length} MA\r\n{value}\r\n"),
            (Meta, Delete) => format!("md {key}\r\n"),
            (Meta, Expire) => format!("mg {key} T-1\r\n"),
            (Binary, Get) => return packet(0x00, &[], key),
            (Binary, Set | SetTooLarge) => return packet(0x01, &[0; 8], key),
            (Binary, Add) => return packet(0x02, &[0; 8], key),
            (Binary, Replace) => return packet(0x03, &[0; 8], key),
            (Binary, Append) => return packet(0x0e, &[], key),
            (Binary, Delete) => return packet(0x04, &[], key),
            (Binary, Flush) => return packet(0x08, &[], ""),
            (WeensyDb, Set) => format!("set {key} {length}\r\n{value}\r\n"),
            _ => return None,
        };
        Some(text.into())
    }

    fn has_a_call(&self) -> bool {
        matches!(self.verb, Verb::Get | Verb::Set | Verb::Replace | Verb::Delete | Verb::Purge | Verb::Flush)
    }

    /// Reads its reply, which must not be an error. Returns the value of a hit.
    pub fn read_reply(&self, protocol: Protocol, input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
        let is_refusal_due = self.verb == Verb::SetTooLarge;
        if protocol == Protocol::Binary {
            let header = read_bytes(input, 24)?;
            let body = read_bytes(input, u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize)?;
            let statuses: &[u8] = if is_refusal_due { &[3] } else { &[0, 1, 2, 5] };
            assert!(header[0] == 0x81 && statuses.contains(&header[7]), "{self:?} got {header:?}");
            return Ok((self.verb == Verb::Get && header[7] == 0).then(|| body[4..].into()));
        }
        let line = read_line(input)?;
        let mut words: Vec<_> = line.split(' ').collect();
        if protocol == Protocol::Tagged {
            assert_eq!(words.remove(0), format!("#{}", self.id));
        }
        let (length, end) = match (words[0], self.verb) {
            ("200", Verb::Get) => return Ok(Some(words[2].into())),
            ("508" | "END" | "EN", Verb::Get) => return Ok(None),
            ("VA", Verb::Get) => (words[1], "\r\n"),
            ("VALUE", Verb::Get) => (words[if protocol == Protocol::Text { 3 } else { 2 }], "\r\nEND\r\n"),
            ("SERVER_ERROR", _) if is_refusal_due => return Ok(None),
            (code, verb) => {
                let codes = "201 202 508 STORED NOT_STORED DELETED NOT_FOUND TOUCHED OK HD NS NF EN";
                let is_expected = verb != Verb::Get && !is_refusal_due && codes.split(' ').any(|known| known == code);
                assert!(is_expected, "{self:?} got {line:.80?}");
                return Ok(None);
            }
        };
        let value = read_bytes(input, length.parse().unwrap())?;
        assert_eq!(read_bytes(input, end.len())?, end.as_bytes());
        Ok(Some(value))
    }
}

/// Up to the limit, and under 32 KiB now and then, whatever the limit.
pub fn draw_large_length(random: &mut Rng, max_value: usize) -> usize {
    random.usize(..max_value - MARGIN) >> random.u32(..max_value.ilog2() - 15)
}

fn read_bytes(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    input.read_line(&mut line)?;
    if line.ends_with('\n') { Ok(line.trim_end().into()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
