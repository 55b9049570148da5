//! Storing and changing the items whose value is a [`LargeValue`].

use super::hash::Hash;
use super::heap::{Location, Queue};
use super::item::Header;
use super::large::{LargeValue, Value};
use super::room::allocate;
use super::table::VacatedSlot;
use super::{Refusal, SLOTS_PER_INSERT, Store};
use std::sync::Arc;

impl Store {
    /// Whether a value of this length gets an allocation of its own.
    #[inline]
    pub(super) fn is_large(&self, length: usize) -> bool {
        length > self.heap.longest_inline_value()
    }

    /// Adds an item to `queue`, and removes the key's `old` one. `header` must be that of a large value.
    pub(super) fn insert_large(
        &mut self,
        hash: Hash,
        old: Option<Location>,
        queue: Queue,
        [header, key]: [&[u8]; 2],
        value: Value,
    ) -> Result<(), Refusal> {
        self.resize(SLOTS_PER_INSERT);
        let vacated = old.map_or_else(VacatedSlot::default, |location| self.remove(hash, location));
        let value = match value {
            Value::Large(value) => value.clone(),
            Value::Bytes(bytes) => self.copy_to_large(&[bytes]).ok_or(Refusal::NoMemory)?,
        };
        if self.table.is_full() && !self.make_room(queue, 0) {
            return Err(Refusal::NoMemory);
        }
        self.work += 1;
        self.append_large(hash, vacated, queue, [header, key], value);
        Ok(())
    }

    /// Adds an item for which the table has room.
    fn append_large(
        &mut self,
        hash: Hash,
        vacated: VacatedSlot,
        queue: Queue,
        start: [&[u8]; 2],
        value: Arc<LargeValue>,
    ) {
        value.end_arrival();
        let location = self.heap.append_large(queue, start.concat(), value);
        self.table.insert(hash, location, vacated);
        self.note_expiry(location, self.heap.item(location).meta().expires);
    }

    /// `None` if there is no memory for it.
    pub(super) fn copy_to_large(&mut self, slices: &[&[u8]]) -> Option<Arc<LargeValue>> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        if self.waits_for_orphans(length) {
            return None;
        }
        let mut value = allocate(self, length, &self.large.clone())?;
        value.charge(length);
        self.pay_for(length);
        value.fill(slices);
        self.work += length as u64;
        Some(Arc::new(value))
    }

    /// Gives a large item a new header. Returns false if it is not large.
    pub(super) fn replace_large_header(&mut self, location: Location, header: &Header, key: &[u8]) -> bool {
        self.heap.change_large(location, |start, _| {
            *start = [header.bytes(), key].concat();
            true
        })
    }

    /// Gives an item a new header, and adds to both ends of its value, which makes or keeps it large.
    /// It is not copied unless a reader holds it.
    pub(super) fn extend_large(
        &mut self,
        hash: Hash,
        location: Location,
        [header, key]: [&[u8]; 2],
        [before, after]: [&[u8]; 2],
    ) -> Result<(), Refusal> {
        let has_grown = !self.waits_for_orphans(before.len() + after.len())
            && self.heap.change_large(location, |start, value| {
                let has_grown = Arc::get_mut(value).is_some_and(|value| value.extend([before, after]));
                if has_grown {
                    *start = [header, key].concat();
                }
                has_grown
            });
        let old = self.heap.item(location);
        if has_grown {
            let moved = if before.is_empty() { after.len() } else { old.value.len() };
            self.work += moved as u64;
            self.pay_for(before.len() + after.len());
            return Ok(());
        }
        // Making room may evict or move the item, so it leaves first.
        let shared = old.large.cloned();
        let copied = if shared.is_none() { old.value.to_vec() } else { Vec::new() };
        let queue = self.heap.queue_of(location);
        let vacated = self.remove(hash, location);
        let joined = self.copy_to_large(&[before, shared.as_ref().map_or(&copied, |old| old.bytes()), after]);
        self.append_large(hash, vacated, queue, [header, key], joined.ok_or(Refusal::NoMemory)?);
        Ok(())
    }
}
