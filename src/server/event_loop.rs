//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due, and then serves what is ready.
//!
//! To follow a request, read [`EventLoop::serve`], [`EventLoop::sleep`] and [`EventLoop::dispatch`], and take every
//! [`Phase`] to be `Serving`. What comes after them is for connections, or for a daemon with a state file.

use super::clock::NOTABLE_WAIT;
use super::datagram::UdpListeners;
use super::stream::acceptor::Acceptor;
use super::stream::connections::Connections;
use super::stream::turn::Accepted;
use super::systemd::Notifier;
use super::worker::Worker;
use crate::cache::Context;
use crate::parser::write_statistics;
use crate::store::Time;
use crate::sys::process::trim_heap;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// Only by looking at its connections now and then can a loop tell a pause of the daemon from a quiet client.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A loop looks this often while others record changes, so that one made before a write was sent cannot overtake it.
const RECORDING_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A start waits to see the backlogs empty, and a stop for other loops' connections to end. Neither is an event.
const RESTART_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A start accepts the clients that came before it for this long. Those that are left are served like any others.
const LONGEST_START: Duration = Duration::from_secs(5);

/// One thread's sockets.
pub struct EventLoop {
    pub udp: UdpListeners,
    pub connections: Connections,
}

/// What the first loop, on the main thread, does besides serving.
pub struct MainThreadTasks<'a> {
    pub acceptor: Acceptor,
    pub notifier: Notifier,
    /// A signal handler, or the owner of a `Server`, writes a byte here. Then `should_stop` is asked whether to stop.
    pub stop_socket: &'a UnixStream,
    pub should_stop: &'a dyn Fn() -> bool,
}

/// What a loop's last sleep found.
#[derive(Default)]
pub struct Wakeup {
    readable: FdSet,
    writable: FdSet,
    slept_at: Time,
    /// select(2) looked at the sockets no earlier than this.
    polled_at: Time,
    maintenance_due: Time,
    /// When this loop is to [trim](super::trimming) malloc's heap.
    trim_at: Time,
    /// When the sleep ended, finer than [`Time`].
    woke_at: Duration,
    /// Until then, select(2) is polled instead of slept in.
    busy_poll_until: Duration,
}

impl Wakeup {
    /// What a run of the loop begins with: nothing is ready, and the clock has just been read.
    pub fn first(worker: &mut Worker) -> Wakeup {
        let woke_at = worker.update_clock();
        Wakeup { woke_at, trim_at: Time::NEVER, ..Wakeup::default() }
    }

    /// The timeout for the next select(2).
    fn timeout_for(&self, deadline: Time) -> Option<Duration> {
        if self.woke_at < self.busy_poll_until {
            return Some(Duration::ZERO);
        }
        (deadline != Time::NEVER).then(|| Duration::from_millis(deadline.0).saturating_sub(self.woke_at))
    }
}

impl EventLoop {
    /// Serves clients until the daemon is told to stop, or another loop fails.
    pub fn serve(&mut self, mut main_tasks: Option<&mut MainThreadTasks>, worker: &mut Worker) -> io::Result<()> {
        let mut wakeup = Wakeup::first(worker);
        while !worker.mailboxes.is_stopping() {
            self.sleep(Phase::Serving, &mut wakeup, main_tasks.as_deref_mut(), worker)?;
            if let Some(MainThreadTasks { stop_socket, should_stop, .. }) = &mut main_tasks
                && wakeup.readable.contains(*stop_socket)
            {
                let signals = stop_socket.read(&mut [0; 16]);
                if signals.is_ok() && should_stop() {
                    break;
                }
            }
            self.dispatch(Phase::Serving, &mut wakeup, main_tasks.as_deref_mut(), worker)?;
        }
        Ok(())
    }

    /// Sleeps in select(2) until there is something to do, and says in `wakeup` what that is.
    pub fn sleep(
        &mut self,
        phase: Phase,
        wakeup: &mut Wakeup,
        main_tasks: Option<&mut MainThreadTasks>,
        worker: &mut Worker,
    ) -> io::Result<()> {
        wakeup.readable.clear();
        wakeup.writable.clear();
        worker.mailboxes.watch(&mut wakeup.readable);
        wakeup.slept_at = worker.clock.now;
        wakeup.maintenance_due = worker.cache.schedule_maintenance(worker.clock.now);
        let poll_due = poll_interval(phase, worker).map_or(Time::NEVER, |interval| wakeup.slept_at + interval);

        // Each `watch` adds its sockets to the sets, and returns when its next timer is due.
        let mut deadline = wakeup.maintenance_due.min(poll_due).min(wakeup.trim_at);
        if phase.serves_datagrams() {
            deadline = deadline.min(self.udp.watch(&mut wakeup.readable));
        }
        if phase.serves_connections() {
            deadline = deadline.min(self.connections.watch(&mut wakeup.readable, &mut wakeup.writable));
        }
        if let Some(main_tasks) = main_tasks {
            deadline = deadline.min(main_tasks.watch(phase, &mut wakeup.readable, worker));
        }

        let timeout = wakeup.timeout_for(deadline);
        let ready = select(&mut wakeup.readable, &mut wakeup.writable, timeout)?;
        wakeup.woke_at = worker.update_clock();
        // A sleep that took longer than it should may have ended before the daemon was paused.
        wakeup.polled_at = worker.clock.now.min(poll_due);
        if ready > 0 {
            wakeup.busy_poll_until = wakeup.woke_at + worker.config.busy_poll;
        }
        Ok(())
    }

