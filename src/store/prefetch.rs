//! Overlapping the cache misses of many lookups.
//!
//! A lookup waits for a slot and then for an item, which is most of its time. Asking for those for a
//! whole batch of keys first lets the processor wait for them together.

use super::Store;
use super::hash::Hash;

/// Keys whose misses overlap: about as many as a core can have pending.
const GROUP: usize = 16;
/// The items of more keys than this would push the first ones out of the processor's cache again.
const MOST_KEYS: usize = 512;
/// A store this small is in the processor's cache already.
const WORTHWHILE_BYTES: usize = 1 << 20;
/// These reach every cache line of an item of up to 97 bytes, and start the processor on a longer one.
const ITEM_OFFSETS: [usize; 3] = [0, 48, 96];

impl Store {
    /// Gets ready for lookups of `keys`, by showing `fetch` the addresses that they will read.
    /// It changes nothing, so a wrong guess only costs time.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>, fetch: impl Fn(*const u8) + Copy) {
        if self.heap.live_bytes() < WORTHWHILE_BYTES {
            return;
        }
        let fetch_items = |hashes: &[Hash]| {
            self.table.guess::<GROUP>(hashes, fetch, |location| {
                let start = self.heap.bytes_at(location).as_ptr();
                ITEM_OFFSETS.into_iter().for_each(|offset| fetch(start.wrapping_add(offset)));
            });
        };
        let (mut hashes, mut count) = ([Hash(0); GROUP], 0);
        for key in keys.take(MOST_KEYS) {
            hashes[count] = self.hasher.hash(key);
            fetch(self.table.first_slot(hashes[count]));
            count = (count + 1) % GROUP;
            if count == 0 {
                fetch_items(&hashes);
            }
        }
        fetch_items(&hashes[..count]);
    }
}
