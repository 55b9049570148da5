//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due.

use super::config::LoopConfig;
use super::datagram::Udp;
use super::stream::acceptor::Door;
use super::stream::connection::Connection;
use super::stream::connections::{Connections, RETRY_INTERVAL};
use super::systemd::Notifier;
use super::workers::Crew;
use crate::cache::Cache;
use crate::store::Time;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// How long a stop may take to run what has been received.
pub const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// What the first loop does besides serving.
pub struct Duties<'a> {
    pub door: Door,
    pub notifier: &'a mut Notifier,
    /// Whenever a byte arrives here, `is_over` is asked whether to stop.
    pub alarm: &'a UnixStream,
    pub is_over: &'a dyn Fn() -> bool,
}

/// One thread's sockets.
pub struct Loop {
    pub udp: Udp,
    pub connections: Connections,
}

impl Loop {
    /// Serves until any loop stops. Returns whether it has run all that its connections have received.
    pub fn run(
        &mut self,
        config: &LoopConfig,
        crew: Crew,
        mut duties: Option<Duties>,
        mut cache: Cache,
    ) -> io::Result<bool> {
        let result = self.turn_until_stopped(config, crew, duties.as_mut(), &mut cache);
        if let Some(duties) = &duties {
            // The manager learns of the exit anyway.
            let _ = duties.notifier.notify("STOPPING=1");
        }
        if result.is_ok() && config.drains_at_stop {
            return self.drain(duties.map(|duties| duties.door), config, crew, &mut cache);
        }
        crew.stop_all();
        self.udp.finish(config, &mut cache);
        result.map(|()| false)
    }

    fn turn_until_stopped(
        &mut self,
        config: &LoopConfig,
        crew: Crew,
        mut duties: Option<&mut Duties>,
        cache: &mut Cache,
    ) -> io::Result<()> {
        let (mut readable, mut writable) = (FdSet::default(), FdSet::default());
        let (mut clock, mut poll_until) = (config.update_time(cache), Duration::ZERO);
        while !crew.is_stopping() {
            readable.clear();
            writable.clear();
            crew.watch(&mut readable);
            let (upkeep_due, polled_at) = (cache.upkeep_due(), cache.now());
            let mut deadline =
                upkeep_due.min(self.udp.watch(&mut readable)).min(self.connections.watch(&mut readable, &mut writable));
            if let Some(duties) = &duties {
                readable.insert(duties.alarm);
                deadline = deadline.min(duties.door.watch(&mut readable, cache)).min(duties.notifier.next_deadline());
            }
            if let Some(heartbeat) = config.heartbeat {
                deadline = deadline.min(self.connections.quiet_at() + heartbeat);
            }
            let timeout = if clock < poll_until { Some(Duration::ZERO) } else { time_until(deadline, clock) };
            let ready = select(&mut readable, &mut writable, timeout)?;
            clock = config.update_time(cache);
            if let Some(Duties { alarm, is_over, .. }) = &mut duties
                && readable.contains(*alarm)
                && alarm.read(&mut [0; 16]).is_ok()
                && is_over()
            {
                break;
            }

            let now = cache.now();
            crew.note_alive(now);
            if ready > 0 {
                poll_until = clock + config.busy_poll;
            }
            self.udp.serve(&readable, config, cache);
            self.connections.serve([&readable, &writable], polled_at, config, crew, cache);
            if crew.was_woken(&readable) {
                self.adopt_arrivals(crew, cache);
            }
            if let Some(Duties { door, notifier, .. }) = &mut duties {
                door.accept(&mut readable, polled_at, config, cache, |connection, cache| {
                    self.admit(connection, crew, cache)
                });
                notifier.ping(now, || crew.all_alive_at());
            }
            if upkeep_due <= now {
                cache.upkeep();
            }
        }
        Ok(())
    }

    /// Gives a new connection to the loop that has fewest.
    pub fn admit(&mut self, connection: Connection, crew: Crew, cache: &Cache) {
        if let Some(own) = crew.hand_over(connection) {
            self.connections.adopt(own, crew, cache);
        }
    }

    fn adopt_arrivals(&mut self, crew: Crew, cache: &Cache) {
        for connection in crew.take_arrivals() {
            self.connections.adopt(connection, crew, cache);
        }
    }

    /// Runs what every connection and backlog holds, and closes them. Returns whether that was done within the limit.
    fn drain(
        &mut self,
        mut door: Option<Door>,
        config: &LoopConfig,
        crew: Crew,
        cache: &mut Cache,
    ) -> io::Result<bool> {
        let deadline = cache.now() + DRAIN_LIMIT;
        // The listeners go first, or the clients of closed connections would come back through them.
        self.close_listeners(&mut door, config, crew, cache);
        crew.stop_all();
        self.adopt_arrivals(crew, cache);
        self.connections.shut_down_all(config, crew, cache);
        while !self.connections.is_empty() || door.is_some() {
            let (mut readable, mut writable, clock) = (FdSet::default(), FdSet::default(), config.update_time(cache));
            if cache.now() >= deadline {
                return Ok(false);
            }
            let polled_at = cache.now();
            let next = self.connections.watch(&mut readable, &mut writable).min(self.udp.watch(&mut readable));
            select(&mut readable, &mut writable, time_until(next.min(polled_at + RETRY_INTERVAL), clock))?;
            config.update_time(cache);
            self.udp.serve(&readable, config, cache);
            self.connections.serve([&readable, &writable], polled_at, config, crew, cache);
            // Descriptors ran out before the backlogs did.
            if door.is_some() {
                self.close_listeners(&mut door, config, crew, cache);
                self.connections.shut_down_all(config, crew, cache);
            }
        }
        Ok(true)
    }

    fn close_listeners(&mut self, door: &mut Option<Door>, config: &LoopConfig, crew: Crew, cache: &mut Cache) {
        for connection in door.as_mut().map(|door| door.close(config, cache)).unwrap_or_default() {
            crew.note_arrival();
            self.connections.adopt(connection, crew, cache);
        }
        door.take_if(|door| door.is_closed());
    }
}

fn time_until(deadline: Time, clock: Duration) -> Option<Duration> {
    (deadline != Time::NEVER).then(|| Duration::from_millis(deadline.0).saturating_sub(clock))
}
