//! Large values. Each has an allocation of its own, which a reply can share instead of copying.
//!
//! A value counts against the memory limit from its first byte until its last reference goes. That count is kept for
//! all shards together, so a value can be larger than a shard. `large_items.rs` evicts to keep it within bounds.
//!
//! A value goes through these states, and is charged in all of them:
//!
//! | state | meaning |
//! |---|---|
//! | arriving | it is being filled, and no store has it yet |
//! | stored | an item refers to it, and readers may hold it too |
//! | pinned | it has left the cache, but a reader still holds it |
//! | retired | nobody holds it, and [`LargeMemory::release`] is giving it back to the system a piece at a time |
//!
//! Eviction frees only stored values, so the arriving and the pinned ones have totals of their own. When those crowd
//! out the cache, evicting more would not help: writes of large values are refused, and stalled readers are asked to
//! let go. Each value remembers what it was charged and takes just that off again, so the totals cannot drift. They
//! only steer eviction and guard no data, which is why relaxed atomics are enough.

use crate::sys::Buffer;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

/// Freed buffers up to this size are kept for reuse, which saves their page faults...
const MAX_REUSABLE: usize = 1 << 20;
/// ...up to this much in all. They are not counted against the limit.
const REUSABLE_BYTES: usize = 2 << 20;
/// Unmapping this much takes about 0.1 ms; 64 MiB at once would take 5 ms.
const RELEASE_BYTES: usize = 1 << 20;

/// The account of all large values of one cache.
pub struct LargeMemory {
    /// The memory limit of the whole cache.
    target: AtomicUsize,
    /// The limit that writes go by. It stays above a lowered target until the cache has shrunk, so that no write is
    /// refused for values that the change has pinned.
    limit: AtomicUsize,
    shards: usize,
    /// The system's page size. A mapping takes whole pages, so that is what is charged.
    page: usize,
    /// What counts against the limit: values that are stored, arriving or pinned, and retired buffers.
    charged: AtomicUsize,
    /// Values that have yet to be stored.
    arriving: AtomicUsize,
    /// Values that have left the store, and that a reader still holds.
    pinned: AtomicUsize,
    /// Pinned values have kept memory from a write.
    is_wanted: AtomicBool,
    has_retired: AtomicBool,
    freed: Mutex<Freed>,
    /// Dates segments, so that their ages can be compared across shards.
    clock: AtomicU64,
    /// About how many bytes have ever been written to any shard.
    written: AtomicU64,
}

#[derive(Default)]
struct Freed {
    reusable: Vec<Buffer>,
    /// Buffers on their way back to the system, each with what is charged for it.
    retired: Vec<(Buffer, usize)>,
}

impl LargeMemory {
    pub fn new(limit: usize, shards: usize, page: usize) -> Arc<LargeMemory> {
        Arc::new(LargeMemory {
            target: AtomicUsize::new(limit),
            limit: AtomicUsize::new(limit),
            shards,
            page,
            charged: AtomicUsize::new(0),
            arriving: AtomicUsize::new(0),
            pinned: AtomicUsize::new(0),
            is_wanted: AtomicBool::new(false),
            has_retired: AtomicBool::new(false),
            freed: Mutex::default(),
            clock: AtomicU64::new(0),
            written: AtomicU64::new(0),
        })
    }

    pub(super) fn target(&self) -> usize {
        self.target.load(Relaxed)
    }

    /// Begins a change of the memory limit. Only one thread may call this and [`LargeMemory::end_limit_change`].
    pub fn set_limit(&self, target: usize) {
        self.target.store(target, Relaxed);
        self.limit.fetch_max(target, Relaxed);
    }

    pub fn end_limit_change(&self) {
        self.limit.store(self.target(), Relaxed);
    }

    /// A shard's part of the values that eviction cannot free, if they are more than a lowered target has room for.
    /// The cache then stays over its target by that much until they are gone, rather than evict everything else.
    pub(super) fn excess_per_shard(&self) -> usize {
        let in_transit = self.pinned.load(Relaxed) + self.arriving.load(Relaxed);
        let is_too_much = self.is_shrinking() && in_transit > 3 * self.quarter_of(&self.target);
        if is_too_much { in_transit.div_ceil(self.shards) } else { 0 }
    }

    fn is_shrinking(&self) -> bool {
        self.limit.load(Relaxed) > self.target()
    }

    #[inline]
    fn quarter_of(&self, limit: &AtomicUsize) -> usize {
        (limit.load(Relaxed) / 4).next_multiple_of(self.page)
    }

    pub(super) fn page(&self) -> usize {
        self.page
    }

