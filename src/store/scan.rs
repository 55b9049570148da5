//! Visiting every item, a bounded step at a time, while requests go on.
//!
//! **The promise:** a key that exists from a scan's start to its end is visited at least once, and the scan ends.
//!
//! A scan goes through the table's slots in order. Moving or overwriting an item leaves its entry in its slot,
//! so the only way past the scan is a resize, which moves entries from the old array to the new one. A scan
//! therefore finishes the old array and then takes all of the new one; if the array that it was in is gone, it
//! starts over. That may repeat keys. It cannot go on for ever: a table can only grow so often, and does not
//! shrink while a scan that has met a resize is running. After a flush no key is left to promise, so the scan ends.

use super::heap::Location;
use super::{Item, Store};
use std::ops::Range;
use std::time::Duration;

/// A step looks at this many slots: about a tenth of a millisecond.
const STEP_SLOTS: usize = 2048;
/// Slots whose items are fetched from memory together.
const GROUP: usize = 64;
/// A key is likely to end within this many bytes of its item's start, which may be in the next cache line.
const USUAL_KEY_END: usize = 32;
/// What a slot counts as, in bytes of work.
const SLOT_WORK: u64 = 32;
/// A scan that has not taken a step for this long no longer keeps the table from shrinking.
const SCAN_TIMEOUT: Duration = Duration::from_secs(60);

/// Where a scan goes on. Any value is safe to pass, so it can be handed to clients.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ScanCursor(pub u64);

// A cursor: | 10 bits of shard | has begun | has met a resize | 16 bits of the array's generation | 36 bits of slot |
const GENERATION_SHIFT: u32 = 36;
const MET_A_RESIZE: u64 = 1 << 52;
const BEGUN: u64 = 1 << 53;
const SHARD_SHIFT: u32 = 54;

impl ScanCursor {
    pub const START: ScanCursor = ScanCursor(0);
    /// How many stores one scan can go through.
    pub const MAX_SHARDS: usize = 1 << (64 - SHARD_SHIFT);

    /// Which shard of the cache the scan is in.
    pub fn shard(self) -> usize {
        (self.0 >> SHARD_SHIFT) as usize
    }

    pub fn start_of(shard: usize) -> ScanCursor {
        ScanCursor((shard as u64) << SHARD_SHIFT)
    }
}

/// What a scan does with the item that it has shown.
#[derive(Clone, Copy, PartialEq)]
pub enum ScanAction {
    Keep,
    Remove,
    /// End the step here, and show this item again in the next.
    Postpone,
}

impl Store {
    /// Shows `visit` the next items, also those within a grace period, which counts as no use of them. `None` once this
    /// store has no more. `fetch` is shown addresses that will be read.
    pub fn scan(
        &mut self,
        from: ScanCursor,
        fetch: impl Fn(*const u8),
        mut visit: impl FnMut(&Item) -> ScanAction,
    ) -> Option<ScanCursor> {
        let mut generation = (from.0 >> GENERATION_SHIFT) as u16;
        let mut slot = (from.0 % (1 << GENERATION_SHIFT)) as usize;
        let mut met_a_resize = from.0 & MET_A_RESIZE;
        if from.0 & BEGUN == 0 {
            generation = self.table.oldest_generation();
            slot = 0;
        } else if self.table.was_cleared_since(generation) {
            return None;
        } else if self.table.slots_of(generation).is_none() {
            generation = self.table.oldest_generation();
            slot = 0;
            met_a_resize = MET_A_RESIZE;
        }
        let (start, length) = (slot, self.table.slots_of(generation)?);
        let end = length.min(start + STEP_SLOTS);
        while slot < end {
            let group = slot..end.min(slot + GROUP);
            slot = group.end;
            if let Some(postponed) = self.visit_slots(generation, group, &fetch, &mut visit) {
                slot = postponed;
                break;
            }
        }
        self.work += SLOT_WORK * (1 + slot - start) as u64;
        if slot >= length {
            generation = generation.wrapping_add(1);
            slot = 0;
            met_a_resize = MET_A_RESIZE;
            // The scan is over unless a newer array follows.
            self.table.slots_of(generation)?;
        }
        if met_a_resize != 0 {
            self.shrinks_from = self.now + SCAN_TIMEOUT;
        }
        Some(ScanCursor(
            ScanCursor::start_of(from.shard()).0
                | BEGUN
                | met_a_resize
                | u64::from(generation) << GENERATION_SHIFT
                | slot as u64,
        ))
    }

    /// Shows `visit` the live items in up to [`GROUP`] slots of one array, and does what it answers.
    /// Returns the slot of the item that it postponed, if it did.
    fn visit_slots(
        &mut self,
        generation: u16,
        slots: Range<usize>,
        fetch: &impl Fn(*const u8),
        visit: &mut impl FnMut(&Item) -> ScanAction,
    ) -> Option<usize> {
        let mut entries = [(0, Location(0)); GROUP];
        let count = self.table.entries(generation, slots, &mut entries);
        for &(_, location) in &entries[..count] {
            let item = self.heap.bytes_at(location).as_ptr();
            fetch(item);
            fetch(item.wrapping_add(USUAL_KEY_END));
        }
        // Removing an item moves no other, so the locations stay good.
        for &(slot, location) in &entries[..count] {
            let item = self.item(location);
            if item.meta().kept_until() <= self.now {
                continue;
            }
            match visit(&item) {
                ScanAction::Keep => {}
                ScanAction::Remove => _ = self.remove(self.hasher.hash(item.key), location),
                ScanAction::Postpone => return Some(slot),
            }
        }
        None
    }
}
