//! The rule that keeps the write of a client that has timed out from replacing a newer write, or undoing a delete.
//!
//! Such a client reconnects and writes again, while its first write still lies in a socket. Nothing says in which order
//! two sockets got their bytes. So the daemon goes by what it can see. A write is **overtaken** if
//!
//! - it has waited for over a second,
//! - its sender is not known to be still waiting, and
//! - another client has set, deleted or flushed that very key since it began to wait.
//!
//! Either write may be the newer one, so the key is removed. Every other write runs, however late it is.
//!
//! The loops work out the first two conditions, as an [`Origin`]. The third comes from [`RecentChanges`], which the
//! loops have kept only while some input is waiting. Reads, counters and appends leave no mark there.

use crate::store::{Hash, Key, Time};
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

/// A write that has waited this long is late.
pub const LATE_AFTER: Duration = Duration::from_secs(1);
/// No client gives up sooner. So a change that follows a write more closely is not its sender's second try.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(10);
/// The record is kept this long after a loop has asked for it. Loops ask again at least twice as often.
const KEPT_FOR: Duration = Duration::from_millis(600);
/// The record has two generations of this many keys, which take under 8 MiB. With several threads it may be half.
/// It is as many as a `HashMap` of 131,072 slots takes.
const KEYS_PER_GENERATION: usize = 114_688;
/// An idle daemon wakes to free the record only if a shard's part of it has come to this many keys.
const KEYS_WORTH_WAKING_FOR: usize = 100;
/// The record also holds this many of the latest flushes and deletes by prefix.
const MAX_PREFIXES: usize = 64;

/// A connection, or one of the daemon's UDP sockets. Its requests are run in the order in which they arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ClientId(pub u32);

/// Where a request came from, and when.
#[derive(Clone, Copy)]
pub struct Origin {
    pub client: ClientId,
    /// The request was sent no earlier.
    pub since: Time,
    pub is_known_to_wait: bool,
}

impl Default for Origin {
    fn default() -> Origin {
        Origin { client: ClientId::default(), since: Time(0), is_known_to_wait: true }
    }
}

/// How a key has been changed.
#[derive(Clone, Copy)]
pub enum Change {
    SetOrDeleted,
    /// It had no value. That overtakes only a set or a replace: clients that each add a key and append to it cooperate.
    Added,
}

impl Change {
    /// Each kind is recorded as a key of its own.
    pub(super) fn of(self, key: &Key) -> Hash {
        match self {
            Change::SetOrDeleted => key.hash(),
            Change::Added => Hash(!key.hash().0),
        }
    }
}

/// Who has lately set or deleted which keys. When it is full it forgets the oldest, and then a late write runs.
pub struct RecentChanges {
    /// Zero once the record has been emptied.
    kept_until: AtomicU64,
    has_begun: AtomicBool,
    /// Whether it takes enough memory to wake the daemon for.
    is_large: AtomicBool,
    /// One for each shard. It is used under that shard's lock, so nobody waits for its own.
    keys: Box<[Mutex<Keys>]>,
    prefixes: Mutex<VecDeque<PrefixChange>>,
}

/// Changes by the key's whole hash, which is keyed with a secret: two keys are as good as never confused.
type Generation = HashMap<u64, KeyChanges, BuildHasherDefault<Identity>>;

#[derive(Default)]
struct Keys {
    newer: Generation,
    older: Generation,
}

/// The latest change of a key, and the latest by any other client. So no client can cover up another's change.
#[derive(Clone, Copy)]
struct KeyChanges {
    at: Time,
    by: ClientId,
    /// How much earlier the other one was. `u32::MAX` if there was none.
    millis_since_other: u32,
}

struct PrefixChange {
    /// Empty for a flush.
    prefix: Vec<u8>,
    at: Time,
    by: ClientId,
}

impl RecentChanges {
    pub fn new(shards: usize) -> RecentChanges {
        let keys = (0..shards).map(|_| Mutex::default()).collect();
        RecentChanges {
            kept_until: AtomicU64::new(0),
            has_begun: false.into(),
            is_large: false.into(),
            keys,
            prefixes: Mutex::default(),
        }
    }

