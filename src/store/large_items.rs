//! Storing the items whose value is a [`LargeValue`], and evicting for them across shards.
//!
//! A large value may be longer than the limit of the shard that holds its key. So every shard counts an equal part of
//! all large values against its limit, and the whole cache is within its limit whenever each shard is. A new value
//! therefore makes all shards short of memory at once. Each can then evict its own items, or have another shard evict
//! a large value, which relieves them all. `candidates.rs` chooses between those.
//!
//! A store cannot lock another, and two that tried would deadlock. So a write only charges its value, and adds to
//! [`Store::take_pending_eviction_bytes`]. The caller then runs [`evict_for_large_values`], which uses one shard at a
//! time. Until it has, the cache may be over its limit by those bytes. A cache of one shard evicts during the write.

use super::candidates::{Candidate, Survey};
use super::eviction::{MOVE_COST, Pressure};
use super::expiry::InGrace;
use super::hash::{Hash, Key};
use super::heap::{Location, MAX_SMALL_VALUE, Queue};
use super::item::MAX_INLINE_VALUE;
use super::large::{LargeMemory, LargeValue, Value};
use super::table::VacatedSlot;
use super::{NoMemory, SLOTS_PER_INSERT, Store};
use std::sync::Arc;
use std::time::Duration;

/// A shard's next victims are dealt with in steps of this many bytes.
const STEP: usize = 16 * 1024;
/// A blocked cache may walk this much further, and each shard two more steps, before it drops items that have been
/// read. That takes about a millisecond at most.
const EXTRA_WALK: usize = 64 * 1024;
/// What finding the next candidate after a move of a large value counts as, for each shard.
const SURVEY_COST: usize = 128;
/// A value that leaves its segment leaves a gap to compact, so new ones are not packed while reads are moving them out.
const PACKING_PAUSE: Duration = Duration::from_secs(1);
/// However many large values there are, they leave each shard this many segments for small items.
pub(super) const SEGMENTS_LEFT: usize = 2;

impl Store {
    /// Whether a value of this length gets an allocation of its own.
    #[inline]
    pub(super) fn is_large(&self, length: usize) -> bool {
        length > self.heap.longest_inline_value() && (self.now < self.packs_from || !self.heap.is_worth_packing(length))
    }

    /// Gives a value that is packed into a segment an allocation of its own, so that replies need not copy it.
    pub fn make_shareable(&mut self, key: &Key) {
        let Some(location) = self.find_or_expire(key.hash(), key, InGrace::Miss) else { return };
        let item = self.heap.item(location);
        let (length, kept_until) = (item.value.len(), item.meta().kept_until());
        if item.has_large_value() || length <= self.heap.longest_inline_value().max(MAX_SMALL_VALUE) {
            return;
        }
        let Some((start, value)) = self.heap.copy_as_large(location) else { return };
        let moved = self.heap.append_large(self.heap.queue_of(location), &start, value);
        self.heap.remove(location);
        self.packs_from = self.now + PACKING_PAUSE;
        self.table.relocate(key.hash(), location, moved);
        self.note_expiry(moved, kept_until);
        self.work += length as u64;
        // A read is never refused, so it evicts as a small write does, whatever readers hold.
        if self.is_blocked_by_pinned(length) {
            self.reclaim_for(Queue::Small, self.heap.segment_size());
        }
        self.evict_now_or_later(length);
    }

    /// Adds an item to `queue`, and removes the key's `old` one. `header` must be that of a large value.
    pub(super) fn insert_large(
        &mut self,
        hash: Hash,
        old: Option<Location>,
        queue: Queue,
        [header, key]: [&[u8]; 2],
        value: Value,
    ) -> Result<(), NoMemory> {
        debug_assert!(self.is_large(value.bytes().len()));
        self.resize_step(SLOTS_PER_INSERT);
        let vacated = self.remove_if_any(hash, old);
        let value = match value {
            Value::Large(value) => value.clone(),
            Value::Bytes(bytes) => self.copy_unless_blocked(queue, &[bytes])?,
            Value::Admitted(bytes) => self.copy_to_large(&[bytes])?,
        };
        if self.table.is_full() {
            self.make_room(queue, 0)?;
        }
        self.work += 1;
        self.link_large(hash, vacated, queue, [header, key], value);
        Ok(())
    }

    /// Adds a large item to the heap and to the table, which must have room.
    fn link_large(
        &mut self,
        hash: Hash,
        vacated: VacatedSlot,
        queue: Queue,
        start: [&[u8]; 2],
        value: Arc<LargeValue>,
    ) {
        value.end_arrival();
        let location = self.heap.append_large(queue, &start.concat(), value);
        self.table.insert(hash, location, vacated);
        self.note_expiry(location, self.heap.item(location).meta().expires);
    }

