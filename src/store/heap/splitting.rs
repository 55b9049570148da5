//! The size of segments, and changing it after the memory limit has changed.
//!
//! Larger segments need no work, since a queue can hold any mixture. Smaller ones do: memory comes free a whole segment
//! at a time, so a few old ones could be all that a small cache holds. A pass therefore splits each of those into
//! pieces, an item at a time. The pieces take its place in its queue, so the order of eviction stays as it was.
//! The pass goes by age, so that one piece can take the end of a segment and the start of the next.

use super::{Age, Heap, Location, MAX_SEGMENT, MAX_SMALL_VALUE, Queue, Segment, SegmentCursor};
use crate::store::item::{MAX_BEFORE_VALUE, MAX_INLINE_VALUE};
use crate::store::large::LargeMemory;
use crate::sys::Buffer;
use std::ops::Bound::{Excluded, Unbounded};

/// Smaller segments would lose too much to their last, partly used page.
const MIN_SEGMENT_PAGES: usize = 8;
/// About four segments stand empty at any time, which is under 1 % of this many.
const SEGMENTS_WANTED: usize = 512;
/// Each large value is a mapping, and Linux allows a process about this many by default.
const MAX_LARGE_VALUES: usize = 65_536;
/// All shards together want no more segments than this. Each may be a mapping too, and be trimmed to half its size.
const MAX_SEGMENTS_WANTED: usize = MAX_LARGE_VALUES / 2;
/// A longer value loses at most a sixteenth to pages of 4 KiB, and is too long to copy into every reply.
const MAX_PACKED_VALUE: usize = 64 * 1024;
/// A segment of values of that size leaves about one part in this many unused.
const TOLERATED_WASTE_DIVISOR: usize = 32;

/// How far the pass has got.
#[derive(Default)]
pub struct Split {
    queue: Queue,
    /// The age of the last segment of that queue that it has looked at.
    passed: Age,
    /// The walk through the segment that is being split.
    source: Option<SegmentCursor>,
    /// The piece that is being filled. It is no head, so it may be freed meanwhile.
    piece: Option<SegmentCursor>,
}

/// What one step of the pass has come upon.
pub enum Found {
    /// A live item, which the caller must move or remove.
    Item(Location),
    /// So many bytes that need nothing done.
    Nothing(usize),
}

/// The segment size that suits `limit`, before it is rounded to whole pages.
fn unrounded_size_for(limit: usize, cache: &LargeMemory) -> usize {
    let wanted = (limit / SEGMENTS_WANTED.min(MAX_SEGMENTS_WANTED / cache.shards())).next_power_of_two();
    wanted.max(MIN_SEGMENT_PAGES * cache.page()).min(MAX_SEGMENT).min(limit / 32)
}

/// What the segments of a store of `limit` bytes are multiples of. Only tests have stores too small for pages.
pub(super) fn page_for(limit: usize, cache: &LargeMemory) -> usize {
    let (size, page) = (unrounded_size_for(limit, cache), cache.page());
    if size >= page { page } else { size / MIN_SEGMENT_PAGES }
}

impl Heap {
    /// The segment size that suits `limit`.
    pub fn segment_size_for(&self, limit: usize) -> usize {
        (unrounded_size_for(limit, &self.large_memory) / self.page).max(1) * self.page
    }

    /// Opens segments of `size` bytes from now on. If some are larger, that starts the pass that splits them.
    pub fn set_segment_size(&mut self, size: usize) {
        let size = size.next_multiple_of(self.page);
        self.seal(Queue::Small);
        self.seal(Queue::Main);
        self.reusable = Buffer::default();
        if size < self.segment_size {
            debug_assert!(!self.is_splitting(), "one pass runs at a time");
            self.split = Some(Split::default());
        }
        self.segment_size = size;
        self.largest_segment = self.largest_segment.max(size);
        self.update_longest_inline_value();
    }

    /// Works out which new values are large, from the segment size and the limit of the whole cache.
    pub fn update_longest_inline_value(&mut self) {
        let longest_small = (self.large_memory.target() / MAX_LARGE_VALUES).clamp(MAX_SMALL_VALUE, MAX_INLINE_VALUE);
        self.longest_inline_value = longest_small.min(self.segment_size - MAX_BEFORE_VALUE);
    }

