//! Overlapping the cache misses of many lookups.
//!
//! A lookup waits for a slot and then for an item, which is most of its time. Asking for those for a
//! whole batch of keys first lets the processor wait for them together.

use super::Store;
use super::hash::Hash;

/// Keys whose misses overlap: about as many as a core can have pending.
const GROUP: usize = 16;
/// These reach every cache line of an item of up to 97 bytes, and start the processor on a longer one.
const ITEM_OFFSETS: [usize; 3] = [0, 48, 96];

impl Store {
    /// Gets ready for lookups of `hashes`, by showing `fetch` the addresses that they will read.
    /// It changes nothing, so a wrong guess only costs time.
    pub fn prefetch(&self, hashes: &[Hash], fetch: impl Fn(*const u8) + Copy) {
        for group in hashes.chunks(GROUP) {
            group.iter().for_each(|&hash| fetch(self.table.first_slot(hash)));
            self.table.guess::<GROUP>(group, fetch, |location| {
                let start = self.heap.bytes_at(location).as_ptr();
                ITEM_OFFSETS.into_iter().for_each(|offset| fetch(start.wrapping_add(offset)));
            });
        }
    }
}
