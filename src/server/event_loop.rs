//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due.

use super::datagram::UdpListeners;
use super::stream::acceptor::{Accepted, Acceptor};
use super::stream::connections::{Connections, HeldReads};
use super::systemd::Notifier;
use super::worker::{NOTABLE_WAIT, Worker};
use crate::store::Time;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// Only by looking at its connections now and then can a loop tell a pause of the daemon from a quiet client.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// It looks this often while other loops record changes, so that one made before a write was sent cannot overtake it.
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A start waits to see the backlogs empty, and a stop for other loops' connections to end. Neither is an event.
const SHORTEST_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A start waits this long for a connection slot to come free, which is enough for one that is held with no login...
const START_PATIENCE: Duration = Duration::from_millis(750);
/// ...and this long for all of them. The clients that are left are then served like any others.
const LONGEST_START: Duration = Duration::from_secs(5);

/// What a run of the loop is for. All but `Serving` are for a daemon with a state file, and are bounded by the input
/// that had arrived, so that no client can prolong them.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Until any loop stops.
    Serving,
    /// Until connections have run what they had sent by `loaded_at`, as far as they can. No datagram is read.
    QueuedConnections { loaded_at: Time, held_reads: HeldReads },
    /// Until the datagrams that are queued now have been run. No connection gets a turn.
    QueuedDatagrams { are_late: bool },
    /// Until every connection, those in the backlogs too, has run what it has sent, and is closed.
    Stopping,
}

impl Mode {
    fn serves_datagrams(self) -> bool {
        !matches!(self, Mode::QueuedConnections { .. })
    }

    /// A start leaves the clients that came after it in the backlogs, or they could keep it going.
    fn accepts(self, acceptor: &Acceptor, now: Time) -> bool {
        match self {
            Mode::Serving | Mode::Stopping => true,
            Mode::QueuedConnections { loaded_at, .. } => {
                now < loaded_at + LONGEST_START && acceptor.connected_after() < loaded_at
            }
            Mode::QueuedDatagrams { .. } => false,
        }
    }

    fn serves_connections(self) -> bool {
        !matches!(self, Mode::QueuedDatagrams { .. })
    }
}

/// What the first loop, on the main thread, does besides serving.
pub struct MainThreadTasks<'a> {
    pub acceptor: Acceptor,
    pub notifier: Notifier,
    /// A signal handler, or the owner of a `Server`, writes a byte here. Then `should_stop` is asked whether to stop.
    pub stop_socket: &'a UnixStream,
    pub should_stop: &'a dyn Fn() -> bool,
}

impl MainThreadTasks<'_> {
    /// Adds the sockets to wait for, and returns when to wake regardless.
    fn watch(&mut self, mode: Mode, readable: &mut FdSet, worker: &Worker) -> Time {
        let acceptor_due = if mode.accepts(&self.acceptor, worker.clock.now) {
            self.acceptor.watch(readable, worker)
        } else {
            Time::NEVER
        };
        if mode != Mode::Serving {
            return acceptor_due;
        }
        readable.insert(self.stop_socket);
        acceptor_due.min(self.notifier.next_deadline()).min(worker.cache.shared.changes.expiry_due())
    }
}

/// One thread's sockets.
pub struct EventLoop {
    pub udp: UdpListeners,
    pub connections: Connections,
}

