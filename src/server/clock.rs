//! A loop's time: its clock, and the budget that keeps one socket from delaying the others.

use crate::store::Time;
use crate::sys::elapsed;
use std::time::Duration;

/// Input that may have waited for longer than this may become late. So it is watched, and changes are recorded.
pub const NOTABLE_WAIT: Duration = Duration::from_millis(400);

/// The time as a loop last read it. It stands still between readings, so that a request costs no look at the system's.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: Time,
    /// The wall clock, as time since 1970. It stays zero unless a protocol that has dates is served.
    pub unix_time: Duration,
}

impl Clock {
    pub fn at(now: Time) -> Clock {
        Clock { now, unix_time: Duration::ZERO }
    }
}

/// One moment, by [`elapsed`] and by the cache's time, which may go on from a state file.
pub struct Epoch {
    pub since_boot: Duration,
    pub cache_time: Duration,
}

impl Epoch {
    /// The cache's time, finer than [`Time`].
    pub fn precise_now(&self) -> Duration {
        elapsed().saturating_sub(self.since_boot) + self.cache_time
    }
}

/// How long a [`TimeBudget`] lasts.
const TIME_SLICE: Duration = Duration::from_millis(1);
/// The clock is read after this many bytes of work, so that small requests hardly pay for it.
const WORK_BETWEEN_CLOCK_READS: usize = 8 * 1024;
/// What a request counts as, however short it is.
const MIN_WORK: usize = 256;

/// The time that one UDP socket, or all connections together, may take before the others are served.
#[derive(Default)]
pub struct TimeBudget {
    /// Counted from the first look at the clock.
    ends: Option<Duration>,
    work: usize,
    is_over: bool,
}

impl TimeBudget {
    /// Counts a request that read, wrote or stored `bytes`.
    #[inline]
    pub fn spend(&mut self, bytes: usize) {
        self.work += bytes + MIN_WORK;
        if self.work >= WORK_BETWEEN_CLOCK_READS {
            let now = elapsed();
            self.work = 0;
            self.is_over = now >= *self.ends.get_or_insert(now + TIME_SLICE);
        }
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }
}
