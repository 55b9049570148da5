//! Listing keys.

use super::call::Caller;
use super::error::Error;
use super::operations::{self, Cursor};
use super::results::Lifetime;
use crate::wire::decimal::parse_decimal;
use crate::wire::percent;
use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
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
    page: std::vec::IntoIter<KeyInfo>,
    /// A scan may repeat keys. These are 128-bit digests of those given so far.
    seen: HashSet<[u64; 2]>,
    hashers: [RandomState; 2],
}

impl Listing {
    pub fn new(prefix: &[u8]) -> Listing {
        Listing {
            prefix: prefix.into(),
            cursor: Some(Cursor::start()),
            page: Vec::new().into_iter(),
            seen: HashSet::new(),
            hashers: Default::default(),
        }
    }

    /// `None` at the end, and after an error.
    pub async fn next(&mut self, caller: &impl Caller) -> Result<Option<KeyInfo>, Error> {
        loop {
            let is_new =
                |found: &KeyInfo| self.seen.insert(self.hashers.each_ref().map(|hasher| hasher.hash_one(&found.key)));
            if let Some(found) = self.page.find(is_new) {
                return Ok(Some(found));
            }
            let Some(cursor) = self.cursor.take() else { return Ok(None) };
            let (next, page) = next_page(caller, cursor, &self.prefix).await?;
            self.page = page.into_iter();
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
    Ok((next, read_page(&text).ok_or_else(|| Error::unexpected(&text))?))
}

fn read_page(text: &[u8]) -> Option<Vec<KeyInfo>> {
    let words: Vec<_> = text.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).collect();
    words.chunks(3).map(read_entry).collect()
}

fn read_entry(words: &[&[u8]]) -> Option<KeyInfo> {
    let [key, size, seconds] = words else { return None };
    let lifetime = match parse_decimal(seconds)? {
        0 => Lifetime::Unlimited,
        seconds => Lifetime::Remaining(Duration::from_secs(seconds)),
    };
    Some(KeyInfo { key: percent::decode(key)?, size: parse_decimal(size)?, lifetime })
}