impl EventLoop {
    pub fn run(
        &mut self,
        mode: Mode,

        mut main_tasks: Option<&mut MainThreadTasks>,
        worker: &mut Worker,
    ) -> io::Result<()> {
        let (mut readable, mut writable) = (FdSet::default(), FdSet::default());
        let mut precise_now = worker.update_clock();
        let mut poll_until = Duration::ZERO;
        self.enter(mode, main_tasks.as_deref_mut(), worker)?;
        while !self.is_done(mode, main_tasks.as_deref(), worker) {
            readable.clear();
            writable.clear();
            worker.mailboxes.watch(&mut readable);
            let slept_at = worker.clock.now;
            worker.cache.set_time(slept_at);
            let maintenance_due = worker.cache.maintenance_due();
            let poll_due = poll_interval(mode, worker).map_or(Time::NEVER, |interval| slept_at + interval);
            let mut deadline = maintenance_due.min(poll_due);
            // Each `watch` adds its sockets to the sets, and returns when its next timer is due.
            if mode.serves_datagrams() {
                deadline = deadline.min(self.udp.watch(&mut readable));
            }
            if mode.serves_connections() {
                deadline = deadline.min(self.connections.watch(&mut readable, &mut writable));
            }
            if let Some(main_tasks) = &mut main_tasks {
                deadline = deadline.min(main_tasks.watch(mode, &mut readable, worker));
            }
            let timeout =
                if precise_now < poll_until { Some(Duration::ZERO) } else { time_until(deadline, precise_now) };
            let ready = select(&mut readable, &mut writable, timeout)?;
            precise_now = worker.update_clock();
            if let Some(MainThreadTasks { stop_socket, should_stop, .. }) = &mut main_tasks
                && readable.contains(*stop_socket)
            {
                let was_signalled = stop_socket.read(&mut [0; 16]).is_ok();
                if was_signalled && should_stop() {
                    break;
                }
                // The users may have been reloaded, and each loop closes its own connections.
                worker.mailboxes.wake_all();
            }

            let now = worker.clock.now;
            // A sleep that took longer than it should may have ended before the daemon was paused.
            let polled_at = now.min(poll_due);
            worker.mailboxes.note_alive(now);
            if ready > 0 {
                poll_until = precise_now + worker.config.busy_poll;
            }
            if mode != Mode::Serving || worker.config.has_streams {
                self.keep_changes_if_input_waits(mode, main_tasks.as_deref(), slept_at, worker);
            }
            if mode.serves_datagrams() {
                self.udp.serve(&readable, worker);
            }
            // The client of a `PUT` sends it again to the next daemon, and must not hold this one up.
            if mode == Mode::Stopping && worker.cache.shared.upload_quota.has_waiters() {
                worker.cache.set_time(worker.clock.now);
                worker.cache.with_writers(|writers, _| writers.discard_large_uploads());
            }
            if mode.serves_connections() {
                self.connections.serve([&readable, &writable], polled_at, worker)?;
            }
            if worker.mailboxes.was_woken(&readable) {
                self.register_new_connections(worker);
            }
            if let Some(MainThreadTasks { acceptor, notifier, .. }) = &mut main_tasks {
                if mode == Mode::Stopping {
                    self.close_listeners(acceptor, worker)?;
                } else if mode.accepts(acceptor, slept_at) {
                    acceptor.accept(&mut readable, polled_at, worker, |accepted, worker| {
                        self.admit(accepted, mode, worker)
                    });
                }
                match mode {
                    Mode::Serving => notifier.ping(now, || worker.mailboxes.all_alive_at()),
                    _ => notifier.keep_extending_timeout(now),
                }
                worker.cache.shared.changes.expire(now);
            }
            if maintenance_due <= now {
                worker.cache.set_time(worker.clock.now);
                worker.cache.maintain();
            }
        }
        Ok(())
    }

    fn enter(&mut self, mode: Mode, main_tasks: Option<&mut MainThreadTasks>, worker: &mut Worker) -> io::Result<()> {
        match mode {
            Mode::Serving => {}
            Mode::QueuedConnections { held_reads, .. } => self.connections.hold_reads(held_reads, worker),
            Mode::QueuedDatagrams { are_late } => self.udp.mark_queued(are_late),
            Mode::Stopping => {
                worker.cache.shared.changes.keep(Time::NEVER);
                // The listeners go first, or the clients of closed connections would come back through them.
                let closed = main_tasks.map(|tasks| self.close_listeners(&mut tasks.acceptor, worker));
                worker.mailboxes.stop_all();
                closed.transpose()?;
                self.register_new_connections(worker);
                self.connections.end_all(worker);
            }
        }
        Ok(())
    }