    /// Does what [`Store::copy_to_large`] does, unless readers hold the memory.
    fn copy_unless_blocked(&mut self, queue: Queue, slices: &[&[u8]]) -> Result<Arc<LargeValue>, NoMemory> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        if self.is_blocked_by_pinned(length) {
            self.large.mark_pinned_wanted();
            if length > MAX_SMALL_VALUE {
                return Err(NoMemory);
            }
            // A small value that is too long for this shard's segments still evicts its way in, as all small ones do.
            self.reclaim_for(queue, self.heap.segment_size());
        }
        self.copy_to_large(slices)
    }

    /// Joins `slices` into a new large value, and evicts for it. That may evict or move any item.
    fn copy_to_large(&mut self, slices: &[&[u8]]) -> Result<Arc<LargeValue>, NoMemory> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        let mut value = allocate(self, length, &self.large.clone()).ok_or(NoMemory)?;
        value.charge(length);
        // As an arriving value it could stop eviction, though the write has been let in.
        value.end_arrival();
        self.evict_now_or_later(length);
        value.fill(slices);
        self.work += length as u64;
        Ok(Arc::new(value))
    }

    /// Keeps a large value from being evicted to make room for itself.
    pub(super) fn spare_large(&mut self, location: Location) {
        self.heap.renew_large(location);
        self.note_expiry(location, self.heap.item(location).meta().kept_until());
    }

    /// Gives an item a new header, and adds to both ends of its value, which makes or keeps it large.
    /// A value that is large already is not copied unless a reader holds it.
    pub(super) fn extend_large(
        &mut self,
        hash: Hash,
        location: Location,
        [header, key]: [&[u8]; 2],
        [before, after]: [&[u8]; 2],
    ) -> Result<(), NoMemory> {
        let added = before.len() + after.len();
        if self.is_blocked_by_pinned(added) {
            self.large.mark_pinned_wanted();
        } else if self.heap.try_extend_large(location, [before, after]) {
            self.heap.replace_large_start(location, &[header, key].concat());
            let moved = if before.is_empty() { after.len() } else { self.heap.item(location).value.len() };
            self.work += moved as u64;
            self.evict_now_or_later(added);
            return Ok(());
        }
        let old = self.heap.item(location);
        // Making room may evict or move the item, so it leaves first.
        let shared = old.large.cloned();
        let copied = if shared.is_none() { old.value.to_vec() } else { Vec::new() };
        let queue = self.heap.queue_of(location);
        let vacated = self.remove(hash, location);
        let old_bytes = shared.as_ref().map_or(&copied[..], |old| old.bytes());
        let joined = self.copy_unless_blocked(queue, &[before, old_bytes, after])?;
        self.link_large(hash, vacated, queue, [header, key], joined);
        Ok(())
    }

    /// Whether `bytes` more of large values have no room until readers let go of pinned ones.
    fn is_blocked_by_pinned(&self, bytes: usize) -> bool {
        (self.shortage() != Shortage::None || self.free_bytes() < bytes / self.large.shards())
            && self.large.has_too_many_pinned()
    }

    /// Evicts for `bytes` of large values. If there are other shards, that is left to whoever can lock them.
    fn evict_now_or_later(&mut self, bytes: usize) {
        if self.large.shards() == 1 {
            evict_for_large_values(self, bytes);
        } else {
            self.pending_eviction_bytes += bytes;
        }
    }

    /// Leaves a small write's eviction to whoever can lock the other shards, if here it would take one of the latest
    /// writes, and they may have an older large value. Returns whether it does.
    pub(super) fn defer_eviction(&mut self) -> bool {
        let is_deferred = self.large.shards() > 1
            && self.victim.is_none()
            && self.large.bytes_per_shard() > 0
            && self.own_candidate(false).is_some_and(|own| own.holds_latest_write);
        if is_deferred {
            self.pending_eviction_bytes = self.pending_eviction_bytes.max(self.heap.segment_size());
        }
        is_deferred
    }

    /// Evicts for `bytes` before they are copied, unless there are other shards. That may evict or move any item.
    pub(super) fn evict_in_advance(&mut self, bytes: usize) {
        if self.large.shards() == 1 {
            self.large.clone().while_charged(bytes, || self.evict_now_or_later(bytes));
        }
    }

    /// The bytes stored since the last call, for which `evict_for_large_values` has yet to run.
    #[inline]
    pub fn take_pending_eviction_bytes(&mut self) -> usize {
        if self.pending_eviction_bytes == 0 { 0 } else { std::mem::take(&mut self.pending_eviction_bytes) }
    }

    fn shortage(&self) -> Shortage {
        let (segment, kept_free) = (self.heap.largest_segment(), self.kept_for_small_items());
        if self.free_bytes() <= kept_free {
            Shortage::Exhausted
        } else if self.free_bytes() < kept_free + segment {
            Shortage::Blocked
        } else if self.free_bytes() < kept_free + self.headroom + self.bytes_needed_to_shrink() {
            Shortage::Low
        } else {
            Shortage::None
        }
    }

    pub(super) fn kept_for_small_items(&self) -> usize {
        (SEGMENTS_LEFT * self.heap.largest_segment()).saturating_sub(self.heap.bytes())
    }

    /// Carries expiry on by one [`STEP`], and eviction too, up to the end of its victim. Returns the bytes walked.
    fn evict_step(&mut self, candidate: Candidate, pressure: Pressure) -> usize {
        self.expire_step(STEP);
        self.take_up(candidate, pressure);
        let mut walked = 0;
        while walked < STEP && self.victim.is_some() {
            walked += self.reclaim_next_item(pressure).unwrap_or(0);
        }
        self.work += walked as u64;
        walked
    }
}

