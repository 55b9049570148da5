//! The state file's format: all that turns a cache into bytes, and back. PROTOCOL.md specifies it.
//!
//! A file is a magic number and a version, and then blocks: a summary, the locks, the numbered writes that clients may
//! yet retry, and the items. A block is a head and a body, which holds whole records or a piece of one long value:
//!
//! ```text
//! | kind | length | checksum of the body | checksum of those nine bytes | body |
//!    1       4               4                          4
//! ```
//!
//! Damage can lose an item, but cannot change one. A body is used only if its checksum is right, and the head's own
//! checksum vouches for the length, so the block after a damaged body can still be found. Every checksum after the
//! summary starts from a salt that differs from file to file, so a block that another save left on the disk counts as
//! damage too. The summary says how many records there were, which is how a load knows what it has lost.
//!
//! [`save`] and [`load`] come first, and then the parts: the summary, blocks, items, long values, locks and writers.

use super::age::Timestamp;
use super::crc::crc32;
use crate::cache::Shared;
use crate::cache::snapshot::{AllShards, RESTORE_GROUP, RankTotals, RankedLength};
use crate::cache::uploads::LargeUpload;
use crate::cache::writers::{MAX_CLIENTS, MAX_LATER_WRITES, Outcome, WriteId};
use crate::store::{MAX_KEY, Meta, RANKS, SavedItem, ScanCursor, Time, Value};
use crate::sys::random;
use crate::sys::socket::Transport;
use crate::wire::numbering::Numbering;
use crate::wire::{MAX_LEASE_SECONDS, Status};
use std::io::{self, Read, Seek, Write};
use std::time::Duration;

const MAGIC: &[u8; 8] = b"\x89DUCKY\r\n";
/// Version 2 adds long values, and version 3 grace periods. A file is written in the lowest version that can hold it,
/// so that as many releases as possible read it.
const VERSION: u32 = 3;
/// The length of the magic number and the version.
const PREAMBLE: usize = MAGIC.len() + 4;
// The kinds of block.
const SUMMARY: u8 = b'S';
const LOCKS: u8 = b'K';
const WRITERS: u8 = b'W';
const NUMBER_WRITERS: u8 = b'N';
const ITEMS: u8 = b'I';
const LONG_ITEM: u8 = b'L';
const PIECE: u8 = b'V';
const BLOCK_HEAD: usize = 13;
/// A block ends with the record that takes it past this.
const FULL_BLOCK: usize = 256 * 1024;
/// No block is longer, whatever record ends it.
const LONGEST_BLOCK: usize = 2 << 20;
/// The longest value that an item's record holds. A longer one follows its record, in blocks of its own.
const MAX_INLINE_VALUE: usize = 1 << 20;
/// A writer's record is a client's name, its write's number, and eight bytes for the outcome.
const WRITER_BYTES: usize = 32;
/// An item keeps 48 bits of time, and cas numbers and tokens need room to go on. No daemon saves more than these.
const LATEST_TIME: u64 = 1 << 47;
const HIGHEST_CAS: u64 = 1 << 63;
const HIGHEST_TOKEN: u64 = 1 << 63;

