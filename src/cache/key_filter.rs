//! A set of keys in fixed memory: a Bloom filter with one hash function.

use crate::store::Hash;

/// 128 KiB. With 10,000 keys in it, one other key in a hundred seems to be there too.
const BITS: usize = 1 << 20;

pub struct KeyFilter(Vec<u64>);

impl Default for KeyFilter {
    fn default() -> KeyFilter {
        KeyFilter(vec![0; BITS / 64])
    }
}

impl KeyFilter {
    pub fn insert(&mut self, hash: Hash) {
        let bit = hash.scale(BITS);
        self.0[bit / 64] |= 1 << (bit % 64);
    }

    pub fn insert_all(&mut self) {
        self.0.fill(u64::MAX);
    }

    pub fn may_contain(&self, hash: Hash) -> bool {
        let bit = hash.scale(BITS);
        self.0[bit / 64] >> (bit % 64) & 1 == 1
    }
}