/// The shards of one cache, each locked as it is asked for.
pub trait ShardSet {
    fn shard_count(&self) -> usize;
    fn shard_at(&mut self, index: usize) -> &mut Store;
}

impl ShardSet for Store {
    fn shard_count(&self) -> usize {
        1
    }

    fn shard_at(&mut self, _: usize) -> &mut Store {
        self
    }
}

/// How short of memory a shard is.
#[derive(Clone, Copy, PartialEq)]
enum Shortage {
    None,
    /// It is time to start evicting.
    Low,
    /// The shard has less than a segment left.
    Blocked,
    /// The shard is at its limit.
    Exhausted,
}

/// Evicts for `bytes` of large values that have just been charged.
/// Returns false if it stopped short, because readers hold the memory.
pub fn evict_for_large_values(shards: &mut impl ShardSet, bytes: usize) -> bool {
    // At twice the pace of the writes, segments come free before they are needed.
    let budget = 2 * bytes / shards.shard_count();
    let extra = EXTRA_WALK / shards.shard_count() + 2 * STEP;
    // Moving a large value that has been read serves all shards, so for that they share the budget of a lone one.
    let mut left_for_moves = 2 * bytes + EXTRA_WALK + 2 * STEP;
    let mut last_survey: Option<Survey> = None;
    for index in 0..shards.shard_count() {
        let mut walked = 0;
        loop {
            let store = shards.shard_at(index);
            let shortage = store.shortage();
            if shortage == Shortage::None {
                break;
            }
            if store.release_retired() {
                continue;
            }
            if store.large.has_too_many_pinned() {
                store.large.mark_pinned_wanted();
                return false;
            }
            let has_walked_enough = match shortage {
                Shortage::None | Shortage::Low => walked >= budget || left_for_moves == 0,
                // Finishing a large segment at once would take too long.
                Shortage::Blocked => walked >= 2 * budget + extra,
                Shortage::Exhausted => false,
            };
            if has_walked_enough {
                break;
            }
            let is_urgent = |is_large| walked >= budget + extra || (is_large && left_for_moves == 0);
            let survey = last_survey.take().filter(|survey| survey.is_urgent == is_urgent(true));
            let mut survey = survey.unwrap_or_else(|| Survey::of(shards, is_urgent(true)));
            let Some((holder, candidate)) = survey.choose_for(shards.shard_at(index), index) else { break };
            let pressure = if is_urgent(candidate.segment.is_large) { Pressure::Urgent } else { Pressure::Evicting };
            let step = shards.shard_at(holder).evict_step(candidate, pressure);
            let has_moved_a_value = candidate.segment.is_large && step <= MOVE_COST;
            if has_moved_a_value {
                left_for_moves = left_for_moves.saturating_sub(MOVE_COST.max(SURVEY_COST * shards.shard_count()));
                // Moves come in long runs, and a new survey for each would lock every shard twice.
                survey.update(shards.shard_at(holder), holder);
            }
            last_survey = (has_moved_a_value || survey.outlasts_eviction_in(holder)).then_some(survey);
            walked += step;
        }
    }
    true
}

/// Room for a value, to be charged by the caller. `None` if the system refuses it, also after the cache has shrunk.
pub fn allocate(shards: &mut impl ShardSet, length: usize, memory: &Arc<LargeMemory>) -> Option<LargeValue> {
    if let Some(value) = LargeValue::new(length, memory) {
        return Some(value);
    }
    // That a longer value is refused says little about how much the cache may keep.
    if length > MAX_INLINE_VALUE {
        log::warn!("the system refused the memory for a value of {length} bytes");
        return None;
    }
    for index in 0..shards.shard_count() {
        shards.shard_at(index).lower_limit();
    }
    evict_for_large_values(shards, length);
    LargeValue::new(length, memory)
}