/// Writes the whole cache as it is at `now`, and returns how many items that was.
///
/// The summary is first in the file but is written last, over a placeholder, so a save that is cut short cannot be
/// loaded. For that, `file.flush()` must fsync.
pub fn save(file: &mut (impl Write + Seek), shared: &Shared, now: Time, saved: Timestamp) -> io::Result<u64> {
    let shards = AllShards::new(shared, now);
    let salt = random() as u32;
    let mut summary =
        Summary { salt, saved, now, flush_at: shards.flush_at(), next_cas: shards.next_cas(), ..Summary::default() };
    summary.long_values = shards.values_over(MAX_INLINE_VALUE);
    let mut placeholder = summary.encode();
    placeholder[PREAMBLE..].fill(0);
    file.write_all(&placeholder)?;
    // Otherwise a power cut could leave a file that does not look like Ducky's, and so is never written again.
    file.flush()?;
    let mut body = Vec::with_capacity(2 * FULL_BLOCK);
    let mut write_if_at_least = |kind, body: &mut Vec<u8>, least| {
        debug_assert!(body.len() <= LONGEST_BLOCK, "the block would be taken for damage");
        if body.len() >= least {
            file.write_all(&block_head(kind, body, salt))?;
            file.write_all(body)?;
            body.clear();
        }
        io::Result::Ok(())
    };
    // A record that has no key and no time left keeps tokens rising, even if the clock goes back.
    let last_token = Some(shards.last_fencing_token()).filter(|&token| token > 0);
    for lock in last_token.map(|token| (&b""[..], token, Duration::ZERO)).into_iter().chain(shards.locks()) {
        encode_lock(lock, &mut body);
        write_if_at_least(LOCKS, &mut body, FULL_BLOCK)?;
    }
    write_if_at_least(LOCKS, &mut body, 1)?;
    for kind in [WRITERS, NUMBER_WRITERS] {
        for (id, outcome) in shared.writers.remembered() {
            if has_number(outcome) == (kind == NUMBER_WRITERS) {
                encode_writer(id, outcome, &mut body);
                summary.writers += 1;
                write_if_at_least(kind, &mut body, FULL_BLOCK)?;
            }
        }
        write_if_at_least(kind, &mut body, 1)?;
    }
    shards.save(|item, size| {
        let value = item.value.bytes();
        summary.has_grace_periods |= item.meta.grace_seconds > 0;
        if value.len() <= MAX_INLINE_VALUE {
            summary.rank_totals[usize::from(item.rank)].items += 1;
            summary.rank_totals[usize::from(item.rank)].bytes += size as u64;
            encode_item(item, &mut body);
            return write_if_at_least(ITEMS, &mut body, FULL_BLOCK);
        }
        write_if_at_least(ITEMS, &mut body, 1)?;
        encode_item(item, &mut body);
        write_if_at_least(LONG_ITEM, &mut body, 1)?;
        for piece in value.chunks(FULL_BLOCK) {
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
    read_up_to(file, &mut buffer, PREAMBLE)?;
    let (magic, version) = buffer.split_at(buffer.len().min(MAGIC.len()));
    let version = match version.try_into().map(u32::from_le_bytes) {
        _ if magic.is_empty() => return Ok(Loaded::Nothing),
        _ if !MAGIC.starts_with(magic) => return Ok(Loaded::Foreign),
        Ok(version @ 1..=VERSION) => version,
        Ok(version) if version > VERSION => return Ok(Loaded::Newer(version)),
        _ => return Ok(Loaded::Unreadable),
    };
    let Block::Whole { kind: SUMMARY, body } = read_block(file, &mut buffer, 0)? else {
        return Ok(Loaded::Unreadable);
    };
    let Some(summary) = Summary::decode(body, version) else { return Ok(Loaded::Unreadable) };
    AllShards::new(shared, Time(0)).continue_cas_from(summary.next_cas);
    let known_age = now.surely_since(&summary.saved);
    let started = match now.since(&summary.saved) {
        Some(age) if age > max_age => Err(Loaded::TooOld(age)),
        Some(_) if max_age != Duration::MAX && now.has_lost_time_since(&summary.saved) => Err(Loaded::OfUnknownAge),
        Some(age) if (summary.now + age).0 < LATEST_TIME => Ok(summary.now + age),
        _ => Err(Loaded::OfUnknownAge),
    };
    match started {
        Ok(started) => shared.started = started,
        Err(refusal) => {
            // An old value does harm, but an old lock only delays. A lost one could have two holders.
            while let Ok(Block::Whole { kind: LOCKS, body }) = read_block(file, &mut buffer, summary.salt) {
                restore_locks(body, known_age, &mut AllShards::new(shared, shared.started));
            }
            return Ok(refusal);
        }
    }

    let mut shards = AllShards::new(shared, shared.started);
    let mut items = 0;
    let mut writers = Vec::new();
    let mut too_large = 0;
    let max_value = shared.settings.max_value;
    let mut long_value = None;
    let long_values = summary.long_values.iter().copied().filter(|value| value.length <= max_value);
    shards.prepare_for(&summary.rank_totals, long_values);
    loop {
        // Any block but its next piece ends a long value.
        let unfinished: Option<LongValue> = long_value.take();
        // What a failing disk keeps back is lost like any other damage.
        match read_block(file, &mut buffer, summary.salt).unwrap_or(Block::End) {
            Block::Whole { kind: ITEMS, mut body } => {
                let mut group = Vec::with_capacity(RESTORE_GROUP);
                while let Some(record) = decode_item(&mut body) {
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
                value.add(body, &mut shards);
                if value.is_complete() {
                    items += 1;
                    too_large += u64::from(value.length > max_value);
                    value.restore(&mut shards);
                } else {
                    long_value = Some(value);
                }
            }
            Block::Whole { kind: kind @ (WRITERS | NUMBER_WRITERS), body } => {
                let room = MAX_CLIENTS + MAX_LATER_WRITES - writers.len();
                writers.extend(decode_writers(body, kind == NUMBER_WRITERS).take(room));
            }
            Block::Whole { kind: LOCKS, body } => restore_locks(body, known_age, &mut shards),
            Block::Whole { .. } | Block::Damaged => {}
            Block::End => break,
        }
    }
    shards.flush(summary.flush_at);
    let saved = summary.items();
    let lost_writers = summary.writers.saturating_sub(writers.len() as u64);
    shared.writers.remember(writers, shared.started);
    Ok(Loaded::Items { saved, lost: saved.saturating_sub(items), lost_writers, too_large, kept: shards.items() as u64 })
}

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
    has_grace_periods: bool,
}

impl Summary {
    fn encode(&self) -> Vec<u8> {
        let version: u32 = match (self.has_grace_periods, self.long_values.is_empty()) {
            (true, _) => 3,
            (false, false) => 2,
            (false, true) => 1,
        };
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
        [MAGIC, &version.to_le_bytes()[..], &block_head(SUMMARY, &body, 0), &body].concat()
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
            has_grace_periods: version >= 3,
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

/// The head that goes before `body`.
pub fn block_head(kind: u8, body: &[u8], salt: u32) -> Vec<u8> {
    let mut head = [&[kind][..], &(body.len() as u32).to_le_bytes(), &crc32(salt, body).to_le_bytes()].concat();
    head.extend(crc32(salt, &head).to_le_bytes());
    head
}

enum Block<'a> {
    Whole {
        kind: u8,
        body: &'a [u8],
    },
    /// Its body is damaged, but the next block can be found.
    Damaged,
    /// The file has ended, or is damaged so that no more can be found.
    End,
}

fn read_block<'a>(file: &mut impl Read, buffer: &'a mut Vec<u8>, salt: u32) -> io::Result<Block<'a>> {
    read_up_to(file, buffer, BLOCK_HEAD)?;
    if buffer.len() < BLOCK_HEAD {
        return Ok(Block::End);
    }
    let (kind, numbers) = (buffer[0], buffer[1..].as_chunks().0);
    let [length, of_body, of_head] = [0, 1, 2].map(|index| u32::from_le_bytes(numbers[index]));
    if of_head != crc32(salt, &buffer[..BLOCK_HEAD - 4]) || length as usize > LONGEST_BLOCK {
        return Ok(Block::End);
    }
    read_up_to(file, buffer, length as usize)?;
    if buffer.len() < length as usize {
        return Ok(Block::End);
    }
    Ok(if of_body == crc32(salt, buffer) { Block::Whole { kind, body: buffer } } else { Block::Damaged })
}

/// Replaces `buffer` with the next `length` bytes, or with as many as there are.
fn read_up_to(file: &mut impl Read, buffer: &mut Vec<u8>, length: usize) -> io::Result<()> {
    buffer.clear();
    file.take(length as u64).read_to_end(buffer).map(drop)
}

// Bits of the state byte in an item's record.
const FETCHED: u8 = 1;
const STALE: u8 = 1 << 1;
const WIN_SENT: u8 = 1 << 2;
const ONE_LINE: u8 = 1 << 3;

fn encode_item(item: &SavedItem, out: &mut Vec<u8>) {
    debug_assert!(item.key.len() <= MAX_KEY && usize::from(item.rank) < RANKS, "the record could not be loaded");
    let value = item.value.bytes();
    let Meta { expires, grace_seconds, flags, cas, explicit_cas, accessed, stale, win_sent, is_one_line } = item.meta;
    let bits = [(item.fetched, FETCHED), (stale, STALE), (win_sent, WIN_SENT), (is_one_line, ONE_LINE)];
    let state = bits.into_iter().filter(|&(is_set, _)| is_set).map(|(_, bit)| bit).sum();
    let fields = [
        (expires != Time::NEVER).then_some(expires.0),
        (flags != 0).then_some(flags.into()),
        cas,
        explicit_cas,
        accessed.map(|time| time.0),
        (grace_seconds != 0).then_some(grace_seconds.into()),
    ];
    let present = fields.iter().rfold(0, |all, field| all << 1 | u8::from(field.is_some()));
    out.extend_from_slice(&[item.rank, state, present, item.key.len() as u8]);
    out.extend_from_slice(&(value.len() as u32).to_le_bytes());
    for field in fields.into_iter().flatten() {
        out.extend_from_slice(&field.to_le_bytes());
    }
    out.extend_from_slice(item.key);
    if value.len() <= MAX_INLINE_VALUE {
        out.extend_from_slice(value);
    }
}

/// Takes the first record off `bytes`. `None` at their end, or if it is not valid.
#[inline]
fn decode_item<'a>(bytes: &mut &'a [u8]) -> Option<SavedItem<'a>> {
    let (item, length) = decode_item_head(bytes)?;
    if length > MAX_INLINE_VALUE {
        return None;
    }
    Some(SavedItem { value: Value::Bytes(bytes.split_off(..length)?), ..item })
}

