//! The calls on many keys: reads that share datagrams, writes in batches, and flush.

use super::one_key::{check_item, check_key, delete_request, get_request, set_request, whole_seconds};
use super::scans::{parse_count, split_cursor};
use super::stats::max_value;
use crate::client::caller::{Call, Caller, ask};
use crate::client::engine::{BYTES_PER_REQUEST, Request};
use crate::client::error::Error;
use crate::wire::batch::Entry;
use crate::wire::{DEFAULT_MAX_VALUE, MAX_KEY};
use std::time::Duration;

/// A read of no more keys than this is a small call.
const FEW_KEYS: usize = 32;

pub async fn get_many(caller: &impl Caller, keys: Vec<&[u8]>) -> Result<Vec<Option<Vec<u8>>>, Error> {
    for key in &keys {
        check_key(key)?;
    }
    let (mut values, deadline) = (Vec::with_capacity(keys.len()), caller.deadline());
    let request = |key: &&[u8]| if keys.len() > FEW_KEYS { get_request(key).one_of_many() } else { get_request(key) };
    while values.len() < keys.len() {
        let step = keys[values.len()..].iter().take(caller.step_bytes() / BYTES_PER_REQUEST);
        let mut calls: Vec<_> = step.map(request).map(Call::New).collect();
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
    ask(caller, Request::flush()).await.map(drop)
}

/// Carries out the writes in order, many in each step. Returns how many keys they removed.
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
    while !entries.is_empty() {
        removed += write_step(caller, &mut entries).await?;
    }
    Ok(removed)
}

/// Takes the first entries, and carries them out together. Returns how many keys they removed.
async fn write_step(caller: &impl Caller, entries: &mut &[Entry<'_>]) -> Result<usize, Error> {
    let (first_key, step_bytes) = (entries[0].key, caller.step_bytes());
    let (mut calls, mut groups, mut bytes) = (Vec::new(), Vec::new(), 0);
    while let Some(first) = entries.first().filter(|first| bytes == 0 || bytes + first.length() <= step_bytes) {
        let (request, count) = match batch_of(entries, caller.max_batch()) {
            Some((batch, count)) => {
                (Request::batch(batch, entries[..count].iter().map(|entry| entry.key)), Some(count))
            }
            None => (request_for(first), None),
        };
        let group = entries.split_off(..count.unwrap_or(1)).unwrap_or_default();
        bytes += BYTES_PER_REQUEST + group.iter().map(Entry::length).sum::<usize>();
        // Writes that share a key keep their order.
        let request = request.also_writing(first_key);
        let is_alone = calls.is_empty() && entries.is_empty();
        calls.push(Call::New(if is_alone { request } else { request.one_of_many() }));
        groups.push((count.is_some(), first.value.is_none()));
    }
    caller.run(&mut calls, caller.deadline()).await?;
    let removed = calls.into_iter().zip(groups).map(|(call, (is_batch, is_delete))| {
        let answer = call.into_answer().into_data();
        // A batch is answered like the last step of a scan.
        Ok(if is_batch {
            parse_count(&split_cursor(answer)?.1)? as usize
        } else {
            usize::from(is_delete && answer.is_some())
        })
    });
    removed.sum()
}

/// A batch of as many of the first entries as fit, and how many those are. `None` if the first fits in no batch.
fn batch_of(entries: &[Entry], max_batch: usize) -> Option<(Vec<u8>, usize)> {
    let (mut batch, mut count) = (Vec::new(), 0);
    while let Some(entry) = entries.get(count)
        && entry.key.len() <= MAX_KEY
        && batch.len() + entry.length() <= max_batch
    {
        entry.encode(&mut batch);
        count += 1;
    }
    (count > 0).then_some((batch, count))
}

fn request_for(entry: &Entry) -> Request {
    match entry.value {
        Some((seconds, value)) => set_request(entry.key, seconds, value.to_vec()),
        None => delete_request(entry.key),
    }
}
