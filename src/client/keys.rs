//! Listing keys.

use super::error::Error;
use super::link::UdpLink;
use super::operations::Operations;
use super::results::Lifetime;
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

pub struct Keys<'a> {
    operations: &'a mut Operations<UdpLink>,
    prefix: Vec<u8>,
    cursor: Option<String>,
    page: std::vec::IntoIter<KeyInfo>,
    /// A scan may repeat keys. These are 128-bit digests of those given so far.
    seen: HashSet<[u64; 2]>,
    hashers: [RandomState; 2],
}

impl Keys<'_> {
    pub fn new(operations: &mut Operations<UdpLink>, prefix: Vec<u8>) -> Keys<'_> {
        Keys {
            operations,
            prefix,
            cursor: Some("0".into()),
            page: Vec::new().into_iter(),
            seen: HashSet::new(),
            hashers: Default::default(),
        }
    }

    fn fetch_page(&mut self, cursor: &str) -> Result<(), Error> {
        let (next, text) = self.operations.scan("KEYS ", cursor, &self.prefix)?;
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        let page: Option<Vec<_>> = words.chunks(3).map(read_entry).collect();
        self.page = page.ok_or_else(|| Error::Server(text.escape_debug().to_string()))?.into_iter();
        self.cursor = next;
        Ok(())
    }
}

impl Iterator for Keys<'_> {
    type Item = Result<KeyInfo, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let is_new =
                |found: &KeyInfo| self.seen.insert(self.hashers.each_ref().map(|hasher| hasher.hash_one(&found.key)));
            if let Some(found) = self.page.find(is_new) {
                return Some(Ok(found));
            }
            let cursor = self.cursor.take()?;
            if let Err(error) = self.fetch_page(&cursor) {
                return Some(Err(error));
            }
        }
    }
}

fn read_entry(words: &[&str]) -> Option<KeyInfo> {
    let [key, size, seconds] = words else { return None };
    let lifetime = match seconds.parse().ok()? {
        0 => Lifetime::Unlimited,
        seconds => Lifetime::Remaining(Duration::from_secs(seconds)),
    };
    Some(KeyInfo { key: percent::decode(key.as_bytes())?, size: size.parse().ok()?, lifetime })
}
