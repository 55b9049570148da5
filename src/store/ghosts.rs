//! A rough memory of recently evicted keys, one byte each. A key that comes back deserved to stay.

use super::hash::Hash;

/// Fingerprints, each overwritten in time by a later one. A wrong guess only misplaces an item.
pub struct Ghosts(Vec<u8>);

impl Ghosts {
    /// The bytes that go with a table of `slots`: about one for each item it holds.
    pub const fn bytes_for(slots: usize) -> usize {
        slots / 2
    }

    pub fn new(slots: usize) -> Ghosts {
        Ghosts(vec![0; Ghosts::bytes_for(slots)])
    }

    /// `None` if the system refuses the memory.
    pub fn try_new(slots: usize) -> Option<Ghosts> {
        // Asking first lets the real allocation be one that is zeroed page by page.
        std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(Ghosts::bytes_for(slots)).ok()?;
        Some(Ghosts::new(slots))
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn remember(&mut self, hash: Hash) {
        let index = hash.scale(self.0.len());
        self.0[index] = fingerprint(hash);
    }

    pub fn remembers(&self, hash: Hash) -> bool {
        self.0[hash.scale(self.0.len())] == fingerprint(hash)
    }
}

fn fingerprint(hash: Hash) -> u8 {
    (hash.0 as u8).max(1)
}
