//! What every protocol works on: the items, and what the daemon knows about itself.
//!
//! All loops share one [`Shared`], and each sees it through a [`Cache`] of its own. That holds the lock of at
//! most one part of the store: the part of the key last asked about. So whatever a command does with one
//! key is atomic, no protocol sees a lock, and two loops cannot deadlock.

pub mod counters;
pub mod hints;
pub mod key_filter;
mod prefetcher;
pub mod sender;
mod shards;
mod shared;
pub mod snapshot;
pub mod throttle;
pub mod writers;

pub use shared::{Listing, Settings, Shared};

use crate::store::{self, Item, Meta, Position, Store, Time, Verdict};
use crate::sys::{ask_for_huge_pages, prefetch};
use counters::{Count, Counters};
use hints::Puzzle;
use key_filter::KeyFilter;
use prefetcher::Foresight;
use sender::Sender;
use std::sync::MutexGuard;
use std::time::Duration;
use writers::Writes;

/// What visiting a part, or adding up a loop's counts, counts as in bytes of work.
const VISIT_WORK: u64 = 256;
/// A store this small is in the processor's cache already.
const WORTH_PREFETCHING: usize = 1 << 20;

/// How far a command can be trusted to be what its client still wants.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Delivery {
    #[default]
    Prompt,
    /// It has waited long, and its client may have closed the connection.
    Unconfirmed,
    /// Its client has given up, and may have written a newer value since. So its value must not be stored.
    Abandoned,
    /// The rest of its value will not be read.
    Truncated,
    /// It was queued at start, and may be older than the commands that named the same key in [`Cache::named_keys`].
    Queued,
}

/// The store's figures, for all parts together.
#[derive(Default)]
pub struct Census {
    pub counters: store::Counters,
    pub items: u64,
    pub item_bytes: u64,
    pub used_bytes: u64,
    pub spare_bytes: u64,
    pub limit: u64,
    pub slots: u64,
}

struct Held<'a> {
    index: usize,
    store: MutexGuard<'a, Store>,
    /// The store's count of work, as far as it has been taken into account.
    work: u64,
}

/// One loop's view of the daemon.
pub struct Cache<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) counters: &'a Counters,
    now: Time,
    /// The wall clock, as time since 1970. Only memcached's dates use it.
    pub unix_time: Duration,
    /// Whose request is being run.
    pub(crate) sender: Sender,
    pub(crate) delivery: Delivery,
    /// While there is one, it collects the keys of all commands but the queued ones.
    pub(crate) named_keys: Option<KeyFilter>,
    held: Option<Held<'a>>,
    work: u64,
    /// A loop sees to the upkeep of whatever it has changed, so no other need be woken.
    parts_due: Vec<Time>,
    writes_due: Time,
    /// No later than any of those.
    upkeep_due: Time,
    upkeep_turn: usize,
    foresight: Foresight,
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
            delivery: Delivery::Prompt,
            named_keys: None,
            held: None,
            work: 0,
            parts_due: vec![first_due; self.parts.count()],
            writes_due: first_due,
            upkeep_due: first_due,
            upkeep_turn: 0,
            foresight: Foresight::new(self.parts.count()),
        }
    }
}

impl<'a> Cache<'a> {
    /// The time of this turn of the loop.
    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Whole seconds since the daemon started.
    pub fn uptime(&self) -> u64 {
        self.now.since(self.shared.started).as_secs()
    }

