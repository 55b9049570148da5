//! Taking items out of a store and putting them back, with what eviction knows of them.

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
            self.heap.walks(queue).zip(1_u64..).map(move |(mut cursor, number)| {
                let items = std::iter::from_fn(move || self.heap.next(&mut cursor));
                let live = items.filter_map(move |(_, item)| {
                    let meta = item.meta();
                    let rank = queue as u8 * RANKS_PER_QUEUE + item.usage().hits();
                    let value = item.shareable_value();
                    let saved = SavedItem { key: item.key, value, meta, fetched: item.fetched(), rank };
                    (!item.is_dead() && meta.expires > self.now).then(|| (saved, item.size()))
                });
                ((queue as u8, (number << 32) / count), live)
            })
        })
    }

    /// Stores an item whose key has `hash`, unless it has expired or the key is there.
    #[inline]
    pub fn restore(&mut self, hash: Hash, &SavedItem { key, value, mut meta, fetched, rank }: &SavedItem) {
        if meta.expires <= self.now || self.locate(hash, key).is_some() {
            return;
        }
        if meta.cas.is_none() && value.bytes().len() > ALWAYS_HAS_CAS_ABOVE {
            meta.cas = Some(self.new_cas());
        }
        let usage = if fetched { Usage::default().after_read() } else { Usage::default() };
        let header = self.header(key, value.bytes().len(), &meta, usage.with_hits(rank % RANKS_PER_QUEUE));
        let queue = if rank < RANKS_PER_QUEUE { Queue::Small } else { Queue::Main };
        let slices = [header.bytes(), key, value.bytes()];
        let result = if self.is_large(value.bytes().len()) {
            self.insert_large(hash, None, queue, [header.bytes(), key], value)
        } else if self.has_room_at_hand(queue, slices.iter().map(|slice| slice.len()).sum()) {
            self.append(hash, VacatedSlot::default(), queue, slices, meta.expires);
            Ok(())
        } else {
            self.insert(hash, None, queue, slices, meta.expires)
        };
        self.counters.evictions += u64::from(result.is_err());
    }

    /// Whether an item needs no new segment, eviction or resize. A load has no garbage to compact or give back.
    #[inline]
    fn has_room_at_hand(&self, queue: Queue, size: usize) -> bool {
        self.heap.cost(queue, size) == 0
            && !self.table.is_nearly_full()
            && !self.table.is_resizing()
            && !self.is_low_on_memory()
    }
}
