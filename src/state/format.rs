//! What a state file holds, and in what order. PROTOCOL.md has the format.

use super::age::Timestamp;
use super::blocks::{self, Block};
use super::long_values::LongValue;
use super::{record, writers};
use crate::cache::Shared;
use crate::cache::snapshot::{AllShards, RESTORE_GROUP, RankTotals, RankedLength};
use crate::store::{RANKS, Time};
use crate::sys::random;
use std::io::{self, Read, Seek, Write};
use std::time::Duration;

const MAGIC: &[u8; 8] = b"\x89DUCKY\r\n";
/// Version 2 adds long values. A file without any is written as version 1, which every release reads.
const VERSION: u32 = 2;
/// The bytes of those two.
const PREAMBLE: usize = MAGIC.len() + 4;
// The kinds of block.
const SUMMARY: u8 = b'S';
const WRITERS: u8 = b'W';
const NUMBER_WRITERS: u8 = b'N';
const ITEMS: u8 = b'I';
const LONG_ITEM: u8 = b'L';
const PIECE: u8 = b'V';
/// An item keeps 48 bits of time, and cas numbers need room to go on. No daemon saves more than these.
const LATEST_TIME: u64 = 1 << 47;
const HIGHEST_CAS: u64 = 1 << 63;

/// The first block.
#[derive(Default)]
struct Summary {
    salt: u32,
    saved: Timestamp,
    /// The cache's own time at that moment.
    now: Time,
    flush_at: Time,
    next_cas: u64,
    writers: u64,
    /// Without the long values, which a lower `--max-value` may skip.
    rank_totals: [RankTotals; RANKS],
    /// Eight bytes each. As many as the largest cache holds still fit a block.
    long_values: Vec<RankedLength>,
}

impl Summary {
    fn encode(&self) -> Vec<u8> {
        let version = if self.long_values.is_empty() { 1 } else { VERSION };
        let Timestamp { since_1970, since_boot, boot } = self.saved;
        let clocks = [since_1970.as_millis() as u64, since_boot.as_millis() as u64, (boot >> 64) as u64, boot as u64];
        let rest = [self.now.0, self.flush_at.0, self.next_cas, self.writers];
        let rank_totals = self.rank_totals.iter().flat_map(|totals| [totals.items, totals.bytes]);
        let body: Vec<u8> = [self.salt.into()]
            .into_iter()
            .chain(clocks)
            .chain(rest)
            .chain(rank_totals)
            .chain(self.long_values.iter().map(|value| u64::from(value.rank) << 32 | value.length as u64))
            .flat_map(u64::to_le_bytes)
            .collect();
        [MAGIC, &version.to_le_bytes()[..], &blocks::head(SUMMARY, &body, 0), &body].concat()
    }

    fn decode(body: &[u8], version: u32) -> Option<Summary> {
        let (numbers, rest) = body.as_chunks::<8>().0.split_first_chunk::<{ 9 + 2 * RANKS }>()?;
        let long_values: Vec<_> = (rest.iter().map(|&bytes| u64::from_le_bytes(bytes)))
            .map(|number| RankedLength { rank: (number >> 32) as u8, length: number as u32 as usize })
            .collect();
        if long_values.iter().any(|value| version == 1 || usize::from(value.rank) >= RANKS) {
            return None;
        }
        let [salt, since_1970, since_boot, high, low, now, flush_at, next_cas, writers, rank_totals @ ..] =
            numbers.map(u64::from_le_bytes);
        let [since_1970, since_boot] = [since_1970, since_boot].map(Duration::from_millis);
        (now < LATEST_TIME && next_cas < HIGHEST_CAS).then(|| Summary {
            salt: salt as u32,
            saved: Timestamp { since_1970, since_boot, boot: u128::from(high) << 64 | u128::from(low) },
            now: Time(now),
            flush_at: Time(flush_at),
            next_cas,
            writers,
            long_values,
            rank_totals: std::array::from_fn(|rank| RankTotals {
                items: rank_totals[2 * rank],
                bytes: rank_totals[2 * rank + 1],
            }),
        })
    }

