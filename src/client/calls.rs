//! The client's calls, over any link.

use super::exchange::Exchange;
use super::link::Link;
use super::question::Question;
use super::reads::Reads;
use super::writes::{Put, Writer};
use super::{Error, Lifetime, Stats};
use crate::wire::{MAX_KEY, MAX_VALUE};
use std::time::Duration;

/// Long enough for some thirty tries, so that even heavy loss rarely fails a call.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// What [`Client`](super::Client) does, before it is tied to UDP.
pub struct Calls<L> {
    pub(super) exchange: Exchange<L>,
    writer: Writer,
}

impl<L: Link> Calls<L> {
    /// `name` must be random: it tells this client's writes and replies from all others.
    pub fn new(link: L, name: u64) -> Calls<L> {
        Calls { exchange: Exchange::new(link, DEFAULT_TIMEOUT, name >> 24), writer: Writer::new(name) }
    }

    /// The values of `keys`, in their order.
    pub fn get_many<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        keys.iter().try_for_each(|key| check_key(key.as_ref()))?;
        let mut reads = Reads::new(keys.iter().map(K::as_ref));
        self.exchange.run(&mut reads).map(|()| reads.into_values())
    }

    /// Stores a value. Zero seconds is for ever.
    pub fn set(&mut self, key: &[u8], value: &[u8], seconds: u32) -> Result<(), Error> {
        check_key(key)?;
        if value.len() > MAX_VALUE {
            return Err(Error::ValueTooLarge);
        }
        self.exchange.run(&mut Put::new(&mut self.writer, key, value, seconds))
    }

    /// Whether the key was there to be removed.
    pub fn delete(&mut self, key: &[u8]) -> Result<bool, Error> {
        check_key(key)?;
        let id = self.writer.next();
        Ok(self.ask(&[b"ERASE ", id.as_bytes(), key])?.is_some())
    }

    /// How long the key has left.
    pub fn ttl(&mut self, key: &[u8]) -> Result<Option<Lifetime>, Error> {
        check_key(key)?;
        let read = |seconds: String| match seconds.parse() {
            Ok(seconds) => Ok(Lifetime::Remaining(Duration::from_secs(seconds))),
            Err(_) if seconds == "-1" => Ok(Lifetime::Unlimited),
            Err(_) => Err(Error::Server(seconds.escape_debug().to_string())),
        };
        self.ask(&[b"TTL ", key])?.map(read).transpose()
    }

    /// The daemon's statistics.
    pub fn stats(&mut self) -> Result<Stats, Error> {
        Ok(Stats { pairs: self.ask(&[b"STATS"])?.unwrap_or_default() })
    }

    fn ask(&mut self, line: &[&[u8]]) -> Result<Option<String>, Error> {
        let mut question = Question::new(line);
        self.exchange.run(&mut question).map(|()| question.answer)
    }
}

fn check_key(key: &[u8]) -> Result<(), Error> {
    let is_valid = (1..=MAX_KEY).contains(&key.len()) && !key.iter().any(|byte| b" \t\r\n".contains(byte));
    is_valid.then_some(()).ok_or(Error::InvalidKey)
}
