//! The items of all parts at once: handing them to a state file, and taking them back.

use super::shards::Parts;
use crate::store::{RANKS, SavedItem, Store, TABLE_BYTES_PER_ITEM, Time};
use crate::sys::prefetch;
use std::sync::MutexGuard;

/// How many items ahead of the one being stored the table is fetched.
const LOOKAHEAD: usize = 12;

/// How many items there are of one rank, and about how much memory they take.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub items: u64,
    pub bytes: u64,
}

/// All parts at once, for saving or loading while no loop runs.
pub struct Whole<'a> {
    parts: &'a Parts,
    stores: Vec<MutexGuard<'a, Store>>,
    /// For each rank, how many of the first items there is no room for.
    to_skip: [u64; RANKS],
}

impl<'a> Whole<'a> {
    pub fn new(parts: &'a Parts, now: Time) -> Whole<'a> {
        let mut stores: Vec<_> = (0..parts.count()).map(|index| parts.lock(index)).collect();
        stores.iter_mut().for_each(|store| store.advance(now));
        Whole { parts, stores, to_skip: [0; _] }
    }

    pub fn items(&self) -> usize {
        self.stores.iter().map(|store| store.items()).sum()
    }

    /// A number above every cas that has been given out.
    pub fn next_cas(&self) -> u64 {
        self.stores.iter().map(|store| store.next_cas()).fold(0, u64::max)
    }

    /// Gives out no cas below `least`.
    pub fn continue_cas_from(&mut self, least: u64) {
        let least = least.max(self.next_cas());
        let step = self.stores.len() as u64;
        for (store, first) in self.stores.iter_mut().zip(least..) {
            store.number_cas_from(first, step);
        }
    }

    pub fn flush_at(&self) -> Time {
        self.stores.iter().map(|store| store.flush_at()).fold(Time::NEVER, Time::min)
    }

    pub fn flush(&mut self, when: Time) {
        self.stores.iter_mut().for_each(|store| store.flush(when));
    }

    /// Hands over every live item, and returns their tallies. Within a rank, older ones come first.
    pub fn save<E>(&self, mut emit: impl FnMut(&SavedItem) -> Result<(), E>) -> Result<[Tally; RANKS], E> {
        let mut tallies = [Tally::default(); RANKS];
        let mut segments: Vec<_> = self.stores.iter().flat_map(|store| store.segments()).collect();
        segments.sort_by_key(|&(order, _)| order);
        for (item, size) in segments.into_iter().flat_map(|(_, items)| items) {
            emit(&item)?;
            tallies[usize::from(item.rank)].items += 1;
            tallies[usize::from(item.rank)].bytes += size as u64;
        }
        Ok(tallies)
    }

    /// Gets ready for items of these tallies. If not all fit, those of the lowest ranks will be left out, oldest first.
    pub fn expect(&mut self, tallies: &[Tally; RANKS]) {
        let limit: f64 = self.stores.iter().map(|store| store.limit() as f64).sum();
        let cost = |tally: &Tally| tally.bytes as f64 + tally.items as f64 * TABLE_BYTES_PER_ITEM;
        // With too much, some room is left over, so that eviction need not take any of the best.
        let mut room = if tallies.iter().map(cost).sum::<f64>() <= limit { f64::INFINITY } else { limit * 0.9 };
        let (mut items, mut bytes) = (0.0, 0.0);
        for (tally, to_skip) in tallies.iter().zip(&mut self.to_skip).rev().filter(|(tally, _)| tally.items > 0) {
            let share = (room / cost(tally)).clamp(0.0, 1.0);
            *to_skip = (tally.items as f64 * (1.0 - share)) as u64;
            room -= cost(tally);
            (items, bytes) = (items + tally.items as f64 * share, bytes + tally.bytes as f64 * share);
        }
        let count = self.stores.len() as f64;
        self.stores
            .iter_mut()
            .for_each(|store| store.size_table_for((items / count) as usize, (bytes / count) as usize));
    }

    /// Stores those that are alive and were not to be left out.
    pub fn restore(&mut self, items: &[SavedItem]) {
        let is_kept = |item: &&SavedItem| {
            let to_skip = &mut self.to_skip[usize::from(item.rank)];
            std::mem::replace(to_skip, to_skip.saturating_sub(1)) == 0
        };
        let kept: Vec<_> = items.iter().filter(is_kept).map(|item| (self.parts.hash(item.key), item)).collect();
        for (index, &(hash, item)) in kept.iter().enumerate() {
            if let Some(&(coming, _)) = kept.get(index + LOOKAHEAD) {
                prefetch(self.stores[self.parts.index_by(coming)].first_slot(coming));
            }
            self.stores[self.parts.index_by(hash)].restore(hash, item);
        }
    }
}
