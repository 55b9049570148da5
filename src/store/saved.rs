//! Items as a state file holds them, which PROTOCOL.md describes. Nothing in that form depends on memory layout.

use super::hash::Hash;
use super::heap::Queue;
use super::item::{Header, Usage};
use super::sizing::TABLE_BYTES_PER_ITEM;
use super::{MAX_KEY, MAX_VALUE, Meta, Parts, Store, Time};
use std::sync::MutexGuard;

/// How many degrees of being worth keeping there are.
pub const RANKS: usize = 8;
/// How many records ahead of the one being stored the table is fetched.
const LOOKAHEAD: usize = 12;

// Bits of a record's state.
const FETCHED: u8 = 1;
const STALE: u8 = 1 << 1;
const CLAIMED: u8 = 1 << 2;
const MARK: u8 = 1 << 3;

/// One saved item.
pub struct Record<'a> {
    key: &'a [u8],
    value: &'a [u8],
    meta: Meta,
    fetched: bool,
    /// Below [`RANKS`]. Higher is more worth keeping.
    rank: u8,
}

impl<'a> Record<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let Meta { expires, flags, cas, label, accessed, stale, claimed, mark } = self.meta;
        let bits = [(self.fetched, FETCHED), (stale, STALE), (claimed, CLAIMED), (mark, MARK)];
        let state = bits.into_iter().filter(|&(is_set, _)| is_set).map(|(_, bit)| bit).sum();
        let fields = [
            (expires != Time::NEVER).then_some(expires.0),
            (flags != 0).then_some(flags.into()),
            cas,
            label,
            accessed.map(|time| time.0),
        ];
        let present = fields.iter().rfold(0, |all, field| all << 1 | u8::from(field.is_some()));
        out.extend_from_slice(&[self.rank, state, present, self.key.len() as u8]);
        out.extend_from_slice(&(self.value.len() as u32).to_le_bytes());
        fields.into_iter().flatten().for_each(|field| out.extend_from_slice(&field.to_le_bytes()));
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    /// Takes the first record off `bytes`. `None` at their end, or if it is not valid.
    pub fn decode(bytes: &mut &'a [u8]) -> Option<Record<'a>> {
        let [rank, state, present, key_length, length @ ..]: [u8; 8] = bytes.split_off(..8)?.try_into().ok()?;
        let mut fields = [None; 5];
        for (_, field) in fields.iter_mut().enumerate().filter(|(index, _)| present >> index & 1 == 1) {
            *field = Some(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?));
        }
        let (key, value) =
            (bytes.split_off(..key_length.into())?, bytes.split_off(..u32::from_le_bytes(length) as usize)?);
        let ([expires, flags, cas, label, accessed], has) = (fields, |bit| state & bit != 0);
        let meta = Meta {
            expires: expires.map_or(Time::NEVER, Time),
            flags: flags.unwrap_or(0).try_into().ok()?,
            cas,
            label,
            accessed: accessed.map(Time),
            stale: has(STALE),
            claimed: has(CLAIMED),
            mark: has(MARK),
        };
        let is_valid = key.len() <= MAX_KEY && value.len() <= MAX_VALUE && usize::from(rank) < RANKS;
        is_valid.then_some(Record { key, value, meta, fetched: has(FETCHED), rank })
    }
}

/// How many items there are of one rank, and about how much memory they take.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub items: u64,
    pub bytes: u64,
}

/// All parts at once, for saving or loading while no loop runs.
pub struct Whole<'a> {
    parts: &'a Parts,
    stores: Vec<MutexGuard<'a, Store>>,
    /// For each rank, how many of the first items there is no room for.
    to_skip: [u64; RANKS],
}

