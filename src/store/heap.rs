//! The memory that items live in: two queues of append-only segments.
//!
//! There is no allocation per small item and there are no size classes, so memory follows the sizes in use.
//! An item with a large value has a segment to itself, which holds its header and key, and refers to the value.
//!
//! Each queue appends to one segment, its head. When an item does not fit there, the head is sealed and a new one is
//! opened. Removing an item only marks it dead: its bytes are garbage until the segment's last live item goes, and
//! then the whole segment is freed. `eviction.rs` brings that about, by moving or removing the items that are left.
//!
//! No segment is older than its newest item: a head is the youngest of its queue, and gets its date when it is sealed.
//! Otherwise a head that fills slowly among large values would be evicted with an item that was written just now.
//!
//! Items lie end to end, and a dead one keeps its header, so a segment can be walked from its start without the table.
//! A walk is spread over many requests, during which its segment may be freed and its index reused. That is safe,
//! because a [`SegmentCursor`] also holds the segment's serial number, which is never reused. The invariants are:
//!
//! - An item is live exactly while the table points to it. A segment's `live_bytes` is the size of its live items.
//! - A segment that is not a head has a live item, and is listed in `sparse` if it is worth compacting.
//! - No item crosses the end of a segment. An item changes its size only if it is large, or is the last in a head.

mod large_segments;
mod splitting;

pub use splitting::Found;

use super::item::{self, Item, Time};
use super::large::{LargeMemory, LargeValue};
use crate::sys::Buffer;
use splitting::{Split, page_for};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const OFFSET_BITS: u32 = 21;
/// One huge page.
const MAX_SEGMENT: usize = 1 << OFFSET_BITS;
/// A longer value is large, unless the cache could hold more such values than a process may have mappings, or it is
/// [worth packing](Heap::is_worth_packing).
pub const MAX_SMALL_VALUE: usize = 32 * 1024;
/// What the records of a large value take.
const LARGE_OVERHEAD: usize = 256;
/// A segment is worth compacting once one part in this many is dead.
pub const SPARSE_DIVISOR: usize = 8;
/// The date of a head, which is later than any other.
const HEAD_DATE: u64 = u64::MAX;
/// A shard reports its writes in lots of this many bytes, since all threads share the total.
const REPORTED_BYTES: u64 = 16 * 1024;

/// Where an item starts: a segment's index and an offset in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location(pub u64);

impl Location {
    pub const BITS: u32 = 40;

    fn new(segment: usize, offset: usize) -> Location {
        Location((segment as u64) << OFFSET_BITS | offset as u64)
    }

    fn segment(self) -> usize {
        (self.0 >> OFFSET_BITS) as usize
    }

    fn offset(self) -> usize {
        self.0 as usize % MAX_SEGMENT
    }
}

/// New items wait in the small queue; those that prove popular move to the main one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Queue {
    #[default]
    Small,
    Main,
}

#[derive(Default)]
struct Segment {
    bytes: Buffer,
    large: Option<Arc<LargeValue>>,
    live_bytes: usize,
    queue: Queue,
    /// Tells a reused index from its last use. Zero while free.
    serial: u64,
    /// No item here expires before this.
    earliest_expiry: Time,
    /// Its serial number, less the renewals up to then.
    turnover_at: u64,
    /// How many of the bytes that have ever joined its queue come before it.
    joined_after: u64,
    /// The heap's clock when it joined the queue.
    opened_at: u64,
    /// When it was sealed, or when its large item was written or moved, by the clock that all shards share.
    date: u64,
    /// How much had been written to the whole cache when its newest item was. Moving an item does not renew this.
    written_at: u64,
    /// For a piece, which has the date of the last segment that it took items from: where in that one they began.
    split_at: u32,
}

/// What eviction needs to know of a segment.
#[derive(Clone, Copy)]
pub struct Summary {
    pub start: SegmentCursor,
    pub date: u64,
    pub written_at: u64,
    pub is_head: bool,
    pub is_large: bool,
    pub has_readers: bool,
}

