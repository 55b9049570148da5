//! What the text, meta and binary commands do alike, counted as memcached's statistics count it.

use crate::protocol::cache::Cache;
use crate::store::{Change, Meta, Mode, Refusal, Time};
use std::time::Duration;

/// A larger expiry is a date, and not a number of seconds.
pub const THIRTY_DAYS: i64 = 30 * 24 * 3600;

/// When an item with this expiry goes. A date is judged by the wall clock once, now.
#[inline]
pub fn deadline(cache: &Cache, expiry: i64) -> Time {
    let (now, span) = (cache.store.now(), Duration::from_secs(expiry.max(0) as u64));
    match expiry {
        0 => Time::NEVER,
        ..=THIRTY_DAYS => now + span,
        _ => now + span.saturating_sub(cache.unix_time),
    }
}

#[inline]
pub fn store(
    cache: &mut Cache,
    mode: Mode,
    expected: Option<u64>,
    key: &[u8],
    value: &[u8],
    meta: Meta,
) -> Result<(), Refusal> {
    let result = cache.store.update(mode, expected, key, value, meta);
    cache.commands.refused_sets += u64::from(result.is_err());
    match result {
        Err(Refusal::Modified) => cache.commands.cas_mismatches += 1,
        _ if expected.is_some() => cache.commands.cas.count(result != Err(Refusal::Missing)),
        _ => {}
    }
    result
}

/// A `set` whose value is too large leaves no older value behind, since its sender may never read the error.
pub fn refuse_too_large(cache: &mut Cache, mode: Mode, expected: Option<u64>, key: &[u8]) {
    cache.commands.too_large += 1;
    if mode == Mode::Set && expected.is_none() {
        cache.store.delete(key);
    }
}

pub fn delete(cache: &mut Cache, key: &[u8], expected: Option<u64>) -> Result<(), Refusal> {
    let result = cache.store.check_version(key, expected);
    let result = result.and_then(|()| cache.store.delete(key).then_some(()).ok_or(Refusal::Missing));
    cache.commands.delete.count(result.is_ok());
    result
}

pub fn count(cache: &mut Cache, key: &[u8], change: Change, expected: Option<u64>) -> Result<u64, Refusal> {
    let result = cache.store.count(key, change, expected);
    let tally = match change {
        Change::Increment(_) => &mut cache.commands.increment,
        Change::Decrement(_) => &mut cache.commands.decrement,
    };
    if matches!(result, Ok(_) | Err(Refusal::Missing)) {
        tally.count(result.is_ok());
    }
    result
}

pub fn start_counter(cache: &mut Cache, key: &[u8], initial: u64, expires: Time) {
    cache.store.set(key, initial.to_string().as_bytes(), Meta { expires, ..Meta::default() });
}

/// Gives an item a new lifetime. Returns whether it was there.
pub fn touch(cache: &mut Cache, key: &[u8], expires: Time) -> bool {
    let found = cache.store.touch(key, expires);
    cache.commands.touch.count(found);
    found
}

pub fn flush(cache: &mut Cache, delay: i64) {
    cache.commands.flushes += 1;
    cache.store.flush(if delay == 0 { cache.store.now() } else { deadline(cache, delay) });
}
