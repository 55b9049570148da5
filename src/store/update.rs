//! Changing an item that is there: its lifetime and other fields, the ends of its value, or its number.
//!
//! Each change is made where the item lies if its size allows that. Otherwise the item is written anew, as by a set.

use super::expiry::InGrace;
use super::heap::Location;
use super::item::{Header, MAX_INLINE_VALUE, Usage};
use super::{Key, Meta, NoMemory, Store, Time, Value};

impl Store {
    /// Replaces what is stored beside a value. Returns whether the key has one: it is evicted if it has to move, and
    /// the system refuses the memory.
    pub fn set_meta(&mut self, key: &Key, mut meta: Meta) -> bool {
        let Some(location) = self.find_or_expire(key.hash(), key, InGrace::Miss) else { return false };
        // Both are ways to invalidate a value, which must then never be served as stale.
        if meta.stale || meta.expires <= self.now {
            meta.grace_seconds = 0;
        }
        let item = self.heap.item(location);
        let header = item.header_with(&meta, item.usage());
        if header.bytes().len() == item.header_length() {
            self.work += 1;
            self.heap.overwrite(location, &[header.bytes()]);
            self.note_expiry(location, meta.expires);
        } else if item.has_large_value() {
            self.work += 1;
            self.heap.replace_large_start(location, &[header.bytes(), key].concat());
            self.note_expiry(location, meta.expires);
        } else if self.can_extend_in_place(location, &header, 0) {
            self.extend_in_place(location, &header, [b""; 2], meta.expires);
        } else {
            let value = item.value.to_vec();
            // A value that was written under a higher limit may be large by now.
            let result = if self.is_large(value.len()) {
                let (header, queue) = (Header::for_large(key.len(), &meta, item.usage()), self.heap.queue_of(location));
                self.insert_large(key.hash(), Some(location), queue, [header.bytes(), key], Value::Admitted(&value))
            } else {
                self.write(key.hash(), Some(location), [header.bytes(), key, &value], meta.expires)
            };
            self.removals.evictions += u64::from(result.is_err());
            return result.is_ok();
        }
        true
    }

    /// Gives an item a new lifetime, which counts as a use of it. Returns whether the key was there.
    pub fn touch(&mut self, key: &Key, expires: Time) -> bool {
        let Some(location) = self.find_or_expire(key.hash(), key, InGrace::Miss) else { return false };
        let item = self.heap.item(location);
        let meta = Meta { expires, ..item.meta() };
        self.policy
            .record_read(&self.heap, location, item.usage(), item.size())
            .write_to(self.heap.bytes_at_mut(location));
        self.set_meta(key, meta)
    }

    /// Counts a use that keeps an item from eviction as a read does, but does not fetch it.
    pub fn mark_used(&mut self, key: &Key) {
        if let Some(location) = self.find_or_expire(key.hash(), key, InGrace::Miss) {
            self.count_use(location).write_to(self.heap.bytes_at_mut(location));
        }
    }

    /// Tells the policy of a use that is no fetch, and returns the usage that the caller must write to the item.
    fn count_use(&mut self, location: Location) -> Usage {
        let item = self.heap.item(location);
        let (usage, size) = (item.usage(), item.size());
        usage.with_hits(self.policy.record_read(&self.heap, location, usage, size).hits())
    }

    /// Adds to both ends of a value, keeping its flags and lifetime. The rest of `meta` replaces what the item had.
    /// Returns whether the key had a value. The caller checks that the joined value is not too long.
    pub fn extend(&mut self, key: &Key, [before, after]: [&[u8]; 2], meta: Meta) -> Result<bool, NoMemory> {
        let hash = key.hash();
        let Some(mut location) = self.find_or_expire(hash, key, InGrace::Remove) else { return Ok(false) };
        let (old, added) = (self.heap.item(location), before.len() + after.len());
        let length = old.value.len() + added;
        let Meta { flags, expires, .. } = old.meta();
        if old.has_large_value() {
            self.spare_large(location);
        }
        // Until the write ends, the added bytes are in memory twice.
        if added > MAX_INLINE_VALUE {
            self.evict_in_advance(added);
            let Some(moved) = self.find_or_expire(hash, key, InGrace::Remove) else { return Ok(false) };
            location = moved;
        }
        // A value that grows is not packed, or it would be copied for every addition.
        let is_large = length > self.heap.longest_inline_value();
        let header = self.start_version(Some(location), key, length, is_large, Meta { flags, expires, ..meta });
        if is_large {
            self.extend_large(hash, location, [header.bytes(), key], [before, after])?;
        } else if self.can_extend_in_place(location, &header, added) {
            self.extend_in_place(location, &header, [before, after], expires);
        } else {
            let joined = [before, self.heap.item(location).value, after].concat();
            self.write(hash, Some(location), [header.bytes(), key, &joined], expires)?;
        }
        Ok(true)
    }

    /// Whether an item has room where it lies for `header` and `added` more bytes of value.
    fn can_extend_in_place(&self, location: Location, header: &Header, added: usize) -> bool {
        let old_length = self.heap.item(location).header_length();
        let Some(added_to_header) = header.bytes().len().checked_sub(old_length) else { return false };
        // A walk that has passed the item would find itself inside it.
        let mut walks = [self.victim.map(|victim| victim.cursor), self.active_expiry.cursor()].into_iter().flatten();
        self.heap.can_extend_in_place(location, added_to_header + added)
            && !walks.any(|cursor| cursor.shares_segment_with(location))
    }

    /// Gives an item a new header and adds to both ends of its value where it lies, which must have room.
    /// That saves copying the value into fresh memory for every small change.
    fn extend_in_place(&mut self, location: Location, header: &Header, [before, after]: [&[u8]; 2], expires: Time) {
        let (item, header) = (self.heap.item(location), header.bytes());
        let size = item.size();
        let value_start = size - item.value.len();
        // The additions go in from back to front, so that none shifts the place of the next.
        for (at, bytes) in [(size, after), (value_start, before), (0, &header[item.header_length()..])] {
            if !bytes.is_empty() {
                self.heap.insert_bytes(location, at, bytes);
                self.work += (size - at + bytes.len()) as u64;
            }
        }
        self.heap.overwrite(location, &[header]);
        self.note_expiry(location, expires);
    }

    /// Replaces the value of a key that the caller has just found with a short one, such as a counter's next number.
    /// Unlike [`Store::set`], it counts as a use, or eviction would reset a busy counter that nobody reads.
    /// If `meta` has a cas number, the item gets a new one.
    pub fn rewrite(&mut self, key: &Key, value: &[u8], mut meta: Meta) -> Result<(), NoMemory> {
        debug_assert!(!self.is_large(value.len()));
        let old = self.find_or_expire(key.hash(), key, InGrace::Remove);
        let usage = match old {
            Some(location) => self.count_use(location),
            None => Usage::default(),
        };
        if meta.cas.is_some() {
            meta.cas = Some(self.new_cas());
        }
        let header = Header::new(key.len(), value.len(), &meta, usage);
        self.write(key.hash(), old, [header.bytes(), key, value], meta.expires)
    }

    /// An item's own cas number, which differs for every value that the key has, whatever number a client chose.
    /// The item gets one the first time somebody asks.
    pub fn version_of(&mut self, key: &Key) -> Option<u64> {
        let mut meta = self.peek(key)?.meta();
        if meta.cas.is_none() {
            meta.cas = Some(self.new_cas());
            self.set_meta(key, meta);
        }
        meta.cas
    }
}
