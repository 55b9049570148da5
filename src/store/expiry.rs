//! Finding expired items that nobody asks for.
//!
//! Each segment knows its earliest expiry, so a pass walks only the segments that have something to give.

use super::hash::Hash;
use super::heap::{Location, SegmentCursor};
use super::{Store, Time};
use std::time::Duration;

/// Passes are at least this far apart, so that a trickle of expiries does not keep the daemon awake.
const MIN_PAUSE: Duration = Duration::from_millis(250);
/// Resting this long for each item that a pass had to leave keeps fruitless walking to about 2 % of a core.
const PAUSE_PER_SURVIVOR: Duration = Duration::from_nanos(500);
/// What looking at a segment's summary counts as, in bytes walked.
const SUMMARY_COST: usize = 16;

pub struct Sweeper {
    /// No item expires before this, apart from those the running pass has yet to reach.
    earliest: Time,
    paused_until: Time,
    pass: Option<Pass>,
}

#[derive(Default)]
struct Pass {
    next_segment: usize,
    cursor: Option<SegmentCursor>,
    survivors: u32,
}

impl Sweeper {
    pub fn new() -> Sweeper {
        Sweeper { earliest: Time::NEVER, paused_until: Time(0), pass: None }
    }

    pub fn cursor(&self) -> Option<SegmentCursor> {
        self.pass.as_ref()?.cursor
    }

    pub fn due(&self) -> Time {
        if self.pass.is_some() { Time(0) } else { self.earliest.max(self.paused_until) }
    }
}

impl Store {
    pub(super) fn note_expiry(&mut self, location: Location, expires: Time) {
        if expires != Time::NEVER {
            self.heap.note_expiry(location, expires);
            self.sweeper.earliest = self.sweeper.earliest.min(expires);
        }
    }

    #[cold]
    pub(super) fn expire_on_lookup(&mut self, hash: Hash, location: Location) {
        self.remove(hash, location);
        self.counters.expirations += 1;
        self.counters.expired_lookups += 1;
    }

    /// Drops an expired item that a walk has come upon.
    pub(super) fn expire(&mut self, hash: Hash, location: Location) {
        self.counters.swept_unfetched += u64::from(!self.heap.item(location).fetched());
        self.remove(hash, location);
        self.counters.expirations += 1;
    }

    /// Carries a pass on for up to `bytes`, if one is due.
    pub(super) fn sweep(&mut self, bytes: usize) {
        if self.sweeper.due() > self.now {
            return;
        }
        if self.sweeper.pass.is_none() {
            self.sweeper.earliest = Time::NEVER;
        }
        let mut pass = self.sweeper.pass.take().unwrap_or_default();
        let mut walked = 0;
        while walked < bytes {
            let Some(cost) = self.sweep_one(&mut pass) else {
                self.sweeper.paused_until = self.now + MIN_PAUSE.max(PAUSE_PER_SURVIVOR * pass.survivors);
                return;
            };
            walked += cost;
        }
        self.sweeper.pass = Some(pass);
    }

    /// Looks at one item or one segment's summary. Returns the cost, or `None` at the end of the pass.
    fn sweep_one(&mut self, pass: &mut Pass) -> Option<usize> {
        let Some((location, item)) = pass.cursor.as_mut().and_then(|cursor| self.heap.next(cursor)) else {
            let earliest = self.heap.earliest_expiry(pass.next_segment)?;
            if earliest <= self.now {
                pass.cursor = Some(self.heap.walk_expiring(pass.next_segment));
            } else {
                pass.cursor = None;
                self.sweeper.earliest = self.sweeper.earliest.min(earliest);
            }
            pass.next_segment += 1;
            return Some(SUMMARY_COST);
        };
        let (size, expires) = (item.size(), item.meta().expires);
        if item.is_dead() {
            return Some(size);
        }
        if expires <= self.now {
            self.expire(self.hasher.hash(item.key), location);
        } else {
            self.note_expiry(location, expires);
            pass.survivors = pass.survivors.saturating_add(1);
        }
        Some(size)
    }
}
