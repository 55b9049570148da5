//! Log lines that a client can cause, kept from flooding the log.

use crate::store::Time;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(10);

/// Lets one line of its kind through per interval.
#[derive(Default)]
pub struct Throttle {
    quiet_until: AtomicU64,
    held_back: AtomicU64,
}

impl Throttle {
    pub fn warn(&self, now: Time, message: std::fmt::Arguments) {
        self.log(log::Level::Warn, now, message);
    }

    #[cold]
    pub fn log(&self, level: log::Level, now: Time, message: std::fmt::Arguments) {
        let renewed =
            self.quiet_until.try_update(Relaxed, Relaxed, |until| (until <= now.0).then(|| (now + INTERVAL).0));
        if renewed.is_err() {
            self.held_back.fetch_add(1, Relaxed);
            return;
        }
        match self.held_back.swap(0, Relaxed) {
            0 => log::log!(level, "{message}"),
            count => log::log!(level, "{message} (and {count} more like it since the last one)"),
        }
    }
}
