//! What the writes do to the cache. [`Writers`](crate::cache::writers::Writers) sees that a numbered one is done once.

use super::command::{Lifetime, Update, lifetime};
use crate::cache::counters::Count;
use crate::cache::hints::Hint;
use crate::cache::writers::{Outcome, Put};
use crate::cache::{Cache, operations};
use crate::store::{Delta, Meta, Mode, NoLease, Refusal, ScanAction, ScanCursor, Time, Value};
use crate::wire::batch::Entry;
use crate::wire::put::Condition;
use crate::wire::{Failure, Status};
use std::time::Duration;

/// A random number that is added to the versions and tokens that clients see, so that none outlasts a restart.
#[derive(Clone, Copy)]
pub struct VersionOffset(pub u64);

impl VersionOffset {
    pub fn add(self, cas: u64) -> u64 {
        cas.wrapping_add(self.0)
    }

    pub fn remove(self, version: u64) -> u64 {
        version.wrapping_sub(self.0)
    }
}

pub fn expiry_time(lifetime: Lifetime, now: Time) -> Time {
    lifetime.map_or(Time::NEVER, |lifetime| now + lifetime)
}

pub fn meta_for(lifetime: Lifetime, now: Time) -> Meta {
    Meta { expires: expiry_time(lifetime, now), ..Meta::default() }
}

/// Stores a value that has arrived whole.
pub fn store(put: Put, value: Value, offset: VersionOffset, cache: &mut Cache) -> Status {
    let key = put.key;
    let meta = Meta { flags: put.options.flags, ..meta_for(put.options.lifetime, cache.now()) };
    match put.options.condition {
        Some(Condition::Absent) => store_value(Mode::Add, key, value, meta, cache),
        Some(Condition::Version(version)) => cas_for(key, offset.remove(version), cache)
            .and_then(|cas| operations::store(cache, Mode::Set, Some(cas), key, value, meta))
            .map_or_else(status_for, |()| Status::Created),
        Some(Condition::Lease(token)) if !cache.shard_for(key).has_lease(key, offset.remove(token)) => Status::Changed,
        Some(Condition::Lease(_)) | None => store_value(Mode::Set, key, value, meta, cache),
    }
}

#[inline]
pub fn store_value(mode: Mode, key: &[u8], value: Value, meta: Meta, cache: &mut Cache) -> Status {
    operations::store(cache, mode, None, key, value, meta).map_or_else(status_for, |()| Status::Created)
}

/// Refuses a value that the system has no memory for.
#[cold]
pub fn refuse_for_memory(put: Put, cache: &mut Cache) -> Outcome {
    let mode = if put.options.condition == Some(Condition::Absent) { Mode::Add } else { Mode::Set };
    operations::refuse_for_memory(cache, mode, put.key);
    Status::Failed(Failure::Generic).into()
}

/// Refuses a write whose client cannot be remembered.
#[cold]
pub fn refuse_writer(cache: &Cache) -> Outcome {
    cache.log_hint(Hint::TooManyWriters);
    Status::Failed(Failure::Busy).into()
}

/// Refuses a `PUT` whose client cannot be remembered, and removes the value that it would surely have replaced.
#[cold]
pub fn refuse_put(put: Put, cache: &mut Cache) -> Outcome {
    if put.options.condition.is_none() {
        operations::remove(cache, put.key);
    }
    refuse_writer(cache)
}

pub fn update(key: &[u8], update: Update, offset: VersionOffset, cache: &mut Cache) -> Outcome {
    match update {
        Update::Count(delta, lifetime) => count(key, delta, lifetime, cache),
        Update::Touch(lifetime) => {
            let was_there = operations::touch(cache, key, expiry_time(lifetime, cache.now()));
            if was_there { Status::Updated } else { Status::Miss }.into()
        }
        Update::Remove(version) => {
            let expected = version.map(|version| cas_for(key, offset.remove(version), cache)).transpose();
            let result = expected.and_then(|expected| operations::delete(cache, key, expected));
            result.map_or_else(status_for, |()| Status::Deleted).into()
        }
        Update::Lease(span) => match cache.shard_for(key).grant_lease(key, span) {
            Ok(token) => Outcome::Number(offset.add(token)),
            Err(NoLease::HasValue) => Status::Exists.into(),
            Err(NoLease::Taken) => Status::Leased.into(),
            Err(NoLease::TooMany) => Status::Failed(Failure::Busy).into(),
        },
    }
}

