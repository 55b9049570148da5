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
use std::time::Duration;

/// A step looks at this many slots: about 50 microseconds.
const STEP_SLOTS: usize = 2048;
/// Slots whose items are fetched from memory together.
const GROUP: usize = 32;
/// What a slot counts as, in bytes of work.
const SLOT_WORK: u64 = 32;
/// A scan that has not taken a step for this long no longer keeps the table from shrinking.
const PATIENCE: Duration = Duration::from_secs(60);

/// Where a scan goes on. Any value is safe to pass, so it can be handed to clients.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position(pub u64);

// A position: | 10 bits of part | has begun | has met a resize | 16 bits of the array's generation | 36 bits of slot |
const GENERATION_SHIFT: u32 = 36;
const MET_A_RESIZE: u64 = 1 << 52;
const BEGUN: u64 = 1 << 53;
const PART_SHIFT: u32 = 54;

impl Position {
    pub const START: Position = Position(0);
    /// How many stores one scan can go through.
    pub const MAX_PARTS: usize = 1 << (64 - PART_SHIFT);

    /// Which part of the store it is in.
    pub fn part(self) -> usize {
        (self.0 >> PART_SHIFT) as usize
    }

    pub fn start_of(part: usize) -> Position {
        Position((part as u64) << PART_SHIFT)
    }
}

/// What a scan does with the item that it has shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Keep,
    Remove,
    /// End the step here, and show this item again in the next.
    Postpone,
}

impl Store {
    /// Shows `visit` the next live items, which counts as no use of them. `None` once this store has no more.
    /// `fetch` is shown addresses that will be read.
    pub fn scan(
        &mut self,
        from: Position,
        fetch: impl Fn(*const u8),
        mut visit: impl FnMut(&Item) -> Verdict,
    ) -> Option<Position> {
        let (mut generation, mut slot) =
            ((from.0 >> GENERATION_SHIFT) as u16, (from.0 % (1 << GENERATION_SHIFT)) as usize);
        let mut met_a_resize = from.0 & MET_A_RESIZE;
        if from.0 & BEGUN == 0 {
            (generation, slot) = (self.table.oldest_generation(), 0);
        } else if self.table.was_cleared_since(generation) {
            return None;
        } else if self.table.slots_of(generation).is_none() {
            (generation, slot, met_a_resize) = (self.table.oldest_generation(), 0, MET_A_RESIZE);
        }
        let (start, length) = (slot, self.table.slots_of(generation)?);
        let end = length.min(start + STEP_SLOTS);
        while slot < end {
            if (slot - start).is_multiple_of(GROUP) {
                let coming = (slot..end.min(slot + GROUP)).filter_map(|slot| self.table.entry(generation, slot));
                coming.for_each(|location| fetch(self.heap.bytes_at(location).as_ptr()));
            }
            match self.table.entry(generation, slot).map(|location| self.show(location, &mut visit)) {
                Some(Verdict::Postpone) => break,
                _ => slot += 1,
            }
        }
        self.work += SLOT_WORK * (1 + slot - start) as u64;
        if slot >= length {
            (generation, slot, met_a_resize) = (generation.wrapping_add(1), 0, MET_A_RESIZE);
            self.table.slots_of(generation)?;
        }
        if met_a_resize != 0 {
            self.shrinks_from = self.now + PATIENCE;
        }
        Some(Position(
            Position::start_of(from.part()).0
                | BEGUN
                | met_a_resize
                | u64::from(generation) << GENERATION_SHIFT
                | slot as u64,
        ))
    }

    fn show(&mut self, location: Location, visit: &mut impl FnMut(&Item) -> Verdict) -> Verdict {
        let item = self.item(location);
        let verdict = if item.meta().expires > self.now { visit(&item) } else { Verdict::Keep };
        if verdict == Verdict::Remove {
            self.remove(self.hasher.hash(item.key), location);
        }
        verdict
    }
}
