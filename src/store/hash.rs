//! Keys and their hash. The hash is seeded, and made for short keys: one wide multiplication per 16 bytes.

use std::borrow::Cow;
use std::ops::Deref;

/// The hash of one key.
#[derive(Clone, Copy, Debug)]
pub struct Hash(pub u64);

impl Hash {
    /// Maps the hash evenly onto `0..range` by its high bits, without a division.
    pub fn scale(self, range: usize) -> usize {
        ((u128::from(self.0) * range as u128) >> 64) as usize
    }
}

/// A key with its hash, so that a request hashes it once, however many steps use it.
/// It is good only for stores that have the seed of the [`Hasher`] that made it.
#[derive(Clone, Debug)]
pub struct Key<'a> {
    bytes: Cow<'a, [u8]>,
    hash: Hash,
}

impl Key<'_> {
    /// The hash that picks the key's shard and slot.
    #[inline(always)]
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// A copy that outlives the request's buffer.
    pub fn to_owned_key(&self) -> Key<'static> {
        Key { bytes: Cow::Owned(self.bytes.to_vec()), hash: self.hash }
    }
}

impl Deref for Key<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

/// Both factors of every multiplication are masked by a secret, so no input is known to cancel out.
#[derive(Clone, Copy)]
pub struct Hasher {
    secrets: [u64; 4],
}

impl Hasher {
    pub fn new(seed: u64) -> Hasher {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let mut state = seed;
        let secrets = [(); 4].map(|()| {
            state = state.wrapping_add(GOLDEN_RATIO);
            fold(fold(state, GOLDEN_RATIO), GOLDEN_RATIO)
        });
        Hasher { secrets }
    }

    /// Pairs a key's bytes with their hash.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: impl Into<Cow<'a, [u8]>>) -> Key<'a> {
        let bytes = bytes.into();
        Key { hash: self.hash(&bytes), bytes }
    }

    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        let [mut state, block_mask, length_mask, finish] = self.secrets;
        let mut rest = key;
        while rest.len() > 16 {
            state = fold(word(rest) ^ state, word(&rest[8..]) ^ block_mask);
            rest = &rest[16..];
        }
        // The last words may overlap bytes already taken; the length tells such keys apart.
        let (first, last) = match key.len() {
            length @ 8.. => (word(&key[length.saturating_sub(16)..]), word(&key[length - 8..])),
            _ => (key.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)), 0),
        };
        state = fold(first ^ state, last ^ block_mask);
        Hash(fold(state ^ finish, key.len() as u64 ^ length_mask))
    }
}

fn fold(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().expect("callers pass 8 bytes or more"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn every_byte_the_length_and_the_seed_matter() {
        let mut seen = HashSet::new();
        for hasher in [Hasher::new(0), Hasher::new(1)] {
            for length in 0..=250 {
                assert!(seen.insert(hasher.hash(&vec![0; length]).0));
                for position in 0..length {
                    let mut key = vec![0; length];
                    key[position] = 1;
                    assert!(seen.insert(hasher.hash(&key).0), "{position} of {length}");
                }
            }
        }
    }

    #[test]
    fn numbered_keys_spread_evenly() {
        for seed in 0..20 {
            let hasher = Hasher::new(seed);
            let mut buckets = [0; 64];
            for number in 0..64_000 {
                buckets[hasher.hash(format!("k{number}").as_bytes()).scale(64)] += 1;
            }
            assert!(buckets.iter().all(|count| (850..1150).contains(count)), "seed {seed}");
        }
    }
}