impl<'a> Whole<'a> {
    pub fn new(parts: &'a Parts, now: Time) -> Whole<'a> {
        let mut stores: Vec<_> = (0..parts.count()).map(|index| parts.lock(index)).collect();
        stores.iter_mut().for_each(|store| store.advance(now));
        Whole { parts, stores, to_skip: [0; _] }
    }

    pub fn items(&self) -> usize {
        self.stores.iter().map(|store| store.items()).sum()
    }

    /// A number above every cas that has been given out.
    pub fn next_cas(&self) -> u64 {
        self.stores.iter().map(|store| store.next_cas).fold(0, u64::max)
    }

    /// Gives out no cas below `least`.
    pub fn continue_cas_from(&mut self, least: u64) {
        let least = least.max(self.next_cas());
        self.stores.iter_mut().zip(least..).for_each(|(store, first)| store.next_cas = first);
    }

    pub fn flush_at(&self) -> Time {
        self.stores.iter().map(|store| store.flush_at).fold(Time::NEVER, Time::min)
    }

    pub fn flush(&mut self, when: Time) {
        self.stores.iter_mut().for_each(|store| store.flush(when));
    }

    /// Hands over every live item, and returns their tallies. Within a rank, older ones come first.
    pub fn save<E>(&self, mut emit: impl FnMut(&Record) -> Result<(), E>) -> Result<[Tally; RANKS], E> {
        let mut tallies = [Tally::default(); RANKS];
        for queue in [Queue::Small, Queue::Main] {
            // The parts' queues are merged by how far along its own each segment is.
            let mut walks = Vec::new();
            for store in &self.stores {
                let count = store.heap.segment_count(queue) as u64;
                walks.extend(
                    store
                        .heap
                        .walks(queue)
                        .zip(1..)
                        .map(|(cursor, place): (_, u64)| ((place << 32) / count, store, cursor)),
                );
            }
            walks.sort_by_key(|&(place, ..)| place);
            for (_, store, mut cursor) in walks {
                while let Some((_, item)) = store.heap.next(&mut cursor) {
                    let (meta, rank) = (item.meta(), queue as u8 * 4 + item.usage().hits());
                    if !item.is_dead() && meta.expires > store.now {
                        emit(&Record { key: item.key, value: item.value, meta, fetched: item.fetched(), rank })?;
                        tallies[usize::from(rank)].items += 1;
                        tallies[usize::from(rank)].bytes += item.size() as u64;
                    }
                }
            }
        }
        Ok(tallies)
    }

    /// Gets ready for items of these tallies. If not all fit, those of the lowest ranks will be left out, oldest first.
    pub fn expect(&mut self, tallies: &[Tally; RANKS]) {
        let limit: f64 = self.stores.iter().map(|store| store.limit as f64).sum();
        let cost = |tally: &Tally| tally.bytes as f64 + tally.items as f64 * TABLE_BYTES_PER_ITEM;
        // With too much, some room is left over, so that eviction need not take any of the best.
        let mut room = if tallies.iter().map(cost).sum::<f64>() <= limit { f64::INFINITY } else { limit * 0.9 };
        let (mut items, mut bytes) = (0.0, 0.0);
        for (tally, to_skip) in tallies.iter().zip(&mut self.to_skip).rev().filter(|(tally, _)| tally.items > 0) {
            let share = (room / cost(tally)).clamp(0.0, 1.0);
            *to_skip = (tally.items as f64 * (1.0 - share)) as u64;
            room -= cost(tally);
            (items, bytes) = (items + tally.items as f64 * share, bytes + tally.bytes as f64 * share);
        }
        let count = self.stores.len() as f64;
        self.stores
            .iter_mut()
            .for_each(|store| store.size_table_for((items / count) as usize, (bytes / count) as usize));
    }

    /// Stores those that are alive and were not to be left out. `fetch` is shown addresses that will be read.
    pub fn restore(&mut self, records: &[Record], fetch: impl Fn(*const u8)) {
        let is_kept = |record: &&Record| {
            let to_skip = &mut self.to_skip[usize::from(record.rank)];
            std::mem::replace(to_skip, to_skip.saturating_sub(1)) == 0
        };
        let kept: Vec<_> = records.iter().filter(is_kept).map(|record| (self.parts.hash(record.key), record)).collect();
        for (index, &(hash, record)) in kept.iter().enumerate() {
            if let Some(&(coming, _)) = kept.get(index + LOOKAHEAD) {
                fetch(self.stores[self.parts.index_by(coming)].table.first_slot(coming));
            }
            self.stores[self.parts.index_by(hash)].restore(hash, record);
        }
    }
}

impl Store {
    fn restore(&mut self, hash: Hash, &Record { key, value, mut meta, fetched, rank }: &Record) {
        if meta.expires > self.now && self.locate(hash, key).is_none() {
            meta.cas = meta.cas.or_else(|| (value.len() > super::ALWAYS_VERSIONED_ABOVE).then(|| self.new_cas()));
            let usage = if fetched { Usage::default().after_read() } else { Usage::default() }.with_hits(rank % 4);
            let header = Header::new(key.len(), value.len(), &meta, usage);
            self.insert(
                hash,
                None,
                if rank < 4 { Queue::Small } else { Queue::Main },
                [header.bytes(), key, value],
                meta.expires,
            );
        }
    }
}
