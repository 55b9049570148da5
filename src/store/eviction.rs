//! Making room: compaction where there is garbage, and eviction where there is none.
//!
//! Memory comes free only a whole segment at a time, so both walk one segment, the victim, until it has no live item.
//! Compaction takes a segment with much garbage, and moves every live item to the head of its queue. Eviction takes
//! the oldest segment of a queue, moves the items that `policy.rs` keeps to the main queue, and removes the rest.
//!
//! No write waits for a whole segment. The walk starts while two segments are still free, and each write carries it on
//! by a budget of [`SPARSE_DIVISOR`] times its own size. A segment is compacted only if one part in so many is garbage,
//! so compaction frees memory at least as fast as writes take it. One segment stays free for the items that move.
//!
//! Eviction may meet a long run of popular items, and free nothing within its budget. A write that has no room then
//! walks a bounded way further, and after that evicts whatever comes next. Every step of that frees bytes and the
//! victim takes no new ones, so the walk ends, and a write fails only if the system refuses memory.

use super::candidates::Candidate;
use super::heap::{Location, Queue, SPARSE_DIVISOR, SegmentCursor};
use super::item::Usage;
use super::policy::Policy;
use super::{Hash, NoMemory, PREFETCH_GROUP, Store};
use crate::sys::prefetch;
use std::sync::Arc;

/// Every write may walk this far beyond what its size calls for: some fifty small items, a few microseconds.
const BASE_WALK: usize = 4096;
/// A write that has no room may walk this much further before it drops items that have been read, with each item
/// counted as so much larger. That gets it past a run of popular items, in a few hundred microseconds at most.
const EXTRA_WALK: usize = 2 << 20;
const EXTRA_WALK_PER_ITEM: usize = 1024;
/// What moving a large value counts as, since it is not copied.
pub(super) const MOVE_COST: usize = 2048;

/// The segment being emptied.
#[derive(Clone, Copy)]
pub struct Victim {
    pub cursor: SegmentCursor,
    /// The segment was chosen for its age, and not for its garbage.
    is_oldest: bool,
    /// For so many of its next items, the table's slots have been prefetched.
    prefetched: usize,
}

/// How badly memory is needed, and so which live items a walk keeps.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pressure {
    /// Keep every live item.
    Compacting,
    /// Keep the items that have been read.
    Evicting,
    /// Keep nothing: the write has used up its budget and still has no room.
    Urgent,
}

impl Store {
    /// Frees what it takes to add an item of `size` bytes to `queue`. Fails only if the system refuses memory.
    pub(super) fn make_room(&mut self, queue: Queue, size: usize) -> Result<(), NoMemory> {
        self.reclaim_for(queue, size);
        if self.reserve_or_lower_limit(queue, size) {
            return Ok(());
        }
        // The limit has just been lowered, so there is more to evict.
        self.reclaim_for(queue, size);
        let is_granted = self.heap.reserve(queue, size);
        if is_granted && !self.table.is_full() { Ok(()) } else { Err(NoMemory) }
    }

    /// Does one write's part of compaction and eviction, and goes on for as long as its item has no room.
    pub(super) fn reclaim_for(&mut self, queue: Queue, size: usize) {
        // At this pace even the least rewarding compaction keeps up with the writes.
        let budget = size.saturating_mul(SPARSE_DIVISOR).saturating_add(BASE_WALK);
        if self.is_low_on_memory() {
            if self.large.has_too_many_pinned() {
                self.large.mark_pinned_wanted();
            }
            self.expire_step(budget);
        }
        let (mut walked, mut extra_left) = (0, EXTRA_WALK);
        loop {
            let blocked = self.is_blocked(queue, size);
            let pressure = match walked < budget {
                true if blocked || (self.is_low_on_memory() && !self.defer_eviction()) => Pressure::Evicting,
                true if self.needs_compaction() => Pressure::Compacting,
                false if blocked && extra_left > 0 => Pressure::Evicting,
                false if blocked => Pressure::Urgent,
                _ => return,
            };
            if self.release_retired() {
                walked += budget;
            } else if let Some(bytes) = self.reclaim_next_item(pressure) {
                walked += bytes;
                extra_left = extra_left.saturating_sub(bytes + EXTRA_WALK_PER_ITEM);
            } else {
                return;
            }
        }
    }

