//! When a client that holds memory counts as stalled. It then loses that memory to anyone who needs it.

use crate::store::Time;
use std::time::Duration;

/// How long a client may go without progress.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// Moving this many bytes a second is progress.
pub const MIN_RATE: u64 = 32 * 1024;

#[derive(Clone, Copy)]
pub struct StallTimer {
    pub stalled_at: Time,
}

impl StallTimer {
    /// For a client that has just begun, or was kept waiting through no fault of its own.
    #[inline]
    pub fn new(now: Time) -> StallTimer {
        StallTimer { stalled_at: now + STALL_TIMEOUT }
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: u64, when: Time) {
        let earned = self.stalled_at.max(when) + Duration::from_millis(bytes * 1000 / MIN_RATE);
        self.stalled_at = self.stalled_at.max(earned.min(when + STALL_TIMEOUT));
    }
}
