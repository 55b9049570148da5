//! What an item holds, and how it lies in memory. A plain item costs three bytes beyond its key and value.
//!
//! ```text
//! | state | key length | value length | extras | expires | flags | cas | explicit cas | accessed | grace | key | value
//!     1         1          1 or 3       0 or 1   0 or 6   0 or 4  0 or 8    0 or 8      0 or 6    0 or 4
//! ```
//!
//! `state` says whether the value length is wide and whether `extras` is there;
//! `extras` says which of the six fields after it are.
//!
//! A large value lies elsewhere. `state` then says so, and the value length is 0.

use super::heap::MAX_SMALL_VALUE;
use super::large::{LargeValue, Value};
use std::ops::{Add, Sub};
use std::sync::Arc;
use std::time::Duration;

/// The longest key that any protocol allows.
pub const MAX_KEY: usize = 250;
/// The longest value that can lie behind its key.
pub const MAX_INLINE_VALUE: usize = 1 << 20;
const PLAIN_HEADER: usize = 3;
const MAX_HEADER: usize = PLAIN_HEADER + 2 + 1 + 6 + 4 + 8 + 8 + 6 + 4;
/// The most that comes before a value.
pub const MAX_BEFORE_VALUE: usize = MAX_HEADER + MAX_KEY;
const _: () = assert!(MAX_KEY < 1 << 8 && MAX_INLINE_VALUE < 1 << 24);

// Bits of `state`.
const HITS: u8 = 0b11;
const FETCHED: u8 = 1 << 2;
const DEAD: u8 = 1 << 3;
const ONE_LINE: u8 = 1 << 4;
const WIDE: u8 = 1 << 5;
const EXTRAS: u8 = 1 << 6;
const LARGE: u8 = 1 << 7;

// Bits of `extras`.
const EXPIRES: u8 = 1;
const FLAGS: u8 = 1 << 1;
const CAS: u8 = 1 << 2;
const ACCESSED: u8 = 1 << 3;
const STALE: u8 = 1 << 4;
const WIN_SENT: u8 = 1 << 5;
const EXPLICIT_CAS: u8 = 1 << 6;
const GRACE: u8 = 1 << 7;

/// The optional fields in their order, each with its width in bytes.
const FIELDS: [(u8, usize); 6] = [(EXPIRES, 6), (FLAGS, 4), (CAS, 8), (EXPLICIT_CAS, 8), (ACCESSED, 6), (GRACE, 4)];
/// For each value of `extras`, its length together with its fields.
static EXTRAS_LENGTHS: [u8; 256] = {
    let mut lengths = [1; 256];
    let mut index = 0;
    while index < 256 * FIELDS.len() {
        let (extras, (field, width)) = (index % 256, FIELDS[index / 256]);
        if extras as u8 & field != 0 {
            lengths[extras] += width as u8;
        }
        index += 1;
    }
    lengths
};
/// The latest expiry that a header can hold. Six bytes of milliseconds are 8,900 years.
pub const LATEST: u64 = (1 << 48) - 1;

