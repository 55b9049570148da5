//! Several stores that together are one cache, so that threads seldom want the same lock.

use crate::store::{Hash, Hasher, Position, Store};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};

/// With this many parts for each thread, about one request in eight finds its part in use.
const PARTS_PER_THREAD: usize = 8;
/// A smaller part would hold so few of the largest values that chance alone would evict some.
const SMALLEST_PART: usize = 8 << 20;

/// No two parts share a cache line.
#[repr(align(128))]
struct Part(Mutex<Store>);

pub struct Parts {
    parts: Box<[Part]>,
    hasher: Hasher,
    /// How often all have been flushed. Each is emptied when it is next locked.
    flushes: AtomicU64,
}

impl Parts {
    /// As many parts as suit `threads`, which share `limit` evenly.
    pub fn new(limit: usize, threads: usize, seed: u64) -> Parts {
        let wanted = if threads == 1 { 1 } else { threads * PARTS_PER_THREAD };
        let count = wanted.min(limit / SMALLEST_PART).clamp(1, Position::MAX_PARTS);
        let part = |index: usize| {
            let mut store = Store::new((limit + index) / count, seed);
            // Each part counts in steps of their number, so that no two give out the same cas.
            store.number_cas_from(index as u64 + 1, count as u64);
            Part(Mutex::new(store))
        };
        Parts { parts: (0..count).map(part).collect(), hasher: Hasher::new(seed), flushes: AtomicU64::new(0) }
    }

    pub fn count(&self) -> usize {
        self.parts.len()
    }

    /// The hash that every part uses.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    /// The part that holds `key`.
    #[inline]
    pub fn index_of(&self, key: &[u8]) -> usize {
        if self.count() == 1 { 0 } else { self.index_by(self.hash(key)) }
    }

    #[inline]
    pub fn index_by(&self, hash: Hash) -> usize {
        // Mixed again, so that the keys of one part still spread over its whole table.
        Hash(hash.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)).scale(self.count())
    }

    pub fn lock_address(&self, index: usize) -> *const u8 {
        std::ptr::from_ref(&self.parts[index]).cast()
    }

    #[inline]
    pub fn lock(&self, index: usize) -> MutexGuard<'_, Store> {
        let mut store = self.parts[index].0.lock().expect("a panic ends the daemon");
        store.flush_up_to(self.flushes.load(SeqCst));
        store
    }

    /// Drops every item, in no more time however many parts there are. The caller must hold no lock.
    pub fn flush(&self) {
        self.flushes.fetch_add(1, SeqCst);
    }
}