    /// Compacts for up to `bytes`, if there is more garbage than data.
    pub(super) fn compact(&mut self, bytes: usize) {
        let mut walked = 0;
        while walked < bytes && self.is_mostly_garbage() {
            walked += self.reclaim_next_item(Pressure::Compacting).unwrap_or(bytes);
        }
    }

    /// Whether idle time should go to compaction. A store that is low on memory leaves the walk to its writes.
    pub(super) fn is_mostly_garbage(&self) -> bool {
        self.heap.bytes() > self.heap.inline_bytes().saturating_mul(2)
            && self.heap.has_sparse_segment()
            && !self.is_low_on_memory()
    }

    /// Whether an item cannot be added yet. One segment always stays free for the items that a walk moves.
    fn is_blocked(&self, queue: Queue, size: usize) -> bool {
        let cost = self.heap.cost_to_append(queue, size);
        self.table.is_full() || (cost > 0 && self.free_bytes() < cost + self.heap.largest_segment())
    }

    /// Whether it is time to start evicting.
    #[inline]
    pub(super) fn is_low_on_memory(&self) -> bool {
        self.free_bytes() < self.headroom + self.bytes_needed_to_shrink()
    }

    /// Whether writes should compact. Garbage may lie until it outweighs the data, or keeps the table from growing.
    fn needs_compaction(&self) -> bool {
        self.heap.has_sparse_segment() && (self.free_bytes() / 3 < self.table.bytes() || self.is_mostly_garbage())
    }

    /// Deals with the victim's next item. Returns the bytes walked, or `None` if no segment qualifies.
    pub(super) fn reclaim_next_item(&mut self, pressure: Pressure) -> Option<usize> {
        let mut victim = match self.victim.take() {
            Some(victim) => victim,
            None => self.start_victim(pressure, None)?,
        };
        if victim.prefetched == 0 {
            self.prefetch_slots(victim.cursor);
            victim.prefetched = PREFETCH_GROUP;
        }
        victim.prefetched -= 1;
        let Some((location, item)) = self.heap.next(&mut victim.cursor) else { return Some(0) };
        self.victim = Some(victim);
        let (size, is_large) = (item.size(), item.has_large_value());
        if item.is_dead() {
            return Some(size);
        }
        let compacting = !victim.is_oldest && pressure == Pressure::Evicting;
        let is_kept = self.requeue_or_evict(location, if compacting { Pressure::Compacting } else { pressure });
        Some(if is_kept && is_large { MOVE_COST } else { size })
    }

    /// Starts to fetch the slots of a walk's next items, since waiting for each in turn would be most of its time.
    fn prefetch_slots(&self, mut cursor: SegmentCursor) {
        let (mut hashes, mut count) = ([Hash(0); PREFETCH_GROUP], 0);
        let items = std::iter::from_fn(|| self.heap.next(&mut cursor)).take(PREFETCH_GROUP);
        for (_, item) in items.filter(|(_, item)| !item.is_dead()) {
            hashes[count] = self.hasher.hash(item.key);
            prefetch(self.table.address().first_slot(hashes[count]));
            count += 1;
        }
        self.table.probe_ahead::<PREFETCH_GROUP>(&hashes[..count], prefetch, drop);
    }

    /// Makes `candidate` the victim, unless another is under way. If it has gone or moved since it was chosen, there
    /// is no victim: what follows it here may be much younger than another shard's candidate.
    pub(super) fn take_up(&mut self, candidate: Candidate, pressure: Pressure) {
        let is_there = |mut cursor| self.heap.next(&mut cursor).is_some();
        self.victim.take_if(|victim| !is_there(victim.cursor));
        if self.victim.is_none() && is_there(candidate.segment.start) {
            self.victim = self.start_victim(pressure, Some(candidate));
        }
    }