    fn is_done(&self, mode: Mode, main_tasks: Option<&MainThreadTasks>, worker: &Worker) -> bool {
        let acceptor = main_tasks.map(|main_tasks| &main_tasks.acceptor);
        match mode {
            Mode::Serving => worker.mailboxes.is_stopping(),
            Mode::QueuedConnections { loaded_at, .. } => {
                let now = worker.clock.now;
                let gives_up_at = |acceptor: &Acceptor| acceptor.accepted_at.max(loaded_at) + START_PATIENCE;
                acceptor.is_none_or(|acceptor| !mode.accepts(acceptor, now) || gives_up_at(acceptor) <= now)
                    && self.connections.has_run_all_from_before(loaded_at, now)
            }
            Mode::QueuedDatagrams { .. } => !self.udp.has_queued(),
            // A loop stays for the others' connections too, which may wait for memory that only it can free.
            Mode::Stopping => {
                worker.mailboxes.has_ended_all()
                    || (worker.cache.shared.connections.get() == 0 && acceptor.is_some_and(Acceptor::is_closed))
            }
        }
    }

    /// Has changes recorded while a write may be waiting somewhere for long enough to become late.
    fn keep_changes_if_input_waits(
        &self,
        mode: Mode,
        main_tasks: Option<&MainThreadTasks>,
        slept_at: Time,
        worker: &Worker,
    ) {
        let (now, acceptor) = (worker.clock.now, main_tasks.map(|main_tasks| &main_tasks.acceptor));
        let is_notable = |since: Time| now > since + NOTABLE_WAIT;
        // It is stuck, or fell asleep while no connection was open. Once a millisecond is often enough to look.
        let is_a_loop_silent =
            now != slept_at && worker.cache.shared.connections.get() > 0 && is_notable(worker.mailboxes.all_alive_at());
        if mode != Mode::Serving
            || is_a_loop_silent
            || self.connections.has_waiting_input()
            || is_notable(self.connections.polled_at())
            || acceptor.is_some_and(|acceptor| acceptor.has_waiting_clients() || is_notable(acceptor.connected_after()))
        {
            worker.cache.shared.changes.keep(now);
        }
        // The other loops have to look at their sockets more often from now on.
        if worker.cache.shared.changes.take_has_begun() || is_a_loop_silent {
            worker.mailboxes.wake_all();
        }
    }

    /// Takes in some of the clients of the backlogs, and ends their connections. The next call goes on with that.
    fn close_listeners(&mut self, acceptor: &mut Acceptor, worker: &mut Worker) -> io::Result<()> {
        if !acceptor.is_closed() {
            acceptor.close(worker, |accepted, worker| self.admit(accepted, Mode::Stopping, worker))?;
            self.connections.end_all(worker);
        }
        Ok(())
    }

    /// Gives a new connection to the loop that has fewest. At a start or a stop, this loop keeps it.
    pub fn admit(&mut self, mut accepted: Accepted, mode: Mode, worker: &Worker) {
        if mode != Mode::Serving {
            accepted.connection.note_held_up();
            worker.mailboxes.note_open();
            self.connections.register(accepted, worker);
        } else if let Some(own) = worker.mailboxes.assign(accepted) {
            self.connections.register(own, worker);
        }
    }

    fn register_new_connections(&mut self, worker: &Worker) {
        for accepted in worker.mailboxes.take_new_connections() {
            self.connections.register(accepted, worker);
        }
    }
}

/// How long a loop may sleep if nothing happens. With no connection open, that is usually for ever.
fn poll_interval(mode: Mode, worker: &Worker) -> Option<Duration> {
    if matches!(mode, Mode::QueuedConnections { .. } | Mode::Stopping) {
        return Some(SHORTEST_POLL_INTERVAL);
    }
    let must_look =
        worker.config.has_streams && (worker.config.has_untimed_backlog || worker.cache.shared.connections.get() > 0);
    let others_record = || worker.cache.shared.threads() > 1 && worker.cache.shared.changes.is_kept(worker.clock.now);
    let interval = || if others_record() { CLOSE_POLL_INTERVAL } else { POLL_INTERVAL };
    worker.config.heartbeat.into_iter().chain(must_look.then(interval)).min()
}

/// The timeout for select(2).
fn time_until(deadline: Time, precise_now: Duration) -> Option<Duration> {
    (deadline != Time::NEVER).then(|| Duration::from_millis(deadline.0).saturating_sub(precise_now))
}