/// Takes a record off `bytes` up to the end of its key. Returns an item with an empty value, and the true length.
#[inline]
fn decode_item_head<'a>(bytes: &mut &'a [u8]) -> Option<(SavedItem<'a>, usize)> {
    let [rank, state, present, key_length, length @ ..]: [u8; 8] = bytes.split_off(..8)?.try_into().ok()?;
    let mut field = |index: u8| match present >> index & 1 {
        0 => Some(None),
        _ => Some(Some(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?))),
    };
    let (expires, flags, cas, explicit_cas, accessed) = (field(0)?, field(1)?, field(2)?, field(3)?, field(4)?);
    let grace_seconds = field(5)?.unwrap_or(0).try_into().ok()?;
    let key = bytes.split_off(..key_length.into())?;
    let has = |bit| state & bit != 0;
    let meta = Meta {
        expires: expires.map_or(Time::NEVER, Time),
        grace_seconds,
        flags: flags.unwrap_or(0).try_into().ok()?,
        cas,
        explicit_cas,
        accessed: accessed.map(Time),
        stale: has(STALE),
        win_sent: has(WIN_SENT),
        is_one_line: has(ONE_LINE),
    };
    let is_valid = key.len() <= MAX_KEY && usize::from(rank) < RANKS;
    let item = SavedItem { key, value: Value::Bytes(b""), meta, fetched: has(FETCHED), rank };
    is_valid.then_some((item, u32::from_le_bytes(length) as usize))
}