    /// Whether a value that is not small should lie in a segment even so, because an allocation of its own would waste
    /// much of its last page. That helps only if a segment holds two or more such values.
    #[inline]
    pub fn is_worth_packing(&self, length: usize) -> bool {
        length <= MAX_PACKED_VALUE.min((self.segment_size / 2).saturating_sub(MAX_BEFORE_VALUE))
            && length.next_multiple_of(self.large_memory.page()) - length > length / TOLERATED_WASTE_DIVISOR
    }

    pub fn is_splitting(&self) -> bool {
        self.split.is_some()
    }

    /// Looks at the next item or segment of the pass. `None` once that has ended.
    pub fn next_to_split(&mut self) -> Option<Found> {
        let mut split = self.split.take()?;
        let found = match split.source.as_mut().and_then(|source| self.next(source)) {
            Some((_, item)) if item.is_dead() => Found::Nothing(item.size()),
            Some((location, _)) => Found::Item(location),
            None => {
                let mut younger = self.queues[split.queue as usize].by_age.range((Excluded(split.passed), Unbounded));
                if let Some((&age, &index)) = younger.next() {
                    let is_too_large = self.segments[index].bytes.capacity() > self.segment_size;
                    split.source = is_too_large.then(|| self.start_of(index));
                    split.passed = age;
                } else {
                    self.end_piece(split.piece);
                    if split.queue == Queue::Main {
                        self.largest_segment = self.segment_size;
                        return None;
                    }
                    split = Split { queue: Queue::Main, ..Split::default() };
                }
                Found::Nothing(0)
            }
        };
        self.split = Some(split);
        Some(found)
    }

    /// Moves the item that the pass has found to a piece. `None`, with the item left, if the system refuses the memory.
    pub fn move_to_piece(&mut self, from: Location) -> Option<Location> {
        let size = self.item(from).size();
        let has_room = |piece: &SegmentCursor| {
            let segment = &self.segments[piece.segment];
            segment.serial == piece.serial && segment.bytes.len() + size <= segment.bytes.capacity()
        };
        let last_piece = self.split.as_ref()?.piece;
        let index = match last_piece.filter(has_room) {
            Some(piece) => {
                // A piece must not be older than its newest item.
                if self.segments[piece.segment].date != self.segments[from.segment()].date {
                    self.dequeue(piece.segment);
                    self.list_in_place_of(from, piece.segment);
                    self.free_or_mark_sparse(piece.segment);
                }
                piece.segment
            }
            None => {
                self.end_piece(last_piece);
                let mut bytes = std::mem::take(&mut self.reusable);
                bytes.try_grow_to(self.segment_size).then_some(())?;
                let index = self.add_in_place_of(from, Segment { bytes, ..Segment::default() });
                self.split.as_mut()?.piece = Some(self.start_of(index));
                index
            }
        };
        let to = Location::new(index, self.segments[index].bytes.len());
        self.segments[index].live_bytes += size;
        self.live_bytes += size;
        self.move_bytes(from, to, size);
        Some(to)
    }

    /// Gives an item that no new segment can hold a large value, and keeps its place in its queue. `None`, with the
    /// item left, if the system refuses the memory.
    pub fn move_to_large(&mut self, from: Location) -> Option<Location> {
        let (start, value) = self.copy_as_large(from)?;
        let written_at = self.segments[from.segment()].written_up_to(from.offset() + self.item(from).size());
        let segment = self.large_segment(&start, value);
        let index = self.add_in_place_of(from, Segment { written_at, ..segment });
        self.remove(from);
        Some(Location::new(index, 0))
    }

    /// Gives a segment an index, and the age of the item at `location`.
    fn add_in_place_of(&mut self, location: Location, segment: Segment) -> usize {
        // Nothing new has been written, so this is no turnover.
        self.last_serial += 1;
        self.renewals += 1;
        let index = self.allot_index(Segment { serial: self.last_serial, ..segment });
        self.list_in_place_of(location, index);
        index
    }

    /// Enters a segment in the queue of the item at `location`, with that item's age.
    fn list_in_place_of(&mut self, location: Location, index: usize) {
        let Segment { queue, turnover_at, joined_after, opened_at, date, split_at, .. } =
            self.segments[location.segment()];
        let split_at = split_at + location.offset() as u32;
        let segment = std::mem::take(&mut self.segments[index]);
        self.segments[index] = Segment { queue, turnover_at, joined_after, opened_at, date, split_at, ..segment };
        self.list(index);
    }

    fn end_piece(&mut self, piece: Option<SegmentCursor>) {
        let is_there = |piece: &SegmentCursor| self.segments[piece.segment].serial == piece.serial;
        if let Some(piece) = piece.filter(is_there) {
            self.trim(piece.segment);
        }
    }
}
