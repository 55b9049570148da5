//! The reads and writes of one key, for every protocol.
//!
//! A protocol turns its bytes into one of these calls, and the result into its reply. Everything else happens here:
//! locking the key's shard, ending its lease, the rule for [late writes](super::late_writes), and counting.

use super::arguments::{
    Arithmetic, Condition, Counter, Delta, Loss, Mode, ReadOptions, Refusal, TooLarge, Tracking, Write,
};
use super::counters::{Count, Counters};
use super::late_writes::{Change, Origin};
use super::log::{Hint, Log, Sender};
use super::sampler::Sampler;
use super::shards::Shard;
use super::{Handle, LeaseKind, Shared};
use crate::store::{Hash, Item, Key, MAX_KEY, Meta, NoMemory, Store, Time, Value};
use std::sync::MutexGuard;
use std::time::Duration;

/// Twenty digits and some padding. Anything longer is not searched for a number.
const MAX_COUNTER_LENGTH: usize = 64;

/// Who sent a request, and when it is run.
#[derive(Clone, Copy, Default)]
pub struct Context {
    /// The time that lifetimes count from.
    pub now: Time,
    /// The wall clock at `now`, as time since 1970. To save reading it, it is zero unless memcached's protocols are
    /// served.
    pub unix_time: Duration,
    /// Who the log names.
    pub sender: Sender,
    /// What the rule for late writes goes by.
    pub origin: Origin,
}

/// Runs the commands of one request. Dropping it lets other loops at the shard that it used last.
pub struct Executor<'h, 'a> {
    pub(super) handle: &'h mut Handle<'a>,
    pub(super) context: Context,
    /// `None` unless somebody is [watching](super::watchers). Each command on a key is recorded in it once.
    pub(super) sampler: Option<MutexGuard<'a, Sampler>>,
}

impl<'a> Handle<'a> {
    /// Starts a request.
    #[inline]
    pub fn executor(&mut self, context: Context) -> Executor<'_, 'a> {
        self.set_time(context.now);
        let sampler = self.shared.watchers.sampler(&self.counters.sampler, context.now);
        Executor { handle: self, context, sampler }
    }

    #[inline(always)]
    fn shard_for(&mut self, key: &Key, now: Time) -> &mut Shard {
        debug_assert!(key.len() <= MAX_KEY, "protocols check a key's length");
        debug_assert_eq!(key.hash().0, self.shared.key(&key[..]).hash().0, "the key was hashed for another cache");
        self.lock(self.shared.shards.index_of(key.hash()), now)
    }
}

impl Drop for Executor<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        self.handle.unlock(self.context.now);
        if self.sampler.is_some() {
            self.end_sampling();
        }
    }
}

/// What a protocol needs besides the commands.
impl<'a> Executor<'_, 'a> {
    /// Whose request this is, and when.
    #[inline]
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// The settings, the users, and the hash for keys.
    #[inline]
    pub fn shared(&self) -> &'a Shared {
        self.handle.shared
    }

    /// The log, for lines about this request.
    #[inline]
    pub fn log(&self) -> Log<'_> {
        self.shared().log(&self.context.sender, self.context.now)
    }

    /// For a protocol's own traffic: datagrams, bytes, logins and error replies. Commands count themselves.
    #[inline]
    pub(crate) fn counters(&self) -> &'a Counters {
        self.handle.counters
    }

    /// See [`Handle::work`].
    #[inline]
    pub fn work(&self) -> u64 {
        self.handle.work()
    }

    /// See [`Handle::prefetch`].
    #[inline]
    pub fn prefetch(&mut self, hashes: impl ExactSizeIterator<Item = Hash>) {
        self.handle.prefetch(hashes, self.context.now);
    }
}

