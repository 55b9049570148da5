//! The select(2) loop. It sleeps until a socket is ready or the nearest timer is due.

mod access;
mod conduct;
mod connection;
mod connections;
mod door;
mod embedded;
pub mod listen;
mod pacer;
mod slice;
pub mod systemd;
mod udp;

pub use access::Cidr;
pub use embedded::Server;

use crate::parser::Parser;
use crate::protocol::cache::{Cache, Settings};
use crate::store::{Store, Time};
use crate::sys::select::{FdSet, select};
use crate::sys::socket::Transport;
use crate::sys::udp::{Calls, WANTED_QUEUE};
use crate::sys::{self, random};
use crate::wire::Dialect;
use access::Access;
use connections::Tcp;
use listen::{Listener, Service};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, SystemTime};
use systemd::Notifier;
use udp::Udp;

/// How a daemon behaves, apart from where it listens.
#[derive(Default)]
pub struct Config {
    pub memory: usize,
    pub dialect: Dialect,
    pub allow: Vec<Cidr>,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    /// How long after a request select(2) is polled instead of slept in.
    pub busy_poll: Duration,
    pub portable_io: bool,
}

pub struct Daemon {
    cache: Cache,
    udp: Udp,
    tcp: Tcp,
    access: Access,
    notifier: Notifier,
    busy_poll: Duration,
    /// Only memcached's protocols need the date.
    reads_wall_clock: bool,
    started: Duration,
}

impl Daemon {
    pub fn new(config: &Config, listeners: Vec<Listener>, notifier: Notifier) -> io::Result<Daemon> {
        let port_of = |service| {
            listeners.iter().find(|listener| listener.service == service).map_or(0, |listener| listener.address.port())
        };
        let (memcached_tcp_port, memcached_udp_port) = (port_of(Service::Memcached), port_of(Service::MemcachedUdp));
        let (udp, tcp) = listeners.into_iter().partition(|listener| listener.service.transport() == Transport::Udp);
        let calls = if config.portable_io { Calls::Portable } else { Calls::Tuned };
        let udp = Udp::new(udp, Parser::new(config.dialect, random()), calls)?;
        let receive_buffer = udp.smallest_queue().unwrap_or(0);
        if receive_buffer < WANTED_QUEUE {
            log::info!(
                "the receive buffer is {receive_buffer} bytes; for bursts, raise net.core.rmem_max to {WANTED_QUEUE}"
            );
        }
        let (max_connections, idle_timeout) = (config.max_connections, config.idle_timeout);
        let settings =
            Settings { receive_buffer, max_connections, idle_timeout, memcached_tcp_port, memcached_udp_port };
        Ok(Daemon {
            cache: Cache { settings, ..Cache::new(Store::new(config.memory, random())) },
            udp,
            tcp: Tcp::new(tcp)?,
            access: Access::new(&config.allow),
            notifier,
            busy_poll: config.busy_poll,
            reads_wall_clock: memcached_tcp_port != 0 || memcached_udp_port != 0,
            started: sys::elapsed(),
        })
    }

    /// Serves until `is_over` says so, which it is asked whenever a byte arrives on `stop`.
    pub fn run(mut self, mut stop: &UnixStream, is_over: impl Fn() -> bool) -> io::Result<()> {
        let (mut readable, mut writable) = (FdSet::default(), FdSet::default());
        let (mut uptime, mut poll_until) = (Duration::ZERO, Duration::ZERO);
        self.notifier.announce_readiness();
        loop {
            readable.clear();
            writable.clear();
            readable.insert(stop);
            self.udp.watch(&mut readable);
            let tcp_deadline = self.tcp.watch(&mut readable, &mut writable, &self.cache);
            let upkeep_due = self.cache.store.upkeep_due();
            let deadline =
                tcp_deadline.min(upkeep_due).min(self.udp.next_deadline()).min(self.notifier.next_deadline());
            let timeout = match deadline {
                _ if uptime < poll_until => Some(Duration::ZERO),
                Time::NEVER => None,
                Time(millis) => Some(Duration::from_millis(millis).saturating_sub(uptime)),
            };
            let ready = select(&mut readable, &mut writable, timeout)?;
            if readable.contains(stop) && stop.read(&mut [0; 16]).is_ok() && is_over() {
                // The manager learns of the exit anyway.
                let _ = self.notifier.notify("STOPPING=1");
                return Ok(());
            }

            uptime = sys::elapsed().saturating_sub(self.started);
            let now = Time(uptime.as_millis() as u64);
            self.cache.store.advance(now);
            if self.reads_wall_clock {
                self.cache.unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            }
            if ready > 0 {
                poll_until = uptime + self.busy_poll;
            }
            self.udp.serve(&readable, &self.access, &mut self.cache);
            self.tcp.serve(&mut readable, &writable, &self.access, &mut self.cache);
            if upkeep_due <= now {
                self.cache.store.upkeep();
            }
            self.notifier.ping(now);
        }
    }
}
