//! What the numbered writes do to the cache. [`Writers`](crate::cache::writers::Writers) sees that each is done once.

use crate::cache::Cache;
use crate::cache::writers::{Lifetime, Outcome, Put};
use crate::store::{Meta, ScanAction, ScanCursor, Time, Value};
use crate::wire::batch::Entry;
use crate::wire::{Failure, Status};
use std::num::NonZeroU32;
use std::time::Duration;

pub fn meta_for(lifetime: Lifetime, now: Time) -> Meta {
    let expires = lifetime.map_or(Time::NEVER, |seconds| now + Duration::from_secs(seconds.get().into()));
    Meta { expires, ..Meta::default() }
}

/// Stores a value, or carries out a batch, that has arrived whole.
pub fn store(put: Put, value: Value, cache: &mut Cache) -> Outcome {
    let now = cache.now();
    if !put.key.is_empty() {
        cache.set(put.key, value, meta_for(put.lifetime, now));
        return Status::Created.into();
    }
    let Some(entries) = Entry::decode_all(value.bytes()) else { return Status::Failed(Failure::Generic).into() };
    if entries.iter().filter_map(|entry| entry.value).any(|(_, value)| value.len() > cache.max_value()) {
        return Status::Failed(Failure::DataTooLong).into();
    }
    let mut removed = 0;
    for group in entries.chunks(64) {
        cache.prefetch(group.iter().map(|entry| entry.key));
        for &Entry { key, value } in group {
            match value {
                Some((seconds, value)) => cache.set(key, Value::Bytes(value), meta_for(NonZeroU32::new(seconds), now)),
                None => removed += u32::from(cache.shard_for(key).delete(key)),
            }
        }
    }
    Outcome { removed, ..Status::Ok.into() }
}

/// Takes a step of a scan that removes the keys that start with `prefix`.
pub fn purge(prefix: &[u8], from: ScanCursor, cache: &mut Cache) -> Outcome {
    /// Giving back the memory of more than this would take too long for one step.
    const MAX_BYTES: usize = 4 << 20;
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
    Outcome { status: Status::Ok, removed, has_more: next.is_some(), next: next.unwrap_or_default() }
}

pub fn delete(key: &[u8], cache: &mut Cache) -> Status {
    let existed = cache.shard_for(key).delete(key);
    if existed { Status::Deleted } else { Status::Miss }
}
