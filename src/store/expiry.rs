//! Removing expired items: lazily when a lookup finds one, and actively so that the rest give their memory back.
//!
//! Every lookup checks its item's expiry, so no read depends on how far active expiry has got. An item
//! with a [grace period](super::Meta::grace_seconds) stays until that ends, unless a write comes upon it.
//!
//! Active expiry, which memcached calls the crawler, needs no timer for each item. Each segment has a lower bound on
//! the expiries of its items, and the store has one for all segments. Whatever writes or moves an item lowers both,
//! through [`Store::note_expiry`]. Removing an item leaves them alone, since a bound that is too early costs only a
//! needless walk. When the store's bound is due, a pass goes through the segments a step at a time, and walks those
//! whose own bound is due. It resets each bound before it starts, and rebuilds it from the survivors. An item that is
//! written or moved behind the pass lowers the new bounds as usual, so when the pass ends they hold for every item
//! again.

use super::hash::Hash;
use super::heap::{Location, SegmentCursor};
use super::item::LATEST;
use super::{Key, Store, Time};
use std::time::Duration;

/// Passes are at least this far apart, so that a trickle of expiries does not keep the daemon awake.
const MIN_PAUSE: Duration = Duration::from_millis(250);
/// Resting this long for each item that a pass had to leave keeps fruitless walking to about 2 % of a core.
const PAUSE_PER_SURVIVOR: Duration = Duration::from_nanos(500);
/// What looking at a segment's bound counts as, in bytes walked.
const BOUND_COST: usize = 16;

/// What a lookup does with an item that has expired, and is within its grace period.
#[derive(Clone, Copy, PartialEq)]
pub enum InGrace {
    Miss,
    Remove,
    Find,
}

/// When the next pass is due, and how far the running one has got.
pub struct ActiveExpiry {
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

impl ActiveExpiry {
    pub fn new() -> ActiveExpiry {
        ActiveExpiry { earliest: Time::NEVER, paused_until: Time(0), pass: None }
    }

    /// Where the running pass is in a segment.
    pub fn cursor(&self) -> Option<SegmentCursor> {
        self.pass.as_ref()?.cursor
    }

    /// When [`Store::expire_step`] next has something to do.
    pub fn due(&self) -> Time {
        if self.pass.is_some() { Time(0) } else { self.earliest.max(self.paused_until) }
    }
}

impl Store {
    /// Lowers the bounds for the item at `location`. Whatever writes an expiry or moves an item must call this.
    pub(super) fn note_expiry(&mut self, location: Location, expires: Time) {
        if expires != Time::NEVER {
            self.heap.note_expiry(location, expires);
            self.active_expiry.earliest = self.active_expiry.earliest.min(expires);
        }
    }

    /// Removes the item that a lookup has found, if it has expired. Returns its location if the lookup may have it.
    #[inline(never)]
    pub(super) fn expire_if_due(&mut self, hash: Hash, location: Location, in_grace: InGrace) -> Option<Location> {
        let meta = self.heap.item(location).meta();
        debug_assert!(self.do_bounds_cover(location, meta.kept_until()), "active expiry would miss this item");
        if meta.expires > self.now {
            return Some(location);
        }
        if meta.kept_until() <= self.now || in_grace == InGrace::Remove {
            self.expire_on_lookup(hash, location);
            return None;
        }
        (in_grace == InGrace::Find).then_some(location)
    }

    /// Removes the key's item if it has expired, even within its grace period.
    #[inline]
    pub fn end_grace(&mut self, key: &Key) {
        if self.has_grace_periods {
            self.find_or_expire(key.hash(), key, InGrace::Remove);
        }
    }

    /// The invariant of active expiry, for one item. A running pass is rebuilding the bounds, so they may not hold.
    fn do_bounds_cover(&self, location: Location, expires: Time) -> bool {
        let later_bound = self.active_expiry.earliest.max(self.heap.earliest_expiry_around(location));
        // A header cuts an expiry down to `LATEST`, and the bounds do not.
        self.active_expiry.pass.is_some() || later_bound.min(Time(LATEST)) <= expires
    }

    #[cold]
    fn expire_on_lookup(&mut self, hash: Hash, location: Location) {
        self.remove(hash, location);
        self.removals.expirations += 1;
        self.removals.expired_lookups += 1;
    }

    /// Removes an expired item that active expiry, compaction or eviction has come upon.
    pub(super) fn expire_on_walk(&mut self, hash: Hash, location: Location) {
        self.removals.swept_unfetched += u64::from(!self.heap.item(location).fetched());
        self.remove(hash, location);
        self.removals.expirations += 1;
    }

    /// Carries active expiry on for up to `bytes`, if a pass is due.
    pub(super) fn expire_step(&mut self, bytes: usize) {
        if self.active_expiry.due() > self.now {
            return;
        }
        if self.active_expiry.pass.is_none() {
            self.active_expiry.earliest = Time::NEVER;
        }
        let mut pass = self.active_expiry.pass.take().unwrap_or_default();
        let mut walked = 0;
        while walked < bytes {
            let Some(cost) = self.continue_pass(&mut pass) else {
                self.active_expiry.paused_until = self.now + MIN_PAUSE.max(PAUSE_PER_SURVIVOR * pass.survivors);
                return;
            };
            walked += cost;
        }
        self.active_expiry.pass = Some(pass);
    }

    /// Looks at one item or one segment's bound. Returns the cost, or `None` at the end of the pass.
    fn continue_pass(&mut self, pass: &mut Pass) -> Option<usize> {
        let Some((location, item)) = pass.cursor.as_mut().and_then(|cursor| self.heap.next(cursor)) else {
            let earliest = self.heap.earliest_expiry(pass.next_segment)?;
            if earliest <= self.now {
                pass.cursor = Some(self.heap.start_expiry_walk(pass.next_segment));
            } else {
                pass.cursor = None;
                self.active_expiry.earliest = self.active_expiry.earliest.min(earliest);
            }
            pass.next_segment += 1;
            return Some(BOUND_COST);
        };
        let (size, kept_until) = (item.size(), item.meta().kept_until());
        if item.is_dead() {
            return Some(size);
        }
        if kept_until <= self.now {
            self.expire_on_walk(self.hasher.hash(item.key), location);
        } else {
            self.note_expiry(location, kept_until);
            pass.survivors = pass.survivors.saturating_add(1);
        }
        Some(size)
    }
}
