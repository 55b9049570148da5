//! The stream listeners, and who gets a place when there are too few.

use super::connection::Connection;
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::sender::Sender;
use crate::cache::throttle::Throttle;
use crate::memcached::Memcached;
use crate::protocol::stream::Session;
use crate::server::config::LoopConfig;
use crate::server::listen::{Listener, Service};
use crate::store::Time;
use crate::sys::elapsed;
use crate::sys::select::FdSet;
use crate::sys::stream::{Hangup, Stream, refuse_clients};
use crate::weensydb::WeensyDb;
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::time::Duration;

/// Connections accepted in one turn, so that a rush of them delays nobody for long.
const ACCEPTS_PER_TURN: usize = 64;
/// A listener stays readable when accept(2) lacks a descriptor, so it is left alone this long.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// More clients than a backlog holds, unless net.core.somaxconn has been raised far above its default.
pub const MAX_BACKLOG: usize = 16_384;

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Socket::Tcp(socket) => socket.as_raw_fd(),
            Socket::Unix(socket) => socket.as_raw_fd(),
        }
    }
}

struct Entrance {
    socket: Socket,
    service: Service,
    is_inherited: bool,
    /// When it was bound or inherited, by [`elapsed`].
    opened_at: Duration,
    /// The clients in its backlog came after this. `None` until it has been seen empty.
    empty_at: Option<Time>,
    /// Some are waiting for a place.
    has_queue: bool,
}

pub struct Door {
    entrances: Vec<Entrance>,
    /// Whose turn it is.
    next: usize,
    paused_until: Time,
    failures: Throttle,
    full: Throttle,
}

impl Door {
    pub fn new(listeners: Vec<Listener>) -> io::Result<Door> {
        let open = |listener: Listener| {
            let socket = TcpListener::from(listener.socket);
            socket.set_nonblocking(true)?;
            let socket = if listener.address.network().is_some() {
                Socket::Tcp(socket)
            } else {
                Socket::Unix(OwnedFd::from(socket).into())
            };
            let Listener { service, bound_at, .. } = listener;
            let (is_inherited, opened_at) = (bound_at.is_none(), bound_at.unwrap_or_else(elapsed));
            Ok(Entrance { socket, service, is_inherited, opened_at, empty_at: None, has_queue: false })
        };
        let entrances = listeners.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(Door { entrances, next: 0, paused_until: Time(0), failures: Throttle::default(), full: Throttle::default() })
    }

    /// Adds the listeners to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, cache: &Cache) -> Time {
        if self.paused_until > cache.now() {
            return self.paused_until;
        }
        let is_news = |entrance: &&Entrance| !entrance.has_queue || !is_full(cache);
        self.entrances.iter().filter(is_news).for_each(|entrance| readable.insert(&entrance.socket));
        Time::NEVER
    }

    /// Takes one client from each ready listener in turn, while there are places.
    /// The select(2) that filled the set began at `polled_at`.
    pub fn accept(
        &mut self,
        readable: &mut FdSet,
        polled_at: Time,
        config: &LoopConfig,
        cache: &mut Cache,
        mut admit: impl FnMut(Connection, &Cache),
    ) {
        let (now, count) = (cache.now(), self.entrances.len());
        for entrance in &mut self.entrances {
            if !entrance.has_queue && self.paused_until <= polled_at && !readable.contains(&entrance.socket) {
                entrance.empty_at = Some(polled_at);
            }
        }
        for _ in 0..ACCEPTS_PER_TURN {
            let mut order = (0..count).map(|offset| (self.next + offset) % count);
            let Some(index) = order.find(|&index| readable.contains(&self.entrances[index].socket)) else { return };
            let entrance = &mut self.entrances[index];
            if is_full(cache) {
                readable.remove(&entrance.socket);
                entrance.has_queue = entrance.has_a_client();
                continue;
            }
            self.next = index + 1;
            match entrance.accept(config, cache) {
                Ok(None) => {}
                Ok(Some(connection)) => {
                    if is_full(cache) {
                        cache.count(Count::ConnectionLimitReached);
                        let limit = cache.shared.settings.max_connections;
                        self.full.warn(
                            now,
                            format_args!(
                                "all {limit} connections are in use, so new clients wait; see --max-connections"
                            ),
                        );
                    }
                    admit(connection, cache);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => readable.remove(&entrance.socket),
                Err(error) => {
                    self.failures.warn(now, format_args!("cannot accept a connection: {error}"));
                    self.paused_until = now + ACCEPT_PAUSE;
                    return;
                }
            }
        }
    }

    /// Adds the clients that are waiting to `clients`, while there are places. Returns whether that was all of them.
    pub fn accept_backlogs(&mut self, config: &LoopConfig, cache: &mut Cache, clients: &mut Vec<Connection>) -> bool {
        let places = cache.shared.settings.max_connections;
        self.entrances.iter_mut().all(|entrance| entrance.accept_backlog(places, config, cache, clients))
    }

    /// Accepts the clients that are waiting, whatever the limit, and closes each listener that has no more.
    pub fn close(&mut self, config: &LoopConfig, cache: &mut Cache) -> Vec<Connection> {
        let mut clients = Vec::new();
        self.entrances.retain_mut(|entrance| {
            if let Socket::Unix(socket) = &entrance.socket
                && !entrance.is_inherited
            {
                refuse_clients(socket);
            }
            !entrance.accept_backlog(usize::MAX, config, cache, &mut clients)
        });
        clients
    }

    pub fn is_closed(&self) -> bool {
        self.entrances.is_empty()
    }
}