/// Milliseconds of real elapsed time since about when the cache was first started, which a state file may carry over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// Later than every other time: the expiry of an item that has none.
    pub const NEVER: Time = Time(u64::MAX);

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Seconds left at `now`, rounded up so that a live item never shows 0. `None` is for ever.
    pub fn seconds_left(self, now: Time) -> Option<u64> {
        (self != Time::NEVER).then(|| self.0.saturating_sub(now.0).div_ceil(1000))
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(millis(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;

    fn sub(self, span: Duration) -> Time {
        Time(self.0.saturating_sub(millis(span)))
    }
}

fn millis(span: Duration) -> u64 {
    u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
}

/// What an item may carry beside its value. A field left at its default takes no memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Meta {
    /// The first moment at which the item is gone.
    pub expires: Time,
    /// For this long after it has expired, the item is kept for readers that accept a stale value. All others miss it.
    pub grace_seconds: u32,
    /// A client's own 32 bits.
    pub flags: u32,
    /// Names this version of the value.
    pub cas: Option<u64>,
    /// A number that a client chose to be shown and compared in place of `cas`. Unlike that, it may repeat.
    pub explicit_cas: Option<u64>,
    /// When the item was last read or written; kept up to date once it is there.
    pub accessed: Option<Time>,
    /// The value is out of date, but may be served while a client renews it.
    pub stale: bool,
    /// A client has been told to renew the value.
    pub win_sent: bool,
    /// The value is known to hold no newline and to fit one datagram, so a reply need not check.
    pub is_one_line: bool,
}

impl Default for Meta {
    fn default() -> Meta {
        Meta {
            expires: Time::NEVER,
            grace_seconds: 0,
            flags: 0,
            cas: None,
            explicit_cas: None,
            accessed: None,
            stale: false,
            win_sent: false,
            is_one_line: false,
        }
    }
}

impl Meta {
    /// The end of the grace period, when the item can be removed.
    pub fn kept_until(&self) -> Time {
        Time(self.expires.0.saturating_add(1000 * u64::from(self.grace_seconds)))
    }

    /// The cas number that clients see.
    pub fn visible_cas(&self) -> Option<u64> {
        self.explicit_cas.or(self.cas)
    }
}

/// How much an item has been read: what eviction goes by.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Usage(u8);

impl Usage {
    pub const MAX_HITS: u8 = HITS;

    /// Reads since eviction last took them into account, up to three.
    pub fn hits(self) -> u8 {
        self.0 & HITS
    }

    pub fn with_hits(self, hits: u8) -> Usage {
        Usage(self.0 & !HITS | hits.min(HITS))
    }

    pub fn after_read(self) -> Usage {
        Usage(self.with_hits(self.hits() + 1).0 | FETCHED)
    }

    /// A new value inherits its key's popularity, though nobody has fetched it.
    pub fn after_overwrite(self) -> Usage {
        Usage(self.hits())
    }

    pub fn write_to(self, item: &mut [u8]) {
        item[0] = item[0] & !(HITS | FETCHED) | self.0;
    }
}

/// Marks an item that the table no longer points to, so that walks of its segment skip it.
pub fn mark_dead(item: &mut [u8]) {
    item[0] |= DEAD;
}

/// Whether a read may have to be written into an item. In one that is read often, nothing changes.
#[inline]
pub fn is_changed_by_a_read(item: &[u8]) -> bool {
    item[0] & (EXTRAS | FETCHED | HITS) != FETCHED | HITS
}

/// An encoded header, ready to be put before a key and a value.
pub struct Header {
    bytes: [u8; MAX_HEADER],
    length: usize,
}

impl Header {
    #[inline]
    pub fn new(key_length: usize, value_length: usize, meta: &Meta, usage: Usage) -> Header {
        debug_assert!(key_length <= usize::from(u8::MAX) && value_length <= MAX_INLINE_VALUE);
        let bit = |on: bool, bit: u8| if on { bit } else { 0 };
        let extras = bit(meta.expires != Time::NEVER, EXPIRES)
            | bit(meta.flags != 0, FLAGS)
            | bit(meta.cas.is_some(), CAS)
            | bit(meta.explicit_cas.is_some(), EXPLICIT_CAS)
            | bit(meta.accessed.is_some(), ACCESSED)
            | bit(meta.grace_seconds != 0, GRACE)
            | bit(meta.stale, STALE)
            | bit(meta.win_sent, WIN_SENT);
        let wide = value_length > usize::from(u8::MAX);
        let state = usage.0 | bit(meta.is_one_line, ONE_LINE) | bit(wide, WIDE) | bit(extras != 0, EXTRAS);

        let mut header = Header { bytes: [0; MAX_HEADER], length: 0 };
        header.push(state.into(), 1);
        header.push(key_length as u64, 1);
        header.push(value_length as u64, if wide { 3 } else { 1 });
        if extras != 0 {
            header.push(extras.into(), 1);
            let numbers = [
                meta.expires.0.min(LATEST),
                meta.flags.into(),
                meta.cas.unwrap_or_default(),
                meta.explicit_cas.unwrap_or_default(),
                meta.accessed.unwrap_or_default().0,
                meta.grace_seconds.into(),
            ];
            for ((field, width), number) in FIELDS.into_iter().zip(numbers) {
                if extras & field != 0 {
                    header.push(number, width);
                }
            }
        }
        header
    }

    /// The header of an item whose value is large.
    pub fn for_large(key_length: usize, meta: &Meta, usage: Usage) -> Header {
        let mut header = Header::new(key_length, 0, meta, usage);
        header.bytes[0] |= LARGE;
        header
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    #[inline]
    fn push(&mut self, number: u64, width: usize) {
        self.bytes[self.length..][..width].copy_from_slice(&number.to_le_bytes()[..width]);
        self.length += width;
    }
}

/// A view of a stored item.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    header: &'a [u8],
    /// The item's key.
    pub key: &'a [u8],
    /// The stored bytes.
    pub value: &'a [u8],
    /// The allocation that `value` lies in, if it is large.
    pub(super) large: Option<&'a Arc<LargeValue>>,
    /// The store's time, in the items that it hands out.
    pub(super) now: Time,
}

impl<'a> Item<'a> {
    /// Reads the item at the start of `bytes`.
    #[inline(always)]
    pub(super) fn decode(bytes: &'a [u8]) -> Item<'a> {
        let state = bytes[0];
        let key_length = usize::from(bytes[1]);
        let mut value_length = usize::from(bytes[2]);
        let mut length = PLAIN_HEADER;
        if state & WIDE != 0 {
            value_length |= usize::from(bytes[3]) << 8 | usize::from(bytes[4]) << 16;
            length += 2;
        }
        if state & EXTRAS != 0 {
            length += usize::from(EXTRAS_LENGTHS[usize::from(bytes[length])]);
        }
        let (header, rest) = bytes.split_at(length);
        let (key, rest) = rest.split_at(key_length);
        Item { header, key, value: &rest[..value_length], large: None, now: Time(0) }
    }

    /// The value, in the form that lets a reply share it if it is large. A small one is always copied, even if it
    /// has an allocation of its own: its writes are never refused, so nothing would limit how many are pinned.
    #[inline]
    pub fn shareable_value(&self) -> Value<'a> {
        self.large.filter(|_| self.value.len() > MAX_SMALL_VALUE).map_or(Value::Bytes(self.value), Value::Large)
    }

    #[inline]
    pub(super) fn has_large_value(&self) -> bool {
        self.header[0] & LARGE != 0
    }

    /// A header for this key and value, with other fields.
    pub(super) fn header_with(&self, meta: &Meta, usage: Usage) -> Header {
        if self.has_large_value() {
            Header::for_large(self.key.len(), meta, usage)
        } else {
            Header::new(self.key.len(), self.value.len(), meta, usage)
        }
    }

    pub(super) fn header_length(&self) -> usize {
        self.header.len()
    }

    /// The bytes the item occupies, its header included.
    pub fn size(&self) -> usize {
        self.header.len() + self.key.len() + self.value.len()
    }

    /// Seconds left by the store's time. A thread's own time may be earlier than the write, and would give too many.
    pub fn seconds_left(&self) -> Option<u64> {
        self.meta().expires.seconds_left(self.now)
    }

    /// The lifetime left by the store's time, to the millisecond. `None` is for ever.
    pub fn time_left(&self) -> Option<Duration> {
        let expires = self.meta().expires;
        (expires != Time::NEVER).then(|| expires.since(self.now))
    }

    /// Whether its lifetime is over, and only its grace period keeps it.
    pub fn is_expired(&self) -> bool {
        self.meta().expires <= self.now
    }

    /// Whether the value awaits renewal by a client: it is marked stale, or is an empty placeholder.
    pub fn is_stale_or_placeholder(&self) -> bool {
        let meta = self.meta();
        meta.stale || (meta.win_sent && self.value.is_empty())
    }

    /// Whether this value has been read.
    pub fn fetched(&self) -> bool {
        self.header[0] & FETCHED != 0
    }

    /// Everything stored beside the value.
    #[inline]
    pub fn meta(&self) -> Meta {
        let state = self.header[0];
        let plain = Meta { is_one_line: state & ONE_LINE != 0, ..Meta::default() };
        if state & EXTRAS == 0 { plain } else { self.with_extras(plain) }
    }

    /// [`Meta::is_one_line`], without the cost of decoding the other fields.
    #[inline]
    pub fn is_one_line(&self) -> bool {
        self.header[0] & ONE_LINE != 0
    }

    /// Whether the item carries nothing of [`Meta`] but `is_one_line`, as most items do.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.header[0] & EXTRAS == 0
    }

    fn with_extras(&self, plain: Meta) -> Meta {
        let at = if self.header[0] & WIDE != 0 { PLAIN_HEADER + 2 } else { PLAIN_HEADER };
        let extras = self.header[at];
        let mut rest = &self.header[at + 1..];
        let [expires, flags, cas, explicit_cas, accessed, grace] = FIELDS;
        let mut take = |field| take_field(&mut rest, extras, field);
        let [expires, flags, cas, explicit_cas, accessed, grace] =
            [take(expires), take(flags), take(cas), take(explicit_cas), take(accessed), take(grace)];
        Meta {
            expires: expires.map_or(Time::NEVER, Time),
            grace_seconds: grace.unwrap_or(0) as u32,
            flags: flags.unwrap_or(0) as u32,
            cas,
            explicit_cas,
            accessed: accessed.map(Time),
            stale: extras & STALE != 0,
            win_sent: extras & WIN_SENT != 0,
            ..plain
        }
    }

    pub(super) fn usage(&self) -> Usage {
        Usage(self.header[0] & (HITS | FETCHED))
    }

    pub(super) fn is_dead(&self) -> bool {
        self.header[0] & DEAD != 0
    }
}