    /// Sets the time.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
        if let Some(held) = &mut self.held {
            held.store.advance(now);
        }
    }

    /// The store that holds `key`. No other loop can use it until this one asks for another, or releases it.
    #[inline]
    pub fn store(&mut self, key: &[u8]) -> &mut Store {
        if let Some(named_keys) = &mut self.named_keys
            && self.delivery != Delivery::Queued
        {
            named_keys.insert(self.shared.parts.hash(key));
        }
        self.part(self.shared.parts.index_of(key))
    }

    /// Whether a value for `key` may be older than a write that has already been run.
    #[inline]
    pub(crate) fn may_be_outdated(&self, key: &[u8]) -> bool {
        match (self.delivery, &self.named_keys) {
            (Delivery::Queued, Some(named_keys)) => named_keys.may_contain(self.shared.parts.hash(key)),
            (delivery, _) => delivery == Delivery::Abandoned,
        }
    }

    /// Stores a value, or removes the key if the value may be outdated. To a client that looks like an eviction.
    #[inline]
    pub(crate) fn set(&mut self, key: &[u8], value: &[u8], meta: Meta) {
        if self.may_be_outdated(key) {
            self.store(key).delete(key);
        } else {
            self.store(key).set(key, value, meta);
        }
    }

    #[inline]
    fn part(&mut self, index: usize) -> &mut Store {
        if self.held.as_ref().is_none_or(|held| held.index != index) {
            self.switch_to(index);
        }
        &mut self.held.as_mut().expect("it has just been locked").store
    }

    fn switch_to(&mut self, index: usize) {
        self.take_stock();
        self.held = None;
        self.foresight.reach(&self.shared.parts, index);
        let mut store = self.shared.parts.lock(index);
        let work = store.work();
        store.advance(self.now);
        self.held = Some(Held { index, store, work });
    }

    /// Lets other loops at the part in use. A loop calls this before any system call; one that is alone keeps it.
    #[inline]
    pub fn release(&mut self) {
        if self.shared.threads() > 1 {
            self.take_stock();
            self.held = None;
        }
    }

    /// Notes what has been done to the part in use.
    #[inline]
    fn take_stock(&mut self) {
        if let Some(held) = self.held.as_mut().filter(|held| held.store.work() != held.work) {
            self.work += held.store.work() - std::mem::replace(&mut held.work, held.store.work());
            self.parts_due[held.index] = held.store.upkeep_due();
            self.upkeep_due = self.upkeep_due.min(self.parts_due[held.index]);
        }
    }

    /// Roughly all bytes that this loop has had the store write: a measure for those who share out turns.
    #[inline]
    pub fn work(&self) -> u64 {
        self.work + self.held.as_ref().map_or(0, |held| held.store.work() - held.work)
    }

    /// Counts one event.
    #[inline]
    pub(crate) fn count(&self, count: Count) {
        self.counters.add(count, 1);
    }

    /// Runs a numbered write. No other loop runs one meanwhile, so a retry cannot overtake it.
    pub(crate) fn numbered<T>(&mut self, write: impl FnOnce(&mut Writes, &mut Cache) -> T) -> T {
        // This lock always comes before a part's.
        self.release();
        let mut writes = self.shared.writes();
        let result = write(&mut writes, self);
        self.writes_due = writes.next_deadline();
        self.upkeep_due = self.upkeep_due.min(self.writes_due);
        result
    }

    /// Drops everything stored before `when`, at that time.
    pub(crate) fn flush(&mut self, when: Time) {
        if let Some(named_keys) = self.named_keys.as_mut().filter(|_| self.delivery != Delivery::Queued) {
            named_keys.insert_all();
        }
        if when > self.now || self.shared.parts.count() == 1 {
            return self.each_part(|store| store.flush(when));
        }
        self.release();
        self.shared.parts.flush();
        self.work += VISIT_WORK;
        // Upkeep gives the memory back, a part at a time.
        self.parts_due.fill(self.now);
        self.upkeep_due = self.now;
    }

    /// Whether the sender may list keys.
    pub(crate) fn may_list(&self) -> bool {
        let listing = self.shared.settings.listing;
        let may = listing == Listing::Allowed || (listing == Listing::Local && self.sender.is_local());
        if !may {
            self.explain(Puzzle::NoListing);
        }
        may
    }

    /// Tells the log, now and then, why the sender was refused.
    #[cold]
    pub fn explain(&self, puzzle: Puzzle) {
        self.shared.puzzles[puzzle as usize]
            .warn(self.now(), format_args!("{}: {}", self.sender, puzzle.explanation()));
    }

    /// The same for a line that was not understood, if the cause can be told.
    #[cold]
    pub fn explain_line(&self, line: &[u8]) {
        if let Some(puzzle) = Puzzle::of_text(line) {
            self.explain(puzzle);
        }
    }

    /// Takes one step of a [scan](Store::scan) of all parts. `None` once it has ended.
    pub(crate) fn scan(&mut self, from: Position, visit: impl FnMut(&Item) -> Verdict) -> Option<Position> {
        let (part, count) = (from.part(), self.shared.parts.count());
        if part >= count {
            return None;
        }
        self.part(part).scan(from, prefetch, visit).or((part + 1 < count).then(|| Position::start_of(part + 1)))
    }

    pub(crate) fn census(&mut self) -> Census {
        let mut census = Census::default();
        self.work += VISIT_WORK * self.shared.threads() as u64;
        self.each_part(|store| {
            census.counters += store.counters;
            census.items += store.items() as u64;
            census.item_bytes += store.item_bytes() as u64;
            census.used_bytes += store.used_bytes() as u64;
            census.spare_bytes += store.spare_bytes() as u64;
            census.limit += store.limit() as u64;
            census.slots += store.slots() as u64;
        });
        census
    }

    pub(crate) fn reset_counts(&mut self) {
        self.each_part(|store| store.counters = store::Counters::default());
        self.work += VISIT_WORK * self.shared.threads() as u64;
        self.shared.counters.iter().for_each(Counters::reset);
    }

    fn each_part(&mut self, mut visit: impl FnMut(&mut Store)) {
        for index in 0..self.shared.parts.count() {
            self.work += VISIT_WORK;
            visit(self.part(index));
        }
    }

    /// Starts fetching the items of `keys` from memory, with one visit to each part.
    pub fn prefetch<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        let parts = &self.shared.parts;
        if parts.count() == 1 && self.part(0).item_bytes() < WORTH_PREFETCHING {
            return;
        }
        let mut foresight = std::mem::take(&mut self.foresight);
        foresight.plan(parts, keys);
        for (index, hashes) in foresight.hashes.iter_mut().enumerate().filter(|(_, hashes)| !hashes.is_empty()) {
            foresight.tables[index] = self.part(index).prefetch(hashes, prefetch);
            hashes.clear();
        }
        self.foresight = foresight;
        self.release();
    }

    /// When [`Cache::upkeep`] may next have something to do.
    pub fn upkeep_due(&mut self) -> Time {
        self.take_stock();
        self.upkeep_due
    }

    /// Does a bounded share of the work that no request asks for.
    pub fn upkeep(&mut self) {
        let (now, count) = (self.now, self.parts_due.len());
        if self.writes_due <= now {
            self.numbered(|writes, _| writes.forget(now));
        }
        self.take_stock();
        if let Some(index) =
            (1..=count).map(|step| (self.upkeep_turn + step) % count).find(|&index| self.parts_due[index] <= now)
        {
            self.part(index).upkeep();
            self.part(index).take_new_table().into_iter().for_each(ask_for_huge_pages);
            (self.upkeep_turn, self.parts_due[index]) = (index, self.part(index).upkeep_due());
        }
        self.upkeep_due = self.parts_due.iter().copied().fold(self.writes_due, Time::min);
        self.release();
    }
}

#[cfg(test)]
impl Cache<'static> {
    pub(crate) fn for_tests(seed: u64) -> Cache<'static> {
        Box::leak(Box::new(Shared::new(16 << 20, 1, seed))).cache(0)
    }
}
