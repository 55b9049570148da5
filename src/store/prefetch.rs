//! Overlapping the cache misses of many lookups.
//!
//! A lookup waits for a slot and then for an item, which is most of its time. Asking for those for a
//! whole batch of keys first lets the processor wait for them together.

use super::Store;
use super::hash::Hash;
use super::table::SLOT_BYTES;

/// Keys whose misses overlap: about as many as a core can have pending.
const GROUP: usize = 16;
/// These reach every cache line of an item of up to 97 bytes, and start the processor on a longer one.
const ITEM_OFFSETS: [usize; 3] = [0, 48, 96];

/// Where a table lies, so that its slots can be fetched without the store.
#[derive(Clone, Copy, Default)]
pub struct TableAddress {
    start: usize,
    slots: usize,
}

impl TableAddress {
    /// The address where a search for `hash` begins.
    #[inline]
    pub fn first_slot(&self, hash: Hash) -> *const u8 {
        std::ptr::without_provenance(self.start + hash.scale(self.slots) * SLOT_BYTES)
    }
}

impl Store {
    /// The address of the slot where an insertion of `hash` has got to after `probes` probes.
    #[inline]
    pub fn slot_to_fill(&self, hash: Hash, probes: usize) -> *const u8 {
        self.table.slot_to_fill(hash, probes)
    }

    /// Gets ready for lookups of `hashes`, by showing `fetch` the addresses that they will read.
    /// It changes nothing, so a wrong guess only costs time. Their first slots should be on their way already.
    pub fn prefetch(&self, hashes: &[Hash], fetch: impl Fn(*const u8) + Copy) -> TableAddress {
        for group in hashes.chunks(GROUP) {
            self.table.probe_ahead::<GROUP>(group, fetch, |location| {
                let start = self.heap.bytes_at(location).as_ptr();
                for offset in ITEM_OFFSETS {
                    fetch(start.wrapping_add(offset));
                }
            });
        }
        TableAddress { start: self.table.addresses().start, slots: self.table.slots() }
    }
}