    /// Gives each thing that is ready or due a bounded share of time, so that none can starve another.
    pub fn dispatch(
        &mut self,
        phase: Phase,
        wakeup: &mut Wakeup,
        mut main_tasks: Option<&mut MainThreadTasks>,
        worker: &mut Worker,
    ) -> io::Result<()> {
        let now = worker.clock.now;
        worker.mailboxes.note_alive(now);
        if worker.config.has_streams || phase != Phase::Serving {
            self.prepare_for_late_writes(phase, wakeup, main_tasks.as_deref(), worker);
        }
        let is_woken = worker.mailboxes.is_woken(&wakeup.readable);
        if is_woken {
            self.read_mailbox(main_tasks.as_deref_mut(), worker);
        }
        if phase.serves_datagrams() {
            self.udp.serve(&wakeup.readable, worker);
        }
        if phase == Phase::Draining {
            discard_contended_puts(worker);
        }
        if phase.serves_connections() {
            self.connections.serve([&wakeup.readable, &wakeup.writable], wakeup.polled_at, worker)?;
        }
        if is_woken {
            self.register_new_connections(worker);
        }
        if let Some(MainThreadTasks { acceptor, notifier, .. }) = main_tasks {
            self.accept(phase, acceptor, wakeup, worker)?;
            match phase {
                Phase::Serving => notifier.ping(now, || worker.mailboxes.all_alive_at()),
                _ => notifier.keep_extending_timeout(now),
            }
            worker.cache.shared.changes.expire(now);
        }
        if wakeup.maintenance_due <= now {
            worker.cache.maintain(worker.clock.now);
        }
        if wakeup.trim_at <= now {
            wakeup.trim_at = Time::NEVER;
            trim_heap();
        }
        if let Some(peak_usage) = &worker.config.peak_usage {
            let trim_at = peak_usage.update(worker.cache.shared, &worker.config.buffer_budget, now);
            wakeup.trim_at = wakeup.trim_at.min(trim_at);
        }
        Ok(())
    }
}

impl MainThreadTasks<'_> {
    /// Adds the sockets to wait for, and returns when to wake regardless.
    fn watch(&mut self, phase: Phase, readable: &mut FdSet, worker: &Worker) -> Time {
        let mut deadline = Time::NEVER;
        if phase.accepts(&self.acceptor, worker.clock.now) {
            deadline = self.acceptor.watch(readable, worker);
        }
        if phase == Phase::Serving {
            readable.insert(self.stop_socket);
            deadline = deadline.min(self.notifier.next_deadline()).min(worker.cache.shared.changes.expiry_due());
        }
        deadline
    }
}

/// Other threads' messages, new connections, and late writes.
impl EventLoop {
    /// Takes up new settings, and answers a health check. It comes before any request, since one may have been sent
    /// after the change was logged.
    #[cold]
    fn read_mailbox(&mut self, main_tasks: Option<&mut MainThreadTasks>, worker: &mut Worker) {
        worker.mailboxes.clear_wake();
        if worker.mailboxes.take_new_settings() {
            worker.allowed = worker.config.access.snapshot();
            self.connections.recheck_all(worker);
            if let Some(main_tasks) = main_tasks {
                main_tasks.acceptor.recheck_queues(worker);
            }
        }
        if let Some(health) = &worker.config.health
            && worker.mailboxes.take_health_check()
        {
            let context = Context { now: worker.clock.now, ..Context::default() };
            health.answer(|out| write_statistics(&mut worker.cache.executor(context), out));
        }
    }

    fn accept(
        &mut self,
        phase: Phase,
        acceptor: &mut Acceptor,
        wakeup: &mut Wakeup,
        worker: &mut Worker,
    ) -> io::Result<()> {
        if phase == Phase::Draining {
            self.close_listeners(acceptor, worker)?;
        } else if phase.accepts(acceptor, wakeup.slept_at) {
            acceptor.accept(&mut wakeup.readable, wakeup.polled_at, worker, |accepted, worker| {
                self.assign(accepted, phase, worker)
            });
        }
        Ok(())
    }

