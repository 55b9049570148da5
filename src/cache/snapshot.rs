//! The items and locks of all shards at once: handing them to a state file, and taking them back.

use super::Shared;
use super::shards::{Shard, Shards};
use crate::store::{Hash, RANKS, SavedItem, ShardSet, Store, TABLE_BYTES_PER_ITEM, Time, evict_for_large_values};
use crate::sys::prefetch;
use std::sync::MutexGuard;
use std::time::Duration;

/// How many items are restored together, so that the cache misses of their slots overlap.
pub const RESTORE_GROUP: usize = 64;
/// Nearly all insertions find a vacant slot within this many probes.
const PROBES_AHEAD: usize = 3;

/// How many items there are of one rank, and about how much memory they take.
#[derive(Clone, Copy, Default)]
pub struct RankTotals {
    pub items: u64,
    pub bytes: u64,
}

/// What is known of a long value before it is loaded.
#[derive(Clone, Copy)]
pub struct RankedLength {
    pub rank: u8,
    pub length: usize,
}

/// All shards at once, for saving or loading while no loop runs.
pub struct AllShards<'a> {
    shards: &'a Shards,
    locked: Vec<MutexGuard<'a, Shard>>,
    /// For each rank, how many of the first items there is no room for.
    to_skip: [u64; RANKS],
    /// For each rank, how many bytes of the first long values there is no room for.
    long_bytes_to_skip: [usize; RANKS],
}

