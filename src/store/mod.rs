//! One shard of the cache: keys and values within a memory limit. It knows no protocol and reads no clock.
//!
//! This file has [`Store::get`], [`Store::set`] and the other plain operations.
//!
//! | file | job |
//! |---|---|
//! | `table`, `hash` | the double-hashed table, from a key's hash to its item's location |
//! | `heap`, `item` | the memory that items live in; how one item is laid out |
//! | `large`, `large_items`, `room` | values that have an allocation of their own; storing them; making room for them |
//! | `update` | add, replace, append, cas and counters |
//! | `leases` | who may compute the value of a missing key |
//! | `sizing` | shares the limit between the table and the heap, and resizes the table |
//! | `eviction`, `policy`, `ghosts` | making room; which items stay; the keys that were lately evicted |
//! | `expiry`, `time` | finding expired items; the type of a time |
//! | `scan`, `snapshot` | visiting every item: while serving, and for the state file |
//! | `counters` | the statistics |
//! | `prefetch` | overlapping the cache misses of many lookups |

mod counters;
mod eviction;
mod expiry;
mod ghosts;
mod hash;
mod heap;
mod item;
mod large;
mod large_items;
mod leases;
mod policy;
mod prefetch;
mod room;
mod scan;
mod sizing;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod update;

pub use counters::Counters;
pub use hash::{Hash, Hasher};
pub use heap::MAX_SMALL_VALUE;
pub use item::{Item, MAX_KEY, Meta};
pub use large::{LargeMemory, LargeValue, Value};
pub use leases::NoLease;
pub use prefetch::TableAddress;
pub use room::{ShardSet, allocate, make_room};
pub use scan::{ScanAction, ScanCursor};
pub use sizing::TABLE_BYTES_PER_ITEM;
pub use snapshot::{RANKS, SavedItem};
pub use time::Time;
pub use update::{Delta, Mode, Refusal};

use eviction::Victim;
use expiry::Sweeper;
use ghosts::Ghosts;
use heap::{Heap, Location, Queue};
use item::{Header, Usage};
use leases::Leases;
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

/// Keys and values within a memory limit.
// What a request changes comes first, where it shares a cache line with its shard's lock.
#[repr(C)]
pub struct Store {
    now: Time,
    work: u64,
    /// What has happened so far.
    pub counters: Counters,
    limit: usize,
    large: Arc<LargeMemory>,
    /// See [`Store::take_unpaid_bytes`].
    unpaid_bytes: usize,
    hasher: Hasher,
    table: Table,
    heap: Heap,
    ghosts: Ghosts,
    policy: Policy,
    has_new_table: bool,
    victim: Option<Victim>,
    sweeper: Sweeper,
    leases: Leases,
    flush_at: Time,
    /// How many flushes of all shards it has carried out.
    flushes: u64,
    /// Until then, a scan or a load needs the table not to shrink.
    shrinks_from: Time,
    next_cas: u64,
    cas_step: u64,
}

impl Store {
    /// An empty store that takes up to `limit` bytes as it needs them. `seed` keys the hash.
    /// It is for tests and benchmarks, and takes pages to be of the usual size.
    pub fn new(limit: usize, seed: u64) -> Store {
        const USUAL_PAGE: usize = 4096;
        Store::shard(limit, seed, LargeMemory::new(limit, 1, USUAL_PAGE))
    }

    /// The same, as one of the shards that `large` is for.
    pub fn shard(limit: usize, seed: u64, large: Arc<LargeMemory>) -> Store {
        let table = Table::new();
        Store {
            counters: Counters::default(),
            limit,
            now: Time(0),
            hasher: Hasher::new(seed),
            ghosts: Ghosts::new(table.slots()),
            policy: Policy::new(limit),
            has_new_table: false,
            table,
            heap: Heap::new(limit, large.clone()),
            large,
            unpaid_bytes: 0,
            victim: None,
            sweeper: Sweeper::new(),
            leases: Leases::new(),
            flush_at: Time::NEVER,
            flushes: 0,
            shrinks_from: Time(0),
            next_cas: 1,
            cas_step: 1,
            work: 0,
        }
    }

