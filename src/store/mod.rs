//! One shard of the cache: keys and values within a memory limit. It knows no protocol and reads no clock.
//!
//! This file has [`Store::get`], [`Store::set`] and [`Store::delete`]. A get finds its key's location in the table,
//! and decodes the item that lies there in the heap. A set appends an item to the heap, and points the table to it.
//! To follow both, read this file and the first three below.
//!
//! | file | job |
//! |---|---|
//! | `table` | the double-hashed table, from a key's hash to its item's location; how it resizes in steps |
//! | `item` | what an item holds and how it is laid out; the type of a time |
//! | `heap` | the segments that items live in |
//! | `hash` | keys, which carry their hash |
//! | `update` | changing an item that is there: touch, append, a counter's next number |
//! | `eviction` | making room for a write, by compaction and eviction |
//! | `candidates` | which segment eviction takes next, in one shard or among all |
//! | `policy` | which items eviction keeps |
//! | `expiry` | removing expired items |
//! | `sizing` | dividing the limit between the table and the heap; when the table resizes |
//! | `new_limit` | changing the limit while requests go on |
//! | `large` | values that have an allocation of their own, and their account for all shards |
//! | `large_items` | storing such values, and evicting for them across shards |
//! | `scan` | visiting every item while requests go on |
//! | `snapshot` | listing and restoring items, for the state file |
//!
//! These words have one meaning throughout:
//!
//! | word | meaning |
//! |---|---|
//! | evict | remove a live item because memory is short |
//! | compact | move the live items out of a segment, to free its garbage |
//! | reclaim | compact or evict, whichever is called for |
//! | walk | go through one segment's items, in the order in which they lie |
//! | scan | go through the table's slots for a client |
//! | retired | memory that nothing uses, but that is too large to free at once (Redis's lazy free) |
//! | release | give a piece of retired memory back to the system |
//! | charge | count a large value's bytes against the limit |
//! | pinned | a large value that has left the cache, but that a reader still holds |

mod candidates;
mod eviction;
mod expiry;
mod hash;
mod heap;
mod item;
mod large;
mod large_items;
mod new_limit;
mod policy;
mod scan;
mod sizing;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod update;

pub use hash::{Hash, Hasher, Key};
pub use heap::MAX_SMALL_VALUE;
pub use item::{Item, MAX_KEY, Meta, Time};
pub use large::{LargeMemory, LargeValue, Value};
pub use large_items::{ShardSet, allocate, evict_for_large_values};
pub use new_limit::{Progress, step_to_target};
pub use scan::{ScanAction, ScanCursor};
pub use sizing::TABLE_BYTES_PER_ITEM;
pub use snapshot::{RANKS, SavedItem};
pub use table::TableAddress;

use eviction::Victim;
use expiry::{ActiveExpiry, InGrace};
use heap::{Heap, Location, Queue};
use item::{Header, Usage};
use new_limit::LimitChange;
use policy::Policy;
use std::sync::Arc;
use table::{Table, VacatedSlot};

/// The least memory of which a value of 1 MiB is no more than a quarter.
pub const MIN_MEMORY: usize = 4 << 20;
/// The most memory that a table slot can address, with segments half full.
pub const MAX_MEMORY: u64 = 256 << 30;
/// A longer value always has a cas number: it costs under 1 %, and adding it later would copy the value.
pub const ALWAYS_HAS_CAS_ABOVE: usize = 1024;

/// One turn of maintenance walks this many bytes and moves this many slots: about 0.1 ms each.
const MAINTENANCE_BYTES: usize = 64 * 1024;
const MAINTENANCE_SLOTS: usize = 1024;
/// What emptying the store counts as, in bytes written.
const CLEARING_WORK: u64 = 256;
/// Slots that each insertion moves. A resize must end before the new array fills, which takes 9.
const SLOTS_PER_INSERT: usize = 32;
/// Keys whose cache misses overlap: about as many as a core can have pending.
const PREFETCH_GROUP: usize = 16;
/// Prefetches at these offsets reach every cache line of an item of up to 97 bytes, and the start of a longer one.
const PREFETCH_OFFSETS: [usize; 3] = [0, 48, 96];

/// There is no memory for a value. The key's old value has been removed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NoMemory;

/// Counts of the items that the store has removed of its own accord.
#[derive(Clone, Copy, Debug, Default)]
pub struct Removals {
    /// Live items dropped for room.
    pub evictions: u64,
    /// Items dropped at the end of their lifetime.
    pub expirations: u64,
    /// The evictions of values that nobody had read.
    pub evicted_unfetched: u64,
    /// The expirations that a lookup came upon. The rest were swept: a walk of their segment found them.
    pub expired_lookups: u64,
    /// The swept values that nobody had read.
    pub swept_unfetched: u64,
}