/// A value that is too long for its record, while it is loaded from the blocks that follow that.
struct LongValue {
    record: Vec<u8>,
    length: usize,
    received: usize,
    /// `None` if it is not being kept.
    upload: Option<LargeUpload>,
}

impl LongValue {
    /// `None` if the record is not valid.
    fn begin(record: &[u8], shared: &Shared, shards: &mut AllShards) -> Option<LongValue> {
        let (item, length) = decode_item_head(&mut &record[..]).filter(|&(_, length)| length > 0)?;
        let mut upload = None;
        if length <= shared.settings.max_value {
            let is_admitted = shards.admit_long_value(RankedLength { rank: item.rank, length });
            if is_admitted {
                upload = Some(shared.begin_upload(length, Transport::Stream));
            }
        }
        Some(LongValue { record: record.to_vec(), length, received: 0, upload })
    }

    /// Adds the next piece. One that finds no memory, or runs past the value's end, loses the value.
    fn add(&mut self, piece: &[u8], shards: &mut AllShards) {
        let range = self.received..self.received + piece.len();
        self.received = range.end;
        let place = match &mut self.upload {
            Some(upload) if range.end <= self.length => upload.place_in(range, shards).ok(),
            _ => None,
        };
        match place {
            Some(place) => place.copy_from_slice(piece),
            None => self.upload = None,
        }
    }