    pub(super) fn shards(&self) -> usize {
        self.shards
    }

    /// What each shard counts against its own limit: an equal part of all large values, wherever they are stored.
    #[inline]
    pub(super) fn bytes_per_shard(&self) -> usize {
        match self.charged.load(Relaxed) {
            0 => 0,
            charged => charged / self.shards,
        }
    }

    /// Counts `bytes` against the limit while `work` runs.
    pub(super) fn while_charged(&self, bytes: usize, work: impl FnOnce()) {
        self.charged.fetch_add(bytes, Relaxed);
        work();
        self.charged.fetch_sub(bytes, Relaxed);
    }

    /// A date later than all that were given out before, in any shard.
    pub(super) fn next_date(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    #[inline]
    pub(super) fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub(super) fn add_written(&self, bytes: u64) {
        self.written.fetch_add(bytes, Relaxed);
    }

    /// Whether the values that eviction cannot free take over three quarters of the memory, so that evicting for
    /// another would empty the cache. Pinned values are to blame only if they take over a quarter by themselves.
    #[inline]
    pub fn has_too_many_pinned(&self) -> bool {
        self.would_have_too_many_pinned(0)
    }

    /// The same, if `more` bytes were pinned.
    #[inline]
    pub fn would_have_too_many_pinned(&self, more: usize) -> bool {
        self.are_too_many_for(&self.limit, self.pinned.load(Relaxed) + more)
    }

    #[inline]
    fn are_too_many_for(&self, limit: &AtomicUsize, pinned: usize) -> bool {
        let quarter = self.quarter_of(limit);
        pinned > quarter && pinned + self.arriving.load(Relaxed) > 3 * quarter
    }

    /// Records that a write lacks room which only readers can make, by letting go of pinned values.
    pub(super) fn mark_pinned_wanted(&self) {
        self.is_wanted.store(true, Relaxed);
    }

    /// Whether stalled readers must give up their pinned values: for a write, or for a lowered limit.
    pub fn are_pinned_wanted(&self) -> bool {
        (self.is_wanted.load(Relaxed) || self.is_shrinking())
            && self.are_too_many_for(&self.target, self.pinned.load(Relaxed))
    }

    #[inline]
    pub fn has_retired(&self) -> bool {
        self.has_retired.load(Relaxed)
    }

    /// Gives a piece of a retired buffer back to the system, if there is one.
    #[inline]
    pub fn release(&self) -> bool {
        if self.has_retired() { self.release_piece() } else { false }
    }

    #[cold]
    fn release_piece(&self) -> bool {
        let Some((mut bytes, charged)) = self.freed().retired.pop() else { return false };
        if !bytes.try_set_capacity(bytes.capacity().saturating_sub(RELEASE_BYTES)) {
            bytes = Buffer::default();
        }
        let left = charged.min(bytes.capacity());
        self.charged.fetch_sub(charged - left, Relaxed);
        let mut freed = self.freed();
        if left > 0 {
            freed.retired.push((bytes, left));
        }
        self.has_retired.store(!freed.retired.is_empty(), Relaxed);
        true
    }

    /// The reusable buffer whose size is nearest to `capacity`, since each page of difference costs a fault. If there
    /// is none it takes a retired one, or a crowd of writers could retire buffers faster than they are released.
    fn take_freed(&self, capacity: usize) -> Option<Buffer> {
        let Freed { reusable, retired } = &mut *self.freed();
        let difference = |&index: &usize| reusable[index].capacity().abs_diff(capacity);
        if let Some(nearest) = (0..reusable.len()).rev().min_by_key(difference) {
            return Some(reusable.remove(nearest));
        }
        let (bytes, charged) = retired.pop_if(|(bytes, _)| bytes.capacity() <= MAX_REUSABLE)?;
        self.charged.fetch_sub(charged, Relaxed);
        self.has_retired.store(!retired.is_empty(), Relaxed);
        Some(bytes)
    }

    fn freed(&self) -> MutexGuard<'_, Freed> {
        self.freed.lock().expect("a panic ends the daemon")
    }
}

/// The bytes of one large value. Dropping it takes no time: [`LargeMemory::release`] gives them back.
pub struct LargeValue {
    bytes: Buffer,
    charged: usize,
    is_arriving: AtomicBool,
    is_pinned: AtomicBool,
    memory: Arc<LargeMemory>,
}