impl Entrance {
    fn has_a_client(&self) -> bool {
        crate::sys::select::is_readable(&self.socket)
    }

    /// Accepts clients until there are `places` connections. Returns whether none is left waiting.
    fn accept_backlog(
        &mut self,
        places: usize,
        config: &LoopConfig,
        cache: &mut Cache,
        clients: &mut Vec<Connection>,
    ) -> bool {
        for _ in 0..MAX_BACKLOG {
            if cache.shared.connections.get() >= places {
                break;
            }
            match self.accept(config, cache) {
                Ok(client) => clients.extend(client),
                Err(error) => return error.kind() == ErrorKind::WouldBlock,
            }
        }
        !self.has_a_client()
    }

    /// `None` for a client that is not served.
    fn accept(&mut self, config: &LoopConfig, cache: &mut Cache) -> io::Result<Option<Connection>> {
        let accepted = match &self.socket {
            Socket::Unix(socket) => socket.accept().map(|(stream, _)| (Stream::unix(stream), Sender::Local)),
            Socket::Tcp(socket) => socket.accept().map(|(stream, from)| (Stream::tcp(stream), Sender::Network(from))),
        };
        let (stream, sender) = match accepted {
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => return Ok(None),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.empty_at = Some(cache.now());
                self.has_queue = false;
                return Err(error);
            }
            accepted => accepted?,
        };
        config.update_time(cache);
        let now = cache.now();
        if matches!(sender, Sender::Network(from) if !config.access.admits(from.ip(), now)) {
            cache.count(Count::ConnectionsRefused);
            return Ok(None);
        }
        let Ok(stream) = stream else { return Ok(None) };
        let session: Box<dyn Session + Send> = match self.service {
            Service::WeensyDb => Box::new(WeensyDb::default()),
            _ => Box::new(Memcached::default()),
        };
        log::debug!("{sender}: connected to {}", self.service.name());
        cache.shared.connections.add(1);
        cache.count(Count::ConnectionsAccepted);
        cache.counters.add(Count::ConnectionsWaited, self.has_queue.into());
        let waited = match (stream.activity(), self.empty_at) {
            // Nothing has been sent yet, so the kernel counts from the handshake.
            (Some(activity), _) => activity.since_sent,
            (None, Some(empty_at)) => now.since(empty_at),
            // It may have waited for any time. One that is still there to read may be the one that started the daemon.
            (None, None) if self.is_inherited && stream.hangup() == Hangup::Closed => Duration::MAX,
            (None, None) => elapsed().saturating_sub(self.opened_at),
        };
        Ok(Some(Connection::new(stream, sender, session, waited, now)))
    }
}

fn is_full(cache: &Cache) -> bool {
    cache.shared.connections.get() >= cache.shared.settings.max_connections
}