impl std::ops::AddAssign for Removals {
    fn add_assign(&mut self, other: Removals) {
        self.evictions += other.evictions;
        self.expirations += other.expirations;
        self.evicted_unfetched += other.evicted_unfetched;
        self.expired_lookups += other.expired_lookups;
        self.swept_unfetched += other.swept_unfetched;
    }
}

/// Keys and values within a memory limit.
// What a request changes comes first, where it shares a cache line with its shard's lock.
#[repr(C)]
pub struct Store {
    now: Time,
    /// See [`Store::work`].
    work: u64,
    /// What the store has evicted or expired so far.
    pub removals: Removals,
    /// The limit that writes go by. It is above `target` only while the store shrinks to that.
    write_limit: usize,
    /// Writes evict while less than this is free.
    headroom: usize,
    large: Arc<LargeMemory>,
    /// See [`Store::take_pending_eviction_bytes`].
    pending_eviction_bytes: usize,
    hasher: Hasher,
    table: Table,
    heap: Heap,
    policy: Policy,
    /// See [`Store::take_new_table`].
    has_new_table: bool,
    victim: Option<Victim>,
    active_expiry: ActiveExpiry,
    /// Whether any item has had a grace period. Until one has, no write needs to look for one.
    has_grace_periods: bool,
    /// The table does not shrink before this time, because a scan or a load needs it as it is.
    shrinks_from: Time,
    /// No value is packed before this time, because one has had to be [made shareable](Store::make_shareable).
    packs_from: Time,
    next_cas: u64,
    cas_step: u64,
    /// The limit that the store was given.
    target: usize,
    limit_change: Option<LimitChange>,
}

impl Store {
    /// An empty store that takes up to `limit` bytes as it needs them. `seed` keys the hash.
    /// It is for tests and benchmarks, and takes pages to be of the usual size.
    pub fn new(limit: usize, seed: u64) -> Store {
        const USUAL_PAGE: usize = 4096;
        Store::shard(limit, seed, LargeMemory::new(limit, 1, USUAL_PAGE))
    }

    /// An empty store that is one of the shards that `large` is for. All of them need the same `seed`.
    pub fn shard(limit: usize, seed: u64, large: Arc<LargeMemory>) -> Store {
        let (table, heap) = (Table::new(), Heap::new(limit, large.clone()));
        Store {
            removals: Removals::default(),
            write_limit: limit,
            now: Time(0),
            hasher: Hasher::new(seed),
            policy: Policy::new(limit, table.slots()),
            has_new_table: false,
            table,
            headroom: sizing::HEADROOM_SEGMENTS * heap.segment_size(),
            heap,
            large,
            pending_eviction_bytes: 0,
            victim: None,
            active_expiry: ActiveExpiry::new(),
            has_grace_periods: false,
            shrinks_from: Time(0),
            packs_from: Time(0),
            next_cas: 1,
            cas_step: 1,
            work: 0,
            target: limit,
            limit_change: None,
        }
    }

    /// Tells the store what time it is, unless it has been told a later one.
    #[inline]
    pub fn set_time(&mut self, now: Time) {
        self.now = self.now.max(now);
    }

