//! What one thread has at hand while it runs its loop.

use super::access::Access;
use super::clock::{Clock, Epoch};
use super::gate::LoginPressure;
use super::mailbox::Mailboxes;
use super::stream::budget::BufferBudget;
use crate::cache::{Cache, Shared};
use crate::store::Time;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// Input that may have waited for longer than this may become late. So it is watched, and changes are recorded.
pub const NOTABLE_WAIT: Duration = Duration::from_millis(400);

/// One thread's view of the daemon. Its sockets are apart from this, in its `EventLoop`.
pub struct Worker<'a> {
    pub config: &'a LoopConfig,
    pub mailboxes: Mailboxes<'a>,
    pub cache: Cache<'a>,
    pub clock: Clock,
}

impl<'a> Worker<'a> {
    pub fn new(config: &'a LoopConfig, mailboxes: Mailboxes<'a>, shared: &'a Shared) -> Worker<'a> {
        Worker { config, mailboxes, cache: shared.cache(mailboxes.own_index), clock: Clock::at(shared.started) }
    }

    /// See [`LoopConfig::update_clock`].
    #[inline]
    pub fn update_clock(&mut self) -> Duration {
        self.config.update_clock(&mut self.clock, self.cache.shared)
    }
}

/// What all loops go by.
pub struct LoopConfig {
    pub access: Access,
    pub buffer_budget: Arc<BufferBudget>,
    pub login_pressure: Arc<LoginPressure>,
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

impl LoopConfig {
    /// Sets a loop's clock from the system's, and returns the time more finely than the clock keeps it.
    ///
    /// The daemon can be paused anywhere, so a loop does this whenever it takes input. Writes may have waited through
    /// a long gap between two readings, so after one it has changes recorded.
    #[inline]
    pub fn update_clock(&self, clock: &mut Clock, shared: &Shared) -> Duration {
        let precise_now = self.epoch.precise_now();
        let now = Time(precise_now.as_millis() as u64);
        if self.has_streams && now > clock.now + NOTABLE_WAIT {
            shared.changes.keep(now);
        }
        clock.now = now;
        if self.reads_wall_clock {
            clock.unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        }
        precise_now
    }
}
