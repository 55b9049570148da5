//! The open-addressed, double-hashed table from a key's hash to its item's location.
//!
//! `slot(k, i) = (h1(k) + i * h2(k)) mod m`. `m` is prime, so every stride visits every slot
//! and the table can take whatever size the memory limit leaves for it.
//!
//! Each slot counts the entries whose probes pass over it, and a search ends at a slot that none
//! passes. A vacated slot is therefore a tombstone only while some entry needs it to be, and
//! endless eviction never forces a rebuild.
//!
//! # Incremental resize
//!
//! Rehashing millions of entries at once would stall every client, so a resize has four stages, each done in steps:
//!
//! 1. [`Table::plan`] reserves the next array, and [`Table::prepare`] zeroes it a page at a time.
//! 2. [`Table::start_resize`] makes it the current array. From then on every insertion goes there.
//! 3. [`Table::rehash`] moves the old array's entries over, in the order of their slots.
//! 4. [`Table::release`] gives the emptied array back to the system.
//!
//! No key is lost meanwhile, because each entry is in exactly one of the two arrays, and a search tries both. An entry
//! that is rehashed leaves the old array's counts of passes as they were. They can then only be too high, which makes
//! a search longer but never ends it early. The current array cannot fill first, because the load limit counts the
//! entries of both arrays, and the store rehashes some slots for every insertion. `sizing.rs` decides when to resize.

use super::hash::Hash;
use super::heap::Location;
use std::ops::Range;

/// The table resizes rather than fill beyond this.
pub const MAX_LOAD_PERCENT: usize = 70;
pub const MIN_SLOTS: usize = 61;
pub const SLOT_BYTES: usize = size_of::<u64>();
/// One page. At this pace an array three times the size is ready within 0.6 % of further load.
const PREPARE_SLOTS: usize = 512;
/// Unmapping this many slots (256 KiB) takes tens of microseconds; a whole table, milliseconds.
const RELEASE_SLOTS: usize = 32 * 1024;

// A slot: | 18 bits of hash, zero if vacant | 6 bits of passes | 40 bits of location |
const ONE_PASS: u64 = 1 << Location::BITS;
const LOCATION: u64 = ONE_PASS - 1;
const PASSES: u64 = 63 * ONE_PASS;
const TAG: u64 = !(PASSES | LOCATION);

fn tag(hash: Hash) -> u64 {
    (hash.0 << TAG.trailing_zeros()).max(1 << TAG.trailing_zeros())
}

/// h2: never zero, and taken from other bits than h1 is.
fn stride(hash: Hash, slots: usize) -> usize {
    1 + Hash(hash.0.rotate_left(32)).scale(slots.saturating_sub(1))
}

/// `(index + stride) % slots`, without the division.
fn advance(index: usize, stride: usize, slots: usize) -> usize {
    if index + stride < slots { index + stride } else { index + stride - slots }
}

/// The slots that `hash` may lie in, in order.
fn probes(hash: Hash, slots: usize) -> impl Iterator<Item = usize> {
    let stride = stride(hash, slots);
    std::iter::successors(Some(hash.scale(slots)), move |&index| Some(advance(index, stride, slots))).take(slots)
}

/// One array of slots.
#[derive(Default)]
struct Slots(Vec<u64>);

impl Slots {
    #[inline(always)]
    fn find(&self, hash: Hash, is_match: &mut impl FnMut(Location) -> bool) -> Option<(usize, Location)> {
        let slots = &self.0[..];
        // This follows the order of `probes`, but works out no stride for a search that ends at once.
        let mut index = hash.scale(slots.len());
        for _ in 0..slots.len() {
            let slot = slots[index];
            if slot & TAG == tag(hash) && is_match(Location(slot & LOCATION)) {
                return Some((index, Location(slot & LOCATION)));
            }
            if slot & PASSES == 0 {
                break;
            }
            index = advance(index, stride(hash, slots.len()), slots.len());
        }
        None
    }

