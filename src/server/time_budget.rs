//! The share of a turn that one socket, or all connections, may take before the others get theirs.

use crate::sys::elapsed;
use std::time::Duration;

const LENGTH: Duration = Duration::from_millis(1);
/// The clock is read after this many bytes of work, so that small requests hardly pay for it.
const WORK_BETWEEN_CLOCK_READS: usize = 8 * 1024;
/// What a request counts as, however short it is.
const MIN_WORK: usize = 256;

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
            self.is_over = now >= *self.ends.get_or_insert(now + LENGTH);
        }
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }
}