/// Reads.
impl Executor<'_, '_> {
    /// Finds an item, which counts as a hit or a miss, and keeps it from eviction.
    #[inline(always)]
    pub fn get(&mut self, key: &Key) -> Option<Item<'_>> {
        let counters = self.counters();
        let item = self.handle.shard_for(key, self.context.now).store.get(key);
        if let Some(sampler) = &mut self.sampler {
            sampler.record(key, length_of(item));
        }
        counters.count(if item.is_some() { Count::GetHits } else { Count::GetMisses });
        item
    }

    /// Looks at an item, which does not count as a use of it.
    #[inline]
    pub fn peek(&mut self, key: &Key) -> Option<Item<'_>> {
        self.store_for(key).peek(key)
    }

    /// See [`Store::make_shareable`].
    #[cold]
    pub fn make_shareable(&mut self, key: &Key) {
        self.store_for(key).make_shareable(key);
    }

    /// The seconds that an item has left, if it is there and they are limited. That is no use of it.
    pub fn seconds_left(&mut self, key: &Key) -> Option<Option<u64>> {
        self.sample(key, 0);
        self.peek(key).map(|item| item.seconds_left())
    }

    /// Shows `reply` the item, if there is one. A new expiry is set afterwards, since it may remove the item.
    #[inline(always)]
    pub fn read(&mut self, key: &Key, read: ReadOptions, reply: impl FnOnce(Option<Item>)) {
        match read.tracking {
            Tracking::None => {}
            Tracking::Cas => _ = self.assign_cas(key),
            Tracking::Version => _ = self.store_for(key).version_of(key),
        }
        let (counters, store) = (self.counters(), &mut self.handle.shard_for(key, self.context.now).store);
        let item = if read.is_use { store.get(key) } else { store.peek(key) };
        if let Some(sampler) = &mut self.sampler
            && !read.is_continued
        {
            // A touch that is no use sends no value.
            sampler.record(key, if read.is_use || read.touch.is_none() { length_of(item) } else { 0 });
        }
        let count = match (read.touch, item) {
            (None, Some(_)) => Count::GetHits,
            (None, None) => Count::GetMisses,
            (Some(_), Some(_)) => Count::TouchingGetHits,
            (Some(_), None) => Count::TouchingGetMisses,
        };
        counters.add(count, read.is_use.into());
        reply(item);
        if let Some(expires) = read.touch {
            self.set_expiry(key, expires);
        }
    }

    /// Finds an item, even one that has expired, if that is within its [grace period](Meta::grace_seconds).
    pub fn get_within_grace(&mut self, key: &Key, is_use: bool) -> Option<Item<'_>> {
        let (counters, store) = (self.counters(), &mut self.handle.shard_for(key, self.context.now).store);
        store.version_of(key);
        let item = store.get_within_grace(key, is_use);
        if is_use && let Some(sampler) = &mut self.sampler {
            sampler.record(key, length_of(item));
        }
        counters.add(if item.is_some() { Count::GetHits } else { Count::GetMisses }, is_use.into());
        item
    }

    /// Gives an item a cas number, unless it has one, and returns it.
    pub(super) fn assign_cas(&mut self, key: &Key) -> Option<u64> {
        let store = self.store_for(key);
        match store.peek(key)?.meta().visible_cas() {
            None => store.version_of(key),
            cas => cas,
        }
    }
}

/// Writes.
///
/// A write ends the key's lease, even if it is refused for what the key holds. The data behind the key has changed
/// either way, so what the lease's holder is computing may be out of date. For the same reason it removes an expired
/// value that is within its grace period. A write under an old lease does neither.
impl Executor<'_, '_> {
    /// Stores a value, whatever is there.
    #[inline]
    pub fn set(&mut self, key: &Key, value: Value, meta: Meta) -> Result<(), Refusal> {
        self.write(key, Write::new(Mode::Set, value, meta)).map(drop)
    }

