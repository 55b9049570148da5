//! The verbs, and what each does to a key.

use crate::support::{MIB, letters};
use fastrand::Rng;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Few, so that clients meet on them. The values of small keys fit any datagram.
pub const SMALL_KEYS: [&str; 10] = ["s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9"];
pub const LARGE_KEYS: [&str; 3] = ["l0", "l1", "l2"];
/// It only ever holds a number.
pub const COUNTER_KEY: &str = "n0";
const LONGEST_SMALL: usize = 600;
/// The highest `--max-value` of any run.
const HIGHEST_LIMIT: usize = 16 * MIB;
/// What a large value leaves of `--max-value` for its key, its id and appends.
pub const MARGIN: usize = 1_000;
/// A lifetime that outlasts whatever the test does with a value.
const HOUR: u32 = 3_600;
/// What `Append` adds.
pub const SUFFIX: char = '+';

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Plain,
    Tagged,
    /// The tagged lines that are safe to retry.
    Numbered,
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
    Touch,
    Increment,
    Decrement,
    GetVersion,
    CompareAndSet,
    CompareAndDelete,
    Lease,
    Renew,
    /// Stores under a lease.
    Fill,
}

/// What a command means for the values that were written before it.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It changes no value.
    Keeps,
    /// Its value may be read from now on, and the older ones may not.
    Replaces,
    /// Its value may be read, and so may the older ones, unless its answer says which.
    MayStore,
    MayRemove,
    Extends,
    Removes,
    RemovesAll,
}

/// Each verb with its effect, and its weight in the draw. Those with none are for `races` and `contests`.
const VERBS: [(Verb, Effect, usize); 19] = [
    (Verb::Get, Effect::Keeps, 40),
    (Verb::Set, Effect::Replaces, 30),
    (Verb::Add, Effect::MayStore, 4),
    (Verb::Replace, Effect::Replaces, 4),
    (Verb::Append, Effect::Extends, 3),
    (Verb::SetTooLarge, Effect::Removes, 1),
    (Verb::Delete, Effect::Removes, 14),
    (Verb::Expire, Effect::Removes, 3),
    (Verb::Purge, Effect::Removes, 1),
    (Verb::Flush, Effect::RemovesAll, 1),
    (Verb::Touch, Effect::Keeps, 3),
    (Verb::Increment, Effect::Replaces, 10),
    (Verb::Decrement, Effect::Replaces, 0),
    (Verb::GetVersion, Effect::Keeps, 0),
    (Verb::CompareAndSet, Effect::MayStore, 0),
    (Verb::CompareAndDelete, Effect::MayRemove, 0),
    (Verb::Lease, Effect::Keeps, 0),
    (Verb::Renew, Effect::Keeps, 0),
    (Verb::Fill, Effect::MayStore, 0),
];

#[derive(Clone, Copy)]
pub struct Command {
    pub verb: Verb,
    pub key: &'static str,
    /// No two commands have the same.
    pub id: u64,
    pub length: usize,
    /// The amount to count by, the version to expect, the seconds of a new lease, or the token of one that was granted.
    pub operand: u64,
    /// What a store gives its value.
    pub flags: u32,
    /// The lifetime that a store or a touch gives, or 0 for none.
    pub seconds: u32,
    /// Only the text protocol heeds it.
    pub noreply: bool,
}

impl std::fmt::Debug for Command {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:?} {} #{}", self.verb, self.key, self.id)?;
        if self.stores() {
            write!(out, " of {} bytes for {} s", self.length, self.seconds)?;
        }
        write!(out, "{}", if self.noreply { " noreply" } else { "" })
    }
}

impl Command {
    pub fn new(verb: Verb, key: &'static str, length: usize) -> Command {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (id, seconds) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), if verb == Verb::Touch { HOUR } else { 0 });
        Command { verb, key, id, length, operand: 0, flags: 0, seconds, noreply: false }
    }

    /// With any flags, lifetime and `noreply` that `protocol` can give it.
    pub fn with_options(mut self, random: &mut Rng, protocol: Protocol) -> Command {
        self.noreply = protocol == Protocol::Text && self.verb != Verb::Get && random.bool();
        if self.stores() && protocol.has_flags() {
            self.flags = random.choice([0, 7, u32::MAX, self.id as u32]).unwrap();
        }
        if self.stores() && protocol.has_lifetimes() {
            self.seconds = random.choice([0, 0, 0, HOUR, HOUR, HOUR, 1, 2]).unwrap();
        }
        self
    }

    pub fn for_ever(self) -> Command {
        Command { seconds: 0, ..self }
    }

    /// Whether it brings a whole value, with its flags and its lifetime.
    pub fn stores(&self) -> bool {
        matches!(self.verb, Verb::Set | Verb::Add | Verb::Replace | Verb::CompareAndSet | Verb::Fill)
    }

    pub fn lifetime(&self) -> Option<Duration> {
        (self.seconds > 0).then(|| Duration::from_secs(self.seconds.into()))
    }

    pub fn with(self, operand: u64) -> Command {
        Command { operand, ..self }
    }

    /// Its amount is random, so no number comes twice by chance, even after a reset or an eviction.
    pub fn increment() -> Command {
        Command::new(Verb::Increment, COUNTER_KEY, 0).with(fastrand::u64(..))
    }

    /// Any command that `protocol` has.
    pub fn draw(random: &mut Rng, protocol: Protocol, may_be_large: bool, max_value: usize) -> Command {
        loop {
            let &(verb, ..) = crate::run::weighted(random, &VERBS, |entry| entry.2);
            let (key, length) = match may_be_large && random.u8(..12) == 0 {
                true => (LARGE_KEYS[random.usize(..LARGE_KEYS.len())], draw_large_length(random, max_value)),
                false => (SMALL_KEYS[random.usize(..SMALL_KEYS.len())], random.usize(..LONGEST_SMALL)),
            };
            let suits_a_counter = matches!(verb, Verb::Get | Verb::Delete | Verb::Expire | Verb::Purge | Verb::Touch);
            let probe = match verb {
                Verb::Increment => Command::increment(),
                _ if suits_a_counter && random.u8(..16) == 0 => Command::new(verb, COUNTER_KEY, 0),
                _ => Command::new(verb, key, 0),
            };
            if protocol.has(verb) && (may_be_large || verb != Verb::SetTooLarge) {
                let length = if verb == Verb::SetTooLarge { max_value + 1 } else { length };
                return Command { length, ..probe }.with_options(random, protocol);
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
}

/// Up to the limit, and under 32 KiB now and then, whatever the limit.
pub fn draw_large_length(random: &mut Rng, max_value: usize) -> usize {
    random.usize(..max_value - MARGIN) >> random.u32(..max_value.ilog2() - 15)
}
