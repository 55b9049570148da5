//! What a line asks for.

use crate::cache::writers::{Put, WriteId};
use crate::store::Delta;
use crate::wire::{Failure, MAX_NAME};
use std::time::Duration;

/// What a sender calls one of its holds.
pub type HoldName = [u8; MAX_NAME];

/// `None` is for ever.
pub type Lifetime = Option<Duration>;

pub fn lifetime(seconds: u32) -> Lifetime {
    (seconds > 0).then(|| Duration::from_secs(seconds.into()))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command<'a> {
    Blank,
    Get {
        key: &'a [u8],
    },
    Set {
        key: &'a [u8],
        data: &'a [u8],
        lifetime: Lifetime,
        /// It is an ADD.
        only_if_absent: bool,
    },
    /// A short form, which runs each time that it arrives.
    Update {
        key: &'a [u8],
        update: Update,
    },
    /// The key is still percent-encoded, here and in `Renew`, `TimeLeft` and `PutWithOptions`.
    NumberedUpdate {
        id: WriteId,
        key: &'a [u8],
        update: Update,
    },
    Renew {
        key: &'a [u8],
        token: u64,
        span: Duration,
    },
    Delete {
        key: &'a [u8],
    },
    Ttl {
        key: &'a [u8],
    },
    TimeLeft {
        key: &'a [u8],
    },
    Stats,
    Read(Read<'a>),
    Release {
        hold: HoldName,
    },
    Put(Put<'a>),
    PutWithOptions(Put<'a>),
    Erase {
        id: WriteId,
        key: &'a [u8],
    },
    /// The prefix is still percent-encoded, here and in `Purge`.
    Keys {
        /// How long the reply may be. Only SCAN says.
        width: Option<usize>,
        cursor: &'a [u8],
        prefix: &'a [u8],
    },
    Purge {
        id: WriteId,
        cursor: &'a [u8],
        prefix: &'a [u8],
    },
    Flush {
        id: WriteId,
    },
    Refused(Failure),
    /// A SET that ends with the blank before its data.
    AwaitsData,
    /// A PUT whose part has no known end, so that nothing after it can be trusted.
    RefusedPut(Failure),
}

/// A write that depends on what its key holds, and brings no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Update {
    /// The lifetime is for a counter that this creates.
    Count(Delta, Lifetime),
    Touch(Lifetime),
    /// Only this version, if one is named.
    Remove(Option<u64>),
    Lease(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadVerb {
    Read,
    /// It also gives the item's flags and lifetime, and a version however short the value is.
    Fetch,
    /// It gives the flags and the lifetime, and changes nothing.
    Peek,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Read<'a> {
    pub verb: ReadVerb,
    /// Percent-encoded, unless the verb is READ.
    pub key: &'a [u8],
    pub first: usize,
    pub count: usize,
    /// How many parts may share a reply.
    pub span: Option<usize>,
    pub hold: Option<HoldName>,
}

impl<'a> Command<'a> {
    /// What the log calls it, unless it was refused.
    pub fn verb_and_key(&self) -> Option<(&'static str, &'a [u8])> {
        Some(match *self {
            Command::Get { key } => ("GET", key),
            Command::Set { key, only_if_absent, .. } => (if only_if_absent { "ADD" } else { "SET" }, key),
            Command::Update { key, update } | Command::NumberedUpdate { key, update, .. } => match update {
                Update::Count(Delta::Increment(_), _) => ("INCR", key),
                Update::Count(Delta::Decrement(_), _) => ("DECR", key),
                Update::Touch(_) => ("TOUCH", key),
                Update::Remove(_) => ("REMOVE", key),
                Update::Lease(_) => ("LEASE", key),
            },
            Command::Renew { key, .. } => ("RENEW", key),
            Command::Delete { key } => ("DEL", key),
            Command::Ttl { key } | Command::TimeLeft { key } => ("TTL", key),
            Command::Stats => ("STATS", b""),
            Command::Read(Read { key, .. }) => ("READ", key),
            Command::Release { .. } => ("RELEASE", b""),
            Command::Put(Put { key, .. }) | Command::PutWithOptions(Put { key, .. }) => ("PUT", key),
            Command::Erase { key, .. } => ("ERASE", key),
            Command::Keys { width, prefix, .. } => (if width.is_some() { "SCAN" } else { "KEYS" }, prefix),
            Command::Purge { prefix, .. } => ("PURGE", prefix),
            Command::Flush { .. } => ("FLUSH", b""),
            Command::Blank | Command::Refused(_) | Command::AwaitsData | Command::RefusedPut(_) => return None,
        })
    }
}