    fn items(&self) -> u64 {
        self.rank_totals.iter().map(|totals| totals.items).fold(self.long_values.len() as u64, u64::saturating_add)
    }
}

/// Writes the whole cache as it is at `now`, and returns how many items that was.
///
/// The summary is first in the file but is written last, over a placeholder, so a save that is cut short cannot be
/// loaded. For that, `file.flush()` must fsync.
pub fn save(file: &mut (impl Write + Seek), shared: &Shared, now: Time, saved: Timestamp) -> io::Result<u64> {
    let shards = AllShards::new(&shared.shards, now);
    let salt = random() as u32;
    let mut summary =
        Summary { salt, saved, now, flush_at: shards.flush_at(), next_cas: shards.next_cas(), ..Summary::default() };
    summary.long_values = shards.values_over(record::MAX_VALUE);
    let mut placeholder = summary.encode();
    placeholder[PREAMBLE..].fill(0);
    file.write_all(&placeholder)?;
    // Otherwise a power cut could leave a file that does not look like Ducky's, and so is never written again.
    file.flush()?;
    let mut body = Vec::with_capacity(2 * blocks::FULL);
    let mut write_if_at_least = |kind, body: &mut Vec<u8>, least| {
        if body.len() >= least {
            file.write_all(&blocks::head(kind, body, salt))?;
            file.write_all(body)?;
            body.clear();
        }
        io::Result::Ok(())
    };
    for kind in [WRITERS, NUMBER_WRITERS] {
        for (id, outcome) in shared.writers().remembered() {
            if writers::has_number(outcome) == (kind == NUMBER_WRITERS) {
                writers::encode(id, outcome, &mut body);
                summary.writers += 1;
                write_if_at_least(kind, &mut body, blocks::FULL)?;
            }
        }
        write_if_at_least(kind, &mut body, 1)?;
    }
    shards.save(|item, size| {
        let value = item.value.bytes();
        if value.len() <= record::MAX_VALUE {
            summary.rank_totals[usize::from(item.rank)].items += 1;
            summary.rank_totals[usize::from(item.rank)].bytes += size as u64;
            record::encode(item, &mut body);
            return write_if_at_least(ITEMS, &mut body, blocks::FULL);
        }
        write_if_at_least(ITEMS, &mut body, 1)?;
        record::encode(item, &mut body);
        write_if_at_least(LONG_ITEM, &mut body, 1)?;
        for piece in value.chunks(blocks::FULL) {
            body.extend_from_slice(piece);
            write_if_at_least(PIECE, &mut body, 1)?;
        }
        Ok(())
    })?;
    write_if_at_least(ITEMS, &mut body, 1)?;
    file.flush()?;
    file.rewind()?;
    file.write_all(&summary.encode())?;
    file.flush()?;
    Ok(summary.items())
}

/// Whether `file` starts as a state file of any version does.
pub fn has_magic(mut file: impl Read) -> bool {
    let mut start = [0; MAGIC.len()];
    file.read_exact(&mut start).is_ok() && start == *MAGIC
}

/// What came of reading a file.
#[derive(Debug, PartialEq)]
pub enum Loaded {
    /// It is empty.
    Nothing,
    /// It is not Ducky's.
    Foreign,
    /// It is of this later version.
    Newer(u32),
    /// Its start is damaged.
    Unreadable,
    /// The wall clock has gone back since it was saved, or stood still.
    OfUnknownAge,
    /// It was saved this long ago.
    TooOld(Duration),
    /// Its items were read.
    Items {
        /// How many it was saved with.
        saved: u64,
        /// How many of those are damaged or missing.
        lost: u64,
        /// How many records of clients' numbered writes are damaged or missing.
        lost_writers: u64,
        /// How many are over the longest value allowed.
        too_large: u64,
        /// How many are in the cache: the others had expired, or did not fit.
        kept: u64,
    },
}

