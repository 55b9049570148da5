//! The segments of large items. Each holds one item's header and key, and refers to its value.

use super::{Heap, Location, Queue, Segment};
use crate::store::item::Header;
use crate::store::large::LargeValue;
use std::sync::Arc;

impl Heap {
    /// Appends an item whose header and key are `start`.
    pub fn append_large(&mut self, queue: Queue, start: &[u8], value: Arc<LargeValue>) -> Location {
        let segment = self.large_segment(start, value);
        let size = segment.live_bytes;
        let index = self.allot_index(segment);
        self.enqueue_large(index, queue, size);
        self.record_write(index, size);
        Location::new(index, 0)
    }

    /// The header and key, and the value, that the item at `location` would have if it were large. `None` if the system
    /// refuses the memory.
    pub fn copy_as_large(&self, location: Location) -> Option<(Vec<u8>, Arc<LargeValue>)> {
        let item = self.item(location);
        let start = [Header::for_large(item.key.len(), &item.meta(), item.usage()).bytes(), item.key].concat();
        let mut value = LargeValue::new(item.value.len(), &self.large_memory)?;
        value.charge(item.value.len());
        value.fill(&[item.value]);
        value.end_arrival();
        Some((start, Arc::new(value)))
    }

    /// Puts a large item's segment in `queue`, ahead of the head, and counts `size` bytes as having joined there.
    pub(super) fn enqueue_large(&mut self, index: usize, queue: Queue, size: usize) {
        self.enqueue(index, queue, self.large_memory.next_date());
        let list = &mut self.queues[queue as usize];
        list.joined += size as u64;
        if let Some(head) = list.head {
            self.segments[head].joined_after += size as u64;
        }
    }

    /// Counts a large item into the totals, and returns its segment for the caller to add.
    pub(super) fn large_segment(&mut self, start: &[u8], value: Arc<LargeValue>) -> Segment {
        let size = start.len() + value.bytes().len();
        self.live_bytes += size;
        self.large_length += value.bytes().len();
        self.large_charged += value.charged();
        Segment { bytes: start.into(), large: Some(value), live_bytes: size, ..Segment::default() }
    }

    /// Replaces the header and key of an item whose value is large.
    pub fn replace_large_start(&mut self, location: Location, start: &[u8]) {
        let segment = &mut self.segments[location.segment()];
        debug_assert!(segment.large.is_some());
        let held_before = segment.held_bytes();
        segment.bytes = start.into();
        self.recount_large(location, held_before);
    }

    /// Adds to both ends of a large value without copying it. Returns false, and changes nothing, if the value is not
    /// large, or a reader holds it, or the system refuses the memory.
    pub fn try_extend_large(&mut self, location: Location, [before, after]: [&[u8]; 2]) -> bool {
        let segment = &mut self.segments[location.segment()];
        let held_before = segment.held_bytes();
        let Some(value) = segment.large.as_mut().and_then(Arc::get_mut) else { return false };
        let charged_before = value.charged();
        if !value.try_extend([before, after]) {
            return false;
        }
        self.large_length += before.len() + after.len();
        self.large_charged += value.charged() - charged_before;
        self.recount_large(location, held_before);
        true
    }

    /// Brings the totals up to date after a large item has changed its size.
    fn recount_large(&mut self, location: Location, held_before: usize) {
        let size = self.item(location).size();
        let segment = &mut self.segments[location.segment()];
        self.live_bytes = self.live_bytes - segment.live_bytes + size;
        segment.live_bytes = size;
        let list = &mut self.queues[segment.queue as usize];
        list.bytes = list.bytes - held_before + segment.held_bytes();
    }

    /// Whether the item at `location` was written after `since`, and also after the sealed segment behind it.
    /// A large item joins ahead of the head, which after a deep cut of the limit may hold much of the cache.
    pub fn is_ahead_of_older_items(&self, location: Location, since: u64) -> bool {
        let segment = &self.segments[location.segment()];
        let list = &self.queues[segment.queue as usize];
        let mut behind = list.by_age.range(segment.age()..).skip(1).map(|(_, &index)| index);
        let is_older = |next: usize| list.head != Some(next) && self.segments[next].written_at < segment.written_at;
        segment.written_at > since && behind.next().is_some_and(is_older)
    }

    /// Makes a large item the latest write, and the youngest of its queue. It is not rewritten, so that is no turnover.
    pub fn renew_large(&mut self, location: Location) {
        debug_assert!(self.segments[location.segment()].large.is_some());
        self.renewals += 1;
        self.dequeue(location.segment());
        self.enqueue_large(location.segment(), self.queue_of(location), 0);
        self.large_memory.add_written(1);
        self.record_write(location.segment(), 0);
    }
}
