//! Listing keys.

use super::call::Caller;
use super::error::Error;
use super::operations::{self, Cursor};
use super::results::Lifetime;
use super::seen::Seen;
use crate::wire::bytes::word_length;
use crate::wire::decimal::parse_decimal;
use crate::wire::percent;
use std::ops::Range;
use std::time::Duration;

/// A key, as [`Client::keys`](crate::Client::keys) found it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// The key. One stored through memcached's protocols may be any bytes, up to 250.
    pub key: Vec<u8>,
    /// The length of its value.
    pub size: usize,
    /// How long it has left.
    pub lifetime: Lifetime,
}

/// A scan of the keys, as far as it has come.
pub struct Listing {
    prefix: Vec<u8>,
    cursor: Option<Cursor>,
    /// The latest reply, and the entries in it that have yet to be given.
    text: Vec<u8>,
    entries: std::vec::IntoIter<Entry>,
    seen: Seen,
}

impl Listing {
    pub fn new(prefix: &[u8]) -> Listing {
        Listing {
            prefix: prefix.into(),
            cursor: Some(Cursor::start()),
            text: Vec::new(),
            entries: Default::default(),
            seen: Seen::default(),
        }
    }

    /// `None` at the end, and after an error.
    pub async fn next(&mut self, caller: &impl Caller) -> Result<Option<KeyInfo>, Error> {
        loop {
            if let Some(entry) = self.entries.next() {
                return Ok(Some(entry.into_info(&self.text)));
            }
            let Some(cursor) = self.cursor.take() else { return Ok(None) };
            let (next, text) = operations::list(caller, cursor, &self.prefix).await?;
            let mut entries = read_entries(&text)?;
            self.seen.remove_repeats(&mut entries, |entry| &text[entry.key.clone()]);
            self.text = text;
            self.entries = entries.into_iter();
            self.cursor = next;
        }
    }

    pub async fn collect(mut self, caller: &impl Caller) -> Result<Vec<KeyInfo>, Error> {
        let mut keys = Vec::new();
        while let Some(found) = self.next(caller).await? {
            keys.push(found);
        }
        Ok(keys)
    }
}

/// One step of a scan: the cursor to go on from, unless it has ended, and the keys that it found.
pub async fn next_page(
    caller: &impl Caller,
    from: Cursor,
    prefix: &[u8],
) -> Result<(Option<Cursor>, Vec<KeyInfo>), Error> {
    let (next, text) = operations::list(caller, from, prefix).await?;
    Ok((next, read_entries(&text)?.into_iter().map(|entry| entry.into_info(&text)).collect()))
}

/// A key that still lies in its reply. Copying each out only as it is given lets them reuse one allocation.
struct Entry {
    key: Range<usize>,
    size: usize,
    seconds: u64,
}

impl Entry {
    fn into_info(self, text: &[u8]) -> KeyInfo {
        let lifetime = match self.seconds {
            0 => Lifetime::Unlimited,
            seconds => Lifetime::Remaining(Duration::from_secs(seconds)),
        };
        KeyInfo { key: percent::decode(&text[self.key]).expect("it has been checked"), size: self.size, lifetime }
    }
}

fn read_entries(text: &[u8]) -> Result<Vec<Entry>, Error> {
    let (mut entries, mut at) = (Vec::new(), 0);
    while at < text.len() {
        entries.push(read_entry(text, &mut at).ok_or_else(|| Error::unexpected(text))?);
    }
    Ok(entries)
}

/// Reads the three words from byte `at` on, and moves past them.
fn read_entry(text: &[u8], at: &mut usize) -> Option<Entry> {
    let mut next_word = || {
        let word = *at..*at + word_length(text.get(*at..)?);
        *at = word.end + 1;
        Some(word)
    };
    let (key, size, seconds) = (next_word()?, next_word()?, next_word()?);
    if key.is_empty() || !percent::is_valid(&text[key.clone()]) {
        return None;
    }
    Some(Entry { key, size: parse_decimal(&text[size])?, seconds: parse_decimal(&text[seconds])? })
}
