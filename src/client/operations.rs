//! Each operation, written once for every handle: its checks, its requests, and what their answers mean.

use super::call::{Call, Caller, ask};
use super::engine::Request;
use super::error::Error;
use super::results::{Lifetime, Stats};
use crate::wire::batch::Entry;
use crate::wire::decimal::parse_decimal;
use crate::wire::put::PutOptions;
use crate::wire::{DEFAULT_MAX_VALUE, MAX_ENCODED_KEY, MAX_KEY, MAX_VALUE, percent};
use std::time::Duration;

/// The most keys of one call that are asked for at once, so that other calls get their turns between.
pub const KEYS_AT_ONCE: usize = 256;
/// Writes that are sent together share one timeout, so no more join them once their values come to this much.
const BYTES_AT_ONCE: usize = 256 * 1024;

pub async fn get(caller: &impl Caller, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
    ask(caller, read(check_key(key)?)).await
}

/// `key` may be any 1 to 250 bytes.
pub fn read(key: &[u8]) -> Request {
    if is_plain(key) { Request::read(key) } else { Request::fetch(key) }
}

/// Zero seconds is for ever.
fn put(key: &[u8], seconds: u32, value: Vec<u8>) -> Request {
    if is_plain(key) {
        return Request::put(key, seconds, value);
    }
    let lifetime = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
    Request::put_with(key, PutOptions { lifetime, ..PutOptions::default() }, value)
}

pub async fn get_many(caller: &impl Caller, keys: Vec<&[u8]>) -> Result<Vec<Option<Vec<u8>>>, Error> {
    for key in &keys {
        check_key(key)?;
    }
    let (mut values, deadline) = (Vec::with_capacity(keys.len()), caller.deadline());
    for keys in keys.chunks(KEYS_AT_ONCE) {
        let mut calls: Vec<_> = keys.iter().map(|key| Call::New(read(key))).collect();
        caller.run(&mut calls, deadline).await?;
        values.extend(calls.into_iter().map(|call| call.into_answer().into_data()));
    }
    Ok(values)
}

pub async fn set(
    caller: &impl Caller,
    key: &[u8],
    value: impl AsRef<[u8]> + Into<Vec<u8>>,
    lifetime: Option<Duration>,
) -> Result<(), Error> {
    let seconds = whole_seconds(lifetime)?;
    check(key, value.as_ref())?;
    ask(caller, put(key, seconds, value.into())).await.map(drop)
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

/// Carries out the writes, many at once, and those of one key in order. Returns how many keys they removed.
pub async fn write_all(caller: &impl Caller, mut entries: &[Entry<'_>]) -> Result<usize, Error> {
    let mut longest = 0;
    for entry in entries {
        let (_, value) = entry.value.unwrap_or_default();
        check(entry.key, value)?;
        longest = longest.max(value.len());
    }
    if longest > DEFAULT_MAX_VALUE && longest > max_value(caller).await? {
        return Err(Error::ValueTooLarge);
    }
    let (mut removed, max_batch) = (0, caller.max_batch());
    let fits = |entry: &Entry, batch_length| entry.key.len() <= MAX_KEY && batch_length + entry.length() <= max_batch;
    while let Some(first) = entries.first() {
        if !fits(first, 0) {
            let run = take_run(&mut entries);
            let mut calls: Vec<_> = run.iter().map(|entry| Call::New(write_alone(entry))).collect();
            caller.run(&mut calls, caller.deadline()).await?;
            let deletes = run.iter().zip(calls).filter(|(entry, _)| entry.value.is_none());
            removed += deletes.filter_map(|(_, call)| call.into_answer().into_data()).count();
            continue;
        }
        let (mut batch, mut count) = (Vec::new(), 0);
        while let Some(entry) = entries.get(count).filter(|entry| fits(entry, batch.len())) {
            entry.encode(&mut batch);
            count += 1;
        }
        let request = Request::batch(batch, entries[..count].iter().map(|entry| entry.key));
        entries = &entries[count..];
        let (_, count) = split_cursor(ask(caller, request).await?)?;
        removed += parse_count(&count)? as usize;
    }
    Ok(removed)
}

/// Takes the first entry, and with a key too long for a batch, those like it that follow.
fn take_run<'a, 'b>(entries: &mut &'a [Entry<'b>]) -> &'a [Entry<'b>] {
    let (mut count, mut bytes) = (0, 0);
    while count < KEYS_AT_ONCE
        && bytes < BYTES_AT_ONCE
        && let Some(entry) = entries.get(count).filter(|entry| entry.key.len() > MAX_KEY)
    {
        bytes += entry.value.map_or(0, |(_, value)| value.len());
        count += 1;
    }
    entries.split_off(..count.max(1)).unwrap_or_default()
}

fn write_alone(entry: &Entry) -> Request {
    match entry.value {
        Some((seconds, value)) => put(entry.key, seconds, value.to_vec()),
        None => removal(entry.key),
    }
}

fn removal(key: &[u8]) -> Request {
    if is_plain(key) { Request::write("ERASE", Some(key), b"") } else { Request::update("REMOVE", key, "") }
}

pub async fn delete(caller: &impl Caller, key: &[u8]) -> Result<bool, Error> {
    remove(caller, check_key(key)?).await
}

/// `key` may be any 1 to 250 bytes.
pub async fn remove(caller: &impl Caller, key: &[u8]) -> Result<bool, Error> {
    Ok(ask(caller, removal(key)).await?.is_some())
}

