//! The keys that a listing has given so far, since a scan may repeat some.
//!
//! It is no `HashSet`, which cannot prefetch: with millions of keys, a listing would mostly wait for memory.

use crate::sys::prefetch;
use std::hash::{BuildHasher, Hasher, RandomState};

const MIN_SLOTS: usize = 64;
const MAX_LOAD_PERCENT: usize = 75;
/// How many keys ahead a slot is fetched.
const LOOKAHEAD: usize = 12;

/// A keyed hash of 128 bits, so that no two keys share one. Zero marks a vacant slot.
type Digest = u128;

/// A set of digests, with linear probing. Their high bits pick the slot, so growing goes through memory in order.
#[derive(Default)]
pub struct Seen {
    slots: Vec<Digest>,
    len: usize,
    keyed_hash: RandomState,
}

impl Seen {
    /// Takes out of `found` those whose key has been here before.
    pub fn remove_repeats<'k, T>(&mut self, found: &mut Vec<T>, key_of: impl Fn(&T) -> &'k [u8]) {
        self.reserve(found.len());
        let digests: Vec<_> = found.iter().map(|found| self.digest(key_of(found))).collect();
        let mut kept = 0;
        for (index, &digest) in digests.iter().enumerate() {
            if let Some(&coming) = digests.get(index + LOOKAHEAD) {
                prefetch(self.slots[self.first_slot(coming)..].as_ptr().cast());
            }
            let is_new = self.insert(digest);
            if is_new {
                found.swap(kept, index);
                kept += 1;
            }
        }
        found.truncate(kept);
    }

    fn digest(&self, key: &[u8]) -> Digest {
        let mut hasher = self.keyed_hash.build_hasher();
        hasher.write(key);
        let high = hasher.finish();
        hasher.write_u8(0);
        (u128::from(high) << 64 | u128::from(hasher.finish())).max(1)
    }

    fn first_slot(&self, digest: Digest) -> usize {
        (((digest >> 64) * self.slots.len() as u128) >> 64) as usize
    }

    /// Returns whether it is new.
    fn insert(&mut self, digest: Digest) -> bool {
        debug_assert!(self.len < self.slots.len(), "only a vacant slot ends a probe");
        let mut index = self.first_slot(digest);
        while self.slots[index] != 0 {
            if self.slots[index] == digest {
                return false;
            }
            index = if index + 1 < self.slots.len() { index + 1 } else { 0 };
        }
        self.slots[index] = digest;
        self.len += 1;
        true
    }

    fn reserve(&mut self, more: usize) {
        let needed = ((self.len + more) * 100 / MAX_LOAD_PERCENT).max(MIN_SLOTS);
        if needed <= self.slots.len() {
            return;
        }
        // Writing the zeros maps each page once. Reading them first would map it twice.
        let slots = std::iter::repeat_n(std::hint::black_box(0), needed.next_power_of_two()).collect();
        self.len = 0;
        for digest in std::mem::replace(&mut self.slots, slots).into_iter().filter(|&digest| digest != 0) {
            self.insert(digest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn it_removes_exactly_the_repeats() {
        let (mut seen, mut model, mut random) = (Seen::default(), HashSet::new(), fastrand::Rng::with_seed(1));
        for _ in 0..200 {
            // Some differ only in how many zeros they end with.
            let keys: Vec<_> = (0..random.usize(..500))
                .map(|_| [&random.u16(..10_000).to_le_bytes()[..], &vec![0; random.usize(..3)]].concat())
                .collect();
            let mut found: Vec<_> = keys.iter().collect();
            seen.remove_repeats(&mut found, |key| key);
            assert_eq!(found, Vec::from_iter(keys.iter().filter(|&key| model.insert(key.clone()))));
        }
    }
}
