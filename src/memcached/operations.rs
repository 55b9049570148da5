//! What the text, meta and binary commands do alike, counted as memcached's statistics count it.

use crate::protocol::cache::Cache;
use crate::protocol::counters::Count;
use crate::store::{Change, Meta, Mode, Refusal, Time};
use std::time::Duration;

/// A larger expiry is a date, and not a number of seconds.
pub const THIRTY_DAYS: i64 = 30 * 24 * 3600;

/// When an item with this expiry goes. A date is judged by the wall clock once, now.
#[inline]
pub fn deadline(cache: &Cache, expiry: i64) -> Time {
    let (now, span) = (cache.now(), Duration::from_secs(expiry.max(0) as u64));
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
    let result = cache.store(key).update(mode, expected, key, value, meta);
    cache.counters.add(Count::RefusedSets, result.is_err().into());
    match result {
        Err(Refusal::Modified) => cache.count(Count::CasMismatches),
        Err(Refusal::Missing) if expected.is_some() => cache.count(Count::CasMisses),
        _ if expected.is_some() => cache.count(Count::CasHits),
        _ => {}
    }
    result
}

pub fn delete(cache: &mut Cache, key: &[u8], expected: Option<u64>) -> Result<(), Refusal> {
    let result = cache.store(key).check_version(key, expected);
    let result = result.and_then(|()| cache.store(key).delete(key).then_some(()).ok_or(Refusal::Missing));
    cache.count(if result.is_ok() { Count::DeleteHits } else { Count::DeleteMisses });
    result
}

pub fn count(cache: &mut Cache, key: &[u8], change: Change, expected: Option<u64>) -> Result<u64, Refusal> {
    let result = cache.store(key).count(key, change, expected);
    match (change, result) {
        (Change::Increment(_), Ok(_)) => cache.count(Count::IncrementHits),
        (Change::Decrement(_), Ok(_)) => cache.count(Count::DecrementHits),
        (Change::Increment(_), Err(Refusal::Missing)) => cache.count(Count::IncrementMisses),
        (Change::Decrement(_), Err(Refusal::Missing)) => cache.count(Count::DecrementMisses),
        _ => {}
    }
    result
}

pub fn start_counter(cache: &mut Cache, key: &[u8], initial: u64, expires: Time) {
    cache.store(key).set(key, initial.to_string().as_bytes(), Meta { expires, ..Meta::default() });
}

/// Gives an item a new lifetime. Returns whether it was there.
pub fn touch(cache: &mut Cache, key: &[u8], expires: Time) -> bool {
    let found = cache.store(key).touch(key, expires);
    cache.count(if found { Count::TouchHits } else { Count::TouchMisses });
    found
}

pub fn flush(cache: &mut Cache, delay: i64) {
    cache.count(Count::Flushes);
    cache.flush(if delay == 0 { cache.now() } else { deadline(cache, delay) });
}