fn count(key: &[u8], delta: Delta, lifetime: Lifetime, cache: &mut Cache) -> Outcome {
    // A zero that never expires would keep the next increment from giving the counter its lifetime.
    let will_create = lifetime.is_some() || matches!(delta, Delta::Increment(_));
    let result = match operations::add_delta(cache, key, delta, None, will_create) {
        Err(Refusal::Missing) if will_create => {
            operations::start_counter(cache, key, delta.apply(0), expiry_time(lifetime, cache.now()))
        }
        Err(Refusal::Missing) => Ok(0),
        result => result,
    };
    result.map_or_else(|refusal| status_for(refusal).into(), Outcome::Number)
}

/// A span of zero ends the lease.
pub fn renew(key: &[u8], token: u64, span: Duration, cache: &mut Cache) -> Status {
    let store = cache.shard_for(key);
    if !store.has_lease(key, token) {
        Status::Miss
    } else if span.is_zero() {
        store.void_lease(key);
        Status::Deleted
    } else {
        store.renew_lease(key, span);
        Status::Updated
    }
}

/// The cas number to expect for `version`. They differ if a memcached client chose the number, which may repeat.
/// Like any write, this voids a lease whatever comes of it.
fn cas_for(key: &[u8], version: u64, cache: &mut Cache) -> Result<u64, Refusal> {
    cache.shard_for(key).void_lease(key);
    match cache.peek(key).map(|item| item.meta()) {
        Some(meta) if meta.cas != Some(version) => Err(Refusal::Modified),
        meta => Ok(meta.and_then(|meta| meta.explicit_cas).unwrap_or(version)),
    }
}

fn status_for(refusal: Refusal) -> Status {
    match refusal {
        Refusal::Missing => Status::Miss,
        Refusal::Present => Status::Exists,
        Refusal::Modified => Status::Changed,
        Refusal::NotANumber => Status::NotANumber,
        Refusal::TooLarge => Status::Failed(Failure::DataTooLong),
        Refusal::NoMemory => Status::Failed(Failure::Busy),
        // A client that is still there sends it again.
        Refusal::Overtaken => Status::Failed(Failure::CannotReceive),
    }
}

/// If a value is refused, the other writes are still carried out, and the batch gets that refusal.
pub fn run_batch(batch: &[u8], is_remembered: bool, cache: &mut Cache) -> Outcome {
    let now = cache.now();
    let Some(entries) = Entry::decode_all(batch) else { return Status::Failed(Failure::Generic).into() };
    if entries.iter().filter_map(|entry| entry.value).any(|(_, value)| value.len() > cache.max_value()) {
        return Status::Failed(Failure::DataTooLong).into();
    }
    if !is_remembered && entries.iter().any(|entry| entry.value.is_some()) {
        for entry in entries {
            operations::remove(cache, entry.key);
        }
        return refuse_writer(cache);
    }
    let (mut removed, mut result) = (0, Ok(()));
    for group in entries.chunks(64) {
        cache.prefetch(|plan| group.iter().for_each(|entry| plan.add(entry.key)));
        for &Entry { key, value } in group {
            match value {
                Some((seconds, value)) => {
                    result =
                        result.and(operations::set(cache, key, Value::Bytes(value), meta_for(lifetime(seconds), now)))
                }
                None => removed += u32::from(operations::delete(cache, key, None).is_ok()),
            }
        }
    }
    result.map_or_else(|refusal| status_for(refusal).into(), |()| Outcome::Removed(removed))
}

/// Takes a step of a scan that removes the keys that start with `prefix`.
pub fn purge(prefix: &[u8], from: ScanCursor, cache: &mut Cache) -> Outcome {
    /// Giving back the memory of more than this would take too long for one step.
    const MAX_BYTES: usize = 4 << 20;
    cache.note_prefix_change(prefix, cache.now());
    cache.void_leases(from, prefix);
    let (mut removed, mut bytes) = (0, 0);
    let next = cache.scan(from, |item| {
        if !item.key.starts_with(prefix) {
            return ScanAction::Keep;
        }
        if bytes >= MAX_BYTES {
            return ScanAction::Postpone;
        }
        removed += 1;
        bytes += item.size();
        ScanAction::Remove
    });
    cache.counters.add(Count::DeleteHits, removed as usize);
    next.map_or(Outcome::Removed(removed), |next| Outcome::RemovedSoFar(removed, next))
}

pub fn delete(key: &[u8], cache: &mut Cache) -> Status {
    operations::delete(cache, key, None).map_or_else(status_for, |()| Status::Deleted)
}
