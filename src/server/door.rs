//! The stream listeners, and who gets a place when there are too few.

use super::access::Access;
use super::conduct::CLIENT_PATIENCE;
use super::connection::Connection;
use super::listen::{Listener, Service};
use crate::memcached::Memcached;
use crate::protocol::cache::Cache;
use crate::protocol::counters::Count;
use crate::protocol::diagnosis::Sender;
use crate::protocol::stream::Session;
use crate::protocol::throttle::Throttle;
use crate::store::Time;
use crate::sys::select::FdSet;
use crate::sys::stream::Stream;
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
    /// Since when clients have been waiting here for a place.
    queued_since: Option<Time>,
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
            Ok(Entrance { socket, service: listener.service, queued_since: None })
        };
        let entrances = listeners.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(Door { entrances, next: 0, paused_until: Time(0), failures: Throttle::default(), full: Throttle::default() })
    }

    /// Adds the listeners to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, cache: &Cache) -> Time {
        if self.paused_until > cache.now() {
            return self.paused_until;
        }
        let is_news = |entrance: &&Entrance| entrance.queued_since.is_none() || !is_full(cache);
        self.entrances.iter().filter(is_news).for_each(|entrance| readable.insert(&entrance.socket));
        Time::NEVER
    }

    /// Takes one client from each ready listener in turn, while there are places.
    pub fn accept(&mut self, readable: &mut FdSet, access: &Access, cache: &Cache, mut admit: impl FnMut(Connection)) {
        let (now, count) = (cache.now(), self.entrances.len());
        for _ in 0..ACCEPTS_PER_TURN {
            let mut order = (0..count).map(|offset| (self.next + offset) % count);
            let Some(index) = order.find(|&index| readable.contains(&self.entrances[index].socket)) else { return };
            let entrance = &mut self.entrances[index];
            if is_full(cache) {
                readable.remove(&entrance.socket);
                entrance.queued_since = entrance.has_a_client().then(|| entrance.queued_since.unwrap_or(now));
                continue;
            }
            self.next = index + 1;
            match entrance.accept(access, cache) {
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
                    admit(connection);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    readable.remove(&entrance.socket);
                    entrance.queued_since = None;
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.failures.warn(now, format_args!("cannot accept a connection: {error}"));
                    self.paused_until = now + ACCEPT_PAUSE;
                    return;
                }
            }
        }
    }
}

impl Entrance {
    fn has_a_client(&self) -> bool {
        crate::sys::select::is_readable(&self.socket)
    }

    /// `None` for a client that is not served.
    fn accept(&self, access: &Access, cache: &Cache) -> io::Result<Option<Connection>> {
        let now = cache.now();
        let (stream, sender) = match &self.socket {
            Socket::Unix(socket) => (Stream::unix(socket.accept()?.0), Sender::Local),
            Socket::Tcp(socket) => {
                let (stream, address) = socket.accept()?;
                if !access.admits(address.ip(), now) {
                    cache.count(Count::ConnectionsRefused);
                    return Ok(None);
                }
                (Stream::tcp(stream), Sender::Network(address))
            }
        };
        let Ok(stream) = stream else { return Ok(None) };
        let session: Box<dyn Session + Send> = match self.service {
            Service::WeensyDb => Box::new(WeensyDb::default()),
            _ => Box::new(Memcached::default()),
        };
        log::debug!("{sender}: connected to {}", self.service.name());
        cache.shared.connections.add(1);
        cache.count(Count::ConnectionsAccepted);
        cache.counters.add(Count::ConnectionsWaited, self.queued_since.is_some().into());
        // Nothing has been sent yet, so the kernel counts from the handshake.
        let waited =
            stream.activity().map_or(now.since(self.queued_since.unwrap_or(now)), |activity| activity.since_sent);
        Ok(Some(Connection::new(stream, sender, session, waited > CLIENT_PATIENCE, now)))
    }
}

fn is_full(cache: &Cache) -> bool {
    cache.shared.connections.get() >= cache.shared.settings.max_connections
}