    /// Takes slot `wanted`, which the key has just left, or else the first that is vacant.
    fn insert(&mut self, hash: Hash, location: Location, wanted: Option<usize>) {
        for index in probes(hash, self.0.len()) {
            let slot = &mut self.0[index];
            if *slot & TAG == 0 && wanted.is_none_or(|wanted| wanted == index) {
                *slot |= tag(hash) | location.0;
                return;
            }
            // A count that reaches its ceiling stays there, which costs a probe and loses nothing.
            if *slot & PASSES != PASSES {
                *slot += ONE_PASS;
            }
        }
        unreachable!("the load limit leaves slots vacant");
    }

    fn vacate(&mut self, hash: Hash, target: usize) {
        for index in probes(hash, self.0.len()).take_while(|&index| index != target) {
            debug_assert!(self.0[index] & PASSES != 0, "an entry is counted in every slot that it passes");
            if self.0[index] & PASSES != PASSES {
                self.0[index] -= ONE_PASS;
            }
        }
        self.0[target] &= PASSES;
    }
}

/// The slot that a key has left, for its next value to take, so that no scan misses it.
/// It holds until the next insertion or step of a resize.
#[derive(Clone, Copy, Default)]
pub struct VacatedSlot(Option<usize>);

/// Where a table lies, so that its slots can be fetched without the store.
#[derive(Clone, Copy, Default)]
pub struct TableAddress {
    start: usize,
    slots: usize,
}

impl TableAddress {
    /// The address where a search for `hash` begins.
    #[inline]
    pub fn first_slot(&self, hash: Hash) -> *const u8 {
        std::ptr::without_provenance(self.start + hash.scale(self.slots) * SLOT_BYTES)
    }
}

pub struct Table {
    current: Slots,
    /// Before a resize, the array to come. Zeroing it in order spreads out its page faults.
    next: Vec<u64>,
    /// During a resize, the slots that entries are leaving. Those below `moved` have left.
    old: Slots,
    moved: usize,
    /// Arrays that are no longer used, on their way back to the system.
    retired: Vec<Vec<u64>>,
    retired_slots: usize,
    len: usize,
    /// The number of the current array, and how many came before it since the table was last cleared.
    generation: u16,
    resizes: u32,
}

