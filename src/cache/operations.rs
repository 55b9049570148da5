//! The writes that several protocols offer, counted as memcached's statistics count them.

use super::Cache;
use super::counters::Count;
use super::hints::Hint;
use super::late_writes::Change;
use crate::store::{Delta, Meta, Mode, Refusal, Time, Value};

#[inline]
pub fn set(cache: &mut Cache, key: &[u8], value: Value, meta: Meta) -> Result<(), Refusal> {
    store(cache, Mode::Set, None, key, value, meta)
}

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
    if expected.is_none() && cache.is_overtaken(mode, key) && would_store(cache, mode, key) {
        cache.count(Count::SetsOvertaken);
        refuse(cache, mode, key);
        return Err(Refusal::Overtaken);
    }
    let max_value = cache.max_value();
    let result = cache.shard_for(key).update(mode, expected, key, value, meta, max_value);
    if result == Err(Refusal::NoMemory) {
        refuse_for_memory(cache, mode, key);
        return result;
    }
    if result.is_ok() && !mode.joins() {
        cache.note_change(if mode == Mode::Add { Change::Added } else { Change::SetOrDeleted }, key);
    }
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

fn would_store(cache: &mut Cache, mode: Mode, key: &[u8]) -> bool {
    mode == Mode::Set || (mode == Mode::Add) == cache.peek(key).is_none()
}

/// Counts a write that is not carried out, and removes the value that it would have made outdated.
#[cold]
pub fn refuse(cache: &mut Cache, mode: Mode, key: &[u8]) {
    cache.count(Count::RefusedSets);
    if mode.joins() {
        // Since an append overtakes nothing, neither does a refused one.
        cache.shard_for(key).delete(key);
    } else if mode != Mode::Add {
        remove(cache, key);
    }
}

#[cold]
pub fn refuse_for_memory(cache: &mut Cache, mode: Mode, key: &[u8]) {
    refuse(cache, mode, key);
    count_no_memory(cache);
}

#[cold]
fn count_no_memory(cache: &Cache) {
    cache.count(Count::SetsWithNoMemory);
    cache.log_hint(Hint::NoMemory);
}

/// Removes a key without counting that. Returns whether it was there.
#[inline]
pub fn remove(cache: &mut Cache, key: &[u8]) -> bool {
    cache.note_change(Change::SetOrDeleted, key);
    cache.shard_for(key).delete(key)
}

pub fn delete(cache: &mut Cache, key: &[u8], expected: Option<u64>) -> Result<(), Refusal> {
    cache.shard_for(key).void_lease(key);
    let mut result = cache.shard_for(key).check_cas(key, expected);
    if result.is_ok() && !remove(cache, key) {
        result = Err(Refusal::Missing);
    }
    match result {
        Ok(()) => cache.count(Count::DeleteHits),
        Err(Refusal::Missing) => cache.count(Count::DeleteMisses),
        Err(_) => {}
    }
    result
}

/// Removes every key at `when`. It is logged, since a cache that is suddenly empty otherwise looks like a fault.
pub fn flush(cache: &mut Cache, when: Time) {
    cache.flush(when);
    cache.count(Count::Flushes);
    let what = if when > cache.now() { "asked for a delayed flush" } else { "flushed the cache" };
    cache.shared.flush_throttle.log(log::Level::Info, cache.now(), format_args!("{}: {what}", cache.sender));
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
        (_, Err(Refusal::NoMemory)) => count_no_memory(cache),
        _ if will_create => {}
        (Delta::Increment(_), Err(Refusal::Missing)) => cache.count(Count::IncrementMisses),
        (Delta::Decrement(_), Err(Refusal::Missing)) => cache.count(Count::DecrementMisses),
        _ => {}
    }
    result
}

pub fn start_counter(cache: &mut Cache, key: &[u8], initial: u64, expires: Time) -> Result<u64, Refusal> {
    set_implicitly(cache, key, initial.to_string().as_bytes(), Meta { expires, ..Meta::default() }).map(|()| initial)
}

/// Stores for a command that is no storage command, and so is not in `cmd_set`.
pub fn set_implicitly(cache: &mut Cache, key: &[u8], value: &[u8], meta: Meta) -> Result<(), Refusal> {
    let result = cache.shard_for(key).set_value(key, Value::Bytes(value), meta);
    match result {
        Ok(()) => cache.shard_for(key).counters.excluded_sets += 1,
        Err(_) => count_no_memory(cache),
    }
    result
}

/// Touches an item that has just been read. The two count as a touch, and not as a get.
pub fn touch_after_get(cache: &mut Cache, key: &[u8], expires: Time) {
    if touch(cache, key, expires) {
        cache.shard_for(key).counters.excluded_hits += 1;
    } else {
        cache.shard_for(key).counters.excluded_misses += 1;
    }
}

/// Notes a command that gives a key a lifetime. One that has already ended makes that a delete.
pub fn note_new_lifetime(cache: &mut Cache, key: &[u8], expires: Time) {
    if expires <= cache.shard_for(key).now() {
        note_invalidation(cache, key);
    }
}

/// Notes a command that removes a key's value, or makes it stale.
pub fn note_invalidation(cache: &mut Cache, key: &[u8]) {
    cache.note_change(Change::SetOrDeleted, key);
    cache.shard_for(key).void_lease(key);
}

/// Gives an item a new lifetime. Returns whether it was there.
pub fn touch(cache: &mut Cache, key: &[u8], expires: Time) -> bool {
    note_new_lifetime(cache, key, expires);
    let found = cache.shard_for(key).touch(key, expires);
    cache.count(if found { Count::TouchHits } else { Count::TouchMisses });
    found
}
