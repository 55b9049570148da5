//! The client's calls, over any link.

use super::error::Error;
use super::exchange::Exchange;
use super::line_request::LineRequest;
use super::link::Link;
use super::reads::Reads;
use super::results::{Lifetime, Stats};
use super::writes::{Put, Writer};
use crate::wire::batch::{Entry, MAX_BATCH};
use crate::wire::{DEFAULT_MAX_VALUE, MAX_KEY, MAX_PREFIX, percent};
use std::time::Duration;

/// Long enough for some thirty tries, so that even heavy loss rarely fails a call.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// What [`Client`](super::Client) does, before it is tied to UDP.
pub struct Operations<L> {
    pub(super) exchange: Exchange<L>,
    writer: Writer,
}

impl<L: Link> Operations<L> {
    /// `name` must be random: it tells this client's writes and replies from all others.
    pub fn new(link: L, name: u64) -> Operations<L> {
        Operations { exchange: Exchange::new(link, DEFAULT_TIMEOUT, name >> 24), writer: Writer::new(name) }
    }

    /// Comes before any use of the link or the writer: a child must share no socket, name or tag with its parent.
    fn renew_after_fork(&mut self) -> Result<(), Error> {
        if self.exchange.link.reopen_after_fork()? {
            let name = crate::sys::random();
            self.exchange.restart_tags(name >> 24);
            self.writer = Writer::new(name);
        }
        Ok(())
    }

    fn next_write_id(&mut self) -> Result<String, Error> {
        self.renew_after_fork()?;
        Ok(self.writer.next())
    }

    /// The values of `keys`, in their order.
    pub fn get_many<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        for key in keys {
            check_key(key.as_ref())?;
        }
        let mut reads = Reads::new(keys.iter().map(K::as_ref));
        self.renew_after_fork()?;
        self.exchange.run(&mut reads).map(|()| reads.into_values())
    }

    /// Stores a value. Zero seconds is for ever.
    pub fn set(&mut self, key: &[u8], value: &[u8], seconds: u32) -> Result<(), Error> {
        check(key, value)?;
        self.renew_after_fork()?;
        self.exchange.run(&mut Put::new(&mut self.writer, &[key, format!(" {seconds}").as_bytes()].concat(), value))
    }

    /// Carries out the writes in order, many in each round. Returns how many keys they removed.
    pub(super) fn write_all(&mut self, entries: &[Entry]) -> Result<usize, Error> {
        for entry in entries {
            check(entry.key, entry.value.unwrap_or_default().1)?;
        }
        let (mut batch, mut removed) = (Vec::new(), 0);
        for entry in entries {
            if batch.len() + entry.length() > MAX_BATCH {
                removed += self.send_batch(&mut batch)?;
            }
            match entry.value {
                Some((seconds, value)) if entry.length() > MAX_BATCH => self.set(entry.key, value, seconds)?,
                _ => entry.encode(&mut batch),
            }
        }
        Ok(removed + self.send_batch(&mut batch)?)
    }

    fn send_batch(&mut self, batch: &mut Vec<u8>) -> Result<usize, Error> {
        if batch.is_empty() {
            return Ok(0);
        }
        self.renew_after_fork()?;
        let mut put = Put::new(&mut self.writer, b"MANY", batch);
        let removed = self.exchange.run(&mut put).map(|()| put.removed);
        batch.clear();
        removed
    }

    /// One step of a scan: the cursor to go on from, unless it has ended, and the rest of the reply.
    pub(super) fn scan(&mut self, verb: &str, cursor: &str, prefix: &[u8]) -> Result<(Option<String>, String), Error> {
        if prefix.len() > MAX_PREFIX {
            return Err(Error::InvalidPrefix);
        }
        let mut line = format!("{verb}{cursor} ").into_bytes();
        percent::encode_word(prefix, &mut line);
        let answer = self.request(&[&line])?.unwrap_or_default();
        match answer.split_once(' ').unwrap_or((&answer, "")) {
            (next, rest) if (1..=32).contains(&next.len()) => Ok(((next != "0").then(|| next.into()), rest.into())),
            _ => Err(Error::Server(answer.escape_debug().to_string())),
        }
    }

    /// Removes the keys that start with `prefix`, and returns how many there were.
    pub fn delete_prefix(&mut self, prefix: &[u8]) -> Result<u64, Error> {
        if prefix.is_empty() {
            return Err(Error::InvalidPrefix);
        }
        let (mut cursor, mut removed) = (Some("0".to_owned()), 0_u64);
        while let Some(from) = cursor {
            let count;
            let verb = format!("PURGE {}", self.next_write_id()?);
            (cursor, count) = self.scan(&verb, &from, prefix)?;
            removed += u64::from(count.parse::<u32>().map_err(|_| Error::Server(count.escape_debug().to_string()))?);
        }
        Ok(removed)
    }

    /// Removes every key.
    pub fn flush(&mut self) -> Result<(), Error> {
        let id = self.next_write_id()?;
        self.request(&[b"FLUSH ", id.as_bytes()]).map(drop)
    }

    /// Whether the key was there to be removed.
    pub fn delete(&mut self, key: &[u8]) -> Result<bool, Error> {
        check_key(key)?;
        let id = self.next_write_id()?;
        Ok(self.request(&[b"ERASE ", id.as_bytes(), key])?.is_some())
    }

    /// How long the key has left.
    pub fn ttl(&mut self, key: &[u8]) -> Result<Option<Lifetime>, Error> {
        check_key(key)?;
        let read = |seconds: String| match seconds.parse() {
            Ok(seconds) => Ok(Lifetime::Remaining(Duration::from_secs(seconds))),
            Err(_) if seconds == "-1" => Ok(Lifetime::Unlimited),
            Err(_) => Err(Error::Server(seconds.escape_debug().to_string())),
        };
        self.request(&[b"TTL ", key])?.map(read).transpose()
    }

    /// The daemon's statistics.
    pub fn stats(&mut self) -> Result<Stats, Error> {
        Ok(Stats { pairs: self.request(&[b"STATS"])?.unwrap_or_default() })
    }

    fn request(&mut self, line: &[&[u8]]) -> Result<Option<String>, Error> {
        self.renew_after_fork()?;
        let mut request = LineRequest::new(line);
        self.exchange.run(&mut request).map(|()| request.answer)
    }
}

pub(super) fn check(key: &[u8], value: &[u8]) -> Result<(), Error> {
    check_key(key)?;
    if value.len() > DEFAULT_MAX_VALUE { Err(Error::ValueTooLarge) } else { Ok(()) }
}

fn check_key(key: &[u8]) -> Result<(), Error> {
    let is_valid = (1..=MAX_KEY).contains(&key.len()) && !key.iter().any(|byte| b" \t\r\n".contains(byte));
    is_valid.then_some(()).ok_or(Error::InvalidKey)
}
