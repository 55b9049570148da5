//! The commands that visit every item. They run a step at a time, as fast as their client reads.
//!
//! ```text
//! lru_crawler metadump|mgdump all|hash|CLASS,...      stats cachedump CLASS LIMIT      stats sizes
//! ```

use super::base64;
use super::words::{BAD_FORMAT, unsigned, write_line};
use crate::cache::{Context, Executor};
use crate::protocol::text::push_all;
use crate::store::{Item, ScanCursor, Time};
use crate::wire::percent;
use std::collections::BTreeMap;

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

/// What a command asks to have dumped.
#[derive(Clone, Copy)]
pub struct DumpRequest {
    format: Format,
    /// Whether it names the class that the items are in.
    has_items: bool,
    /// 0 means no limit.
    max_lines: u64,
}

impl DumpRequest {
    /// `None` if the command asks for no dump. The error is the line to answer with.
    #[inline]
    pub fn parse(verb: &[u8], arguments: &[&[u8]]) -> Option<Result<DumpRequest, &'static str>> {
        let (format, has_items, max_lines) = match (verb, arguments) {
            (b"lru_crawler", &[format @ (b"metadump" | b"mgdump"), classes]) => {
                let class = |word| unsigned(word).filter(|class| (1..CLASSES).contains(class));
                let listed: Option<Vec<u8>> = match classes {
                    b"all" | b"hash" => Some(vec![CLASS]),
                    _ => classes.split(|&byte| byte == b',').map(class).collect(),
                };
                let Some(listed) = listed else { return Some(Err("BADCLASS invalid class id")) };
                (if format == b"mgdump" { Format::MetaGets } else { Format::Metadata }, listed.contains(&CLASS), 0)
            }
            (b"stats", &[b"cachedump", class, limit, ..]) => match unsigned::<u32>(class).zip(unsigned(limit)) {
                Some((class, limit)) => (Format::Items, class == CLASS.into(), limit),
                None => return Some(Err(BAD_FORMAT)),
            },
            (b"stats", [b"cachedump", ..]) => return Some(Err("CLIENT_ERROR bad command line")),
            (b"stats", [b"sizes", ..]) => (Format::Sizes, true, 0),
            _ => return None,
        };
        Some(Ok(DumpRequest { format, has_items, max_lines }))
    }
}

/// A dump that is under way.
pub struct Dump {
    format: Format,
    /// `None` once the scan has ended.
    cursor: Option<ScanCursor>,
    lines_left: u64,
    sizes: BTreeMap<usize, u64>,
}

impl Dump {
    /// The error is the line to answer with.
    pub fn start(request: DumpRequest, executor: &Executor, out: &mut Vec<u8>) -> Result<Dump, &'static str> {
        let DumpRequest { format, has_items, max_lines } = request;
        if format != Format::Sizes {
            executor.authorize_listing().map_err(|_| "CLIENT_ERROR listing keys is not allowed; see --listing")?;
        }
        if matches!(format, Format::Metadata | Format::MetaGets) {
            write_line(out, "OK");
        }
        let cursor = has_items.then_some(ScanCursor::START);
        let lines_left = if max_lines == 0 { u64::MAX } else { max_lines };
        Ok(Dump { format, cursor, lines_left, sizes: BTreeMap::new() })
    }

    /// Writes some more of the reply. Returns whether it is complete.
    pub fn step(&mut self, executor: &mut Executor, out: &mut Vec<u8>) -> bool {
        let (full, context) = (out.len() + STEP_BYTES, *executor.context());
        if let Some(from) = self.cursor.filter(|_| self.lines_left > 0) {
            self.cursor = executor.list(from, |item| {
                let has_room = out.len() < full && self.lines_left > 0;
                if has_room {
                    self.write_item(item, &context, out);
                }
                has_room
            });
        } else if let Some((size, count)) = self.sizes.pop_first() {
            write_line(out, &format!("STAT {size} {count}"));
        } else {
            write_line(out, if self.format == Format::MetaGets { "EN" } else { "END" });
            return true;
        }
        false
    }

    /// Dates need two clocks that were read together, so the store's later time is not used.
    fn write_item(&mut self, item: &Item, &Context { now, unix_time, .. }: &Context, out: &mut Vec<u8>) {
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
