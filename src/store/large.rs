//! Large values. Each has an allocation of its own, which a reply can share instead of copying.
//!
//! A value counts against the memory limit from its first byte until its last reference goes. That count is kept for
//! all shards together, so a value can be larger than a shard.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

/// Freed buffers up to this size are kept for reuse, which saves their page faults...
const MAX_SPARE: usize = 1 << 20;
/// ...up to this much in all. They are not counted against the limit.
const SPARE_BYTES: usize = 2 << 20;
/// Unmapping this much takes about 0.1 ms; 64 MiB at once would take 5 ms.
const RELEASE_BYTES: usize = 1 << 20;

/// The account of all large values of one cache.
pub struct LargeMemory {
    /// The memory limit of the whole cache.
    limit: usize,
    shards: usize,
    /// The system's page size. A mapping takes whole pages, so that is what is charged.
    page: usize,
    /// What counts against the limit: values that are stored, arriving or orphaned, and retired buffers.
    charged: AtomicUsize,
    /// Values that have yet to be stored.
    arriving: AtomicUsize,
    /// Values that have left the store, and that a reader still holds.
    orphaned: AtomicUsize,
    /// Orphans have kept memory from a write.
    is_wanted: AtomicBool,
    has_retired: AtomicBool,
    freed: Mutex<Freed>,
    /// Dates segments, so that their ages can be compared across shards.
    clock: AtomicU64,
}

#[derive(Default)]
struct Freed {
    spare: Vec<Vec<u8>>,
    /// Buffers on their way back to the system, each with what is charged for it.
    retired: Vec<(Vec<u8>, usize)>,
}

impl LargeMemory {
    pub fn new(limit: usize, shards: usize, page: usize) -> Arc<LargeMemory> {
        Arc::new(LargeMemory {
            limit,
            shards,
            page,
            charged: AtomicUsize::new(0),
            arriving: AtomicUsize::new(0),
            orphaned: AtomicUsize::new(0),
            is_wanted: AtomicBool::new(false),
            has_retired: AtomicBool::new(false),
            freed: Mutex::default(),
            clock: AtomicU64::new(0),
        })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn page(&self) -> usize {
        self.page
    }

    pub(super) fn shards(&self) -> usize {
        self.shards
    }

    /// What each shard counts against its own limit: an equal part, wherever the values are.
    #[inline]
    pub(super) fn share(&self) -> usize {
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

    pub(super) fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    /// Whether the values that eviction cannot free take over three quarters of the memory, so that evicting for
    /// another would empty the cache. Orphans are to blame only if they take over a quarter by themselves.
    #[inline]
    pub fn has_too_many_orphans(&self) -> bool {
        let (orphaned, quarter) = (self.orphaned.load(Relaxed), (self.limit / 4).next_multiple_of(self.page));
        orphaned > quarter && orphaned + self.arriving.load(Relaxed) > 3 * quarter
    }

    /// Notes that a write lacks room. Returns whether it is for readers to make some, and not for eviction.
    pub(super) fn want_orphans(&self) -> bool {
        let has_too_many = self.has_too_many_orphans();
        if has_too_many {
            self.is_wanted.store(true, Relaxed);
        }
        has_too_many
    }

    /// Whether stalled readers must give up their orphans.
    pub fn are_orphans_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed) && self.has_too_many_orphans()
    }

    #[inline]
    pub fn has_retired(&self) -> bool {
        self.has_retired.load(Relaxed)
    }

    /// Gives a piece of a retired buffer back to the system, if there is one.
    #[inline]
    pub fn release(&self) -> bool {
        self.has_retired() && self.release_piece()
    }

    #[cold]
    fn release_piece(&self) -> bool {
        let Some((mut bytes, charged)) = self.freed().retired.pop() else { return false };
        bytes.clear();
        bytes.shrink_to(bytes.capacity().saturating_sub(RELEASE_BYTES));
        let left = charged.min(bytes.capacity());
        self.charged.fetch_sub(charged - left, Relaxed);
        let mut freed = self.freed();
        if left > 0 {
            freed.retired.push((bytes, left));
        }
        self.has_retired.store(!freed.retired.is_empty(), Relaxed);
        true
    }

    fn freed(&self) -> MutexGuard<'_, Freed> {
        self.freed.lock().expect("a panic ends the daemon")
    }
}

/// The bytes of one large value. Dropping it takes no time: [`LargeMemory::release`] gives them back.
pub struct LargeValue {
    bytes: Vec<u8>,
    charged: usize,
    is_arriving: AtomicBool,
    is_orphan: AtomicBool,
    memory: Arc<LargeMemory>,
}

impl LargeValue {
    /// Room for `length` bytes, for the caller to charge and overwrite. `None` if the system refuses the memory.
    pub fn new(length: usize, memory: &Arc<LargeMemory>) -> Option<LargeValue> {
        let spare = if length <= MAX_SPARE { memory.freed().spare.pop() } else { None };
        let is_resident = spare.is_some();
        let mut bytes = match spare {
            Some(bytes) => bytes,
            None => {
                // Asking first lets the real allocation be one that is zeroed page by page, as it is touched.
                std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(length).ok()?;
                vec![0; length]
            }
        };
        bytes.try_reserve_exact(length.saturating_sub(bytes.len())).ok()?;
        bytes.resize(length, 0);
        bytes.shrink_to_fit();
        let mut value =
            LargeValue { bytes, charged: 0, is_arriving: true.into(), is_orphan: false.into(), memory: memory.clone() };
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

    /// Notes that it is arriving no more.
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
    }

    /// Adds to both ends. Returns whether the system granted the room.
    pub(super) fn extend(&mut self, [before, after]: [&[u8]; 2]) -> bool {
        let length = self.bytes.len() + before.len() + after.len();
        if self.bytes.try_reserve_exact(length.next_multiple_of(self.memory.page) - self.bytes.len()).is_err() {
            return false;
        }
        self.bytes.splice(..0, before.iter().copied());
        self.bytes.extend_from_slice(after);
        self.charge(length);
        true
    }

    /// Whether it has left the store, so that only its readers keep it in memory.
    pub fn is_orphan(&self) -> bool {
        self.is_orphan.load(Relaxed)
    }

    /// Ends the store's reference.
    pub(super) fn orphan(self: Arc<LargeValue>) {
        if Arc::strong_count(&self) > 1 && !self.is_orphan.swap(true, Relaxed) {
            self.memory.orphaned.fetch_add(self.charged, Relaxed);
        }
    }
}

impl Drop for LargeValue {
    fn drop(&mut self) {
        self.end_arrival();
        let (bytes, memory) = (std::mem::take(&mut self.bytes), &self.memory);
        if self.is_orphan() {
            memory.orphaned.fetch_sub(self.charged, Relaxed);
            memory.is_wanted.fetch_and(memory.has_too_many_orphans(), Relaxed);
        }
        let mut freed = memory.freed();
        let spare_bytes: usize = freed.spare.iter().map(Vec::capacity).sum();
        if bytes.capacity() <= MAX_SPARE && spare_bytes + bytes.capacity() <= SPARE_BYTES {
            freed.spare.push(bytes);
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
    /// It has to be copied.
    Bytes(&'a [u8]),
    /// It can be shared.
    Large(&'a Arc<LargeValue>),
}

impl<'a> Value<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Value::Bytes(bytes) => bytes,
            Value::Large(value) => value.bytes(),
        }
    }
}
