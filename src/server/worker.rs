//! The threads: what each has at hand while it runs its loop, and how they reach each other.
//!
//! The first loop also takes signals, accepts connections and talks to the service manager.

use super::access::{Access, Allowed};
use super::clock::{Clock, Epoch, NOTABLE_WAIT};
use super::gate::LoginPressure;
use super::health::{Health, Stage};
use super::stream::budget::BufferBudget;
use super::stream::turn::Accepted;
use super::trimming::PeakUsage;
use crate::cache::counters::Count;
use crate::cache::log::Sender;
use crate::cache::{Handle, Shared};
use crate::store::Time;
use crate::sys::select::FdSet;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime};

/// One thread's view of the daemon. Its sockets are apart from this, in its `EventLoop`.
pub struct Worker<'a> {
    pub config: &'a LoopConfig,
    pub mailboxes: Mailboxes<'a>,
    pub cache: Handle<'a>,
    pub clock: Clock,
    /// This loop's copy of [`LoopConfig::access`], for datagrams.
    pub allowed: Allowed,
}

impl<'a> Worker<'a> {
    pub fn new(config: &'a LoopConfig, mailboxes: Mailboxes<'a>, shared: &'a Shared) -> Worker<'a> {
        let (cache, clock) = (shared.handle(mailboxes.own_index), Clock::at(shared.started));
        Worker { config, mailboxes, cache, clock, allowed: config.access.snapshot() }
    }

    /// Whether the client of a connection is served. A refusal is logged and counted.
    pub fn admits(&self, sender: Sender) -> bool {
        match sender {
            Sender::Network(from) if !self.config.access.allows(sender) => {
                self.config.access.log_refusal(from.ip(), self.clock.now);
                self.cache.counters.count(Count::ConnectionsRefused);
                false
            }
            _ => true,
        }
    }

    /// Reads the time, as [`LoopConfig::update_clock`] does.
    #[inline]
    pub fn update_clock(&mut self) -> Duration {
        self.config.update_clock(&mut self.clock, self.cache.shared)
    }
}

/// What all loops go by.
pub struct LoopConfig {
    pub access: Arc<Access>,
    pub buffer_budget: Arc<BufferBudget>,
    /// `None` in another program's process, whose heap is not the daemon's to trim.
    pub peak_usage: Option<PeakUsage>,
    pub login_pressure: Arc<LoginPressure>,
    /// How long after a request select(2) is polled instead of slept in.
    pub busy_poll: Duration,
    pub has_streams: bool,
    /// The kernel does not say how long a client has been in some listener's backlog.
    pub has_untimed_backlog: bool,
    /// Only memcached's protocols need the date.
    pub reads_wall_clock: bool,
    /// How often a loop must wake to feed the watchdog.
    pub heartbeat: Option<Duration>,
    pub epoch: Epoch,
    /// `None` without `--metrics`.
    pub health: Option<Arc<Health>>,
}

impl LoopConfig {
    pub fn set_stage(&self, stage: Stage) {
        if let Some(health) = &self.health {
            health.set_stage(stage);
        }
    }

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

/// Where other threads leave things for one loop: a new connection, new settings, a health check, or the word to stop.
///
/// No message is missed, because its sender stores it before waking the loop, and the loop clears the wake before it
/// looks. A sender that finds `is_woken` set can therefore skip the write: the loop has yet to look.
#[derive(Default)]
#[repr(align(128))]
pub struct Mailbox {
    /// A byte written to the first makes the second readable. A loop that no other thread wakes has none.
    waker: OnceLock<(UnixStream, UnixStream)>,
    is_woken: AtomicBool,
    has_new_settings: AtomicBool,
    has_health_check: AtomicBool,
    is_stopping: AtomicBool,
    /// Only the first loop's is used.
    is_drain_over: AtomicBool,
    new_connections: Mutex<Vec<Accepted>>,
    /// How many connections the loop has, those that it has yet to take too.
    connections: AtomicUsize,
    /// When the loop last woke.
    alive_at: AtomicU64,
}

impl Mailbox {
    pub fn for_threads(threads: usize) -> io::Result<Arc<[Mailbox]>> {
        let all: Arc<[Mailbox]> = (0..threads).map(|_| Mailbox::default()).collect();
        if threads > 1 {
            all.iter().try_for_each(Mailbox::open_waker)?;
        }
        Ok(all)
    }

    /// Lets other threads wake the loop. It must not have started.
    pub fn open_waker(&self) -> io::Result<()> {
        if self.waker.get().is_none() {
            let _ = self.waker.set(UnixStream::pair()?);
        }
        Ok(())
    }

