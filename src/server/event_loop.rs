//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due.

use super::access::Access;
use super::connections::Connections;
use super::crew::Crew;
use super::door::Door;
use super::systemd::Notifier;
use super::udp::Udp;
use crate::protocol::cache::Cache;
use crate::store::Time;
use crate::sys;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, SystemTime};

/// What is the same for all loops.
pub struct Rules {
    pub access: Access,
    /// How long after a request select(2) is polled instead of slept in.
    pub busy_poll: Duration,
    /// Only memcached's protocols need the date.
    pub reads_wall_clock: bool,
    /// How often a loop must take a turn, to show the watchdog that it is alive.
    pub heartbeat: Option<Duration>,
    /// What [`sys::elapsed`] said at one moment, and the cache's time then.
    pub epoch: (Duration, Duration),
}

impl Rules {
    /// The cache's time, finer than [`Time`].
    pub fn clock(&self) -> Duration {
        sys::elapsed().saturating_sub(self.epoch.0) + self.epoch.1
    }
}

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
    /// Serves until any loop stops.
    pub fn run(mut self, rules: &Rules, crew: Crew, duties: Option<Duties>, mut cache: Cache) -> io::Result<()> {
        let result = self.turn_until_stopped(rules, crew, duties, &mut cache);
        crew.stop_all();
        self.udp.finish(&rules.access, &mut cache);
        result
    }

    fn turn_until_stopped(
        &mut self,
        rules: &Rules,
        crew: Crew,
        mut duties: Option<Duties>,
        cache: &mut Cache,
    ) -> io::Result<()> {
        let (mut readable, mut writable) = (FdSet::default(), FdSet::default());
        let (mut clock, mut poll_until) = (rules.clock(), Duration::ZERO);
        while !crew.is_stopping() {
            readable.clear();
            writable.clear();
            crew.watch(&mut readable);
            let upkeep_due = cache.upkeep_due();
            let mut deadline =
                upkeep_due.min(self.udp.watch(&mut readable)).min(self.connections.watch(&mut readable, &mut writable));
            if let Some(duties) = &duties {
                readable.insert(duties.alarm);
                deadline = deadline.min(duties.door.watch(&mut readable, cache)).min(duties.notifier.next_deadline());
            } else if let Some(heartbeat) = rules.heartbeat {
                deadline = deadline.min(cache.now() + heartbeat);
            }
            let timeout = match deadline {
                _ if clock < poll_until => Some(Duration::ZERO),
                Time::NEVER => None,
                Time(millis) => Some(Duration::from_millis(millis).saturating_sub(clock)),
            };
            let ready = select(&mut readable, &mut writable, timeout)?;
            if let Some(Duties { alarm, is_over, .. }) = &mut duties
                && readable.contains(*alarm)
                && alarm.read(&mut [0; 16]).is_ok()
                && is_over()
            {
                break;
            }

            clock = rules.clock();
            let now = Time(clock.as_millis() as u64);
            cache.advance(now);
            crew.note_alive(now);
            if rules.reads_wall_clock {
                cache.unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            }
            if ready > 0 {
                poll_until = clock + rules.busy_poll;
            }
            self.udp.serve(&readable, &rules.access, cache);
            self.connections.serve(&readable, &writable, crew, cache);
            crew.arrivals(&readable).into_iter().for_each(|connection| self.connections.adopt(connection, crew, cache));
            if let Some(Duties { door, notifier, .. }) = &mut duties {
                door.accept(&mut readable, &rules.access, cache, |connection| {
                    crew.hand_over(connection).into_iter().for_each(|own| self.connections.adopt(own, crew, cache));
                });
                notifier.ping(now, || crew.all_alive_at());
            }
            if upkeep_due <= now {
                cache.upkeep();
            }
        }
        Ok(())
    }
}