    /// A key for this store, for tests and benchmarks. The daemon hashes a key before it knows the shard.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.hasher.key(bytes)
    }

    /// Reads an item, which counts as a use of it.
    #[inline(always)]
    pub fn get(&mut self, key: &Key) -> Option<Item<'_>> {
        let location = self.find_or_expire(key.hash(), key, InGrace::Miss)?;
        if item::is_changed_by_a_read(self.heap.bytes_at(location)) {
            self.mark_read(location);
        }
        Some(self.item(location))
    }

    /// Looks at an item without counting that as a use. Like every lookup, it removes an item that has expired.
    pub fn peek(&mut self, key: &Key) -> Option<Item<'_>> {
        let location = self.find_or_expire(key.hash(), key, InGrace::Miss)?;
        Some(self.item(location))
    }

    /// Finds an item, even one that has expired, if that is within its grace period.
    pub fn get_within_grace(&mut self, key: &Key, is_use: bool) -> Option<Item<'_>> {
        let location = self.find_or_expire(key.hash(), key, InGrace::Find)?;
        if is_use {
            self.mark_read(location);
        }
        Some(self.item(location))
    }

    /// Stores a value of up to a quarter of the cache, evicting whatever it takes.
    /// If there is no memory even so, the key is left without a value.
    pub fn set(&mut self, key: &Key, value: Value, meta: Meta) -> Result<(), NoMemory> {
        assert!(key.len() <= MAX_KEY, "protocols check lengths");
        let hash = key.hash();
        let old = self.find_or_expire(hash, key, InGrace::Remove);
        let bytes = value.bytes();
        let is_large = self.is_large(bytes.len());
        let header = self.start_version(old, key, bytes.len(), is_large, meta);
        if is_large {
            self.insert_large(hash, old, self.queue_for(hash, old), [header.bytes(), key], value)
        } else {
            self.write(hash, old, [header.bytes(), key, bytes], meta.expires)
        }
    }

    /// Removes a key. Returns whether it was there.
    pub fn delete(&mut self, key: &Key) -> bool {
        let hash = key.hash();
        let Some(location) = self.find_or_expire(hash, key, InGrace::Remove) else { return false };
        self.remove(hash, location);
        true
    }

    /// Drops every item at once. Their memory goes back to the system a piece at a time.
    #[cold]
    pub fn clear(&mut self) {
        self.work += CLEARING_WORK;
        self.table.clear();
        self.heap.clear();
        self.policy = Policy::new(self.target, self.table.slots());
        self.active_expiry = ActiveExpiry::new();
        self.has_grace_periods = false;
    }

    /// Finds a key's item. One that has expired is removed instead, unless `in_grace` says otherwise.
    #[inline(always)]
    fn find_or_expire(&mut self, hash: Hash, key: &[u8], in_grace: InGrace) -> Option<Location> {
        let mut is_plain = true;
        let location = self.table.find(
            hash,
            #[inline(always)]
            |location| {
                let item = Item::decode(self.heap.bytes_at(location));
                debug_assert!(!item.is_dead(), "the table points only to live items");
                is_plain = item.is_plain();
                item.key == key
            },
        )?;
        // A plain item has no expiry, which keeps the check off the usual path.
        if is_plain { Some(location) } else { self.expire_if_due(hash, location, in_grace) }
    }

    /// The item at `location`, with the store's time, by which callers tell how long it has left.
    #[inline(always)]
    fn item(&self, location: Location) -> Item<'_> {
        let mut item = self.heap.item(location);
        item.now = self.now;
        item
    }

    /// Writes a read into an item: its hits, that it was fetched, and its access time if it keeps one.
    fn mark_read(&mut self, location: Location) {
        let item = self.heap.item(location);
        let before = item.usage();
        let meta = item.meta();
        let size = item.size();
        let usage = self.policy.record_read(&self.heap, location, before, size);
        if meta.accessed.is_some() {
            let header = self.heap.item(location).header_with(&Meta { accessed: Some(self.now), ..meta }, usage);
            self.heap.overwrite(location, &[header.bytes()]);
        } else if usage != before {
            usage.write_to(self.heap.bytes_at_mut(location));
        }
    }

    /// Gives a value that takes the place of `old` a new cas number, if it needs one, and returns its header.
    #[inline]
    fn start_version(
        &mut self,
        old: Option<Location>,
        key: &[u8],
        length: usize,
        is_large: bool,
        mut meta: Meta,
    ) -> Header {
        let old = old.map(|location| self.heap.item(location));
        let usage = old.map_or(Usage::default(), |item| item.usage().after_overwrite());
        // A key whose cas was asked for once will be asked again.
        let had_cas = old.is_some_and(|item| item.meta().cas.is_some());
        if meta.cas.is_none() && (had_cas || length > ALWAYS_HAS_CAS_ABOVE) {
            meta.cas = Some(self.new_cas());
        }
        self.new_header(key, length, is_large, &meta, usage)
    }

    /// Takes note of a new value of `length` bytes, large or not, and returns its header.
    #[inline]
    fn new_header(&mut self, key: &[u8], length: usize, is_large: bool, meta: &Meta, usage: Usage) -> Header {
        if meta.grace_seconds > 0 {
            self.has_grace_periods = true;
        }
        if is_large { Header::for_large(key.len(), meta, usage) } else { Header::new(key.len(), length, meta, usage) }
    }

    /// Puts the item made of `slices` in the place of `old`: over its bytes if they are as many, or else in new ones.
    fn write(&mut self, hash: Hash, old: Option<Location>, slices: [&[u8]; 3], expires: Time) -> Result<(), NoMemory> {
        let size = slices.iter().map(|slice| slice.len()).sum();
        self.work += size as u64;
        let fits_exactly = |item: Item| item.size() == size && !item.has_large_value();
        if let Some(location) = old.filter(|&location| fits_exactly(self.heap.item(location))) {
            self.heap.overwrite(location, &slices);
            self.note_expiry(location, expires);
            return Ok(());
        }
        self.insert(hash, old, self.queue_for(hash, old), slices, expires)
    }

    /// The queue for a new value: that of the `old` one, so that a key keeps its standing.
    fn queue_for(&self, hash: Hash, old: Option<Location>) -> Queue {
        old.map_or_else(|| self.policy.first_queue(&self.heap, hash), |location| self.heap.queue_of(location))
    }

    /// Adds an item to `queue`, and removes the key's `old` one.
    fn insert(
        &mut self,
        hash: Hash,
        old: Option<Location>,
        queue: Queue,
        slices: [&[u8]; 3],
        expires: Time,
    ) -> Result<(), NoMemory> {
        let size = slices.iter().map(|slice| slice.len()).sum();
        self.release_retired();
        self.resize_step(SLOTS_PER_INSERT);
        // Making room may evict or move any item, so the old one leaves first.
        let vacated = self.remove_if_any(hash, old);
        self.make_room(queue, size)?;
        self.link(hash, vacated, queue, slices, expires);
        Ok(())
    }

    /// Adds an item to the heap and to the table, which must both have room.
    #[inline]
    fn link(&mut self, hash: Hash, vacated: VacatedSlot, queue: Queue, slices: [&[u8]; 3], expires: Time) {
        let location = self.heap.append(queue, slices);
        self.table.insert(hash, location, vacated);
        self.note_expiry(location, expires);
    }

    #[inline]
    fn remove_if_any(&mut self, hash: Hash, old: Option<Location>) -> VacatedSlot {
        match old {
            Some(location) => self.remove(hash, location),
            None => VacatedSlot::default(),
        }
    }

    /// Takes an item out of the heap and the table, and returns its slot for the key's next value.
    fn remove(&mut self, hash: Hash, location: Location) -> VacatedSlot {
        self.work += 1;
        self.heap.remove(location);
        self.table.remove(hash, location)
    }

    /// Gets ready for lookups of `hashes`, by showing `fetch` the addresses that they will read.
    ///
    /// A lookup waits for a slot and then for an item, which is most of its time. Asking for those for a whole batch
    /// of keys first lets the processor wait for them together. Their first slots should be on their way already,
    /// from the address that the last call returned. Nothing changes, so a wrong guess only costs time.
    pub fn prefetch(&self, hashes: &[Hash], fetch: impl Fn(*const u8) + Copy) -> TableAddress {
        for group in hashes.chunks(PREFETCH_GROUP) {
            self.table.probe_ahead::<PREFETCH_GROUP>(group, fetch, |location| {
                let start = self.heap.bytes_at(location).as_ptr();
                for offset in PREFETCH_OFFSETS {
                    fetch(start.wrapping_add(offset));
                }
            });
        }
        self.table.address()
    }

    /// Gives out `first` as its next cas number, and then every `step`th.
    pub fn number_cas_from(&mut self, first: u64, step: u64) {
        self.next_cas = first;
        self.cas_step = step;
    }

    /// The cas number that it gives out next.
    pub fn next_cas(&self) -> u64 {
        self.next_cas
    }

    /// A cas number greater than all before it.
    pub fn new_cas(&mut self) -> u64 {
        self.next_cas += self.cas_step;
        self.next_cas - self.cas_step
    }

    /// Does a bounded share of the work that no request asks for.
    pub fn maintain(&mut self) {
        self.release_retired();
        self.resize_step(MAINTENANCE_SLOTS);
        self.expire_step(MAINTENANCE_BYTES);
        self.compact(MAINTENANCE_BYTES);
    }

    /// When [`Store::maintain`] next has something to do.
    pub fn maintenance_due(&self) -> Time {
        let busy = self.heap.has_retired() || self.has_resizing_to_do() || self.is_mostly_garbage();
        let may_shrink_at = if self.shrinks_from > self.now { self.shrinks_from } else { Time::NEVER };
        if busy { self.now } else { self.active_expiry.due().min(may_shrink_at) }
    }

    /// The latest time given to [`Store::set_time`]. No write happened later, whichever thread made it.
    pub fn now(&self) -> Time {
        self.now
    }

    /// How many items there are.
    pub fn items(&self) -> usize {
        self.table.len()
    }

    /// The bytes that items occupy, their headers included.
    pub fn item_bytes(&self) -> usize {
        self.heap.live_bytes()
    }

    /// The memory limit, which the store may still be shrinking to.
    pub fn limit(&self) -> usize {
        self.target
    }

    /// Where the table lies, if it has moved since the last call. It has been written all through by then.
    pub fn take_new_table(&mut self) -> Option<std::ops::Range<usize>> {
        std::mem::take(&mut self.has_new_table).then(|| self.table.addresses())
    }

    /// The size of the table.
    pub fn slots(&self) -> usize {
        self.table.slots()
    }

    /// Roughly all bytes ever written. It rises with every change that may bring maintenance nearer.
    pub fn work(&self) -> u64 {
        self.work
    }
}
