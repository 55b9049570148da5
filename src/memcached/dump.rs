//! The commands that visit every item. They run a step at a time, as fast as their client reads.
//!
//! ```text
//! lru_crawler metadump|mgdump all|hash|CLASS,...      stats cachedump CLASS LIMIT      stats sizes
//! ```

use super::base64;
use super::words::{BAD_FORMAT, unsigned, write_line};
use crate::cache::Cache;
use crate::protocol::text::push_all;
use crate::store::{Item, ScanAction, ScanCursor, Time};
use crate::wire::percent;
use std::collections::BTreeMap;
use std::time::Duration;

/// Ducky has no slab classes, so all items are said to be in this one.
pub const CLASS: u8 = 1;
/// memcached has classes below this.
const CLASSES: u8 = 64;
/// A step ends once it has written this much, so that with one more line it fits any reply's reserve.
const STEP_BYTES: usize = 1536;
/// `stats sizes` rounds up to this, as memcached does.
const SIZE_STEP: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Metadata,
    MetaGets,
    Items,
    Sizes,
}

pub struct Dump {
    format: Format,
    /// `None` once the scan has ended.
    cursor: Option<ScanCursor>,
    lines_left: u64,
    sizes: BTreeMap<usize, u64>,
}

impl Dump {
    /// Starts the dump that a command's words ask for. `None` if they ask for none; the error is the reply line.
    pub fn start(words: &[&[u8]], cache: &Cache, out: &mut Vec<u8>) -> Option<Result<Dump, &'static str>> {
        let (format, has_items, limit) = match *words {
            [b"lru_crawler", format @ (b"metadump" | b"mgdump"), classes] => {
                let class = |word| unsigned(word).filter(|class| (1..CLASSES).contains(class));
                let listed: Option<Vec<u8>> = match classes {
                    b"all" | b"hash" => Some(vec![CLASS]),
                    _ => classes.split(|&byte| byte == b',').map(class).collect(),
                };
                let Some(listed) = listed else { return Some(Err("BADCLASS invalid class id")) };
                (if format == b"mgdump" { Format::MetaGets } else { Format::Metadata }, listed.contains(&CLASS), 0)
            }
            [b"stats", b"cachedump", class, limit, ..] => match unsigned::<u32>(class).zip(unsigned(limit)) {
                Some((class, limit)) => (Format::Items, class == CLASS.into(), limit),
                None => return Some(Err(BAD_FORMAT)),
            },
            [b"stats", b"cachedump", ..] => return Some(Err("CLIENT_ERROR bad command line")),
            [b"stats", b"sizes", ..] => (Format::Sizes, true, 0),
            _ => return None,
        };
        if format != Format::Sizes && !cache.check_listing() {
            return Some(Err("CLIENT_ERROR listing keys is not allowed; see --listing"));
        }
        if matches!(format, Format::Metadata | Format::MetaGets) {
            write_line(out, "OK");
        }
        let cursor = has_items.then_some(ScanCursor::START);
        let lines_left = if limit == 0 { u64::MAX } else { limit };
        Some(Ok(Dump { format, cursor, lines_left, sizes: BTreeMap::new() }))
    }

    /// Returns whether the reply is complete.
    pub fn step(&mut self, cache: &mut Cache, out: &mut Vec<u8>) -> bool {
        // Dates need two clocks that were read together, so the store's later time is not used.
        let full = out.len() + STEP_BYTES;
        let clocks = (cache.now(), cache.unix_time);
        if let Some(from) = self.cursor.filter(|_| self.lines_left > 0) {
            self.cursor = cache.scan(from, |item| {
                if out.len() >= full || self.lines_left == 0 {
                    return ScanAction::Postpone;
                }
                self.write_item(item, clocks, out);
                ScanAction::Keep
            });
        } else if let Some((size, count)) = self.sizes.pop_first() {
            write_line(out, &format!("STAT {size} {count}"));
        } else {
            write_line(out, if self.format == Format::MetaGets { "EN" } else { "END" });
            return true;
        }
        false
    }

    fn write_item(&mut self, item: &Item, (now, unix_time): (Time, Duration), out: &mut Vec<u8>) {
        let meta = item.meta();
        let is_a_word = || item.key.iter().all(|&byte| byte > b' ' && byte != 0x7f);
        let expires = (meta.expires != Time::NEVER).then(|| (unix_time + meta.expires.since(now)).as_secs());
        match self.format {
            Format::Metadata => {
                out.extend_from_slice(b"key=");
                percent::encode(item.key, out, |byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte));
                let expires = expires.map_or(-1, |seconds| seconds as i64);
                let used = unix_time.saturating_sub(now.since(meta.accessed.unwrap_or(now))).as_secs();
                let cas = meta.visible_cas().unwrap_or(0);
                let fetched = if item.fetched() { "yes" } else { "no" };
                let (size, flags) = (item.size(), meta.flags);
                out.extend(
                    format!(
                        " exp={expires} la={used} cas={cas} fetch={fetched} cls={CLASS} size={size} flags={flags}\n"
                    )
                    .bytes(),
                );
            }
            Format::MetaGets if is_a_word() => push_all(out, &[b"mg ", item.key, b"\r\n"]),
            Format::MetaGets => push_all(out, &[b"mg ", &base64::encode(item.key), b" b\r\n"]),
            Format::Items if is_a_word() => {
                push_all(out, &[b"ITEM ", item.key]);
                write_line(out, &format!(" [{} b; {} s]", item.value.len(), expires.unwrap_or(0)));
                self.lines_left -= 1;
            }
            // This form has no way to write such a key.
            Format::Items => {}
            Format::Sizes => *self.sizes.entry(item.size().next_multiple_of(SIZE_STEP)).or_default() += 1,
        }
    }
}
