//! Fetching what the coming requests will need, with several threads too.
//!
//! With the store in parts, a window has few keys for each part, and each part's lock was last on another core.
//! Waiting for those one at a time would cost more than the requests do.

use super::shards::Parts;
use crate::store::{Hash, TablePlace};
use crate::sys::{prefetch, prefetch_to_write};

/// How many keys ahead a part's lock is fetched: late enough that no other core takes it back first.
const LOCKS_AHEAD: usize = 2;

#[derive(Default)]
pub struct Foresight {
    /// The coming keys, by part.
    pub hashes: Vec<Vec<Hash>>,
    /// Where each part's table was at the last visit. If it has moved, a fetch is merely wasted.
    pub tables: Vec<TablePlace>,
    /// The parts of the coming keys, in order, and how many have been reached.
    order: Vec<usize>,
    reached: usize,
}

impl Foresight {
    pub fn new(parts: usize) -> Foresight {
        Foresight {
            hashes: vec![Vec::new(); parts],
            tables: vec![TablePlace::default(); parts],
            ..Foresight::default()
        }
    }

    /// Sorts the keys by part, and starts fetching their first slots, which takes no lock.
    pub fn plan<'k>(&mut self, parts: &Parts, keys: impl Iterator<Item = &'k [u8]>) {
        self.order.clear();
        self.reached = 0;
        for hash in keys.map(|key| parts.hash(key)) {
            let index = parts.index_by(hash);
            prefetch(self.tables[index].first_slot(hash));
            if parts.count() > 1 && self.order.last() != Some(&index) {
                self.order.push(index);
                prefetch_to_write(parts.lock_address(index));
            }
            self.hashes[index].push(hash);
        }
    }

    /// Notes that the requests have moved on to part `index`.
    #[inline]
    pub fn reach(&mut self, parts: &Parts, index: usize) {
        if self.order.get(self.reached) == Some(&index) {
            self.order
                .get(self.reached + LOCKS_AHEAD)
                .inspect(|&&coming| prefetch_to_write(parts.lock_address(coming)));
            self.reached += 1;
        }
    }
}