/// Fills the empty cache `shared`, and has its clock go on from the file's, as of `now`.
pub fn load(file: &mut impl Read, shared: &mut Shared, now: Timestamp, max_age: Duration) -> io::Result<Loaded> {
    let mut buffer = Vec::new();
    blocks::fill(file, &mut buffer, PREAMBLE)?;
    let (magic, version) = buffer.split_at(buffer.len().min(MAGIC.len()));
    let version = match version.try_into().map(u32::from_le_bytes) {
        _ if magic.is_empty() => return Ok(Loaded::Nothing),
        _ if !MAGIC.starts_with(magic) => return Ok(Loaded::Foreign),
        Ok(version @ 1..=VERSION) => version,
        Ok(version) if version > VERSION => return Ok(Loaded::Newer(version)),
        _ => return Ok(Loaded::Unreadable),
    };
    let Block::Whole { kind: SUMMARY, body } = blocks::read(file, &mut buffer, 0)? else {
        return Ok(Loaded::Unreadable);
    };
    let Some(summary) = Summary::decode(body, version) else { return Ok(Loaded::Unreadable) };
    AllShards::new(&shared.shards, Time(0)).continue_cas_from(summary.next_cas);
    shared.started = match now.since(&summary.saved) {
        Some(age) if age > max_age => return Ok(Loaded::TooOld(age)),
        Some(_) if max_age != Duration::MAX && now.has_lost_time_since(&summary.saved) => {
            return Ok(Loaded::OfUnknownAge);
        }
        Some(age) if (summary.now + age).0 < LATEST_TIME => summary.now + age,
        _ => return Ok(Loaded::OfUnknownAge),
    };

    let mut shards = AllShards::new(&shared.shards, shared.started);
    let mut items = 0;
    let mut writers = 0;
    let mut too_large = 0;
    let max_value = shared.settings.max_value;
    let mut long_value = None;
    let long_values = summary.long_values.iter().copied().filter(|value| value.length <= max_value);
    shards.prepare_for(&summary.rank_totals, long_values);
    loop {
        // Any block but its next piece ends a long value.
        let unfinished: Option<LongValue> = long_value.take();
        // What a failing disk keeps back is lost like any other damage.
        match blocks::read(file, &mut buffer, summary.salt).unwrap_or(Block::End) {
            Block::Whole { kind: ITEMS, mut body } => {
                let mut group = Vec::with_capacity(RESTORE_GROUP);
                while let Some(record) = record::decode(&mut body) {
                    items += 1;
                    if record.value.bytes().len() > max_value {
                        too_large += 1;
                    } else {
                        group.push(record);
                    }
                    if group.len() == RESTORE_GROUP {
                        shards.restore(&group);
                        group.clear();
                    }
                }
                shards.restore(&group);
            }
            Block::Whole { kind: LONG_ITEM, body } => {
                drop(unfinished);
                long_value = LongValue::begin(body, shared, &mut shards);
            }
            Block::Whole { kind: PIECE, body } => {
                let Some(mut value) = unfinished else { continue };
                if value.add(body, &mut shards) {
                    items += 1;
                    too_large += u64::from(value.length() > max_value);
                } else {
                    long_value = Some(value);
                }
            }
            Block::Whole { kind: kind @ (WRITERS | NUMBER_WRITERS), body } => {
                for (id, outcome) in writers::decode_all(body, kind == NUMBER_WRITERS) {
                    shared.writers().remember(id, outcome, shared.started);
                    writers += 1;
                }
            }
            Block::Whole { .. } | Block::Damaged => {}
            Block::End => break,
        }
    }
    shards.flush(summary.flush_at);
    let saved = summary.items();
    let lost_writers = summary.writers.saturating_sub(writers);
    Ok(Loaded::Items { saved, lost: saved.saturating_sub(items), lost_writers, too_large, kept: shards.items() as u64 })
}