    /// Has the loop look at the settings and the users again.
    #[cfg(feature = "cli")]
    pub fn announce_new_settings(&self) {
        self.has_new_settings.store(true, SeqCst);
        self.wake();
    }

    /// Has the loop [answer](Health::answer) a health check.
    pub fn ask_for_health(&self) {
        self.has_health_check.store(true, SeqCst);
        self.wake();
    }

    fn wake(&self) {
        let Some((writer, _)) = self.waker.get() else { return };
        let was_woken = self.is_woken.swap(true, SeqCst);
        if !was_woken {
            // At most one byte is ever unread, so the write neither waits nor fails.
            let _ = Write::write_all(&mut &*writer, b"!");
        }
    }
}

/// All loops' mailboxes, from the side of one.
#[derive(Clone, Copy)]
pub struct Mailboxes<'a> {
    pub all: &'a [Mailbox],
    pub own_index: usize,
}

impl<'a> Mailboxes<'a> {
    fn own(self) -> &'a Mailbox {
        &self.all[self.own_index]
    }

    pub fn watch(self, readable: &mut FdSet) {
        if let Some((_, reader)) = self.own().waker.get() {
            readable.insert(reader);
        }
    }

    /// Whether another thread has woken this one.
    pub fn is_woken(self, readable: &FdSet) -> bool {
        self.own().waker.get().is_some_and(|(_, reader)| readable.contains(reader))
    }

    /// Lets this loop be woken again. It must be woken now, or the read would wait.
    pub fn clear_wake(self) {
        let Some((_, reader)) = self.own().waker.get() else { return };
        let _ = Read::read_exact(&mut &*reader, &mut [0]);
        let was_woken = self.own().is_woken.swap(false, SeqCst);
        debug_assert!(was_woken, "a byte is written only once the flag is set");
    }

    /// Whether the settings or the users have changed since the last call.
    pub fn take_new_settings(self) -> bool {
        self.own().has_new_settings.swap(false, SeqCst)
    }

    /// Whether a health check has come since the last call.
    pub fn take_health_check(self) -> bool {
        self.own().has_health_check.swap(false, SeqCst)
    }

    /// The connections that were handed to this loop.
    pub fn take_new_connections(self) -> Vec<Accepted> {
        std::mem::take(&mut self.own().new_connections.lock().expect("a panic ends the daemon"))
    }

    /// Notes that this loop has kept a new connection.
    pub fn note_open(self) {
        self.own().connections.fetch_add(1, Relaxed);
    }

    /// Gives a connection to the loop that has fewest. Returns it if that is this one.
    pub fn hand_over(self, connection: Accepted) -> Option<Accepted> {
        let (index, mailbox) =
            self.all.iter().enumerate().min_by_key(|(_, mailbox)| mailbox.connections.load(Relaxed))?;
        mailbox.connections.fetch_add(1, Relaxed);
        if index == self.own_index {
            return Some(connection);
        }
        mailbox.new_connections.lock().expect("a panic ends the daemon").push(connection);
        mailbox.wake();
        None
    }

    /// Notes that one of this loop's connections has closed. At the limit, the first loop can accept again.
    pub fn note_close(self, was_full: bool) {
        let open = self.own().connections.fetch_sub(1, Relaxed);
        debug_assert!(open > 0, "every connection is counted when a loop gets it");
        if was_full {
            self.all[0].wake();
        }
    }

    pub fn wake_all(self) {
        for mailbox in self.all {
            mailbox.wake();
        }
    }

    pub fn stop_all(self) {
        for mailbox in self.all {
            mailbox.is_stopping.store(true, SeqCst);
        }
        self.wake_all();
    }

    /// Ends every loop's wait for the connections at a stop: they have all been closed, or this loop has failed.
    pub fn end_drain(self) {
        self.all[0].is_drain_over.store(true, SeqCst);
        self.wake_all();
    }

    pub fn is_drain_over(self) -> bool {
        self.all[0].is_drain_over.load(SeqCst)
    }

    pub fn is_stopping(self) -> bool {
        self.own().is_stopping.load(SeqCst)
    }

    pub fn note_alive(self, now: Time) {
        self.own().alive_at.store(now.0, Relaxed);
    }

    /// When the loop that has been asleep for longest last woke.
    pub fn all_alive_at(self) -> Time {
        self.all.iter().map(|mailbox| Time(mailbox.alive_at.load(Relaxed))).fold(Time::NEVER, Time::min)
    }
}
