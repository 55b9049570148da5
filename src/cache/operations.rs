//! The writes that several protocols offer, counted as memcached's statistics count them.

use super::Cache;
use super::counters::Count;
use crate::store::{Delta, Meta, Mode, Refusal, Store, Time, Value};

#[inline]
pub fn store(
    cache: &mut Cache,
    mode: Mode,
    expected: Option<u64>,
    key: &[u8],
    value: Value,
    meta: Meta,
) -> Result<(), Refusal> {
    // A cas number already keeps a late write from replacing a newer value.
    if cache.may_be_outdated(key) && expected.is_none() {
        abandon(cache, mode, key);
        return Err(Refusal::Abandoned);
    }
    let max_value = cache.max_value();
    let result = cache.shard_for(key).update(mode, expected, key, value, meta, max_value);
    if result == Err(Refusal::TooLarge) {
        cache.log_too_large();
    }
    cache.counters.add(Count::RefusedSets, result.is_err().into());
    if expected.is_some() && matches!(mode, Mode::Set | Mode::Replace) {
        cache.count(match result {
            Ok(()) => Count::CasHits,
            Err(Refusal::Modified) => Count::CasMismatches,
            Err(_) => Count::CasMisses,
        });
    }
    result
}

/// A write that is not carried out removes the value that it would have replaced.
#[cold]
pub fn abandon(cache: &mut Cache, mode: Mode, key: &[u8]) {
    cache.count(Count::RefusedSets);
    if mode != Mode::Add {
        cache.shard_for(key).delete(key);
    }
}

pub fn delete(cache: &mut Cache, key: &[u8], expected: Option<u64>) -> Result<(), Refusal> {
    cache.shard_for(key).void_lease(key);
    let mut result = cache.shard_for(key).check_cas(key, expected);
    if result.is_ok() && !cache.shard_for(key).delete(key) {
        result = Err(Refusal::Missing);
    }
    match result {
        Ok(()) => cache.count(Count::DeleteHits),
        Err(Refusal::Missing) => cache.count(Count::DeleteMisses),
        Err(_) => {}
    }
    result
}

/// A miss is not counted if the caller `will_create` the counter.
pub fn add_delta(
    cache: &mut Cache,
    key: &[u8],
    delta: Delta,
    expected: Option<u64>,
    will_create: bool,
) -> Result<u64, Refusal> {
    let result = cache.shard_for(key).add_delta(key, delta, expected);
    match (delta, result) {
        (Delta::Increment(_), Ok(_)) => cache.count(Count::IncrementHits),
        (Delta::Decrement(_), Ok(_)) => cache.count(Count::DecrementHits),
        _ if will_create => {}
        (Delta::Increment(_), Err(Refusal::Missing)) => cache.count(Count::IncrementMisses),
        (Delta::Decrement(_), Err(Refusal::Missing)) => cache.count(Count::DecrementMisses),
        _ => {}
    }
    result
}

pub fn start_counter(cache: &mut Cache, key: &[u8], initial: u64, expires: Time) {
    set_implicitly(cache.shard_for(key), key, initial.to_string().as_bytes(), Meta { expires, ..Meta::default() });
}

/// Stores for a command that is no storage command, and so is not in `cmd_set`.
pub fn set_implicitly(store: &mut Store, key: &[u8], value: &[u8], meta: Meta) {
    store.set(key, value, meta);
    store.counters.excluded_sets += 1;
}

/// Touches an item that has just been read. The two count as a touch, and not as a get.
pub fn touch_after_get(cache: &mut Cache, key: &[u8], expires: Time) {
    if touch(cache, key, expires) {
        cache.shard_for(key).counters.excluded_hits += 1;
    } else {
        cache.shard_for(key).counters.excluded_misses += 1;
    }
}

/// Gives an item a new lifetime. Returns whether it was there.
pub fn touch(cache: &mut Cache, key: &[u8], expires: Time) -> bool {
    let found = cache.shard_for(key).touch(key, expires);
    cache.count(if found { Count::TouchHits } else { Count::TouchMisses });
    found
}