    /// Stores a value on its terms. Returns its cas number, if the writer needs that.
    #[inline]
    pub fn write(&mut self, key: &Key, write: Write) -> Result<Option<u64>, Refusal> {
        let Write { mode, condition, value, mut meta, needs_cas } = write;
        debug_assert!(mode != Mode::Add || condition.is_none(), "an add has its own condition");
        self.sample(key, value.bytes().len());
        if needs_cas {
            meta.cas = Some(self.store_for(key).new_cas());
        }
        let expected_cas = self.cas_to_expect(key, condition)?;
        // A cas number already keeps a late write from replacing a newer value.
        if expected_cas.is_none() && self.is_overtaken(key, mode) && self.would_store(key, mode) {
            self.count(Count::SetsOvertaken);
            self.refuse(key, mode);
            return Err(Refusal::Overtaken);
        }
        let result = self.apply(key, mode, expected_cas, value, meta);
        match result {
            Ok(()) => {
                self.count(Count::Sets);
                if !mode.joins() {
                    self.note_change(key, if mode == Mode::Add { Change::Added } else { Change::SetOrDeleted });
                }
            }
            Err(Refusal::NoMemory) => {
                self.refuse_lost_value(key, mode, Loss::NoMemory);
                return Err(Refusal::NoMemory);
            }
            Err(refusal) => {
                self.count(Count::RefusedSets);
                if refusal == Refusal::TooLarge {
                    self.log().too_large();
                }
            }
        }
        if expected_cas.is_some() && !mode.joins() {
            self.count(match result {
                Ok(()) => Count::CasHits,
                Err(Refusal::Modified) => Count::CasMismatches,
                Err(_) => Count::CasMisses,
            });
        }
        result.map(|()| meta.visible_cas().filter(|_| needs_cas))
    }

    /// Changes the store as `mode` says.
    #[inline]
    fn apply(&mut self, key: &Key, mode: Mode, cas: Option<u64>, value: Value, meta: Meta) -> Result<(), Refusal> {
        let max_value = self.shared().settings.max_value;
        let store = self.begin_write(key);
        check_cas(store, key, cas)?;
        if mode == Mode::Set {
            return Ok(store.set(key, value, meta)?);
        }
        match (mode, store.peek(key).map(|item| item.value.len())) {
            (Mode::Add, Some(_)) => {
                // A value that others keep trying to add is in use, though nobody reads it.
                store.mark_used(key);
                Err(Refusal::Present)
            }
            (Mode::Replace | Mode::Append | Mode::Prepend, None) => Err(Refusal::Missing),
            (Mode::Append | Mode::Prepend, Some(length)) => {
                if length + value.bytes().len() > max_value {
                    return Err(Refusal::TooLarge);
                }
                let ends = if mode == Mode::Append { [b"", value.bytes()] } else { [value.bytes(), b""] };
                if store.extend(key, ends, meta)? { Ok(()) } else { Err(Refusal::Missing) }
            }
            (Mode::Set | Mode::Add | Mode::Replace, _) => Ok(store.set(key, value, meta)?),
        }
    }

    fn would_store(&mut self, key: &Key, mode: Mode) -> bool {
        mode == Mode::Set || (mode == Mode::Add) == self.peek(key).is_none()
    }

    /// Checks a lease or a version. Returns the cas number that the value must have, if the condition comes to one.
    #[inline]
    fn cas_to_expect(&mut self, key: &Key, condition: Option<Condition>) -> Result<Option<u64>, Refusal> {
        match condition {
            None => Ok(None),
            Some(Condition::Cas(cas)) => Ok(Some(cas)),
            Some(Condition::Lease(token)) if self.lease_token(LeaseKind::Compute, key) == Some(token) => Ok(None),
            Some(Condition::Lease(_)) => Err(Refusal::Modified),
            Some(Condition::Version(version)) => match self.begin_write(key).peek(key).map(|item| item.meta()) {
                Some(meta) if meta.cas != Some(version) => Err(Refusal::Modified),
                Some(meta) => Ok(meta.visible_cas()),
                None => Ok(Some(version)),
            },
        }
    }

    /// Removes a key, if `condition` holds.
    pub fn delete(&mut self, key: &Key, condition: Option<Condition>) -> Result<(), Refusal> {
        self.sample(key, 0);
        let expected_cas = self.cas_to_expect(key, condition)?;
        let mut result = check_cas(self.begin_write(key), key, expected_cas);
        if result.is_ok() && !self.remove(key) {
            result = Err(Refusal::Missing);
        }
        match result {
            Ok(()) => self.count(Count::DeleteHits),
            Err(Refusal::Missing) => self.count(Count::DeleteMisses),
            Err(_) => {}
        }
        result
    }

