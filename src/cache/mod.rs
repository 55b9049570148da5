//! What every protocol works on: the items, and what the daemon knows about itself.
//!
//! All loops share one [`Shared`], and each uses it through a [`Cache`] of its own, which this file defines. The items
//! are in `shards`, each of which is a [`Store`] behind a lock. A `Cache` holds at most one of those locks: that of
//! the key last asked about. So what a command does with one key is atomic, no protocol sees a lock, and two loops
//! cannot deadlock.
//!
//! | file | job |
//! |---|---|
//! | `shared`, `shards` | what all loops share; which shard holds a key |
//! | `prefetcher` | fetches the items and locks that the coming requests will need |
//! | `operations` | the writes, for every protocol that has them |
//! | `late_writes` | the rule that keeps a late write from replacing a newer one, and the record that it goes by |
//! | `writers` | the latest numbered write of each client, so that a retry is not run twice |
//! | `large_upload`, `upload_quota` | a large value on its way in; which of those may go on now |
//! | `stall` | when a client that holds memory is too slow to keep it |
//! | `snapshot` | locks all shards, to hand their items to the state file or take them back |
//! | `users` | who may ask, if there is a password file |
//! | `counters` | the statistics |
//! | `sender`, `hints`, `throttle` | what the log says about requests, and how often |

pub mod counters;
pub mod hints;
pub mod large_upload;
pub mod late_writes;
pub mod operations;
mod prefetcher;
pub mod sender;
mod shards;
mod shared;
pub mod snapshot;
pub mod stall;
#[cfg(test)]
mod tests;
pub mod throttle;
pub mod upload_quota;
pub mod users;
pub mod writers;

pub use shared::{Listing, Settings, Shared};

use crate::store::{self, Hash, Item, Mode, ScanAction, ScanCursor, ShardSet, Store, Time, make_room};
use crate::sys::{advise_huge_pages, prefetch};
use counters::{Count, Counters};
use hints::Hint;
use late_writes::{Change, Origin};
use prefetcher::{Plan, Prefetcher};
use sender::Sender;
use std::sync::MutexGuard;
use std::time::Duration;
use users::Users;
use writers::Writers;

/// What visiting a shard, or adding up a loop's counts, counts as in bytes of work.
const VISIT_WORK: u64 = 256;
/// A store this small is in the processor's cache already.
const WORTH_PREFETCHING: usize = 1 << 20;

/// The store's figures, for all shards together.
#[derive(Default)]
pub struct StoreStats {
    pub counters: store::Counters,
    pub items: u64,
    pub leases: u64,
    pub item_bytes: u64,
    pub used_bytes: u64,
    pub spare_bytes: u64,
    pub limit: u64,
    pub slots: u64,
}

struct LockedShard<'a> {
    index: usize,
    store: MutexGuard<'a, Store>,
    /// The store's count of work, as far as it has been taken into account.
    work: u64,
}

/// One loop's handle on the [`Shared`] cache.
pub struct Cache<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) counters: &'a Counters,
    now: Time,
    /// The wall clock, as time since 1970. Only memcached's dates use it.
    pub unix_time: Duration,
    /// Whose request is being run.
    pub(crate) sender: Sender,
    pub(crate) origin: Origin,
    locked: Option<LockedShard<'a>>,
    work: u64,
    /// Large values that commands have stored, and for which room has yet to be made in other shards.
    unpaid_bytes: usize,
    /// A loop sees to the maintenance of whatever it has changed, so no other need be woken.
    shards_due: Vec<Time>,
    writers_due: Time,
    /// No later than any of those.
    maintenance_due: Time,
    last_maintained: usize,
    prefetcher: Prefetcher,
}

impl Shared {
    /// The view of loop number `thread`. Each number may be in use once at a time.
    pub fn cache(&self, thread: usize) -> Cache<'_> {
        // The first loop sees to whatever was loaded.
        let first_due = if thread == 0 { self.started } else { Time::NEVER };
        Cache {
            shared: self,
            counters: &self.counters[thread],
            now: self.started,
            unix_time: Duration::ZERO,
            sender: Sender::default(),
            origin: Origin::default(),
            locked: None,
            work: 0,
            unpaid_bytes: 0,
            shards_due: vec![first_due; self.shards.count()],
            writers_due: first_due,
            maintenance_due: first_due,
            last_maintained: 0,
            prefetcher: Prefetcher::new(self.shards.count()),
        }
    }
}