    /// Tells the store what time it is, unless it has been told a later one.
    #[inline]
    pub fn set_time(&mut self, now: Time) {
        self.now = self.now.max(now);
        if self.flush_at <= self.now {
            self.clear();
        }
    }

    #[cold]
    fn clear(&mut self) {
        self.work += CLEARING_WORK;
        self.flush_at = Time::NEVER;
        self.table.clear();
        self.heap.clear();
        self.ghosts = Ghosts::new(self.table.slots());
        self.policy = Policy::new(self.limit);
        self.sweeper = Sweeper::new();
        self.leases = Leases::new();
    }

    /// Reads an item, which counts as a use of it.
    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.get_hashed(self.hasher.hash(key), key)
    }

    /// The same, for a caller that has the key's hash.
    #[inline(always)]
    pub fn get_hashed(&mut self, hash: Hash, key: &[u8]) -> Option<Item<'_>> {
        let Some(location) = self.locate(hash, key) else {
            self.counters.misses += 1;
            return None;
        };
        self.counters.hits += 1;
        if item::is_changed_by_a_read(self.heap.bytes_at(location)) {
            self.record_read(location);
        }
        Some(self.item(location))
    }

    /// An item as it is handed out.
    #[inline(always)]
    fn item(&self, location: Location) -> Item<'_> {
        let mut item = self.heap.item(location);
        item.now = self.now;
        item
    }

    fn record_read(&mut self, location: Location) {
        let item = self.heap.item(location);
        let before = item.usage();
        let meta = item.meta();
        let size = item.size();
        let usage = self.note_read(location, before, size);
        if meta.accessed.is_some() {
            let header = self.heap.item(location).header_with(&Meta { accessed: Some(self.now), ..meta }, usage);
            self.overwrite(location, &[header.bytes()]);
        } else if usage != before {
            usage.write_to(self.heap.bytes_at_mut(location));
        }
    }

    /// Looks at an item without counting that as a use.
    pub fn peek(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.locate(self.hasher.hash(key), key).map(|location| self.item(location))
    }

    /// Stores a copy of a value, for a caller that need not learn whether there was memory for it.
    pub fn set(&mut self, key: &[u8], value: &[u8], meta: Meta) {
        let _ = self.set_value(key, Value::Bytes(value), meta);
    }

    /// Stores a value of up to a quarter of the cache, evicting whatever it takes.
    /// If there is no memory even so, the key is left without a value.
    pub fn set_value(&mut self, key: &[u8], value: Value, meta: Meta) -> Result<(), Refusal> {
        assert!(key.len() <= MAX_KEY, "protocols check lengths");
        let hash = self.hasher.hash(key);
        let old = self.locate(hash, key);
        self.void_lease(key);
        let bytes = value.bytes();
        let header = self.header_for(old, key, bytes.len(), meta);
        if self.is_large(bytes.len()) {
            self.insert_large(hash, old, self.queue_for(hash, old), [header.bytes(), key], value)?;
        } else {
            self.write(hash, old, [header.bytes(), key, bytes], meta.expires)?;
        }
        self.counters.sets += 1;
        Ok(())
    }

    /// The header of a new value that takes the place of `old`.
    #[inline]
    fn header_for(&mut self, old: Option<Location>, key: &[u8], length: usize, mut meta: Meta) -> Header {
        let old = old.map(|location| self.heap.item(location));
        let usage = old.map_or(Usage::default(), |item| item.usage().after_overwrite());
        // A key whose cas was asked for once will be asked again.
        let had_cas = old.is_some_and(|item| item.meta().cas.is_some());
        if meta.cas.is_none() && (had_cas || length > ALWAYS_HAS_CAS_ABOVE) {
            meta.cas = Some(self.new_cas());
        }
        self.header(key, length, &meta, usage)
    }

    #[inline]
    fn header(&self, key: &[u8], length: usize, meta: &Meta, usage: Usage) -> Header {
        if self.is_large(length) {
            Header::for_large(key.len(), meta, usage)
        } else {
            Header::new(key.len(), length, meta, usage)
        }
    }

    /// Changes what is stored beside a value. Returns whether the key has one: it is evicted if it has to move, and the
    /// system refuses the memory.
    pub fn update_meta(&mut self, key: &[u8], change: impl FnOnce(&mut Meta)) -> bool {
        let hash = self.hasher.hash(key);
        let Some(location) = self.locate(hash, key) else { return false };
        let item = self.heap.item(location);
        let mut meta = item.meta();
        change(&mut meta);
        let header = item.header_with(&meta, item.usage());
        if header.bytes().len() + key.len() + item.value.len() == item.size() {
            self.work += 1;
            self.overwrite(location, &[header.bytes()]);
            self.note_expiry(location, meta.expires);
        } else if self.replace_large_header(location, &header, key) {
            self.work += 1;
            self.note_expiry(location, meta.expires);
        } else if !self.grow(location, &header, [b""; 2], meta.expires) {
            let value = self.heap.item(location).value.to_vec();
            if self.write(hash, Some(location), [header.bytes(), key, &value], meta.expires).is_err() {
                self.counters.evictions += 1;
                return false;
            }
        }
        true
    }

    /// Gives an item a new lifetime, which counts as a use of it. Returns whether the key was there.
    pub fn touch(&mut self, key: &[u8], expires: Time) -> bool {
        if let Some(location) = self.locate(self.hasher.hash(key), key) {
            let item = self.heap.item(location);
            self.note_read(location, item.usage(), item.size()).write_to(self.heap.bytes_at_mut(location));
        }
        if expires <= self.now {
            self.void_lease(key);
        }
        self.update_meta(key, |meta| meta.expires = expires)
    }

    /// Removes a key. Returns whether it was there.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let hash = self.hasher.hash(key);
        self.void_lease(key);
        let Some(location) = self.locate(hash, key) else { return false };
        self.remove(hash, location);
        true
    }

    /// Drops everything stored before `when`, at that time. It replaces an earlier such order.
    pub fn flush(&mut self, when: Time) {
        self.work += 1;
        self.flush_at = when;
        self.set_time(self.now);
    }

    /// Drops everything, unless it has already done so for flush number `flushes` of the whole cache.
    #[inline]
    pub fn flush_up_to(&mut self, flushes: u64) {
        if self.flushes != flushes {
            self.flushes = flushes;
            self.clear();
        }
    }

    /// When a delayed flush is due.
    pub fn flush_at(&self) -> Time {
        self.flush_at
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
        self.release();
        self.resize(MAINTENANCE_SLOTS);
        self.sweep(MAINTENANCE_BYTES);
        self.compact(MAINTENANCE_BYTES);
        self.leases.sweep(self.now);
    }

    /// When [`Store::maintain`] next has something to do.
    pub fn maintenance_due(&self) -> Time {
        let busy = self.heap.has_retired() || self.has_resizing_to_do() || self.is_mostly_garbage();
        let may_shrink_at = if self.shrinks_from > self.now { self.shrinks_from } else { Time::NEVER };
        if busy { self.now } else { self.sweeper.due().min(self.flush_at).min(may_shrink_at).min(self.leases.sweep_at) }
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

    /// The memory limit.
    pub fn limit(&self) -> usize {
        self.limit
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

    /// Finds a key's item. One that has expired is removed instead.
    #[inline(always)]
    fn locate(&mut self, hash: Hash, key: &[u8]) -> Option<Location> {
        let mut is_plain = true;
        let location = self.table.find(
            hash,
            #[inline(always)]
            |location| {
                let item = Item::decode(self.heap.bytes_at(location));
                is_plain = item.is_plain();
                item.key == key
            },
        )?;
        if is_plain { Some(location) } else { self.unless_expired(hash, location) }
    }

    #[inline(never)]
    fn unless_expired(&mut self, hash: Hash, location: Location) -> Option<Location> {
        if self.heap.item(location).meta().expires <= self.now {
            self.expire_on_lookup(hash, location);
            return None;
        }
        Some(location)
    }

    /// Puts the item made of `slices` in the place of `old`.
    fn write(&mut self, hash: Hash, old: Option<Location>, slices: [&[u8]; 3], expires: Time) -> Result<(), Refusal> {
        let size = slices.iter().map(|slice| slice.len()).sum();
        self.work += size as u64;
        let fits_exactly = |item: Item| item.size() == size && !item.has_large_value();
        if let Some(location) = old.filter(|&location| fits_exactly(self.heap.item(location))) {
            self.overwrite(location, &slices);
            self.note_expiry(location, expires);
            return Ok(());
        }
        self.insert(hash, old, self.queue_for(hash, old), slices, expires)
    }

    fn queue_for(&self, hash: Hash, old: Option<Location>) -> Queue {
        old.map_or_else(|| self.first_queue(hash), |location| self.heap.queue_of(location))
    }

    /// Adds an item to `queue`, and removes the key's `old` one.
    fn insert(
        &mut self,
        hash: Hash,
        old: Option<Location>,
        queue: Queue,
        slices: [&[u8]; 3],
        expires: Time,
    ) -> Result<(), Refusal> {
        let size = slices.iter().map(|slice| slice.len()).sum();
        self.release();
        self.resize(SLOTS_PER_INSERT);
        let vacated = match old {
            Some(location) => self.remove(hash, location),
            None => VacatedSlot::default(),
        };
        if !self.make_room(queue, size) {
            return Err(Refusal::NoMemory);
        }
        self.append(hash, vacated, queue, slices, expires);
        Ok(())
    }

    /// Adds an item for which there is room.
    #[inline]
    fn append(&mut self, hash: Hash, vacated: VacatedSlot, queue: Queue, slices: [&[u8]; 3], expires: Time) {
        let location = self.heap.append(queue, slices);
        self.table.insert(hash, location, vacated);
        self.note_expiry(location, expires);
    }

    /// Gives an item a new header and adds to both ends of its value where it lies, if there is room there.
    /// That saves copying the value into fresh memory for every small change.
    fn grow(&mut self, location: Location, header: &Header, [before, after]: [&[u8]; 2], expires: Time) -> bool {
        let (item, header) = (self.heap.item(location), header.bytes());
        let size = item.size();
        let value_start = item.size() - item.value.len();
        let Some(longer_header) = header.get(value_start - item.key.len()..) else { return false };
        let additions = [(size, after), (value_start, before), (0, longer_header)];
        // A walk that has passed the item would find itself inside it.
        let mut walks = [self.victim.map(|victim| victim.cursor), self.sweeper.cursor()].into_iter().flatten();
        let more = additions.iter().map(|(_, bytes)| bytes.len()).sum();
        if !self.heap.can_grow(location, more) || walks.any(|cursor| cursor.shares_segment_with(location)) {
            return false;
        }
        for (at, bytes) in additions.into_iter().filter(|(_, bytes)| !bytes.is_empty()) {
            self.heap.grow(location, at, bytes);
            self.work += (size - at + bytes.len()) as u64;
        }
        self.overwrite(location, &[header]);
        self.note_expiry(location, expires);
        true
    }

    #[inline]
    fn overwrite(&mut self, location: Location, slices: &[&[u8]]) {
        let mut target = self.heap.bytes_at_mut(location);
        for slice in slices {
            let (start, rest) = target.split_at_mut(slice.len());
            start.copy_from_slice(slice);
            target = rest;
        }
    }

    fn remove(&mut self, hash: Hash, location: Location) -> VacatedSlot {
        self.work += 1;
        self.heap.kill(location);
        self.table.remove(hash, location)
    }
}
