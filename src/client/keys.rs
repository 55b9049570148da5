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

/// The replies of a scan, as far as it has come.
pub struct Pages {
    prefix: Vec<u8>,
    cursor: Option<Cursor>,
}

impl Pages {
    pub fn new(prefix: &[u8]) -> Pages {
        Pages { prefix: prefix.into(), cursor: Some(Cursor::start()) }
    }

    /// `None` at the end, and after an error.
    pub async fn next(&mut self, caller: &impl Caller) -> Result<Option<Page>, Error> {
        let Some(cursor) = self.cursor.take() else { return Ok(None) };
        let (next, text) = operations::list(caller, cursor, &self.prefix).await?;
        let entries = read_entries(&text)?;
        self.cursor = next;
        Ok(Some(Page { text, entries }))
    }
}

/// The keys that one step has found. Each is copied out only as it is taken, which is quicker than all at once.
#[derive(Default)]
pub struct Page {
    text: Vec<u8>,
    /// Those that have yet to be taken.
    entries: Vec<Entry>,
}

impl Page {
    pub fn without_repeats(mut self, seen: &mut Seen) -> Page {
        seen.remove_repeats(&mut self.entries, |entry| &self.text[entry.key.clone()]);
        self
    }
}

impl Iterator for Page {
    type Item = KeyInfo;

    fn next(&mut self) -> Option<KeyInfo> {
        let Entry { key, size, seconds } = self.entries.pop()?;
        let lifetime = match seconds {
            0 => Lifetime::Unlimited,
            seconds => Lifetime::Remaining(Duration::from_secs(seconds)),
        };
        Some(KeyInfo { key: percent::decode(&self.text[key]).expect("it has been checked"), size, lifetime })
    }
}

/// A scan that gives each key once.
pub struct Listing {
    pages: Pages,
    page: Page,
    seen: Seen,
}

impl Listing {
    pub fn new(prefix: &[u8]) -> Listing {
        Listing { pages: Pages::new(prefix), page: Page::default(), seen: Seen::default() }
    }

    /// `None` at the end, and after an error.
    pub async fn next(&mut self, caller: &impl Caller) -> Result<Option<KeyInfo>, Error> {
        loop {
            if let Some(found) = self.page.next() {
                return Ok(Some(found));
            }
            let Some(page) = self.pages.next(caller).await? else { return Ok(None) };
            self.page = page.without_repeats(&mut self.seen);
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

struct Entry {
    /// Where it lies in the reply, percent-encoded.
    key: Range<usize>,
    size: usize,
    seconds: u64,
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
