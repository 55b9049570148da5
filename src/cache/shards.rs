//! Several stores that together are one cache, so that threads seldom want the same lock.

use crate::store::{Hash, Hasher, LargeMemory, ScanCursor, Store};
use crate::sys::page_size;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

/// With this many shards for each thread, about one request in eight finds its shard in use.
const SHARDS_PER_THREAD: usize = 8;
/// A smaller shard would have so few segments that the empty ones would matter.
const MIN_SHARD_BYTES: usize = 8 << 20;

/// No two shards share a cache line.
#[repr(align(128))]
struct Shard(Mutex<Store>);

pub struct Shards {
    shards: Box<[Shard]>,
    pub large_memory: Arc<LargeMemory>,
    hasher: Hasher,
    /// How often all have been flushed. Each is emptied when it is next locked.
    flushes: AtomicU64,
}

impl Shards {
    /// As many shards as suit `threads`, which share `limit` evenly.
    pub fn new(limit: usize, threads: usize, seed: u64) -> Shards {
        let wanted = if threads == 1 { 1 } else { threads * SHARDS_PER_THREAD };
        let count = wanted.min(limit / MIN_SHARD_BYTES).clamp(1, ScanCursor::MAX_SHARDS);
        let large_memory = LargeMemory::new(limit, count, page_size());
        let shard = |index: usize| {
            let mut store = Store::shard((limit + index) / count, seed, large_memory.clone());
            // Each shard counts in steps of their number, so that no two give out the same cas.
            store.number_cas_from(index as u64 + 1, count as u64);
            Shard(Mutex::new(store))
        };
        let shards = (0..count).map(shard).collect();
        Shards { shards, large_memory, hasher: Hasher::new(seed), flushes: AtomicU64::new(0) }
    }

    pub fn count(&self) -> usize {
        self.shards.len()
    }

    /// The hash that every shard uses.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    /// The shard that holds `key`.
    #[inline]
    pub fn index_of(&self, key: &[u8]) -> usize {
        if self.count() == 1 { 0 } else { self.index_by(self.hash(key)) }
    }

    #[inline]
    pub fn index_by(&self, hash: Hash) -> usize {
        // Mixed again, so that the keys of one shard still spread over its whole table.
        Hash(hash.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)).scale(self.count())
    }

    pub fn lock_address(&self, index: usize) -> *const u8 {
        std::ptr::from_ref(&self.shards[index]).cast()
    }

    #[inline]
    pub fn lock(&self, index: usize) -> MutexGuard<'_, Store> {
        let mut store = self.shards[index].0.lock().expect("a panic ends the daemon");
        store.flush_up_to(self.flushes.load(SeqCst));
        store
    }

    /// Drops every item, in no more time however many shards there are. The caller must hold no lock.
    pub fn flush(&self) {
        self.flushes.fetch_add(1, SeqCst);
    }
}
