//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due.

use super::config::{LoopConfig, NOTABLE_WAIT, POLL_INTERVAL};
use super::datagram::UdpListeners;
use super::stream::acceptor::{Accepted, Acceptor};
use super::stream::connections::{Connections, HeldReads};
use super::systemd::Notifier;
use super::workers::Workers;
use crate::cache::Cache;
use crate::cache::late_writes::may_have_waited;
use crate::store::Time;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// A start accepts clients for no longer than this, since they may keep coming. The others are then served as usual.
const START_ACCEPTS_FOR: Duration = Duration::from_secs(5);
/// A start waits to see the backlogs empty, which is no event. So it sleeps no longer than this.
const START_POLL_INTERVAL: Duration = Duration::from_millis(1);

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

/// What the first loop, on the main thread, does besides serving.
pub struct MainThreadTasks<'a> {
    pub acceptor: Acceptor,
    pub notifier: Notifier,
    /// A signal handler, or the owner of a `Server`, writes a byte here. Then `should_stop` is asked whether to stop.
    pub stop_socket: &'a UnixStream,
    pub should_stop: &'a dyn Fn() -> bool,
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
        config: &LoopConfig,
        workers: Workers,
        mut main_tasks: Option<&mut MainThreadTasks>,
        cache: &mut Cache,
    ) -> io::Result<()> {
        let serves_datagrams = !matches!(mode, Mode::QueuedConnections { .. });
        let serves_connections = !matches!(mode, Mode::QueuedDatagrams { .. });
        let longest_sleep = if serves_datagrams { config.heartbeat } else { Some(START_POLL_INTERVAL) };
        let (mut readable, mut writable) = (FdSet::default(), FdSet::default());
        let mut clock = config.update_time(cache);
        let mut poll_until = Duration::ZERO;
        self.enter(mode, config, workers, main_tasks.as_deref_mut(), cache)?;
        loop {
            readable.clear();
            writable.clear();
            workers.watch(&mut readable);
            let (maintenance_due, slept_at) = (cache.maintenance_due(), cache.now());
            // Each `watch` adds its sockets to the sets, and returns when its next timer is due.
            let mut deadline = maintenance_due.min(longest_sleep.map_or(Time::NEVER, |sleep| slept_at + sleep));
            if serves_datagrams {
                deadline = deadline.min(self.udp.watch(&mut readable));
            }
            if serves_connections {
                deadline = deadline.min(self.connections.watch(&mut readable, &mut writable));
            }
            if let Some(main_tasks) = main_tasks.as_mut().filter(|_| serves_connections) {
                deadline = deadline.min(main_tasks.acceptor.watch(&mut readable, cache));
            }
            if let Some(main_tasks) = main_tasks.as_ref().filter(|_| mode == Mode::Serving) {
                readable.insert(main_tasks.stop_socket);
                deadline = deadline.min(main_tasks.notifier.next_deadline());
            }
            if self.is_done(mode, workers, main_tasks.as_deref(), cache) {
                return Ok(());
            }
            let timeout = if clock < poll_until { Some(Duration::ZERO) } else { time_until(deadline, clock) };
            let ready = select(&mut readable, &mut writable, timeout)?;
            clock = config.update_time(cache);
            if let Some(MainThreadTasks { stop_socket, should_stop, .. }) = &mut main_tasks
                && readable.contains(*stop_socket)
            {
                let was_signalled = stop_socket.read(&mut [0; 16]).is_ok();
                if was_signalled && should_stop() {
                    return Ok(());
                }
                // The users may have been reloaded, and each loop closes its own connections.
                workers.wake_all();
            }

            let now = cache.now();
            // A sleep that took longer than it should may have ended before the daemon was paused.
            let polled_at = now.min(slept_at + POLL_INTERVAL);
            workers.note_alive(now);
            if ready > 0 {
                poll_until = clock + config.busy_poll;
            }
            if mode != Mode::Serving
                || (config.has_streams && self.is_input_waiting(workers, &main_tasks, slept_at, now))
            {
                cache.shared.changes.keep(now);
            }
            if serves_datagrams {
                self.udp.serve(&readable, config, cache);
            }
            if serves_connections {
                self.connections.serve([&readable, &writable], polled_at, config, workers, cache)?;
            }
            if workers.was_woken(&readable) {
                self.register_new_connections(workers, cache);
            }
            if let Some(MainThreadTasks { acceptor, notifier, .. }) = &mut main_tasks {
                match mode {
                    Mode::Serving => acceptor.accept(&mut readable, polled_at, config, cache, |accepted, cache| {
                        self.dispatch(accepted, workers, cache)
                    }),
                    Mode::QueuedConnections { .. } => {
                        acceptor.accept(&mut readable, polled_at, config, cache, |mut accepted, cache| {
                            accepted.connection.note_held_up();
                            workers.note_open();
                            self.connections.register(accepted, workers, cache)
                        })
                    }
                    // Descriptors ran out before the backlogs did.
                    Mode::Stopping if !acceptor.is_closed() => {
                        self.close_listeners(acceptor, config, workers, cache)?;
                        self.connections.end_all(config, workers, cache);
                    }
                    Mode::Stopping | Mode::QueuedDatagrams { .. } => {}
                }
                match mode {
                    Mode::Serving => notifier.ping(now, || workers.all_alive_at()),
                    _ => notifier.keep_extending_timeout(now),
                }
                cache.shared.changes.expire(now);
            }
            if maintenance_due <= now {
                cache.maintain();
            }
        }
    }

    fn enter(
        &mut self,
        mode: Mode,
        config: &LoopConfig,
        workers: Workers,
        main_tasks: Option<&mut MainThreadTasks>,
        cache: &mut Cache,
    ) -> io::Result<()> {
        match mode {
            Mode::Serving => {}
            Mode::QueuedConnections { held_reads, .. } => self.connections.hold_reads(held_reads, workers, cache),
            Mode::QueuedDatagrams { are_late } => self.udp.mark_queued(are_late),
            Mode::Stopping => {
                // The listeners go first, or the clients of closed connections would come back through them.
                let closed = main_tasks.map(|tasks| self.close_listeners(&mut tasks.acceptor, config, workers, cache));
                workers.stop_all();
                closed.transpose()?;
                self.register_new_connections(workers, cache);
                self.connections.end_all(config, workers, cache);
            }
        }
        Ok(())
    }

    fn is_done(&self, mode: Mode, workers: Workers, main_tasks: Option<&MainThreadTasks>, cache: &Cache) -> bool {
        let acceptor = main_tasks.map(|main_tasks| &main_tasks.acceptor);
        match mode {
            Mode::Serving => workers.is_stopping(),
            Mode::QueuedConnections { loaded_at, .. } => {
                let accepts_more = acceptor.is_some_and(|acceptor| acceptor.may_accept_from_before(loaded_at, cache));
                let has_more = accepts_more || self.connections.may_free_a_slot(cache);
                self.connections.has_run_all_from_before(loaded_at)
                    && !(has_more && cache.now() < loaded_at + START_ACCEPTS_FOR)
            }
            Mode::QueuedDatagrams { .. } => !self.udp.has_queued(),
            Mode::Stopping => self.connections.is_empty() && acceptor.is_none_or(Acceptor::is_closed),
        }
    }

    /// Whether a write may be waiting somewhere for long enough to become late.
    fn is_input_waiting(
        &self,
        workers: Workers,
        main_tasks: &Option<&mut MainThreadTasks>,
        slept_at: Time,
        now: Time,
    ) -> bool {
        let is_notable = |since: Time| may_have_waited(since, NOTABLE_WAIT, now);
        self.connections.has_waiting_input()
            || is_notable(self.connections.polled_at())
            || main_tasks.as_ref().is_some_and(|tasks| tasks.acceptor.has_queue() || is_notable(tasks.acceptor.connected_after()))
            // Another loop may be stuck. Once a millisecond is often enough to look.
            || (now != slept_at && is_notable(workers.all_alive_at()))
    }

    /// Takes in the clients of the backlogs, whatever the connection limit.
    fn close_listeners(
        &mut self,
        acceptor: &mut Acceptor,
        config: &LoopConfig,
        workers: Workers,
        cache: &mut Cache,
    ) -> io::Result<()> {
        acceptor.close(config, cache, |accepted, cache| {
            workers.note_open();
            self.connections.register(accepted, workers, cache);
        })
    }

    /// Gives a new connection to the loop that has fewest.
    pub fn dispatch(&mut self, accepted: Accepted, workers: Workers, cache: &Cache) {
        if let Some(own) = workers.assign(accepted) {
            self.connections.register(own, workers, cache);
        }
    }

    fn register_new_connections(&mut self, workers: Workers, cache: &Cache) {
        for accepted in workers.take_new_connections() {
            self.connections.register(accepted, workers, cache);
        }
    }
}

/// The timeout for select(2).
fn time_until(deadline: Time, clock: Duration) -> Option<Duration> {
    (deadline != Time::NEVER).then(|| Duration::from_millis(deadline.0).saturating_sub(clock))
}
