//! The calls on many keys: reads that share datagrams, writes in batches, and flush.

use super::one_key::{check_item, check_key, delete_request, get_request, set_request, whole_seconds};
use super::scans::{parse_count, split_cursor};
use super::stats::max_value;
use crate::client::caller::{Call, Caller, ask};
use crate::client::engine::Request;
use crate::client::error::Error;
use crate::wire::batch::Entry;
use crate::wire::{DEFAULT_MAX_VALUE, MAX_KEY};
use std::time::Duration;

/// The most keys of one call that are asked for at once, so that other calls get their turns between.
pub const KEYS_AT_ONCE: usize = 256;
/// Writes that are sent together share one timeout, so no more join them once their values come to this much.
pub const BYTES_AT_ONCE: usize = 256 * 1024;

pub async fn get_many(caller: &impl Caller, keys: Vec<&[u8]>) -> Result<Vec<Option<Vec<u8>>>, Error> {
    for key in &keys {
        check_key(key)?;
    }
    let (mut values, deadline) = (Vec::with_capacity(keys.len()), caller.deadline());
    for keys in keys.chunks(KEYS_AT_ONCE) {
        let mut calls: Vec<_> = keys.iter().map(|key| Call::New(get_request(key))).collect();
        caller.run(&mut calls, deadline).await?;
        values.extend(calls.into_iter().map(|call| call.into_answer().into_data()));
    }
    Ok(values)
}

pub async fn set_many(
    caller: &impl Caller,
    pairs: Vec<(&[u8], &[u8])>,
    lifetime: Option<Duration>,
) -> Result<(), Error> {
    let seconds = whole_seconds(lifetime)?;
    let entries: Vec<_> = pairs.into_iter().map(|(key, value)| Entry { key, value: Some((seconds, value)) }).collect();
    write_all(caller, &entries).await.map(drop)
}

pub async fn delete_many(caller: &impl Caller, keys: Vec<&[u8]>) -> Result<usize, Error> {
    let entries: Vec<_> = keys.into_iter().map(|key| Entry { key, value: None }).collect();
    write_all(caller, &entries).await
}

pub async fn flush(caller: &impl Caller) -> Result<(), Error> {
    ask(caller, Request::write("FLUSH", None, b"")).await.map(drop)
}

/// Carries out the writes, many at once, and those of one key in order. Returns how many keys they removed.
pub async fn write_all(caller: &impl Caller, mut entries: &[Entry<'_>]) -> Result<usize, Error> {
    let mut longest = 0;
    for entry in entries {
        let (_, value) = entry.value.unwrap_or_default();
        check_item(entry.key, value)?;
        longest = longest.max(value.len());
    }
    if longest > DEFAULT_MAX_VALUE && longest > max_value(caller).await? {
        return Err(Error::ValueTooLarge);
    }
    let mut removed = 0;
    while let Some(first) = entries.first() {
        removed += if fits(first, 0, caller.max_batch()) {
            write_batch(caller, &mut entries).await?
        } else {
            write_unbatched(caller, &mut entries).await?
        };
    }
    Ok(removed)
}

/// Whether a batch that has `length` bytes so far can take `entry`.
fn fits(entry: &Entry, length: usize, max_batch: usize) -> bool {
    entry.key.len() <= MAX_KEY && length + entry.length() <= max_batch
}

/// Takes the first entries, as many as fit in a batch, and carries them out. Returns how many keys they removed.
async fn write_batch(caller: &impl Caller, entries: &mut &[Entry<'_>]) -> Result<usize, Error> {
    let (mut batch, mut count, max_batch) = (Vec::new(), 0, caller.max_batch());
    while let Some(entry) = entries.get(count).filter(|entry| fits(entry, batch.len(), max_batch)) {
        entry.encode(&mut batch);
        count += 1;
    }
    assert!(count > 0, "an empty batch would be sent for ever");
    let request = Request::batch(batch, entries[..count].iter().map(|entry| entry.key));
    *entries = &entries[count..];
    // A batch is answered like the last step of a scan.
    let (_, removed) = split_cursor(ask(caller, request).await?)?;
    Ok(parse_count(&removed)? as usize)
}

/// Takes the first entry, and with a key too long for a batch, those like it that follow. Each becomes a request of its
/// own. Returns how many keys they removed.
async fn write_unbatched(caller: &impl Caller, entries: &mut &[Entry<'_>]) -> Result<usize, Error> {
    let (mut count, mut bytes) = (0, 0);
    while count < KEYS_AT_ONCE
        && bytes < BYTES_AT_ONCE
        && let Some(entry) = entries.get(count).filter(|entry| entry.key.len() > MAX_KEY)
    {
        bytes += entry.value.map_or(0, |(_, value)| value.len());
        count += 1;
    }
    let taken = entries.split_off(..count.max(1)).unwrap_or_default();
    let request = |entry: &Entry| match entry.value {
        Some((seconds, value)) => set_request(entry.key, seconds, value.to_vec()),
        None => delete_request(entry.key),
    };
    let mut calls: Vec<_> = taken.iter().map(request).map(Call::New).collect();
    caller.run(&mut calls, caller.deadline()).await?;
    let deletes = taken.iter().zip(calls).filter(|(entry, _)| entry.value.is_none());
    Ok(deletes.filter_map(|(_, call)| call.into_answer().into_data()).count())
}
