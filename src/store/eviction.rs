//! Making room: compaction where there is garbage, and eviction where there is none.
//!
//! Both walk one segment, moving or dropping each item until it is empty. The walk starts before
//! memory runs out and every write pays for a stretch of it, so no write pays for all of it.

use super::Store;
use super::heap::{Location, Queue, SPARSE_DIVISOR, SegmentCursor};
use super::item::Usage;
use std::sync::Arc;

/// Every write may walk this far beyond its own share: some fifty small items, a few microseconds.
const BASE_WALK: usize = 4096;
/// A write that has no room may walk this much further before it drops items that have been read, with each item
/// counted as so much larger. That gets it past a run of popular items, in a few hundred microseconds at most.
const GRACE: usize = 2 << 20;
const GRACE_PER_ITEM: usize = 1024;
/// What moving a large value counts as, since it is not copied.
const MOVE_COST: usize = 2048;

/// The segment being emptied.
#[derive(Clone, Copy)]
pub struct Victim {
    pub cursor: SegmentCursor,
    /// Chosen for its age, and not for its garbage.
    oldest: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pressure {
    /// Keep every live item.
    Compacting,
    /// Keep the items that have been read.
    Evicting,
    /// Keep nothing: the write has walked its share and still has no room.
    Urgent,
}

impl Store {
    /// Frees what it takes to add an item of `size` bytes to `queue`. Fails only if the system refuses memory.
    pub(super) fn make_room(&mut self, queue: Queue, size: usize) -> bool {
        self.clean_for(queue, size);
        if self.reserve(queue, size) {
            return true;
        }
        // The limit has just been lowered.
        self.clean_for(queue, size);
        self.heap.reserve(queue, size) && !self.table.is_full()
    }

    fn clean_for(&mut self, queue: Queue, size: usize) {
        // At this pace even the least rewarding compaction keeps up with the writes.
        let share = size.saturating_mul(SPARSE_DIVISOR).saturating_add(BASE_WALK);
        if self.is_low_on_memory() {
            self.large.want_orphans();
            self.sweep(share);
        }
        let (mut walked, mut grace) = (0, GRACE);
        loop {
            let blocked = self.is_blocked(queue, size);
            let pressure = match walked < share {
                true if blocked || self.is_low_on_memory() => Pressure::Evicting,
                true if self.needs_compaction() => Pressure::Compacting,
                false if blocked && grace > 0 => Pressure::Evicting,
                false if blocked => Pressure::Urgent,
                _ => return,
            };
            if self.release() {
                walked += share;
            } else if let Some(bytes) = self.clean_one(pressure) {
                walked += bytes;
                grace = grace.saturating_sub(bytes + GRACE_PER_ITEM);
            } else {
                return;
            }
        }
    }

    /// Compacts for up to `bytes`, if there is more garbage than data.
    pub(super) fn compact(&mut self, bytes: usize) {
        let mut walked = 0;
        while walked < bytes && self.is_mostly_garbage() {
            walked += self.clean_one(Pressure::Compacting).unwrap_or(bytes);
        }
    }

    pub(super) fn is_mostly_garbage(&self) -> bool {
        self.heap.bytes() > self.heap.inline_bytes().saturating_mul(2)
            && self.heap.walk_sparse().is_some()
            && !self.is_low_on_memory()
    }

    /// One segment always stays free for the items that a walk moves.
    fn is_blocked(&self, queue: Queue, size: usize) -> bool {
        let cost = self.heap.cost(queue, size);
        self.table.is_full() || (cost > 0 && self.free_bytes() < cost + self.heap.segment_size())
    }

    #[inline]
    pub(super) fn is_low_on_memory(&self) -> bool {
        self.free_bytes() < self.headroom() + self.bytes_wanted_to_shrink()
    }

    /// Garbage may lie until it outweighs the data, or is in the way of the table's next growth.
    fn needs_compaction(&self) -> bool {
        self.heap.walk_sparse().is_some() && (self.free_bytes() / 3 < self.table.bytes() || self.is_mostly_garbage())
    }

    /// Deals with the victim's next item. Returns the bytes walked, or `None` if no segment qualifies.
    pub(super) fn clean_one(&mut self, pressure: Pressure) -> Option<usize> {
        let mut victim = self.victim.take().or_else(|| self.choose_victim(pressure))?;
        let Some((location, item)) = self.heap.next(&mut victim.cursor) else { return Some(0) };
        self.victim = Some(victim);
        let (size, is_large) = (item.size(), item.has_large_value());
        if item.is_dead() {
            return Some(size);
        }
        let compacting = !victim.oldest && pressure == Pressure::Evicting;
        let is_kept = self.requeue_or_evict(location, if compacting { Pressure::Compacting } else { pressure });
        Some(if is_kept && is_large { MOVE_COST } else { size })
    }

    fn choose_victim(&mut self, pressure: Pressure) -> Option<Victim> {
        let wants_bytes = pressure != Pressure::Urgent && !self.table.is_full();
        if let Some(cursor) = self.heap.walk_sparse().filter(|_| wants_bytes) {
            return Some(Victim { cursor, oldest: false });
        }
        if pressure == Pressure::Compacting {
            return None;
        }
        let order = self.eviction_order(pressure == Pressure::Urgent);
        let cursor = order.into_iter().find_map(|queue| self.heap.walk_oldest(queue))?;
        Some(Victim { cursor, oldest: true })
    }

    /// Moves a live item on, or drops it. Returns whether it is kept.
    fn requeue_or_evict(&mut self, location: Location, pressure: Pressure) -> bool {
        let item = self.heap.item(location);
        let hash = self.hasher.hash(item.key);
        // Dropping a value that is being sent would free nothing.
        let is_being_sent = item.large.is_some_and(|value| Arc::strong_count(value) > 1);
        let usage = if is_being_sent { item.usage().with_hits(Usage::MAX_HITS) } else { item.usage() };
        let (size, is_large) = (item.size(), item.has_large_value());
        let expires = item.meta().expires;
        if expires <= self.now {
            self.expire(hash, location);
            return false;
        }
        let queue = self.heap.queue_of(location);
        let destination = match pressure {
            Pressure::Compacting => Some((queue, usage.hits())),
            Pressure::Evicting => self.hits_for_next_lap(queue, usage.hits()).map(|hits| (Queue::Main, hits)),
            Pressure::Urgent => None,
        };
        let fits = |&(queue, _): &(Queue, u8)| match self.heap.cost(queue, size) {
            cost if cost == 0 || is_large => true,
            // Large values are charged before room is made for them, which takes the segment that is kept free.
            cost => (cost <= self.free_bytes() || self.large.share() > 0) && self.reserve(queue, size),
        };
        match destination.filter(fits) {
            Some((queue, hits)) => {
                let moved = self.heap.requeue(location, queue);
                usage.with_hits(hits).write_to(self.heap.bytes_at_mut(moved));
                self.table.relocate(hash, location, moved);
                self.note_expiry(moved, expires);
                true
            }
            None => {
                self.counters.evicted_unfetched += u64::from(!self.heap.item(location).fetched());
                self.remove(hash, location);
                self.note_eviction(hash, queue, size);
                false
            }
        }
    }
}
