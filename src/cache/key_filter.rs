//! The keys that each socket's queued requests have named, in fixed memory: Bloom filters with one hash function.

use crate::store::Hash;

/// 128 KiB a filter. With 10,000 keys in it, one other key in a hundred seems to be there too.
const BITS: usize = 1 << 20;

pub struct KeyFilter {
    all_sockets: Vec<u64>,
    earlier_sockets: Vec<u64>,
}

impl Default for KeyFilter {
    fn default() -> KeyFilter {
        KeyFilter { all_sockets: vec![0; BITS / 64], earlier_sockets: vec![0; BITS / 64] }
    }
}

impl KeyFilter {
    pub fn insert(&mut self, hash: Hash) {
        let bit = hash.scale(BITS);
        self.all_sockets[bit / 64] |= 1 << (bit % 64);
    }

    pub fn insert_all(&mut self) {
        self.all_sockets.fill(u64::MAX);
    }

    /// Counts every key so far as named by an earlier socket.
    pub fn next_socket(&mut self) {
        self.earlier_sockets.copy_from_slice(&self.all_sockets);
    }

    pub fn may_be_named_earlier(&self, hash: Hash) -> bool {
        let bit = hash.scale(BITS);
        self.earlier_sockets[bit / 64] >> (bit % 64) & 1 == 1
    }
}
