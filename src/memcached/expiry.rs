//! memcached's times: an item's expiry, and the delay of a flush.

use crate::cache::{Cache, operations};
use crate::store::Time;
use std::time::Duration;

/// A larger expiry is a date, and not a number of seconds.
pub const THIRTY_DAYS: i64 = 30 * 24 * 3600;

/// When an item with this expiry goes. A date is judged by the wall clock once, now.
#[inline]
pub fn expiry_time(cache: &Cache, expiry: i64) -> Time {
    let now = cache.now();
    let span = Duration::from_secs(expiry.max(0) as u64);
    match expiry {
        0 => Time::NEVER,
        ..=THIRTY_DAYS => now + span,
        _ => now + span.saturating_sub(cache.unix_time),
    }
}

pub fn flush(cache: &mut Cache, delay: i64) {
    operations::flush(cache, if delay == 0 { cache.now() } else { expiry_time(cache, delay) });
}