    /// Takes in some of the clients of the backlogs, and ends their connections. The next call goes on with that.
    pub fn close_listeners(&mut self, acceptor: &mut Acceptor, worker: &mut Worker) -> io::Result<()> {
        if !acceptor.is_closed() {
            acceptor.close(worker, |accepted, worker| self.assign(accepted, Phase::Draining, worker))?;
            self.connections.end_all(worker);
        }
        Ok(())
    }

    /// Gives a new connection to the loop that has fewest. At a start or a stop, this loop keeps it.
    pub fn assign(&mut self, mut accepted: Accepted, phase: Phase, worker: &Worker) {
        if phase != Phase::Serving {
            accepted.connection.note_daemon_was_away();
            worker.mailboxes.note_open();
            self.connections.register(accepted, worker);
        } else if let Some(own) = worker.mailboxes.hand_over(accepted) {
            self.connections.register(own, worker);
        }
    }

    /// Takes the connections that the first loop has handed to this one.
    pub fn register_new_connections(&mut self, worker: &mut Worker) {
        for accepted in worker.mailboxes.take_new_connections() {
            let token = self.connections.register(accepted, worker);
            // `--allow` may have changed while the connection was on its way.
            self.connections.recheck(token, worker);
        }
    }

    /// Has changes recorded while a write may be waiting somewhere for long enough to become late.
    ///
    /// The rule for [late writes](crate::cache::late_writes) needs that record, but every write pays for it, so it is
    /// kept only on demand. A write can wait in a connection's input, in a backlog, or at a loop that is not running.
    /// This looks at all three before any request is run, and takes a wait to be notable well before it is late.
    fn prepare_for_late_writes(
        &self,
        phase: Phase,
        wakeup: &Wakeup,
        main_tasks: Option<&MainThreadTasks>,
        worker: &Worker,
    ) {
        let (now, shared) = (worker.clock.now, worker.cache.shared);
        let acceptor = main_tasks.map(|main_tasks| &main_tasks.acceptor);
        let is_notable = |since: Time| now > since + NOTABLE_WAIT;
        // Such a loop is stuck, or fell asleep while no connection was open. One look a millisecond is enough.
        let is_a_loop_silent =
            now != wakeup.slept_at && shared.connections.get() > 0 && is_notable(worker.mailboxes.all_alive_at());
        if phase != Phase::Serving
            || is_a_loop_silent
            || self.connections.has_waiting_input()
            || is_notable(self.connections.polled_at())
            || acceptor.is_some_and(|acceptor| acceptor.has_waiting_clients() || is_notable(acceptor.connected_after()))
        {
            shared.changes.keep(now);
        }
        // The other loops have to look at their sockets more often from now on.
        let has_begun = shared.changes.take_has_begun();
        if has_begun || is_a_loop_silent {
            worker.mailboxes.wake_all();
        }
    }
}

/// How long a loop may sleep if nothing happens. With no connection open, that is usually for ever.
fn poll_interval(phase: Phase, worker: &Worker) -> Option<Duration> {
    if matches!(phase, Phase::QueuedConnections { .. } | Phase::Draining) {
        return Some(RESTART_POLL_INTERVAL);
    }
    let (config, shared) = (worker.config, worker.cache.shared);
    let must_look = config.has_streams && (config.has_untimed_backlog || shared.connections.get() > 0);
    if !must_look {
        return config.heartbeat;
    }
    let others_record = shared.threads() > 1 && shared.changes.is_kept(worker.clock.now);
    let interval = if others_record { RECORDING_POLL_INTERVAL } else { POLL_INTERVAL };
    Some(config.heartbeat.map_or(interval, |heartbeat| heartbeat.min(interval)))
}

/// Which sockets a loop serves. Only a daemon with a state file leaves `Serving`: see [`restart`](super::restart).
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Serving,
    /// At a start, for the connections that were made before `loaded_at`. No datagram is read.
    QueuedConnections {
        loaded_at: Time,
    },
    /// At a start or a stop, for the datagrams that have arrived. No connection gets a turn.
    QueuedDatagrams,
    /// At a stop. The listeners are closed, and each connection runs what it has sent.
    Draining,
}

impl Phase {
    fn serves_datagrams(self) -> bool {
        !matches!(self, Phase::QueuedConnections { .. })
    }

    fn serves_connections(self) -> bool {
        self != Phase::QueuedDatagrams
    }

    /// A start leaves the clients that came after it in the backlogs, or they could keep it going.
    pub fn accepts(self, acceptor: &Acceptor, now: Time) -> bool {
        match self {
            Phase::Serving | Phase::Draining => true,
            Phase::QueuedConnections { loaded_at } => {
                now < loaded_at + LONGEST_START && acceptor.connected_after() < loaded_at
            }
            Phase::QueuedDatagrams => false,
        }
    }
}

/// The client of a `PUT` sends it again to the next daemon, so it must not keep memory that a stop is waiting for.
fn discard_contended_puts(worker: &mut Worker) {
    if worker.cache.shared.upload_quota.has_waiters() {
        worker.cache.shared.writers.discard_large_uploads();
    }
}
