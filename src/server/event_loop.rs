//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due.

use super::config::LoopConfig;
use super::datagram::UdpListeners;
use super::stream::acceptor::Acceptor;
use super::stream::connection::Connection;
use super::stream::connections::Connections;
use super::systemd::Notifier;
use super::workers::Workers;
use crate::cache::Cache;
use crate::store::Time;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// What the first loop, on the main thread, does besides serving.
pub struct MainThreadTasks<'a> {
    pub acceptor: Acceptor,
    pub notifier: &'a mut Notifier,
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
    /// Serves until any loop stops.
    pub fn run(
        &mut self,
        config: &LoopConfig,
        workers: Workers,
        mut main_tasks: Option<&mut MainThreadTasks>,
        cache: &mut Cache,
    ) -> io::Result<()> {
        let mut readable = FdSet::default();
        let mut writable = FdSet::default();
        let mut clock = config.update_time(cache);
        let mut poll_until = Duration::ZERO;
        while !workers.is_stopping() {
            readable.clear();
            writable.clear();
            workers.watch(&mut readable);
            let maintenance_due = cache.maintenance_due();
            let polled_at = cache.now();
            // Each `watch` adds its sockets to the sets, and returns when its next timer is due.
            let udp_due = self.udp.watch(&mut readable);
            let connections_due = self.connections.watch(&mut readable, &mut writable);
            let mut deadline = maintenance_due.min(udp_due).min(connections_due);
            if let Some(main_tasks) = &main_tasks {
                readable.insert(main_tasks.stop_socket);
                let acceptor_due = main_tasks.acceptor.watch(&mut readable, cache);
                deadline = deadline.min(acceptor_due).min(main_tasks.notifier.next_deadline());
            }
            if let Some(heartbeat) = config.heartbeat {
                deadline = deadline.min(self.connections.quiet_at() + heartbeat);
            }
            let timeout = if clock < poll_until { Some(Duration::ZERO) } else { time_until(deadline, clock) };
            let ready = select(&mut readable, &mut writable, timeout)?;
            clock = config.update_time(cache);
            if let Some(MainThreadTasks { stop_socket, should_stop, .. }) = &mut main_tasks
                && readable.contains(*stop_socket)
            {
                let was_signalled = stop_socket.read(&mut [0; 16]).is_ok();
                if was_signalled && should_stop() {
                    break;
                }
                // The users may have been reloaded, and each loop closes its own connections.
                workers.wake_all();
            }

            let now = cache.now();
            workers.note_alive(now);
            if ready > 0 {
                poll_until = clock + config.busy_poll;
            }
            self.udp.serve(&readable, config, cache);
            self.connections.serve([&readable, &writable], polled_at, config, workers, cache);
            if workers.was_woken(&readable) {
                self.register_new_connections(workers, cache);
            }
            if let Some(MainThreadTasks { acceptor, notifier, .. }) = &mut main_tasks {
                acceptor.accept(&mut readable, polled_at, config, cache, |connection, cache| {
                    self.dispatch(connection, workers, cache)
                });
                notifier.ping(now, || workers.all_alive_at());
            }
            if maintenance_due <= now {
                cache.maintain();
            }
        }
        Ok(())
    }

    /// Gives a new connection to the loop that has fewest.
    pub fn dispatch(&mut self, connection: Connection, workers: Workers, cache: &Cache) {
        if let Some(own) = workers.assign(connection) {
            self.connections.register(own, workers, cache);
        }
    }

    pub fn register_new_connections(&mut self, workers: Workers, cache: &Cache) {
        for connection in workers.take_new_connections() {
            self.connections.register(connection, workers, cache);
        }
    }
}

/// The timeout for select(2).
pub fn time_until(deadline: Time, clock: Duration) -> Option<Duration> {
    (deadline != Time::NEVER).then(|| Duration::from_millis(deadline.0).saturating_sub(clock))
}
