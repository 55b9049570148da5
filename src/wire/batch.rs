//! Many small writes as one: what `PUT … MANY` carries.
//!
//! ```text
//! key seconds size, a newline, that many bytes, a newline      stores a value
//! key, a newline                                               removes one
//! ```

use super::MAX_KEY;
use std::io::Write;

/// The longest batch. It travels in one round, and takes the daemon under a millisecond.
pub const MAX_BATCH: usize = 32 * 1024;

/// One write of a batch.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    /// Its seconds to live, or 0 for ever, and its bytes. `None` removes the key.
    pub value: Option<(u32, &'a [u8])>,
}

impl<'a> Entry<'a> {
    /// No less than it adds to a batch.
    pub fn length(&self) -> usize {
        self.key.len() + self.value.map_or(1, |(_, value)| value.len() + " 4294967295 32768\n\n".len())
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.key);
        if let Some((seconds, value)) = self.value {
            writeln!(out, " {seconds} {}", value.len()).expect("a Vec takes everything");
            out.extend_from_slice(value);
        }
        out.push(b'\n');
    }

    /// All entries of a batch, or `None` if any is malformed.
    pub fn decode_all(mut batch: &'a [u8]) -> Option<Vec<Entry<'a>>> {
        std::iter::from_fn(|| (!batch.is_empty()).then(|| Entry::take(&mut batch))).collect()
    }

    fn take(batch: &mut &'a [u8]) -> Option<Entry<'a>> {
        let line = batch.split_off(..=batch.iter().position(|&byte| byte == b'\n')?)?;
        let mut words = line[..line.len() - 1].splitn(3, |&byte| byte == b' ');
        let key = words.next().filter(|key| (1..=MAX_KEY).contains(&key.len()) && !key.contains(&b'\t'))?;
        let Some(seconds) = words.next() else { return Some(Entry { key, value: None }) };
        let [seconds, size] = [seconds, words.next()?].map(|digits| str::from_utf8(digits).ok()?.parse::<u32>().ok());
        Some(Entry { key, value: Some((seconds?, batch.split_off(..=size? as usize)?.strip_suffix(b"\n")?)) })
    }
}