    fn is_complete(&self) -> bool {
        self.received == self.length
    }

    /// Puts the item into the cache, if it is being kept.
    fn restore(self, shards: &mut AllShards) {
        debug_assert!(self.is_complete());
        if let Some((upload, (item, _))) = self.upload.zip(decode_item_head(&mut &self.record[..])) {
            shards.restore_long_value(&SavedItem { value: Value::Large(&upload.finish(Time(0)).value), ..item });
        }
    }
}

fn encode_lock((key, token, time_left): (&[u8], u64, Duration), out: &mut Vec<u8>) {
    out.extend(token.to_le_bytes());
    out.extend((time_left.as_millis() as u16).to_le_bytes());
    out.push(key.len() as u8);
    out.extend(key);
}

/// Takes the first record off `bytes`. `None` at their end, or if it is not valid.
fn decode_lock<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], u64, Duration)> {
    let [token @ .., low, high, key_length]: [u8; 11] = bytes.split_off(..11)?.try_into().ok()?;
    let (key, token) = (bytes.split_off(..key_length.into())?, u64::from_le_bytes(token));
    (token < HIGHEST_TOKEN).then(|| (key, token, Duration::from_millis(u16::from_le_bytes([low, high]).into())))
}

/// Restores the locks of a block that was saved at least `age` ago.
fn restore_locks(mut body: &[u8], age: Duration, shards: &mut AllShards) {
    const _: () = assert!(MAX_LEASE_SECONDS * 1000 <= u16::MAX as u32, "a record has two bytes for the time left");
    let mut last_token = 0;
    while let Some((key, token, time_left)) = decode_lock(&mut body) {
        last_token = last_token.max(token);
        if time_left > age {
            shards.restore_lock(key, token, time_left - age);
        }
    }
    shards.continue_fencing_tokens_after(last_token);
}

/// An outcome that is a number takes all eight bytes, so such records have a kind of block to themselves.
fn has_number(outcome: Option<Outcome>) -> bool {
    matches!(outcome, Some(Outcome::Number(_)))
}

/// Records one numbered write.
fn encode_writer(id: WriteId, outcome: Option<Outcome>, out: &mut Vec<u8>) {
    out.extend(id.client);
    out.extend(id.numbering.number.to_le_bytes());
    let (code, removed, has_more) = match outcome {
        Some(Outcome::Number(number)) => return out.extend(number.to_le_bytes()),
        Some(Outcome::Status(status)) => (status.code(), 0, false),
        Some(Outcome::Removed(count)) => (Status::Ok.code(), count, false),
        Some(Outcome::RemovedSoFar(count, _)) => (Status::Ok.code(), count, true),
        None => ("000", 0, false),
    };
    out.extend(code.as_bytes());
    out.extend(removed.to_le_bytes());
    out.push(has_more.into());
}

fn decode_writers(body: &[u8], have_numbers: bool) -> impl Iterator<Item = (WriteId, Option<Outcome>)> {
    body.chunks_exact(WRITER_BYTES).filter_map(move |record| {
        let (&client, rest) = record.split_first_chunk()?;
        let (&number, rest) = rest.split_first_chunk()?;
        let &bytes = rest.first_chunk()?;
        let outcome =
            if have_numbers { Some(Outcome::Number(u64::from_le_bytes(bytes))) } else { decode_status(bytes) };
        Some((WriteId { client, numbering: Numbering::plain(u64::from_le_bytes(number)) }, outcome))
    })
}

fn decode_status(bytes: [u8; 8]) -> Option<Outcome> {
    let [_, _, _, count @ .., has_more] = bytes;
    let count = u32::from_le_bytes(count);
    Some(match Status::of_code(str::from_utf8(&bytes[..3]).ok()?)? {
        // A cursor means nothing in another run, so the scan starts over.
        Status::Ok if has_more != 0 => Outcome::RemovedSoFar(count, ScanCursor::START),
        Status::Ok => Outcome::Removed(count),
        status => status.into(),
    })
}
