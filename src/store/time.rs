//! The store's notion of time. Nothing here reads a clock.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Milliseconds of real elapsed time since about when the cache was first started, which a state file may carry over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// Later than every other time: the expiry of an item that has none.
    pub const NEVER: Time = Time(u64::MAX);

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Seconds left at `now`, rounded up so that a live item never shows 0. `None` is for ever.
    pub fn seconds_left(self, now: Time) -> Option<u64> {
        (self != Time::NEVER).then(|| self.0.saturating_sub(now.0).div_ceil(1000))
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(millis(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;

    fn sub(self, span: Duration) -> Time {
        Time(self.0.saturating_sub(millis(span)))
    }
}

fn millis(span: Duration) -> u64 {
    u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
}