impl<'a> Cache<'a> {
    /// The time that the loop last set. It does so whenever it takes input.
    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Whole seconds since the daemon started.
    pub fn uptime(&self) -> u64 {
        self.now.since(self.shared.started).as_secs()
    }

    /// Sets the time that commands and expiry go by.
    pub fn set_time(&mut self, now: Time) {
        self.now = now;
        if let Some(locked) = &mut self.locked {
            locked.store.set_time(now);
        }
    }

    /// Locks the shard that holds `key`, until this loop asks for another or calls [`Cache::unlock_if_shared`].
    #[inline]
    pub fn shard_for(&mut self, key: &[u8]) -> &mut Store {
        self.shard(self.shared.shards.index_of(key))
    }

    /// Finds an item, and counts that as a use of it. Its shard stays locked, as with [`Cache::shard_for`].
    #[inline(always)]
    pub(crate) fn get(&mut self, key: &[u8]) -> Option<Item<'_>> {
        let hash = self.shared.shards.hash(key);
        self.shard(self.shared.shards.index_by(hash)).get_hashed(hash, key)
    }

    /// The same, without counting a use.
    #[inline]
    pub(crate) fn peek(&mut self, key: &[u8]) -> Option<Item<'_>> {
        self.shard(self.shared.shards.index_of(key)).peek(key)
    }

    /// Whether a write of `key` from the current sender is [overtaken](late_writes).
    #[inline]
    pub(crate) fn is_overtaken(&mut self, mode: Mode, key: &[u8]) -> bool {
        if self.origin.is_known_to_wait || !self.shared.changes.is_kept(self.now) {
            return false;
        }
        let (hash, shard, now) = self.lock_for_changes(key);
        let overtakes = |change: &Change| self.shared.changes.overtake(self.origin, key, change.of(hash), shard, now);
        Change::overtaking(mode).iter().any(overtakes)
    }

    /// Notes that the current sender changes `key`, if a late write may come to need that.
    #[inline]
    pub(crate) fn note_change(&mut self, change: Change, key: &[u8]) {
        if self.shared.changes.is_kept(self.now) {
            let (hash, shard, now) = self.lock_for_changes(key);
            self.shared.changes.note_key(self.origin.client, change.of(hash), shard, now);
        }
    }

    /// Notes that the current sender deletes every key that starts with `prefix`, at time `when`.
    pub(crate) fn note_prefix_change(&self, prefix: &[u8], when: Time) {
        if self.shared.changes.is_kept(self.now) {
            self.shared.changes.note_prefix(self.origin.client, prefix, when);
        }
    }

    /// Locks a key's shard, so that its changes are recorded in the order in which they are made.
    /// Returns the shard's time too, which is later than this loop's if a pause has come in the middle of its turn.
    fn lock_for_changes(&mut self, key: &[u8]) -> (Hash, usize, Time) {
        let hash = self.shared.shards.hash(key);
        let shard = self.shared.shards.index_by(hash);
        (hash, shard, self.shard(shard).now())
    }

    /// The longest value that may be stored.
    #[inline]
    pub(crate) fn max_value(&self) -> usize {
        self.shared.settings.max_value
    }

    #[inline(always)]
    fn shard(&mut self, index: usize) -> &mut Store {
        if self.locked.as_ref().is_none_or(|locked| locked.index != index) {
            self.switch_to(index);
        }
        &mut self.locked.as_mut().expect("it has just been locked").store
    }

    #[inline(never)]
    fn switch_to(&mut self, index: usize) {
        self.record_work();
        self.locked = None;
        self.prefetcher.note_shard(&self.shared.shards, index);
        let mut store = self.shared.shards.lock(index);
        let work = store.work();
        store.set_time(self.now);
        self.locked = Some(LockedShard { index, store, work });
    }

    /// Unlocks the shard in use, unless there is only one thread. A loop calls this before any system call.
    #[inline]
    pub fn unlock_if_shared(&mut self) {
        if self.shared.threads() > 1 {
            self.record_work();
            if let unpaid @ 1.. = std::mem::take(&mut self.unpaid_bytes) {
                make_room(self, unpaid);
                self.record_work();
            }
            self.locked = None;
        }
    }

    /// Notes what has been done to the shard in use.
    #[inline]
    fn record_work(&mut self) {
        if let Some(locked) = self.locked.as_mut().filter(|locked| locked.store.work() != locked.work) {
            self.work += locked.store.work() - locked.work;
            locked.work = locked.store.work();
            self.unpaid_bytes += locked.store.take_unpaid_bytes();
            self.shards_due[locked.index] = locked.store.maintenance_due();
            self.maintenance_due = self.maintenance_due.min(self.shards_due[locked.index]);
        }
    }

    /// About how many bytes this loop has written to the store. They are charged to its time budget.
    #[inline]
    pub fn work(&self) -> u64 {
        self.work + self.locked.as_ref().map_or(0, |locked| locked.store.work() - locked.work)
    }

    /// Counts one event.
    #[inline]
    pub(crate) fn count(&self, count: Count) {
        self.counters.add(count, 1);
    }

    /// Runs a numbered write. No other loop runs one meanwhile, so a retry cannot overtake it.
    pub(crate) fn with_writers<T>(&mut self, write: impl FnOnce(&mut Writers, &mut Cache) -> T) -> T {
        // This lock always comes before a shard's.
        self.unlock_if_shared();
        let mut writers = self.shared.writers();
        let result = write(&mut writers, self);
        self.writers_due = writers.next_deadline(self.now);
        self.maintenance_due = self.maintenance_due.min(self.writers_due);
        result
    }

    /// Drops everything stored before `when`, at that time.
    pub(crate) fn flush(&mut self, when: Time) {
        self.note_prefix_change(b"", when.max(self.now));
        if when > self.now || self.shared.shards.count() == 1 {
            return self.each_shard(|store| store.flush(when));
        }
        self.unlock_if_shared();
        self.shared.shards.flush();
        self.work += VISIT_WORK;
        // Maintenance gives the memory back, a shard at a time.
        self.shards_due.fill(self.now);
        self.maintenance_due = self.now;
    }

    /// Whether the sender may list keys. A refusal is logged.
    pub(crate) fn check_listing(&self) -> bool {
        let listing = self.shared.settings.listing;
        let may = listing == Listing::Allowed || (listing == Listing::Local && self.sender.is_local());
        if !may {
            self.log_hint(Hint::NoListing);
        }
        may
    }

    /// `None` unless the daemon asks for a password.
    #[inline]
    pub fn users(&self) -> Option<&'a Users> {
        self.shared.users.as_deref()
    }

    /// Counts a request that was refused for want of a valid password, and logs that now and then.
    #[cold]
    pub(crate) fn note_auth_failure(&self, had_a_password: bool) {
        self.count(Count::AuthFailures);
        self.log_hint(if had_a_password { Hint::WrongPassword } else { Hint::NoPassword });
    }

    /// Tells the log, now and then, why the sender was refused.
    #[cold]
    pub fn log_hint(&self, hint: Hint) {
        self.shared.hint_throttles[hint as usize].warn(self.now(), format_args!("{}: {}", self.sender, hint.text()));
    }

    /// The same for a value that is too large. memcached's clients need the refusal in its usual words.
    #[cold]
    pub fn log_too_large(&self) {
        let (hint, limit) = (Hint::ValueTooLarge, self.max_value());
        let message = format_args!("{}: {}, which is {limit} bytes", self.sender, hint.text());
        self.shared.hint_throttles[hint as usize].warn(self.now(), message);
    }

    /// The same for a line that was not understood, if the cause can be told.
    #[cold]
    pub fn log_hint_for_line(&self, line: &[u8]) {
        if let Some(hint) = Hint::of_text(line) {
            self.log_hint(hint);
        }
    }

    /// Takes one step of a [scan](Store::scan) of all shards. `None` once it has ended.
    pub(crate) fn scan(&mut self, from: ScanCursor, visit: impl FnMut(&Item) -> ScanAction) -> Option<ScanCursor> {
        let (shard, count) = (from.shard(), self.shared.shards.count());
        if shard >= count {
            return None;
        }
        self.shard(shard).scan(from, prefetch, visit).or((shard + 1 < count).then(|| ScanCursor::start_of(shard + 1)))
    }

    /// Ends the leases under `prefix` in the shard that a scan is about to enter, if it is about to enter one.
    pub(crate) fn void_leases(&mut self, from: ScanCursor, prefix: &[u8]) {
        if from == ScanCursor::start_of(from.shard()) && from.shard() < self.shared.shards.count() {
            self.shard(from.shard()).void_leases(prefix);
        }
    }

    pub(crate) fn store_stats(&mut self) -> StoreStats {
        let mut store_stats = StoreStats::default();
        self.work += VISIT_WORK * self.shared.threads() as u64;
        self.each_shard(|store| {
            store_stats.counters += store.counters;
            store_stats.items += store.items() as u64;
            store_stats.leases += store.leases() as u64;
            store_stats.item_bytes += store.item_bytes() as u64;
            store_stats.used_bytes += store.used_bytes() as u64;
            store_stats.spare_bytes += store.spare_bytes() as u64;
            store_stats.limit += store.limit() as u64;
            store_stats.slots += store.slots() as u64;
        });
        store_stats
    }

    pub(crate) fn reset_counts(&mut self) {
        self.each_shard(|store| store.counters = store::Counters::default());
        self.work += VISIT_WORK * self.shared.threads() as u64;
        for counters in &self.shared.counters {
            counters.reset();
        }
    }

    fn each_shard(&mut self, mut visit: impl FnMut(&mut Store)) {
        for index in 0..self.shared.shards.count() {
            self.work += VISIT_WORK;
            visit(self.shard(index));
        }
    }

    /// Starts fetching from memory the items of the keys that `add_keys` adds, with one visit to each shard.
    #[inline]
    pub fn prefetch(&mut self, add_keys: impl FnOnce(&mut Plan)) {
        let shards = &self.shared.shards;
        if shards.count() == 1 && self.shard(0).item_bytes() < WORTH_PREFETCHING {
            return;
        }
        add_keys(&mut self.prefetcher.plan(shards));
        for index in 0..shards.count() {
            if !self.prefetcher.hashes[index].is_empty() {
                let mut hashes = std::mem::take(&mut self.prefetcher.hashes[index]);
                self.prefetcher.tables[index] = self.shard(index).prefetch(&hashes, prefetch);
                hashes.clear();
                self.prefetcher.hashes[index] = hashes;
            }
        }
        self.unlock_if_shared();
    }

    /// When [`Cache::maintain`] may next have something to do.
    pub fn maintenance_due(&mut self) -> Time {
        self.record_work();
        // A reply may have let go of a large value, which no shard hears of.
        if self.shared.shards.large_memory.has_retired() { self.now } else { self.maintenance_due }
    }

    /// Does a bounded share of the work that no request asks for.
    pub fn maintain(&mut self) {
        let (now, count) = (self.now, self.shards_due.len());
        if self.writers_due <= now {
            self.with_writers(|writers, cache| writers.maintain(now, cache.shared.upload_quota.is_wanted(now)));
        }
        self.shared.shards.large_memory.release();
        self.record_work();
        if let Some(index) =
            (1..=count).map(|step| (self.last_maintained + step) % count).find(|&index| self.shards_due[index] <= now)
        {
            self.shard(index).maintain();
            if let Some(table) = self.shard(index).take_new_table() {
                advise_huge_pages(table);
            }
            self.last_maintained = index;
            self.shards_due[index] = self.shard(index).maintenance_due();
        }
        self.maintenance_due = self.shards_due.iter().copied().fold(self.writers_due, Time::min);
        self.unlock_if_shared();
    }
}

impl ShardSet for Cache<'_> {
    fn shard_count(&self) -> usize {
        self.shared.shards.count()
    }

    fn shard_at(&mut self, index: usize) -> &mut Store {
        self.shard(index)
    }
}

#[cfg(test)]
impl Cache<'static> {
    pub(crate) fn for_tests(seed: u64) -> Cache<'static> {
        Box::leak(Box::new(Shared::new(16 << 20, 1, seed))).cache(0)
    }
}