/// Orders the segments of a queue, oldest first: by date, `split_at` and serial number.
type Age = (u64, u32, u64);

#[derive(Default)]
struct SegmentQueue {
    by_age: BTreeMap<Age, usize>,
    /// The segment being appended to.
    head: Option<usize>,
    bytes: usize,
    /// All bytes that have ever joined it.
    joined: u64,
}

/// A walk through one segment, which ends early if the segment is freed meanwhile.
#[derive(Clone, Copy)]
pub struct SegmentCursor {
    segment: usize,
    serial: u64,
    offset: usize,
}

impl SegmentCursor {
    pub fn shares_segment_with(&self, location: Location) -> bool {
        self.segment == location.segment()
    }
}

pub struct Heap {
    /// The size of new segments.
    segment_size: usize,
    /// No segment is larger. It differs from `segment_size` only during a split.
    largest_segment: usize,
    /// Segments are whole multiples of this.
    page: usize,
    longest_inline_value: usize,
    segments: Vec<Segment>,
    free_indices: Vec<usize>,
    queues: [SegmentQueue; 2],
    /// Segments worth compacting, oldest first.
    sparse: BTreeSet<(u64, usize)>,
    /// The last buffer freed, kept to save its page faults. The store's headroom covers it.
    reusable: Buffer,
    /// Buffers of a cleared heap, on their way back to the system.
    retired: Vec<Buffer>,
    retired_bytes: usize,
    live_bytes: usize,
    /// The lengths of its large values, and what is charged for them. The first is part of `live_bytes`, and the
    /// second of the queues' bytes.
    large_length: usize,
    large_charged: usize,
    large_memory: Arc<LargeMemory>,
    last_serial: u64,
    /// How many serial numbers [`Heap::renew_large`] and splits have taken.
    renewals: u64,
    clock: u64,
    /// How much of `clock` is in [`LargeMemory::written`].
    reported: u64,
    split: Option<Split>,
}

impl Heap {
    pub fn new(limit: usize, large_memory: Arc<LargeMemory>) -> Heap {
        let mut heap = Heap {
            segment_size: 0,
            largest_segment: 0,
            page: page_for(limit, &large_memory),
            longest_inline_value: 0,
            segments: Vec::new(),
            free_indices: Vec::new(),
            queues: Default::default(),
            sparse: BTreeSet::new(),
            reusable: Buffer::default(),
            retired: Vec::new(),
            retired_bytes: 0,
            live_bytes: 0,
            large_length: 0,
            large_charged: 0,
            large_memory,
            last_serial: 0,
            renewals: 0,
            clock: 0,
            reported: 0,
            split: None,
        };
        heap.set_segment_size(heap.segment_size_for(limit));
        heap
    }

    pub fn segment_size(&self) -> usize {
        self.segment_size
    }

    pub fn largest_segment(&self) -> usize {
        self.largest_segment
    }

    pub fn longest_inline_value(&self) -> usize {
        self.longest_inline_value
    }

    /// Memory held, whether or not items fill it. [`LargeMemory`] counts the large values.
    pub fn bytes(&self) -> usize {
        self.queues[0].bytes + self.queues[1].bytes + self.retired_bytes - self.large_charged
    }

    /// How much of [`Heap::bytes`] items fill.
    pub fn inline_bytes(&self) -> usize {
        self.live_bytes - self.large_length
    }

    pub fn has_large_values(&self) -> bool {
        self.large_length > 0
    }

    pub fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    pub fn queue_bytes(&self, queue: Queue) -> usize {
        self.queues[queue as usize].bytes
    }

    pub fn queue_of(&self, location: Location) -> Queue {
        self.segments[location.segment()].queue
    }

