//! What is the same for all loops.

use super::access::Access;
use super::stream::budget::BufferBudget;
use crate::cache::Cache;
use crate::store::Time;
use crate::sys;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// Input that may have waited for longer than this may become late. So it is watched, and changes are recorded.
pub const NOTABLE_WAIT: Duration = Duration::from_millis(400);

pub struct LoopConfig {
    pub access: Access,
    pub buffer_budget: Arc<BufferBudget>,
    /// How long after a request select(2) is polled instead of slept in.
    pub busy_poll: Duration,
    pub has_streams: bool,
    /// The kernel does not say how long a client has been in some listener's backlog.
    pub has_untimed_backlog: bool,
    /// Only memcached's protocols need the date.
    pub reads_wall_clock: bool,
    /// How often a loop must take a turn to feed the watchdog.
    pub heartbeat: Option<Duration>,
    pub epoch: Epoch,
}

/// One moment, by [`sys::elapsed`] and by the cache's time.
pub struct Epoch {
    pub since_boot: Duration,
    pub cache_time: Duration,
}

impl LoopConfig {
    /// The cache's time, finer than [`Time`].
    pub fn clock(&self) -> Duration {
        sys::elapsed().saturating_sub(self.epoch.since_boot) + self.epoch.cache_time
    }

    /// Tells the cache what time it is, and returns that. The daemon can be paused anywhere, so a loop does this
    /// whenever it takes input.
    #[inline]
    pub fn update_time(&self, cache: &mut Cache) -> Duration {
        let clock = self.clock();
        let now = Time(clock.as_millis() as u64);
        if self.has_streams && now > cache.now() + NOTABLE_WAIT {
            cache.shared.changes.keep(now);
        }
        cache.set_time(now);
        if self.reads_wall_clock {
            cache.unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        }
        clock
    }
}