impl LargeValue {
    /// Room for `length` bytes, for the caller to charge and overwrite. `None` if the system refuses the memory.
    pub fn new(length: usize, memory: &Arc<LargeMemory>) -> Option<LargeValue> {
        let capacity = length.next_multiple_of(memory.page);
        let reusable = if length <= MAX_REUSABLE { memory.take_freed(capacity) } else { None };
        let is_resident = reusable.is_some();
        let mut bytes = match reusable {
            Some(mut bytes) => bytes.try_set_capacity(capacity).then_some(bytes)?,
            None => Buffer::zeroed(capacity)?,
        };
        bytes.resize(length);
        let mut value =
            LargeValue { bytes, charged: 0, is_arriving: true.into(), is_pinned: false.into(), memory: memory.clone() };
        if is_resident {
            value.charge(length);
        }
        Some(value)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    /// What is counted against the limit.
    pub fn charged(&self) -> usize {
        self.charged
    }

    /// Counts `more` bytes against the limit, up to its whole size.
    pub fn charge(&mut self, more: usize) {
        let charged = (self.charged + more).min(self.bytes.len()).next_multiple_of(self.memory.page);
        self.memory.charged.fetch_add(charged - self.charged, Relaxed);
        if self.is_arriving.load(Relaxed) {
            self.memory.arriving.fetch_add(charged - self.charged, Relaxed);
        }
        self.charged = charged;
    }

    /// Takes the value out of the total of those arriving, once it is stored or dropped.
    pub(super) fn end_arrival(&self) {
        if self.is_arriving.swap(false, Relaxed) {
            self.memory.arriving.fetch_sub(self.charged, Relaxed);
        }
    }

    /// Copies `slices` into it, one after the other. They must fill it.
    pub(super) fn fill(&mut self, slices: &[&[u8]]) {
        let mut rest = &mut self.bytes[..];
        for slice in slices {
            let (start, after) = rest.split_at_mut(slice.len());
            start.copy_from_slice(slice);
            rest = after;
        }
        debug_assert!(rest.is_empty(), "a reused buffer must keep no byte of its last value");
    }

    /// Adds to both ends. Returns whether the system granted the room.
    pub(super) fn try_extend(&mut self, [before, after]: [&[u8]; 2]) -> bool {
        let length = self.bytes.len() + before.len() + after.len();
        if !self.bytes.try_grow_to(length.next_multiple_of(self.memory.page)) {
            return false;
        }
        self.bytes.insert(0, before);
        self.bytes.extend_from_slice(after);
        self.charge(length);
        true
    }

    /// Whether the value has left the cache, so that only its readers keep it in memory.
    pub fn is_pinned(&self) -> bool {
        self.is_pinned.load(Relaxed)
    }

    /// Ends the store's reference, which pins the value if a reader holds another.
    pub(super) fn leave_cache(self: Arc<LargeValue>) {
        debug_assert!(!self.is_arriving.load(Relaxed), "a value that was stored has arrived");
        if Arc::strong_count(&self) == 1 {
            return;
        }
        let was_pinned = self.is_pinned.swap(true, Relaxed);
        if !was_pinned {
            self.memory.pinned.fetch_add(self.charged, Relaxed);
        }
    }
}

impl Drop for LargeValue {
    fn drop(&mut self) {
        self.end_arrival();
        let (bytes, memory) = (std::mem::take(&mut self.bytes), &self.memory);
        debug_assert!(memory.charged.load(Relaxed) >= self.charged, "the total includes every value");
        if self.is_pinned() {
            memory.pinned.fetch_sub(self.charged, Relaxed);
            memory.is_wanted.fetch_and(memory.has_too_many_pinned(), Relaxed);
        }
        let mut freed = memory.freed();
        let reusable_bytes: usize = freed.reusable.iter().map(Buffer::capacity).sum();
        if bytes.capacity() <= MAX_REUSABLE && reusable_bytes + bytes.capacity() <= REUSABLE_BYTES {
            freed.reusable.push(bytes);
            memory.charged.fetch_sub(self.charged, Relaxed);
        } else {
            freed.retired.push((bytes, self.charged));
            memory.has_retired.store(true, Relaxed);
        }
    }
}

/// A value to be stored or sent.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// Bytes that have to be copied.
    Bytes(&'a [u8]),
    /// Bytes to be copied whose writer could have waited for memory, but saw that there was some. Values that have been
    /// pinned since, such as the one that it replaces, are no reason to refuse it.
    Admitted(&'a [u8]),
    /// An allocation that can be shared.
    Large(&'a Arc<LargeValue>),
}

impl<'a> Value<'a> {
    /// Its bytes, wherever they lie.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Value::Bytes(bytes) | Value::Admitted(bytes) => bytes,
            Value::Large(value) => value.bytes(),
        }
    }
}
