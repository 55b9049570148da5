//! Saving a store's items and restoring them, with what eviction knows of them. The file's format is in `state/`.
//!
//! Items are listed from the oldest segment of each queue to the youngest, each with its queue and its hits. Restoring
//! them in that order rebuilds the queues, so the item that was next to be evicted still is.

use super::expiry::InGrace;
use super::hash::Hash;
use super::heap::Queue;
use super::item::Usage;
use super::table::VacatedSlot;
use super::{ALWAYS_HAS_CAS_ABOVE, Meta, Store, Value};

/// Each count of hits is a rank, in the small queue and then in the main one.
const RANKS_PER_QUEUE: u8 = Usage::MAX_HITS + 1;
/// The number of eviction ranks.
pub const RANKS: usize = 2 * RANKS_PER_QUEUE as usize;

/// An item apart from its store. Nothing in it depends on the layout of memory.
pub struct SavedItem<'a> {
    pub key: &'a [u8],
    pub value: Value<'a>,
    pub meta: Meta,
    pub fetched: bool,
    /// Below [`RANKS`]. Lower ranks are evicted first.
    pub rank: u8,
}

impl Store {
    /// For each segment, a sort key and its live items, each with its size in memory.
    ///
    /// The key is the segment's queue and its relative position there, so sorting interleaves shards by age.
    pub fn items_by_segment(&self) -> impl Iterator<Item = ((u8, u64), impl Iterator<Item = (SavedItem<'_>, usize)>)> {
        [Queue::Small, Queue::Main].into_iter().flat_map(move |queue| {
            let count = self.heap.segment_count(queue) as u64;
            self.heap.cursors(queue).zip(1_u64..).map(move |(mut cursor, number)| {
                let items = std::iter::from_fn(move || self.heap.next(&mut cursor));
                let live = items.filter_map(move |(_, item)| {
                    let meta = item.meta();
                    let rank = queue as u8 * RANKS_PER_QUEUE + item.usage().hits();
                    let value = item.shareable_value();
                    let saved = SavedItem { key: item.key, value, meta, fetched: item.fetched(), rank };
                    (!item.is_dead() && meta.kept_until() > self.now).then(|| (saved, item.size()))
                });
                ((queue as u8, (number << 32) / count), live)
            })
        })
    }

    /// The address of the slot where an insertion of `hash` has got to after `probes` probes.
    /// A load prefetches these for a batch of items before it restores them.
    #[inline]
    pub fn slot_to_fill(&self, hash: Hash, probes: usize) -> *const u8 {
        self.table.slot_to_fill(hash, probes)
    }

    /// Stores an item whose key has `hash`, unless it has expired or the key is there.
    #[inline]
    pub fn restore(&mut self, hash: Hash, &SavedItem { key, value, mut meta, fetched, rank }: &SavedItem) {
        if meta.kept_until() <= self.now {
            return;
        }
        let present = self.find_or_expire(hash, key, InGrace::Remove);
        if present.is_some() {
            return;
        }
        if meta.cas.is_none() && value.bytes().len() > ALWAYS_HAS_CAS_ABOVE {
            meta.cas = Some(self.new_cas());
        }
        let usage = if fetched { Usage::default().after_read() } else { Usage::default() };
        let (usage, is_large) = (usage.with_hits(rank % RANKS_PER_QUEUE), self.is_large(value.bytes().len()));
        let header = self.new_header(key, value.bytes().len(), is_large, &meta, usage);
        let queue = if rank < RANKS_PER_QUEUE { Queue::Small } else { Queue::Main };
        let slices = [header.bytes(), key, value.bytes()];
        let result = if is_large {
            self.insert_large(hash, None, queue, [header.bytes(), key], value)
        } else if self.can_append_at_once(queue, slices.iter().map(|slice| slice.len()).sum()) {
            self.link(hash, VacatedSlot::default(), queue, slices, meta.expires);
            Ok(())
        } else {
            self.insert(hash, None, queue, slices, meta.expires)
        };
        self.removals.evictions += u64::from(result.is_err());
    }

    /// Whether an item needs no new segment, eviction or resize. A load has no garbage to compact or give back.
    #[inline]
    fn can_append_at_once(&self, queue: Queue, size: usize) -> bool {
        self.heap.cost_to_append(queue, size) == 0
            && !self.table.is_nearly_full()
            && !self.table.is_resizing()
            && !self.is_low_on_memory()
    }
}