    /// Gives an item a new expiry, which counts as a use of it. Returns whether it was there.
    pub fn touch(&mut self, key: &Key, expires: Time) -> bool {
        self.sample(key, 0);
        self.set_expiry(key, expires)
    }

    fn set_expiry(&mut self, key: &Key, expires: Time) -> bool {
        self.note_new_expiry(key, expires);
        let was_there = self.store_for(key).touch(key, expires);
        self.count(if was_there { Count::TouchHits } else { Count::TouchMisses });
        was_there
    }

    /// Changes a decimal counter, or starts it.
    pub fn change_counter(&mut self, key: &Key, arithmetic: Arithmetic) -> Result<Counter, Refusal> {
        let Arithmetic { delta, expected_cas, initial, needs_cas } = arithmetic;
        self.sample(key, 0);
        let [hit, miss] = match delta {
            Delta::Increment(_) => [Count::IncrementHits, Count::IncrementMisses],
            Delta::Decrement(_) => [Count::DecrementHits, Count::DecrementMisses],
        };
        let (number, was_created) = match (add_delta(self.begin_write(key), key, delta, expected_cas), initial) {
            (Ok(number), _) => {
                self.count(hit);
                (number, false)
            }
            (Err(Refusal::Missing), Some((number, expires))) => {
                self.set_implicitly(key, number.to_string().as_bytes(), Meta { expires, ..Meta::default() })?;
                (number, true)
            }
            (Err(refusal), _) => {
                match refusal {
                    Refusal::Missing => self.count(miss),
                    Refusal::NoMemory => self.note_no_memory(),
                    _ => {}
                }
                return Err(refusal);
            }
        };
        let cas = match needs_cas {
            // A counter may have expired as it started.
            true => Some(self.assign_cas(key).unwrap_or_else(|| self.store_for(key).new_cas())),
            false => None,
        };
        Ok(Counter { number, was_created, cas })
    }

    /// Stores for a command that is no storage command, and so is not in memcached's `cmd_set`.
    pub(super) fn set_implicitly(&mut self, key: &Key, value: &[u8], meta: Meta) -> Result<(), Refusal> {
        let result = self.begin_write(key).set(key, Value::Bytes(value), meta);
        match result {
            Ok(()) => self.count(Count::ImplicitSets),
            Err(NoMemory) => self.note_no_memory(),
        }
        Ok(result?)
    }
}

/// Writes that cannot be carried out. Their senders may never read the error, so the old value goes: it is outdated.
impl Executor<'_, '_> {
    /// Refuses a write whose value has not been received.
    #[cold]
    pub fn refuse_lost_value(&mut self, key: &Key, mode: Mode, loss: Loss) {
        self.refuse(key, mode);
        if loss == Loss::NoMemory {
            self.note_no_memory();
        }
    }

    /// Refuses a value over the limit.
    #[cold]
    pub fn refuse_too_large(&mut self, TooLarge { outdated, is_counted }: TooLarge) {
        self.counters().add(Count::TooLarge, is_counted.into());
        self.log().too_large();
        if let Some(key) = outdated {
            self.remove(key);
        }
    }

    /// Refuses a value that does not end where its command said. As in memcached, the old one stays.
    #[cold]
    pub fn refuse_malformed_value(&self) {
        self.count(Count::RefusedSets);
    }

    #[cold]
    fn refuse(&mut self, key: &Key, mode: Mode) {
        self.count(Count::RefusedSets);
        match mode {
            Mode::Set | Mode::Replace => _ = self.remove(key),
            // Since an append overtakes nothing, neither does a refused one.
            Mode::Append | Mode::Prepend => _ = self.begin_write(key).delete(key),
            Mode::Add => {}
        }
    }

    #[cold]
    fn note_no_memory(&self) {
        self.count(Count::SetsWithNoMemory);
        self.log().hint(Hint::NoMemory);
    }
}

/// The steps that commands are made of.
impl Executor<'_, '_> {
    /// Locks the shard of `key`. It stays locked until this loop needs another, or the request ends.
    #[inline(always)]
    pub(super) fn shard_for(&mut self, key: &Key) -> &mut Shard {
        self.handle.shard_for(key, self.context.now)
    }