    /// Picks the next segment to empty, and seals it. Compaction comes first, since it loses nothing, but it frees no
    /// slot of a full table, and is too slow for an urgent write. While segments are split, the pieces may have taken
    /// the memory that it needs, and it would drop the items that it cannot move, however new.
    fn start_victim(&mut self, pressure: Pressure, chosen: Option<Candidate>) -> Option<Victim> {
        let lacks_room = self.heap.is_splitting() && self.free_bytes() < self.heap.largest_segment();
        let would_compaction_help = pressure != Pressure::Urgent && !self.table.is_full() && !lacks_room;
        if would_compaction_help && let Some(cursor) = self.heap.oldest_sparse() {
            return Some(Victim { cursor, is_oldest: false, prefetched: 0 });
        }
        if pressure == Pressure::Compacting {
            return None;
        }
        let candidate = chosen.or_else(|| self.own_candidate(pressure == Pressure::Urgent))?;
        self.heap.seal_for(candidate.segment.start);
        Some(Victim { cursor: candidate.segment.start, is_oldest: true, prefetched: 0 })
    }

    /// Moves a live item on, or drops it. Returns whether it is kept.
    fn requeue_or_evict(&mut self, location: Location, pressure: Pressure) -> bool {
        let item = self.heap.item(location);
        let hash = self.hasher.hash(item.key);
        // Evicting a value that a reader holds would only pin it, and free nothing. A lower limit can wait for that.
        let has_readers = item.large.is_some_and(|value| Arc::strong_count(value) > 1 && self.limit_change.is_none());
        let usage = if has_readers { item.usage().with_hits(Usage::MAX_HITS) } else { item.usage() };
        let (size, is_large) = (item.size(), item.has_large_value());
        let kept_until = item.meta().kept_until();
        if kept_until <= self.now {
            self.expire_on_walk(hash, location);
            return false;
        }
        let queue = self.heap.queue_of(location);
        let destination = match pressure {
            Pressure::Compacting => Some((queue, usage.hits())),
            Pressure::Evicting
                if is_large && self.heap.is_ahead_of_older_items(location, self.latest_writes_since()) =>
            {
                Some((queue, usage.hits()))
            }
            Pressure::Evicting => Policy::hits_for_next_lap(queue, usage.hits()).map(|hits| (Queue::Main, hits)),
            Pressure::Urgent => None,
        };
        if let Some((next_queue, hits)) = destination {
            // Only an item that was written under a higher limit can be too long for a segment. It becomes a large
            // one where it is, and has its turn again as that.
            if size > self.heap.segment_size() && !is_large {
                return self.move_out_of_old_segment(hash, location).is_some();
            }
            if pressure == Pressure::Evicting {
                self.policy.record_survivor(queue);
            }
            // A large item takes its segment along, so it needs no memory to move.
            if is_large || self.reserve_for_move(next_queue, size) {
                let moved = self.heap.requeue(location, next_queue);
                usage.with_hits(hits).write_to(self.heap.bytes_at_mut(moved));
                self.table.relocate(hash, location, moved);
                self.note_expiry(moved, kept_until);
                return true;
            }
        }
        self.removals.evictions += 1;
        self.removals.evicted_unfetched += u64::from(!self.heap.item(location).fetched());
        self.remove(hash, location);
        self.policy.record_eviction(&self.heap, hash, queue, size);
        false
    }

    /// Gets the memory to move an item of `size` bytes to `queue`. Returns whether the limit and the system allow it.
    fn reserve_for_move(&mut self, queue: Queue, size: usize) -> bool {
        let cost = self.heap.cost_to_append(queue, size);
        if cost == 0 {
            return true;
        }
        // Large values are charged before room is made for them, which takes the segment that is kept free.
        if cost > self.free_bytes() && self.large.bytes_per_shard() == 0 {
            return false;
        }
        self.reserve_or_lower_limit(queue, size)
    }
}
