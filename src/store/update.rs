//! Writes that depend on what is already stored, for every protocol that offers them.

use super::heap::Location;
use super::item::{Header, MAX_INLINE_VALUE, Usage};
use super::{Meta, Store, Value};

/// What a write does with the value that is there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// Stores regardless.
    Set,
    /// Stores only if there is none.
    Add,
    /// Stores only if there is one.
    Replace,
    /// Adds to its end, keeping its flags and lifetime.
    Append,
    /// Adds to its start, keeping its flags and lifetime.
    Prepend,
}

impl Mode {
    /// Whether it adds to the value that is there, and does not replace it.
    pub fn joins(self) -> bool {
        matches!(self, Mode::Append | Mode::Prepend)
    }
}

/// What happens to a counter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delta {
    /// Wraps around at 2^64.
    Increment(u64),
    /// Stops at zero.
    Decrement(u64),
}

impl Delta {
    /// What it makes of `number`.
    pub fn apply(self, number: u64) -> u64 {
        match self {
            Delta::Increment(amount) => number.wrapping_add(amount),
            Delta::Decrement(amount) => number.saturating_sub(amount),
        }
    }
}

/// Why a write was not carried out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// It needed a value, and there is none.
    Missing,
    /// It needed none, and there is one.
    Present,
    /// The value is not the version that it named.
    Modified,
    /// The joined value would be longer than allowed.
    TooLarge,
    /// The value is no unsigned 64-bit decimal number.
    NotANumber,
    /// There is no memory for the value. The old one has been removed.
    NoMemory,
    /// It came too late, after another client's change. The old value has been removed, unless it was an add.
    Overtaken,
}

/// Twenty digits and some padding. Anything longer is not searched for a number.
const MAX_COUNTER_LENGTH: usize = 64;

impl Store {
    /// Stores by `mode`, and only over version `expected` if one is named. A joined value may be up to `longest`.
    pub fn update(
        &mut self,
        mode: Mode,
        expected: Option<u64>,
        key: &[u8],
        value: Value,
        meta: Meta,
        longest: usize,
    ) -> Result<(), Refusal> {
        if mode == Mode::Set && expected.is_none() {
            return self.set_value(key, value, meta);
        }
        self.void_lease(key);
        self.check_cas(key, expected)?;
        match (mode, self.locate(self.hasher.hash(key), key)) {
            (Mode::Add, Some(location)) => {
                // A lock that others keep asking for is in use, though nobody reads it.
                self.usage_after_use(location).write_to(self.heap.bytes_at_mut(location));
                Err(Refusal::Present)
            }
            (Mode::Replace | Mode::Append | Mode::Prepend, None) => Err(Refusal::Missing),
            (Mode::Append, Some(_)) => self.extend(key, [b"", value.bytes()], meta, longest),
            (Mode::Prepend, Some(_)) => self.extend(key, [value.bytes(), b""], meta, longest),
            _ => self.set_value(key, value, meta),
        }
    }

    /// An item's usage after a use that keeps it from eviction as a read does, but does not fetch it.
    fn usage_after_use(&mut self, location: Location) -> Usage {
        let item = self.heap.item(location);
        let (usage, size) = (item.usage(), item.size());
        usage.with_hits(self.note_read(location, usage, size).hits())
    }

    /// Adds to both ends of a value, keeping its flags and lifetime.
    fn extend(&mut self, key: &[u8], [before, after]: [&[u8]; 2], meta: Meta, longest: usize) -> Result<(), Refusal> {
        let hash = self.hasher.hash(key);
        let mut location = self.locate(hash, key).ok_or(Refusal::Missing)?;
        let (old, added) = (self.heap.item(location), before.len() + after.len());
        let length = old.value.len() + added;
        let Meta { flags, expires, .. } = old.meta();
        if length > longest {
            return Err(Refusal::TooLarge);
        }
        // Until the write ends, the added bytes are in memory twice.
        if added > MAX_INLINE_VALUE {
            self.pay_ahead_for(added);
            location = self.locate(hash, key).ok_or(Refusal::Missing)?;
        }
        let header = self.header_for(Some(location), key, length, Meta { flags, expires, ..meta });
        if self.is_large(length) {
            self.extend_large(hash, location, [header.bytes(), key], [before, after])?;
        } else if !self.grow(location, &header, [before, after], expires) {
            let joined = [before, self.heap.item(location).value, after].concat();
            self.write(hash, Some(location), [header.bytes(), key, &joined], expires)?;
        }
        self.counters.sets += 1;
        Ok(())
    }

    /// Changes a decimal counter, and returns its new value. One that was stale stays so, and keeps `win_sent`.
    pub fn add_delta(&mut self, key: &[u8], delta: Delta, expected: Option<u64>) -> Result<u64, Refusal> {
        self.void_lease(key);
        let hash = self.hasher.hash(key);
        let location = self.locate(hash, key).ok_or(Refusal::Missing)?;
        let old = self.heap.item(location);
        // memcached finds an empty value to be no number before it looks at the version.
        if expected.is_some() && old.meta().visible_cas() != expected && !old.value.is_empty() {
            return Err(Refusal::Modified);
        }
        let number = delta.apply(parse_counter(old.value).ok_or(Refusal::NotANumber)?);
        let mut meta = Meta { explicit_cas: None, user_bit: false, ..old.meta() };
        // Counting is a use, or eviction would reset a busy counter that nobody reads.
        let usage = self.usage_after_use(location);
        let digits = number.to_string();
        if meta.cas.is_some() {
            meta.cas = Some(self.new_cas());
        }
        let header = Header::new(key.len(), digits.len(), &meta, usage);
        self.write(hash, Some(location), [header.bytes(), key, digits.as_bytes()], meta.expires)?;
        Ok(number)
    }

    /// An item's cas number. It gets one the first time somebody asks.
    pub fn cas_of(&mut self, key: &[u8]) -> Option<u64> {
        self.peek(key)?.meta().visible_cas().or_else(|| self.version_of(key))
    }

    /// The same, passing over a number that a client chose. So it differs for every value that the key has.
    pub fn version_of(&mut self, key: &[u8]) -> Option<u64> {
        if let Some(cas) = self.peek(key)?.meta().cas {
            return Some(cas);
        }
        let cas = self.new_cas();
        self.update_meta(key, |meta| meta.cas = Some(cas));
        Some(cas)
    }

    /// Succeeds if no version is named, or the item has the one that is.
    pub fn check_cas(&mut self, key: &[u8], expected: Option<u64>) -> Result<(), Refusal> {
        if expected.is_some() && self.peek(key).ok_or(Refusal::Missing)?.meta().visible_cas() != expected {
            return Err(Refusal::Modified);
        }
        Ok(())
    }
}

fn parse_counter(value: &[u8]) -> Option<u64> {
    if value.len() > MAX_COUNTER_LENGTH {
        return None;
    }
    str::from_utf8(value.trim_ascii()).ok()?.parse().ok()
}