    #[inline]
    pub fn is_kept(&self, now: Time) -> bool {
        now.0 < self.kept_until.load(SeqCst)
    }

    /// Has changes recorded for a while, since some input may be waiting.
    pub fn keep(&self, now: Time) {
        // Mostly it only reads, which leaves the cache line shared among the threads.
        let until = (now + KEPT_FOR).0;
        if self.kept_until.load(SeqCst) < until && self.kept_until.fetch_max(until, SeqCst) <= now.0 {
            self.has_begun.store(true, SeqCst);
        }
    }

    /// Whether recording has begun since the last call.
    #[inline]
    pub fn take_has_begun(&self) -> bool {
        self.has_begun.load(SeqCst) && self.has_begun.swap(false, SeqCst)
    }

    /// When [`RecentChanges::expire`] has memory to give back.
    pub fn expiry_due(&self) -> Time {
        if self.is_large.load(SeqCst) { Time(self.kept_until.load(SeqCst)) } else { Time::NEVER }
    }

    /// Gives the record's memory back, once it is kept no longer.
    pub fn expire(&self, now: Time) {
        let until = self.kept_until.load(SeqCst);
        if until <= now.0
            && (until > 0 || self.is_large.load(SeqCst))
            && self.kept_until.compare_exchange(until, 0, SeqCst, SeqCst).is_ok()
        {
            self.is_large.store(false, SeqCst);
            for keys in &self.keys {
                self.clear_unless_kept(keys, now);
            }
            self.clear_unless_kept(&self.prefixes, now);
        }
    }

    /// Another loop may ask for the record again at any moment.
    fn clear_unless_kept<T: Default>(&self, part: &Mutex<T>, now: Time) {
        let mut part = lock(part);
        if !self.is_kept(now) {
            *part = T::default();
        }
    }

    #[cold]
    pub(super) fn note_key(&self, by: ClientId, hash: Hash, shard: usize, at: Time) {
        let keys = &mut *lock(&self.keys[shard]);
        if keys.newer.len() >= KEYS_PER_GENERATION / self.keys.len().next_power_of_two() {
            std::mem::swap(&mut keys.newer, &mut keys.older);
            keys.newer.clear();
        }
        if keys.newer.len() == KEYS_WORTH_WAKING_FOR {
            self.is_large.store(true, SeqCst);
        }
        let changes = keys.newer.entry(hash.0).or_insert(KeyChanges { at, by, millis_since_other: u32::MAX });
        let millis_since_other =
            changes.latest_not_by(by).and_then(|other_at| at.0.saturating_sub(other_at.0).try_into().ok());
        *changes = KeyChanges { at, by, millis_since_other: millis_since_other.unwrap_or(u32::MAX) };
    }

    pub(super) fn note_prefix(&self, by: ClientId, prefix: &[u8], at: Time) {
        let mut prefixes = lock(&self.prefixes);
        // A delete by prefix comes in many steps.
        prefixes.retain(|change| (&change.prefix[..], change.by) != (prefix, by));
        if prefixes.len() == MAX_PREFIXES {
            prefixes.pop_front();
        }
        prefixes.push_back(PrefixChange { prefix: prefix.to_vec(), at, by });
    }

    /// Whether a write from `origin` is late, and another client has changed its key meanwhile.
    #[cold]
    pub(super) fn overtake(&self, origin: Origin, key: &[u8], hash: Hash, shard: usize, now: Time) -> bool {
        // A flush can be ordered for a later time.
        let is_meanwhile = |at: Time| at <= now && at > origin.since + SHORTEST_TIMEOUT;
        let covers_key = |change: &PrefixChange| change.by != origin.client && key.starts_with(&change.prefix);
        if now <= origin.since + LATE_AFTER {
            return false;
        }
        lock(&self.keys[shard]).latest_not_by(hash, origin.client).is_some_and(is_meanwhile)
            || lock(&self.prefixes).iter().any(|change| covers_key(change) && is_meanwhile(change.at))
    }
}