impl<'a> AllShards<'a> {
    pub fn new(Shared { shards, .. }: &'a Shared, now: Time) -> AllShards<'a> {
        let mut locked: Vec<_> = (0..shards.count()).map(|index| shards.lock(index)).collect();
        for shard in &mut locked {
            shard.set_time(now);
        }
        AllShards { shards, locked, to_skip: [0; _], long_bytes_to_skip: [0; _] }
    }

    fn stores(&self) -> impl Iterator<Item = &Store> {
        self.locked.iter().map(|shard| &shard.store)
    }

    pub fn items(&self) -> usize {
        self.stores().map(|store| store.items()).sum()
    }

    /// The live values that are longer than `length`, which is at least 1 MiB. Each is alone in its segment.
    pub fn values_over(&self, length: usize) -> Vec<RankedLength> {
        let segments = self.stores().flat_map(|store| store.items_by_segment());
        let firsts = segments.filter_map(|(_, mut items)| items.next());
        let lengths = firsts.map(|(item, _)| RankedLength { rank: item.rank, length: item.value.bytes().len() });
        lengths.filter(|value| value.length > length).collect()
    }

    /// A number above every cas that has been given out.
    pub fn next_cas(&self) -> u64 {
        self.stores().map(|store| store.next_cas()).fold(0, u64::max)
    }

    /// Gives out no cas below `least`.
    pub fn continue_cas_from(&mut self, least: u64) {
        let least = least.max(self.next_cas());
        let step = self.locked.len() as u64;
        for (shard, first) in self.locked.iter_mut().zip(least..) {
            shard.store.number_cas_from(first, step);
        }
    }

    /// No lock has had a higher token. Zero if there has been no lock.
    pub fn last_fencing_token(&self) -> u64 {
        self.locked.iter().map(|shard| shard.last_fencing_token).fold(0, u64::max)
    }

    /// Gives out only fencing tokens above `last`.
    pub fn continue_fencing_tokens_after(&mut self, last: u64) {
        for shard in &mut self.locked {
            shard.last_fencing_token = shard.last_fencing_token.max(last);
        }
    }

    /// The key, the token and the time left of each lock.
    pub fn locks(&self) -> impl Iterator<Item = (&[u8], u64, Duration)> {
        self.locked.iter().flat_map(|shard| shard.locks.all(shard.store.now()))
    }

    pub fn restore_lock(&mut self, key: &[u8], token: u64, time_left: Duration) {
        let shard = &mut self.locked[self.shards.index_of(self.shards.hasher.hash(key))];
        let expires = shard.store.now() + time_left;
        // No daemon saves more than there is room for.
        let _ = shard.locks.insert(key, token, expires, Time::NEVER);
    }

    pub fn flush_at(&self) -> Time {
        self.locked.iter().map(|shard| shard.flush_at()).fold(Time::NEVER, Time::min)
    }

    pub fn flush(&mut self, when: Time) {
        for shard in &mut self.locked {
            shard.flush(when);
        }
    }

    /// Hands over every live item, with its size in memory. Within a rank, older ones come first.
    pub fn save<E>(&self, mut emit: impl FnMut(&SavedItem, usize) -> Result<(), E>) -> Result<(), E> {
        let mut segments: Vec<_> = self.stores().flat_map(|store| store.items_by_segment()).collect();
        segments.sort_by_key(|&(order, _)| order);
        for (item, size) in segments.into_iter().flat_map(|(_, items)| items) {
            emit(&item, size)?;
        }
        Ok(())
    }

    /// Gets ready for items of these totals, and for `long_values` besides. If not all fit, those of the lowest ranks
    /// will be left out, oldest first.
    pub fn prepare_for(&mut self, rank_totals: &[RankTotals; RANKS], long_values: impl Iterator<Item = RankedLength>) {
        let mut long_bytes = [0.0; RANKS];
        for value in long_values {
            long_bytes[usize::from(value.rank)] += value.length as f64;
        }
        let limit: f64 = self.stores().map(|store| store.limit() as f64).sum();
        let cost = |rank: usize| {
            rank_totals[rank].bytes as f64 + rank_totals[rank].items as f64 * TABLE_BYTES_PER_ITEM + long_bytes[rank]
        };
        // With too much, some room is left over, so that eviction need not take any of the best.
        let mut room = if (0..RANKS).map(cost).sum::<f64>() <= limit { f64::INFINITY } else { limit * 0.9 };
        let (mut items, mut bytes) = (0.0, 0.0);
        for (rank, totals) in rank_totals.iter().enumerate().rev().filter(|&(rank, _)| cost(rank) > 0.0) {
            let share = (room / cost(rank)).clamp(0.0, 1.0);
            self.to_skip[rank] = (totals.items as f64 * (1.0 - share)) as u64;
            self.long_bytes_to_skip[rank] = (long_bytes[rank] * (1.0 - share)) as usize;
            room -= cost(rank);
            items += totals.items as f64 * share;
            bytes += (totals.bytes as f64 + long_bytes[rank]) * share;
        }
        let count = self.locked.len() as f64;
        for shard in &mut self.locked {
            shard.store.size_table_for((items / count) as usize, (bytes / count) as usize);
        }
    }

    /// Stores those of a [group](RESTORE_GROUP) that are alive and were not to be left out.
    pub fn restore(&mut self, group: &[SavedItem]) {
        let mut kept = Vec::with_capacity(group.len());
        for item in group {
            match &mut self.to_skip[usize::from(item.rank)] {
                0 => kept.push((self.shards.hasher.hash(item.key), item)),
                to_skip => *to_skip -= 1,
            }
        }
        for probe in 0..PROBES_AHEAD {
            for &(hash, _) in &kept {
                prefetch(self.locked[self.shards.index_of(hash)].store.slot_to_fill(hash, probe));
            }
        }
        for (hash, item) in kept {
            self.restore_one(hash, item);
        }
    }

    /// Whether the next long value is not to be left out.
    pub fn admit_long_value(&mut self, value: RankedLength) -> bool {
        let to_skip = &mut self.long_bytes_to_skip[usize::from(value.rank)];
        std::mem::replace(to_skip, to_skip.saturating_sub(value.length)) == 0
    }

    /// Stores one that was admitted, if it is alive.
    pub fn restore_long_value(&mut self, item: &SavedItem) {
        self.restore_one(self.shards.hasher.hash(item.key), item);
    }

    #[inline]
    fn restore_one(&mut self, hash: Hash, item: &SavedItem) {
        let store = &mut self.locked[self.shards.index_of(hash)].store;
        store.restore(hash, item);
        if let pending @ 1.. = store.take_pending_eviction_bytes() {
            evict_for_large_values(self, pending);
        }
    }
}

impl ShardSet for AllShards<'_> {
    fn shard_count(&self) -> usize {
        self.locked.len()
    }

    fn shard_at(&mut self, index: usize) -> &mut Store {
        &mut self.locked[index].store
    }
}