    #[inline(always)]
    pub(super) fn store_for(&mut self, key: &Key) -> &mut Store {
        &mut self.shard_for(key).store
    }

    /// Ends the key's lease and the grace period of an expired value, and returns its store.
    #[inline]
    pub(super) fn begin_write(&mut self, key: &Key) -> &mut Store {
        let shard = self.shard_for(key);
        shard.leases.end(key);
        shard.store.end_grace(key);
        &mut shard.store
    }

    /// Removes a key without counting that. Returns whether it was there.
    pub(super) fn remove(&mut self, key: &Key) -> bool {
        self.note_change(key, Change::SetOrDeleted);
        self.begin_write(key).delete(key)
    }

    /// Notes that a command gives a key a new expiry. One that has passed makes the command a delete.
    pub(super) fn note_new_expiry(&mut self, key: &Key, expires: Time) {
        if expires <= self.store_for(key).now() {
            self.note_change(key, Change::SetOrDeleted);
            self.begin_write(key);
        }
    }

    /// Whether a write of `key` in this request is [overtaken](super::late_writes).
    #[inline]
    pub(super) fn is_overtaken(&mut self, key: &Key, mode: Mode) -> bool {
        let (Context { now, origin, .. }, shared) = (self.context, self.shared());
        if origin.is_known_to_wait || !shared.changes.is_kept(now) {
            return false;
        }
        // The shard's time is later than the request's if a pause has come in the middle of the turn.
        let (shard, now) = (shared.shards.index_of(key.hash()), self.store_for(key).now());
        let has_met = |change: Change| shared.changes.overtake(origin, key, change.of(key), shard, now);
        has_met(Change::SetOrDeleted) || (matches!(mode, Mode::Set | Mode::Replace) && has_met(Change::Added))
    }

    /// Records that this request changes `key`, if a late write may come to need that.
    #[inline]
    pub(super) fn note_change(&mut self, key: &Key, change: Change) {
        let shared = self.shared();
        if shared.changes.is_kept(self.context.now) {
            // Under the shard's lock, a key's changes are recorded in the order in which they are made.
            let (shard, now) = (shared.shards.index_of(key.hash()), self.store_for(key).now());
            shared.changes.note_key(self.context.origin.client, change.of(key), shard, now);
        }
    }

    #[inline]
    pub(super) fn count(&self, count: Count) {
        self.counters().count(count);
    }
}

#[inline(always)]
fn length_of(item: Option<Item>) -> usize {
    item.map_or(0, |item| item.value.len())
}

/// Succeeds if no cas number is expected, or the item has the one that is.
#[inline]
pub(super) fn check_cas(store: &mut Store, key: &Key, expected: Option<u64>) -> Result<(), Refusal> {
    if expected.is_some() && store.peek(key).ok_or(Refusal::Missing)?.meta().visible_cas() != expected {
        return Err(Refusal::Modified);
    }
    Ok(())
}

/// Changes a counter that is there, and returns its new number. One that was stale stays so, and keeps `win_sent`.
fn add_delta(store: &mut Store, key: &Key, delta: Delta, expected_cas: Option<u64>) -> Result<u64, Refusal> {
    let old = store.peek(key).ok_or(Refusal::Missing)?;
    // memcached finds an empty value to be no number before it looks at the cas.
    if expected_cas.is_some() && old.meta().visible_cas() != expected_cas && !old.value.is_empty() {
        return Err(Refusal::Modified);
    }
    let number = delta.apply(parse_counter(old.value).ok_or(Refusal::NotANumber)?);
    let meta = Meta { explicit_cas: None, is_one_line: false, ..old.meta() };
    store.rewrite(key, number.to_string().as_bytes(), meta)?;
    Ok(number)
}

fn parse_counter(value: &[u8]) -> Option<u64> {
    if value.len() > MAX_COUNTER_LENGTH {
        return None;
    }
    str::from_utf8(value.trim_ascii()).ok()?.parse().ok()
}
