//! One item's record in a state file. PROTOCOL.md has the format.

use crate::store::{MAX_KEY, Meta, RANKS, SavedItem, Time, Value};

/// The longest value that a record holds. A longer one follows its record, in blocks of its own.
pub const MAX_VALUE: usize = 1 << 20;

// Bits of a record's state.
const FETCHED: u8 = 1;
const STALE: u8 = 1 << 1;
const WIN_SENT: u8 = 1 << 2;
const USER_BIT: u8 = 1 << 3;

pub fn encode(item: &SavedItem, out: &mut Vec<u8>) {
    let value = item.value.bytes();
    let Meta { expires, flags, cas, explicit_cas, accessed, stale, win_sent, user_bit } = item.meta;
    let bits = [(item.fetched, FETCHED), (stale, STALE), (win_sent, WIN_SENT), (user_bit, USER_BIT)];
    let state = bits.into_iter().filter(|&(is_set, _)| is_set).map(|(_, bit)| bit).sum();
    let fields = [
        (expires != Time::NEVER).then_some(expires.0),
        (flags != 0).then_some(flags.into()),
        cas,
        explicit_cas,
        accessed.map(|time| time.0),
    ];
    let present = fields.iter().rfold(0, |all, field| all << 1 | u8::from(field.is_some()));
    out.extend_from_slice(&[item.rank, state, present, item.key.len() as u8]);
    out.extend_from_slice(&(value.len() as u32).to_le_bytes());
    for field in fields.into_iter().flatten() {
        out.extend_from_slice(&field.to_le_bytes());
    }
    out.extend_from_slice(item.key);
    if value.len() <= MAX_VALUE {
        out.extend_from_slice(value);
    }
}

/// Takes the first record off `bytes`. `None` at their end, or if it is not valid.
#[inline]
pub fn decode<'a>(bytes: &mut &'a [u8]) -> Option<SavedItem<'a>> {
    let (item, length) = decode_without_value(bytes).filter(|&(_, length)| length <= MAX_VALUE)?;
    Some(SavedItem { value: Value::Bytes(bytes.split_off(..length)?), ..item })
}

/// Takes a record off `bytes` up to the end of its key. Returns an item with an empty value, and the true length.
#[inline]
pub fn decode_without_value<'a>(bytes: &mut &'a [u8]) -> Option<(SavedItem<'a>, usize)> {
    let [rank, state, present, key_length, length @ ..]: [u8; 8] = bytes.split_off(..8)?.try_into().ok()?;
    let mut field = |index: u8| match present >> index & 1 {
        0 => Some(None),
        _ => Some(Some(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?))),
    };
    let (expires, flags, cas, explicit_cas, accessed) = (field(0)?, field(1)?, field(2)?, field(3)?, field(4)?);
    let key = bytes.split_off(..key_length.into())?;
    let has = |bit| state & bit != 0;
    let meta = Meta {
        expires: expires.map_or(Time::NEVER, Time),
        flags: flags.unwrap_or(0).try_into().ok()?,
        cas,
        explicit_cas,
        accessed: accessed.map(Time),
        stale: has(STALE),
        win_sent: has(WIN_SENT),
        user_bit: has(USER_BIT),
    };
    let is_valid = key.len() <= MAX_KEY && usize::from(rank) < RANKS;
    let item = SavedItem { key, value: Value::Bytes(b""), meta, fetched: has(FETCHED), rank };
    is_valid.then_some((item, u32::from_le_bytes(length) as usize))
}
