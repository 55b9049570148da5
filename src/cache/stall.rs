//! The one rule for clients that hold memory: one that has stalled loses it to a client that waits for it.

use crate::store::Time;
use std::time::Duration;

/// A client that moves fewer bytes a second falls behind.
pub const MIN_RATE: u64 = 32 * 1024;
/// It is stalled once it is this far behind.
const PATIENCE: Duration = Duration::from_secs(1);
/// The machine of a client that reads from a connection reports its progress in steps, on Linux of about 128 KiB.
const PATIENCE_WITH_READERS: Duration = Duration::from_secs(4);

#[derive(Clone, Copy)]
pub struct StallTimer {
    /// Up to when the client has kept to the least rate.
    kept_up_until: Time,
    /// Whether it is reading from a connection.
    pub is_reading: bool,
}

impl StallTimer {
    /// For a client that has just begun, or was kept waiting through no fault of its own.
    #[inline]
    pub fn new(now: Time) -> StallTimer {
        StallTimer { kept_up_until: now, is_reading: false }
    }

    pub fn stalled_at(&self) -> Time {
        self.kept_up_until + self.patience()
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: u64, when: Time) {
        let earned = self.kept_up_until.max(when - self.patience()) + Duration::from_millis(bytes * 1000 / MIN_RATE);
        self.kept_up_until = self.kept_up_until.max(earned.min(when));
    }

    fn patience(&self) -> Duration {
        if self.is_reading { PATIENCE_WITH_READERS } else { PATIENCE }
    }
}
