//! Warnings that a client can cause, kept from flooding the log.

use crate::store::Time;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(10);

/// Lets one warning of its kind through per interval.
#[derive(Default)]
pub struct Throttle {
    quiet_until: Time,
    held_back: u64,
}

impl Throttle {
    #[cold]
    pub fn warn(&mut self, now: Time, message: std::fmt::Arguments) {
        if now < self.quiet_until {
            self.held_back += 1;
            return;
        }
        self.quiet_until = now + INTERVAL;
        match std::mem::take(&mut self.held_back) {
            0 => log::warn!("{message}"),
            count => log::warn!("{message} (and {count} more like it since the last warning)"),
        }
    }
}
