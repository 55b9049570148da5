//! Fetching what the coming requests will need, with several threads too.
//!
//! With the store in shards, a window has few keys for each shard, and each shard's lock was last on another core.
//! Waiting for those one at a time would cost more than the requests do.

use super::shards::Shards;
use crate::store::{Hash, TableAddress};
use crate::sys::{prefetch, prefetch_to_write};

/// How many keys ahead a shard's lock is fetched: late enough that no other core takes it back first.
const LOCKS_AHEAD: usize = 2;

pub struct Prefetcher {
    /// The coming keys, by shard.
    pub hashes: Vec<Vec<Hash>>,
    /// Where each shard's table was at the last visit. If it has moved, a fetch is merely wasted.
    pub tables: Vec<TableAddress>,
    /// The shards of the coming keys, in order, and how many have been reached.
    order: Vec<usize>,
    reached: usize,
}

impl Prefetcher {
    pub fn new(shards: usize) -> Prefetcher {
        Prefetcher {
            hashes: vec![Vec::new(); shards],
            tables: vec![TableAddress::default(); shards],
            order: Vec::new(),
            reached: 0,
        }
    }

    /// Forgets the keys so far, and takes the coming ones.
    pub fn plan<'a>(&'a mut self, shards: &'a Shards) -> Plan<'a> {
        self.order.clear();
        self.reached = 0;
        Plan { prefetcher: self, shards }
    }

    /// Notes that the requests have moved on to shard `index`.
    #[inline]
    pub fn note_shard(&mut self, shards: &Shards, index: usize) {
        if self.order.get(self.reached) == Some(&index) {
            if let Some(&coming) = self.order.get(self.reached + LOCKS_AHEAD) {
                prefetch_to_write(shards.lock_address(coming));
            }
            self.reached += 1;
        }
    }
}

/// Takes the coming keys, in order.
pub struct Plan<'a> {
    prefetcher: &'a mut Prefetcher,
    shards: &'a Shards,
}

impl Plan<'_> {
    /// Files the key under its shard, and starts fetching its first slot, which takes no lock.
    #[inline(always)]
    pub fn add(&mut self, key: &[u8]) {
        let Plan { prefetcher, shards } = self;
        let hash = shards.hash(key);
        let index = shards.index_by(hash);
        prefetch(prefetcher.tables[index].first_slot(hash));
        if shards.count() > 1 && prefetcher.order.last() != Some(&index) {
            prefetcher.order.push(index);
            prefetch_to_write(shards.lock_address(index));
        }
        prefetcher.hashes[index].push(hash);
    }
}