    /// The segment's bytes from `location` on.
    #[inline(always)]
    pub fn bytes_at(&self, location: Location) -> &[u8] {
        &self.segments[location.segment()].bytes[location.offset()..]
    }

    #[inline]
    pub fn bytes_at_mut(&mut self, location: Location) -> &mut [u8] {
        &mut self.segments[location.segment()].bytes[location.offset()..]
    }

    #[inline(always)]
    pub fn item(&self, location: Location) -> Item<'_> {
        let mut item = Item::decode(self.bytes_at(location));
        if item.has_large_value() {
            item.large = self.segments[location.segment()].large.as_ref();
            item.value = item.large.map_or(b"", |value| value.bytes());
        }
        item
    }

    /// Writes `slices` over the start of an item, which must keep its size.
    #[inline]
    pub fn overwrite(&mut self, location: Location, slices: &[&[u8]]) {
        let mut target = self.bytes_at_mut(location);
        for slice in slices {
            let (start, rest) = target.split_at_mut(slice.len());
            start.copy_from_slice(slice);
            target = rest;
        }
    }

    /// The most memory that appending `size` bytes to `queue` would add.
    pub fn cost_to_append(&self, queue: Queue, size: usize) -> usize {
        if self.head_with_room(queue, size).is_some() { 0 } else { self.segment_size }
    }

    /// Appends the item made of `slices`.
    pub fn append(&mut self, queue: Queue, slices: [&[u8]; 3]) -> Location {
        let size = slices.iter().map(|slice| slice.len()).sum();
        let location = self.claim_space(queue, size);
        self.record_write(location.segment(), size);
        let bytes = &mut self.segments[location.segment()].bytes;
        for slice in slices {
            bytes.extend_from_slice(slice);
        }
        location
    }

    /// Advances the clocks by a write of `size` bytes to segment number `index`.
    #[inline]
    fn record_write(&mut self, index: usize, size: usize) {
        self.clock += size as u64;
        if self.clock - self.reported >= REPORTED_BYTES {
            self.large_memory.add_written(self.clock - self.reported);
            self.reported = self.clock;
        }
        self.segments[index].written_at = self.large_memory.written();
    }

    /// Gets the buffer that appending `size` bytes to `queue` would open. Returns whether the system granted it.
    pub fn reserve(&mut self, queue: Queue, size: usize) -> bool {
        self.reusable.try_grow_to(self.cost_to_append(queue, size))
    }

    /// Whether an item can be made `more` bytes longer where it lies.
    pub fn can_extend_in_place(&self, location: Location, more: usize) -> bool {
        let segment = &self.segments[location.segment()];
        let is_last = location.offset() + self.item(location).size() == segment.bytes.len();
        is_last && self.head_with_room(segment.queue, more) == Some(location.segment())
    }

    /// Puts `more` at byte `at` of an item that [can be extended](Heap::can_extend_in_place).
    pub fn insert_bytes(&mut self, location: Location, at: usize, more: &[u8]) {
        let Segment { bytes, live_bytes, .. } = &mut self.segments[location.segment()];
        debug_assert!(bytes.len() + more.len() <= self.segment_size);
        bytes.insert(location.offset() + at, more);
        *live_bytes += more.len();
        self.live_bytes += more.len();
    }

    /// Moves an item out of a sealed segment, to the young end of `queue`.
    pub fn requeue(&mut self, from: Location, queue: Queue) -> Location {
        let size = self.item(from).size();
        if self.segments[from.segment()].large.is_some() {
            // A large item has a segment to itself, which can move without being copied.
            self.dequeue(from.segment());
            self.enqueue_large(from.segment(), queue, size);
            return from;
        }
        let to = self.claim_space(queue, size);
        self.move_bytes(from, to, size);
        to
    }

    /// Copies an item of `size` bytes to the end of another segment, which has counted it, and removes the original.
    #[inline(always)]
    fn move_bytes(&mut self, from: Location, to: Location, size: usize) {
        let [source, target] =
            self.segments.get_disjoint_mut([from.segment(), to.segment()]).expect("a sealed segment is no head");
        target.bytes.extend_from_slice(&source.bytes[from.offset()..][..size]);
        target.written_at = target.written_at.max(source.written_up_to(from.offset() + size));
        self.remove(from);
    }

    /// Marks an item dead. If it was the last live one in a sealed segment, the segment is freed.
    pub fn remove(&mut self, location: Location) {
        let item = self.item(location);
        debug_assert!(!item.is_dead(), "an item is removed once");
        let size = item.size();
        item::mark_dead(self.bytes_at_mut(location));
        self.live_bytes -= size;
        let segment = &mut self.segments[location.segment()];
        let was_sparse = segment.is_sparse();
        segment.live_bytes -= size;
        let changed = segment.live_bytes == 0 || segment.is_sparse() != was_sparse;
        if changed && self.queues[segment.queue as usize].head != Some(location.segment()) {
            self.free_or_mark_sparse(location.segment());
        }
    }

    /// Seals the segment of a walk that has yet to end, if it is a head, so that the walk can empty it.
    pub fn seal_for(&mut self, walk: SegmentCursor) {
        let queue = self.segments[walk.segment].queue;
        if self.queues[queue as usize].head == Some(walk.segment) {
            self.seal(queue);
        }
    }

    /// The start of each segment of `queue`, oldest first.
    pub fn cursors(&self, queue: Queue) -> impl Iterator<Item = SegmentCursor> {
        self.queues[queue as usize].by_age.values().map(|&segment| self.start_of(segment))
    }

    fn start_of(&self, segment: usize) -> SegmentCursor {
        SegmentCursor { segment, serial: self.segments[segment].serial, offset: 0 }
    }

    /// Whether any segment is worth compacting.
    pub fn has_sparse_segment(&self) -> bool {
        !self.sparse.is_empty()
    }

    /// The start of the oldest segment that is worth compacting.
    pub fn oldest_sparse(&self) -> Option<SegmentCursor> {
        self.sparse.first().map(|&(serial, segment)| SegmentCursor { segment, serial, offset: 0 })
    }

    /// Starts a walk through segment number `segment`, forgetting its earliest expiry for the walk to find anew.
    pub fn start_expiry_walk(&mut self, segment: usize) -> SegmentCursor {
        self.segments[segment].earliest_expiry = Time::NEVER;
        self.start_of(segment)
    }

    /// The next item of a walk, dead or alive.
    pub fn next(&self, cursor: &mut SegmentCursor) -> Option<(Location, Item<'_>)> {
        let segment = self.segments.get(cursor.segment)?;
        if segment.serial != cursor.serial || cursor.offset >= segment.bytes.len() {
            return None;
        }
        let location = Location::new(cursor.segment, cursor.offset);
        let item = self.item(location);
        cursor.offset += item.size();
        Some((location, item))
    }

    /// How many times over the whole heap has been rewritten since the oldest segment of `queue` was opened.
    pub fn turnovers_since_oldest(&self, queue: Queue) -> u64 {
        let in_use = (self.segments.len() - self.free_indices.len()) as u64;
        self.oldest(queue).map_or(0, |oldest| (self.last_serial - self.renewals - oldest.turnover_at) / in_use)
    }

    /// All bytes ever appended, which is how eviction tells the time.
    pub fn clock(&self) -> u64 {
        self.clock
    }

    pub fn oldest_opened_at(&self, queue: Queue) -> Option<u64> {
        self.oldest(queue).map(|segment| segment.opened_at)
    }

    /// About how much of its queue will be walked before an item is.
    pub fn bytes_ahead_of(&self, location: Location) -> usize {
        let segment = &self.segments[location.segment()];
        let list = &self.queues[segment.queue as usize];
        let first = self.oldest(segment.queue).unwrap_or(segment).joined_after;
        // Compaction has taken some of what joined, here and there.
        let share = (segment.joined_after + location.offset() as u64 - first) as f64 / (list.joined - first) as f64;
        (list.bytes as f64 * share) as usize
    }

    /// The segments of `queue`, oldest first.
    pub fn summaries(&self, queue: Queue) -> impl Iterator<Item = Summary> {
        self.cursors(queue).map(|start| {
            let Segment { date, written_at, ref large, .. } = self.segments[start.segment];
            let has_readers = large.as_ref().is_some_and(|value| Arc::strong_count(value) > 1);
            Summary { start, date, written_at, is_head: date == HEAD_DATE, is_large: large.is_some(), has_readers }
        })
    }

    fn oldest(&self, queue: Queue) -> Option<&Segment> {
        self.queues[queue as usize].by_age.first_key_value().map(|(_, &index)| &self.segments[index])
    }

    pub fn segment_count(&self, queue: Queue) -> usize {
        self.queues[queue as usize].by_age.len()
    }

    /// The earliest expiry in segment number `segment`, or `None` past the last segment.
    pub fn earliest_expiry(&self, segment: usize) -> Option<Time> {
        self.segments.get(segment).map(|segment| segment.earliest_expiry)
    }

    /// The earliest expiry in the segment that holds `location`.
    pub fn earliest_expiry_around(&self, location: Location) -> Time {
        self.segments[location.segment()].earliest_expiry
    }

    pub fn note_expiry(&mut self, location: Location, expires: Time) {
        let earliest = &mut self.segments[location.segment()].earliest_expiry;
        *earliest = expires.min(*earliest);
    }

    /// Drops every item. [`Heap::release`] then gives the memory back piece by piece.
    pub fn clear(&mut self) {
        for Segment { bytes, large, .. } in self.segments.drain(..) {
            if let Some(value) = large {
                value.leave_cache();
            } else if bytes.capacity() > 0 {
                self.retired_bytes += bytes.capacity();
                self.retired.push(bytes);
            }
        }
        self.free_indices.clear();
        self.queues = Default::default();
        self.sparse.clear();
        self.split = None;
        self.largest_segment = self.segment_size;
        self.live_bytes = 0;
        self.large_length = 0;
        self.large_charged = 0;
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Gives back one retired buffer, if there is one.
    pub fn release(&mut self) -> bool {
        let Some(buffer) = self.retired.pop() else { return false };
        self.retired_bytes -= buffer.capacity();
        true
    }

    fn head_with_room(&self, queue: Queue, size: usize) -> Option<usize> {
        let has_room = |&head: &usize| self.segments[head].bytes.len() + size <= self.segment_size;
        self.queues[queue as usize].head.filter(has_room)
    }

    /// Counts `size` bytes at the end of the queue's head, for the caller to fill.
    fn claim_space(&mut self, queue: Queue, size: usize) -> Location {
        debug_assert!(size <= self.segment_size, "an item that no segment can hold has a large value");
        let index = match self.head_with_room(queue, size) {
            Some(head) => head,
            None => self.open(queue),
        };
        self.segments[index].live_bytes += size;
        self.live_bytes += size;
        self.queues[queue as usize].joined += size as u64;
        Location::new(index, self.segments[index].bytes.len())
    }

    /// Starts a new head.
    fn open(&mut self, queue: Queue) -> usize {
        self.seal(queue);
        let mut bytes = std::mem::take(&mut self.reusable);
        assert!(bytes.try_grow_to(self.segment_size), "the memory for a new head is reserved first");
        let index = self.allot_index(Segment { bytes, ..Segment::default() });
        self.enqueue(index, queue, HEAD_DATE);
        self.queues[queue as usize].head = Some(index);
        index
    }

    fn allot_index(&mut self, segment: Segment) -> usize {
        let index = self.free_indices.pop().unwrap_or(self.segments.len());
        if index == self.segments.len() {
            self.segments.push(Segment::default());
        }
        debug_assert_eq!(self.segments[index].serial, 0, "a free index has no segment");
        self.segments[index] = Segment { earliest_expiry: Time::NEVER, ..segment };
        index
    }

    /// Closes the queue's head.
    fn seal(&mut self, queue: Queue) {
        let Some(index) = self.queues[queue as usize].head.take() else { return };
        self.dequeue(index);
        self.segments[index].date = self.large_memory.next_date();
        self.list(index);
        self.trim(index);
        self.free_or_mark_sparse(index);
    }

    /// Gives back the unused end of a segment, in whole pages, if that is worth a system call.
    fn trim(&mut self, index: usize) {
        let Segment { bytes, queue, .. } = &mut self.segments[index];
        let needed = bytes.len().next_multiple_of(self.page);
        let capacity = bytes.capacity();
        if needed + self.segment_size / 32 <= capacity && bytes.try_trim_to(needed) {
            self.queues[*queue as usize].bytes -= capacity - needed;
        }
    }

    /// Frees a sealed segment if it is empty, or lists it for compaction if it is sparse.
    fn free_or_mark_sparse(&mut self, index: usize) {
        let segment = &self.segments[index];
        debug_assert!(self.queues[segment.queue as usize].head != Some(index), "a head is neither freed nor compacted");
        if segment.live_bytes == 0 {
            self.dequeue(index);
            let vacant = Segment { earliest_expiry: Time::NEVER, ..Segment::default() };
            let Segment { bytes, large, .. } = std::mem::replace(&mut self.segments[index], vacant);
            self.free_indices.push(index);
            if let Some(value) = large {
                self.large_length -= value.bytes().len();
                self.large_charged -= value.charged();
                value.leave_cache();
            } else if bytes.capacity() <= self.segment_size {
                self.reusable = bytes;
                self.reusable.resize(0);
            }
        } else if segment.is_sparse() {
            self.sparse.insert((segment.serial, index));
        }
    }

    /// Puts a segment at the young end of `queue`, where only the head is younger.
    fn enqueue(&mut self, index: usize, queue: Queue, date: u64) {
        self.last_serial += 1;
        let list = &self.queues[queue as usize];
        let joined_after = list.head.map_or(list.joined, |head| self.segments[head].joined_after);
        let segment = &mut self.segments[index];
        segment.queue = queue;
        segment.serial = self.last_serial;
        segment.turnover_at = self.last_serial - self.renewals;
        segment.joined_after = joined_after;
        segment.opened_at = self.clock;
        segment.date = date;
        self.list(index);
    }

    /// Enters a segment in its queue, at the place that its age gives it.
    fn list(&mut self, index: usize) {
        let segment = &self.segments[index];
        let list = &mut self.queues[segment.queue as usize];
        list.by_age.insert(segment.age(), index);
        list.bytes += segment.held_bytes();
    }

    fn dequeue(&mut self, index: usize) {
        let segment = &self.segments[index];
        let list = &mut self.queues[segment.queue as usize];
        list.by_age.remove(&segment.age());
        list.bytes -= segment.held_bytes();
        self.sparse.remove(&(segment.serial, index));
    }
}

impl Segment {
    fn age(&self) -> Age {
        (self.date, self.split_at, self.serial)
    }

    /// The latest that its bytes before `end` were written, in the terms of `written_at`.
    fn written_up_to(&self, end: usize) -> u64 {
        self.written_at.saturating_sub((self.bytes.len() - end) as u64)
    }

    fn held_bytes(&self) -> usize {
        self.bytes.capacity() + self.large.as_ref().map_or(0, |value| LARGE_OVERHEAD + value.charged())
    }

    fn is_sparse(&self) -> bool {
        self.bytes.len().saturating_sub(self.live_bytes) * SPARSE_DIVISOR >= self.bytes.len()
    }
}