/// Takes an optional field off `fields`, if `extras` says that it is there. Inlined, its width is a constant.
#[inline(always)]
fn take_field(fields: &mut &[u8], extras: u8, (field, width): (u8, usize)) -> Option<u64> {
    if extras & field == 0 {
        return None;
    }
    let mut bytes = [0; 8];
    bytes[..width].copy_from_slice(fields.split_off(..width)?);
    Some(u64::from_le_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_item_costs_three_bytes() {
        assert_eq!(Header::new(20, 64, &Meta::default(), Usage::default()).bytes().len(), 3);
    }

    #[test]
    fn every_combination_of_fields_reads_back() {
        for choice in 0..512 {
            let on = |bit: u8| choice >> bit & 1 == 1;
            let meta = Meta {
                expires: if on(0) { Time(LATEST - 1) } else { Time::NEVER },
                grace_seconds: if on(8) { u32::MAX - 3 } else { 0 },
                flags: if on(1) { u32::MAX - 1 } else { 0 },
                cas: on(2).then_some(u64::MAX - 2),
                explicit_cas: on(7).then_some(5),
                accessed: on(3).then_some(Time(77)),
                stale: on(4),
                win_sent: on(5),
                is_one_line: on(6),
            };
            for length in [0, 255, 256, MAX_INLINE_VALUE] {
                let value = vec![7; length];
                let bytes = [Header::new(3, length, &meta, Usage::default()).bytes(), b"key", &value].concat();
                let item = Item::decode(&bytes);
                assert_eq!((item.key, item.meta(), item.size()), (&b"key"[..], meta, bytes.len()));
                assert!(item.value == value);
            }
        }
    }
}