impl Keys {
    fn latest_not_by(&self, hash: Hash, client: ClientId) -> Option<Time> {
        [&self.newer, &self.older].into_iter().find_map(|generation| generation.get(&hash.0)?.latest_not_by(client))
    }
}

impl KeyChanges {
    fn latest_not_by(self, client: ClientId) -> Option<Time> {
        match self.millis_since_other {
            _ if self.by != client => Some(self.at),
            u32::MAX => None,
            millis => Some(self.at - Duration::from_millis(millis.into())),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the daemon")
}

/// The hasher for keys that are well-mixed hashes already.
#[derive(Default)]
struct Identity(u64);

impl Hasher for Identity {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().expect("the keys are of type u64"));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATE: Origin = Origin { client: ClientId(1), since: Time(5_000), is_known_to_wait: false };
    const OTHER: ClientId = ClientId(2);

    fn hash(number: u64) -> Hash {
        Hash(number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    #[test]
    fn only_another_clients_change_of_that_key_during_a_long_wait_overtakes() {
        for (by, number, at, now, overtakes) in [
            (OTHER, 1, 5_100, 6_001, true),
            (OTHER, 1, 5_100, 6_000, false),
            (OTHER, 1, 5_000, 9_000, false),
            (OTHER, 2, 5_100, 9_000, false),
            (LATE.client, 1, 5_100, 9_000, false),
        ] {
            let changes = RecentChanges::new(1);
            changes.note_key(by, hash(number), 0, Time(at));
            assert_eq!(changes.overtake(LATE, b"k", hash(1), 0, Time(now)), overtakes, "{by:?} {number} {at} {now}");
        }
    }

    #[test]
    fn a_clients_own_changes_do_not_cover_up_anothers() {
        let changes = RecentChanges::new(1);
        for (by, at) in [(OTHER, 5_100), (LATE.client, 6_100), (LATE.client, 6_200)] {
            changes.note_key(by, hash(1), 0, Time(at));
        }
        assert!(changes.overtake(LATE, b"k", hash(1), 0, Time(6_300)));
        assert!(!changes.overtake(Origin { since: Time(5_100), ..LATE }, b"k", hash(1), 0, Time(6_300)));
    }

    #[test]
    fn a_prefix_overtakes_its_keys_from_its_time_on() {
        let changes = RecentChanges::new(1);
        changes.note_prefix(OTHER, b"user:", Time(5_100));
        changes.note_prefix(OTHER, b"", Time(8_000));
        let overtakes = |key: &[u8], now| changes.overtake(LATE, key, hash(1), 0, Time(now));
        assert!(overtakes(b"user:1", 7_000) && !overtakes(b"page", 7_000) && overtakes(b"page", 8_000));
    }

    #[test]
    fn a_full_record_forgets_the_oldest_and_stays_within_its_memory() {
        for shards in [1, 24] {
            let (changes, count) = (RecentChanges::new(shards), 5 * KEYS_PER_GENERATION as u64);
            let shard_of = |number: u64| number as usize % shards;
            for number in 0..count {
                changes.note_key(OTHER, hash(number), shard_of(number), Time(5_100));
            }
            let overtakes = |number| changes.overtake(LATE, b"k", hash(number), shard_of(number), Time(7_000));
            assert!(!(0..100_000).any(overtakes) && (count - 50_000..count).all(overtakes));
            let room = changes.keys.iter().map(lock).map(|keys| keys.newer.capacity() + keys.older.capacity());
            assert!(room.sum::<usize>() / 7 * 8 * (size_of::<(u64, KeyChanges)>() + 1) < 7 << 20);
        }
    }

    #[test]
    fn it_is_emptied_once_nobody_asks_for_it() {
        let changes = RecentChanges::new(1);
        changes.keep(Time(5_000));
        changes.note_key(OTHER, hash(1), 0, Time(5_100));
        for (now, is_kept) in [(5_599, true), (5_600, false)] {
            changes.expire(Time(now));
            assert_eq!(changes.is_kept(Time(now)), is_kept);
            assert_eq!(changes.overtake(LATE, b"k", hash(1), 0, Time(7_000)), is_kept);
        }
    }
}
