//! A rough memory of keys that were dropped from probation, and of when, in two bytes each.

use super::hash::Hash;

/// A fingerprint and a time, each overwritten by a later one. A wrong guess only misplaces an item.
pub struct Ghosts(Vec<[u8; 2]>);

impl Ghosts {
    /// The least that goes with a table of `slots`: one ghost for every three items.
    pub const fn least_bytes_for(slots: usize) -> usize {
        slots / 2
    }

    /// Beside larger items, more ghosts cost next to nothing.
    pub fn bytes_for(slots: usize, limit: usize) -> usize {
        (limit / 160).clamp(Ghosts::least_bytes_for(slots), 2 * slots)
    }

    pub fn new(bytes: usize) -> Ghosts {
        Ghosts(vec![[0; 2]; bytes / 2])
    }

    /// `None` if the system refuses the memory.
    pub fn try_new(bytes: usize) -> Option<Ghosts> {
        // Asking first lets the real allocation be one that is zeroed page by page.
        std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(bytes).ok()?;
        Some(Ghosts::new(bytes))
    }

    pub fn bytes(&self) -> usize {
        2 * self.0.len()
    }

    pub fn remember(&mut self, hash: Hash, time: u8) {
        let index = hash.scale(self.0.len());
        self.0[index] = [fingerprint(hash), time];
    }

    pub fn dropped_at(&self, hash: Hash) -> Option<u8> {
        let [found, time] = self.0[hash.scale(self.0.len())];
        (found == fingerprint(hash)).then_some(time)
    }
}

fn fingerprint(hash: Hash) -> u8 {
    (hash.0 as u8).max(1)
}