impl Table {
    pub fn new() -> Table {
        Table {
            current: Slots(vec![0; MIN_SLOTS]),
            next: Vec::new(),
            old: Slots::default(),
            moved: 0,
            retired: Vec::new(),
            retired_slots: 0,
            len: 0,
            generation: 0,
            resizes: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn slots(&self) -> usize {
        self.current.0.len()
    }

    pub fn bytes(&self) -> usize {
        (self.slots() + self.next.capacity() + self.old.0.len() + self.retired_slots) * SLOT_BYTES
    }

    /// Whether one more entry would pass the load limit.
    pub fn is_full(&self) -> bool {
        self.would_pass(MAX_LOAD_PERCENT)
    }

    /// Whether it is time to get a larger array ready.
    pub fn is_nearly_full(&self) -> bool {
        self.would_pass(MAX_LOAD_PERCENT - 1)
    }

    /// Whether one more entry takes the load past `percent`. The products need more than 32 bits.
    fn would_pass(&self, percent: usize) -> bool {
        (self.len as u64 + 1) * 100 > self.slots() as u64 * percent as u64
    }

    /// The size of the array that is ready or being prepared.
    pub fn planned_slots(&self) -> Option<usize> {
        Some(self.next.capacity()).filter(|&slots| slots > 0)
    }

    pub fn is_preparing(&self) -> bool {
        self.next.len() < self.next.capacity()
    }

    pub fn is_resizing(&self) -> bool {
        !self.old.0.is_empty()
    }

    pub fn addresses(&self) -> Range<usize> {
        let slots = self.current.0.as_ptr_range();
        slots.start.addr()..slots.end.addr()
    }

    pub fn address(&self) -> TableAddress {
        TableAddress { start: self.addresses().start, slots: self.slots() }
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// The first location under `hash` that `is_match` accepts.
    #[inline(always)]
    pub fn find(&self, hash: Hash, mut is_match: impl FnMut(Location) -> bool) -> Option<Location> {
        let found = match self.current.find(hash, &mut is_match) {
            None if self.is_resizing() => self.old.find(hash, &mut is_match),
            found => found,
        };
        found.map(|(_, location)| location)
    }

    /// The address of the first vacant slot for `hash`, or of the next to try once `most` have been found taken.
    #[inline]
    pub fn slot_to_fill(&self, hash: Hash, most: usize) -> *const u8 {
        let slots = &self.current.0;
        let mut index = hash.scale(slots.len());
        for _ in 0..most {
            if slots[index] & TAG != 0 {
                index = advance(index, stride(hash, slots.len()), slots.len());
            }
        }
        slots[index..].as_ptr().cast()
    }

    /// Guesses where each hash's item is. All searches take each probe together, so their cache misses overlap.
    pub fn probe_ahead<const N: usize>(
        &self,
        hashes: &[Hash],
        fetch: impl Fn(*const u8),
        mut found: impl FnMut(Location),
    ) {
        /// Nine searches in ten end within this many.
        const PROBES: usize = 4;
        let slots = &self.current.0;
        let (mut searches, mut pending) = ([(0, 0, 0); N], hashes.len());
        for (search, &hash) in searches.iter_mut().zip(hashes) {
            *search = (tag(hash), hash.scale(slots.len()), stride(hash, slots.len()));
        }
        for _ in 0..PROBES {
            for number in 0..std::mem::take(&mut pending) {
                let (tag, index, stride) = searches[number];
                let slot = slots[index];
                if slot & TAG == tag {
                    found(Location(slot & LOCATION));
                } else if slot & PASSES != 0 {
                    let next = advance(index, stride, slots.len());
                    fetch(slots[next..].as_ptr().cast());
                    searches[pending] = (tag, next, stride);
                    pending += 1;
                }
            }
        }
    }

    /// Adds an entry whose key is not in the table. The table must not be full.
    pub fn insert(&mut self, hash: Hash, location: Location, vacated: VacatedSlot) {
        debug_assert!(!self.is_full());
        debug_assert!(location.0 <= LOCATION, "a location fits in its bits of a slot");
        self.current.insert(hash, location, vacated.0);
        self.len += 1;
    }

    /// Removes the entry that points to `location`, which must be in the table.
    pub fn remove(&mut self, hash: Hash, location: Location) -> VacatedSlot {
        self.len -= 1;
        let current = self.current.0.as_ptr();
        let (slots, index) = self.array_of(hash, location);
        slots.vacate(hash, index);
        VacatedSlot(Some(index).filter(|_| slots.0.as_ptr() == current))
    }

    /// Arrays are numbered, and the number goes up with each resize. This is the first that still has entries.
    pub fn oldest_generation(&self) -> u16 {
        self.generation.wrapping_sub(self.is_resizing().into())
    }

    pub fn was_cleared_since(&self, generation: u16) -> bool {
        u32::from(self.generation.wrapping_sub(generation)) > self.resizes
    }

    /// The size of an array, if it is in use.
    pub fn slots_of(&self, generation: u16) -> Option<usize> {
        Some(self.array(generation).len()).filter(|&slots| slots > 0)
    }

    /// Fills the start of `entries` with the slots of `range` that are in use, and returns how many those are.
    #[inline]
    pub fn entries(&self, generation: u16, range: Range<usize>, entries: &mut [(usize, Location)]) -> usize {
        let mut count = 0;
        for (index, slot) in range.clone().zip(&self.array(generation)[range]) {
            // With no branch, since the processor would guess half of them wrong.
            entries[count] = (index, Location(slot & LOCATION));
            count += usize::from(slot & TAG != 0);
        }
        count
    }

    fn array(&self, generation: u16) -> &[u64] {
        match self.generation.wrapping_sub(generation) {
            0 => &self.current.0,
            1 => &self.old.0,
            _ => &[],
        }
    }

    /// Points an entry to where its item has moved. The entry keeps its slot, which scans rely on.
    pub fn relocate(&mut self, hash: Hash, from: Location, to: Location) {
        let (slots, index) = self.array_of(hash, from);
        slots.0[index] = slots.0[index] & !LOCATION | to.0;
    }

    fn array_of(&mut self, hash: Hash, location: Location) -> (&mut Slots, usize) {
        [&mut self.current, &mut self.old]
            .into_iter()
            .find_map(|slots| {
                let (index, _) = slots.find(hash, &mut |candidate| candidate == location)?;
                Some((slots, index))
            })
            .expect("every live item is in the table")
    }

    /// Reserves the next array, of the largest prime size within `slots`. Returns whether the system granted it.
    pub fn plan(&mut self, slots: usize) -> bool {
        let is_prime = |n: &usize| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
        self.next.try_reserve_exact((MIN_SLOTS..=slots).rev().find(is_prime).unwrap_or(MIN_SLOTS)).is_ok()
    }

    /// Zeroes a further piece of the next array.
    pub fn prepare(&mut self) {
        self.next.resize(self.next.capacity().min(self.next.len() + PREPARE_SLOTS), 0);
    }

    /// Switches to the next array, which must be ready. [`Table::rehash`] then moves the entries over.
    pub fn start_resize(&mut self) {
        assert!(!self.is_resizing() && !self.is_preparing(), "one resize runs at a time, into a zeroed array");
        debug_assert!(self.len < self.next.len(), "the next array has a slot for every entry");
        self.generation = self.generation.wrapping_add(1);
        self.resizes = self.resizes.saturating_add(1);
        self.old = std::mem::replace(&mut self.current, Slots(std::mem::take(&mut self.next)));
    }

    /// Moves the entries of up to `count` old slots.
    pub fn rehash(&mut self, count: usize, hash_of: impl Fn(Location) -> Hash) {
        debug_assert!(self.is_resizing());
        let end = self.old.0.len().min(self.moved + count);
        for run in self.old.0[self.moved..end].chunks_mut(32) {
            // Hashing the whole run first lets its cache misses overlap.
            let hashes: [_; 32] = std::array::from_fn(|index| {
                run.get(index).filter(|&slot| slot & TAG != 0).map(|slot| hash_of(Location(slot & LOCATION)))
            });
            for (slot, hash) in run.iter_mut().zip(hashes) {
                if let Some(hash) = hash {
                    self.current.insert(hash, Location(*slot & LOCATION), None);
                    *slot &= PASSES;
                }
            }
        }
        self.moved = end;
        if end == self.old.0.len() {
            let Slots(emptied) = std::mem::take(&mut self.old);
            self.retire(emptied);
            self.moved = 0;
        }
    }

    /// Gives back a piece of a retired array, if there is one.
    pub fn release(&mut self) -> bool {
        let Some(slots) = self.retired.last_mut() else { return false };
        let count = slots.capacity().min(RELEASE_SLOTS);
        slots.clear();
        slots.shrink_to(slots.capacity() - count);
        self.retired_slots -= count;
        self.retired.pop_if(|slots| slots.capacity() == 0);
        true
    }

    /// Drops every entry. [`Table::release`] then gives the arrays back piece by piece.
    pub fn clear(&mut self) {
        let full = std::mem::replace(self, Table::new());
        self.generation = full.generation.wrapping_add(1);
        self.retired = full.retired;
        self.retired_slots = full.retired_slots;
        for slots in [full.current.0, full.next, full.old.0] {
            self.retire(slots);
        }
    }

    /// Queues an array for [`Table::release`], unless it is small enough to free at once.
    fn retire(&mut self, slots: Vec<u64>) {
        if slots.capacity() > RELEASE_SLOTS {
            self.retired_slots += slots.capacity();
            self.retired.push(slots);
        }
    }
}

#[cfg(test)]
mod tests;