pub async fn delete_prefix(caller: &impl Caller, prefix: &[u8]) -> Result<u64, Error> {
    if prefix.is_empty() {
        return Err(Error::InvalidPrefix);
    }
    let (mut request, mut removed) = (Request::write("PURGE", None, &Cursor::start().with(prefix)?), 0_u64);
    loop {
        let (cursor, count) = split_cursor(ask(caller, request).await?)?;
        removed += u64::from(parse_count(&count)?);
        let Some(cursor) = cursor else { return Ok(removed) };
        // The first step has waited for the earlier writes.
        request = Request::write("PURGE", None, &cursor.with(prefix)?).into_later_step();
    }
}

pub async fn flush(caller: &impl Caller) -> Result<(), Error> {
    ask(caller, Request::write("FLUSH", None, b"")).await.map(drop)
}

/// One step of a listing: the cursor to go on from, unless it has ended, and the rest of the reply.
pub async fn list(caller: &impl Caller, from: Cursor, prefix: &[u8]) -> Result<(Option<Cursor>, Vec<u8>), Error> {
    let lacks_scan = from.lacks_scan;
    let words = from.with(prefix)?;
    if !lacks_scan {
        match ask(caller, Request::scan(&words)).await {
            Err(Error::Unsupported) => {}
            answer => return split_cursor(answer?),
        }
    }
    let (next, keys) = split_cursor(ask(caller, Request::query("KEYS", None, &words)).await?)?;
    Ok((next.map(|next| Cursor { lacks_scan: true, ..next }), keys))
}

pub async fn ttl(caller: &impl Caller, key: &[u8]) -> Result<Option<Lifetime>, Error> {
    read_lifetime(caller, check_key(key)?).await
}

/// `key` may be any 1 to 250 bytes.
pub async fn read_lifetime(caller: &impl Caller, key: &[u8]) -> Result<Option<Lifetime>, Error> {
    let request = if is_plain(key) { Request::query("TTL", Some(key), b"") } else { Request::time_left(key) };
    let Some(seconds) = ask(caller, request).await? else { return Ok(None) };
    match parse_decimal(&seconds) {
        Some(seconds) => Ok(Some(Lifetime::Remaining(Duration::from_secs(seconds)))),
        None if seconds == b"-1" => Ok(Some(Lifetime::Unlimited)),
        None => Err(Error::unexpected(&seconds)),
    }
}

pub async fn stats(caller: &impl Caller) -> Result<Stats, Error> {
    let pairs = ask(caller, Request::query("STATS", None, b"")).await?.unwrap_or_default();
    Ok(Stats { pairs: String::from_utf8_lossy(&pairs).into() })
}

/// The longest value that the daemon takes.
pub async fn max_value(caller: &impl Caller) -> Result<usize, Error> {
    Ok(stats(caller).await?.get("max_value").and_then(|limit| limit.parse().ok()).unwrap_or(DEFAULT_MAX_VALUE))
}

/// Where a scan goes on.
pub struct Cursor {
    word: Vec<u8>,
    /// The daemon has turned out not to know `SCAN`.
    lacks_scan: bool,
}

impl Cursor {
    pub fn start() -> Cursor {
        Cursor::at(b"0")
    }

    fn at(word: &[u8]) -> Cursor {
        Cursor { word: word.into(), lacks_scan: false }
    }

    /// The words that ask for the next step.
    fn with(mut self, prefix: &[u8]) -> Result<Vec<u8>, Error> {
        if prefix.len() > MAX_ENCODED_KEY {
            return Err(Error::InvalidPrefix);
        }
        self.word.push(b' ');
        percent::encode_word(prefix, &mut self.word);
        Ok(self.word)
    }
}

fn split_cursor(answer: Option<Vec<u8>>) -> Result<(Option<Cursor>, Vec<u8>), Error> {
    let answer = answer.unwrap_or_default();
    let mut words = answer.splitn(2, |&byte| byte == b' ');
    let next = words.next().filter(|next| (1..=32).contains(&next.len())).ok_or_else(|| Error::unexpected(&answer))?;
    Ok(((next != b"0").then(|| Cursor::at(next)), words.next().unwrap_or_default().into()))
}

fn parse_count(digits: &[u8]) -> Result<u32, Error> {
    parse_decimal(digits).ok_or_else(|| Error::unexpected(digits))
}

/// Zero is for ever.
pub fn whole_seconds(lifetime: Option<Duration>) -> Result<u32, Error> {
    let Some(lifetime) = lifetime else { return Ok(0) };
    let seconds = u32::try_from(lifetime.as_nanos().div_ceil(1_000_000_000)).ok();
    seconds.filter(|&seconds| seconds > 0).ok_or(Error::InvalidLifetime)
}

pub fn check(key: &[u8], value: &[u8]) -> Result<(), Error> {
    check_key(key)?;
    if value.len() > MAX_VALUE { Err(Error::ValueTooLarge) } else { Ok(()) }
}

pub fn check_key(key: &[u8]) -> Result<&[u8], Error> {
    if (1..=MAX_ENCODED_KEY).contains(&key.len()) && !has_a_blank(key) { Ok(key) } else { Err(Error::InvalidKey) }
}

/// Whether it can go in the verbs that every release of the daemon knows. Any other key is sent percent-encoded.
pub fn is_plain(key: &[u8]) -> bool {
    key.len() <= MAX_KEY && !has_a_blank(key)
}

pub fn has_a_blank(key: &[u8]) -> bool {
    key.iter().any(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'))
}
