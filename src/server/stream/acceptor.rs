//! The stream listeners, and who gets a connection slot when there are too few.

use super::budget::BufferAccount;
use super::channel::Channel;
use super::connection::Connection;
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::sender::Sender;
use crate::cache::throttle::Throttle;
use crate::memcached::Memcached;
use crate::protocol::stream::Session;
use crate::server::config::LoopConfig;
use crate::server::gate;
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
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Connections accepted in one turn, so that a rush of them delays nobody for long.
const ACCEPTS_PER_TURN: usize = 64;
/// A listener stays readable when accept(2) lacks a descriptor, so it is left alone this long.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// More clients than a backlog holds, unless net.core.somaxconn has been raised far above its default.
pub const MAX_BACKLOG: usize = 16_384;

enum ListenSocket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl AsRawFd for ListenSocket {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            ListenSocket::Tcp(socket) => socket.as_raw_fd(),
            ListenSocket::Unix(socket) => socket.as_raw_fd(),
        }
    }
}

struct StreamListener {
    socket: ListenSocket,
    service: Service,
    is_inherited: bool,
    /// When it was bound or inherited, by [`elapsed`].
    opened_at: Duration,
    /// The clients in its backlog came after this. `None` until it has been seen empty.
    empty_at: Option<Time>,
    /// Some are waiting for a connection slot.
    has_queue: bool,
}

pub struct Acceptor {
    listeners: Vec<StreamListener>,
    /// Whose turn it is.
    next: usize,
    paused_until: Time,
    accept_warnings: Throttle,
    limit_warnings: Throttle,
}

impl Acceptor {
    pub fn new(listeners: Vec<Listener>) -> io::Result<Acceptor> {
        let open = |listener: Listener| {
            let socket = TcpListener::from(listener.socket);
            socket.set_nonblocking(true)?;
            let socket = if listener.address.network().is_some() {
                ListenSocket::Tcp(socket)
            } else {
                ListenSocket::Unix(OwnedFd::from(socket).into())
            };
            let Listener { service, bound_at, .. } = listener;
            let is_inherited = bound_at.is_none();
            let opened_at = bound_at.unwrap_or_else(elapsed);
            Ok(StreamListener { socket, service, is_inherited, opened_at, empty_at: None, has_queue: false })
        };
        let listeners = listeners.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(Acceptor {
            listeners,
            next: 0,
            paused_until: Time(0),
            accept_warnings: Throttle::default(),
            limit_warnings: Throttle::default(),
        })
    }

    /// Adds the listeners to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, cache: &Cache) -> Time {
        if self.paused_until > cache.now() {
            return self.paused_until;
        }
        let is_worth_watching = |listener: &&StreamListener| !listener.has_queue || !is_full(cache);
        for listener in self.listeners.iter().filter(is_worth_watching) {
            readable.insert(&listener.socket);
        }
        Time::NEVER
    }

    /// Takes one client from each ready listener in turn, while there are connection slots.
    /// The select(2) that filled the set began at `polled_at`.
    pub fn accept(
        &mut self,
        readable: &mut FdSet,
        polled_at: Time,
        config: &LoopConfig,
        cache: &mut Cache,
        mut dispatch: impl FnMut(Connection, &Cache),
    ) {
        let (now, count) = (cache.now(), self.listeners.len());
        for listener in &mut self.listeners {
            if !listener.has_queue && self.paused_until <= polled_at && !readable.contains(&listener.socket) {
                listener.empty_at = Some(polled_at);
            }
        }
        for _ in 0..ACCEPTS_PER_TURN {
            let mut order = (0..count).map(|offset| (self.next + offset) % count);
            let Some(index) = order.find(|&index| readable.contains(&self.listeners[index].socket)) else { break };
            let listener = &mut self.listeners[index];
            if is_full(cache) {
                readable.remove(&listener.socket);
                listener.has_queue = listener.has_pending_client();
                continue;
            }
            self.next = index + 1;
            match listener.accept(config, cache) {
                Ok(None) => {}
                Ok(Some(connection)) => {
                    if is_full(cache) {
                        cache.count(Count::ConnectionLimitReached);
                        let limit = cache.shared.settings.max_connections;
                        self.limit_warnings.warn(
                            now,
                            format_args!(
                                "all {limit} connections are in use, so new clients wait; see --max-connections"
                            ),
                        );
                    }
                    dispatch(connection, cache);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => readable.remove(&listener.socket),
                Err(error) => {
                    self.accept_warnings.warn(now, format_args!("cannot accept a connection: {error}"));
                    self.paused_until = now + ACCEPT_PAUSE;
                    break;
                }
            }
        }
        let has_queue = self.listeners.iter().any(|listener| listener.has_queue) && is_full(cache);
        if cache.shared.has_waiting_clients.load(Relaxed) != has_queue {
            cache.shared.has_waiting_clients.store(has_queue, Relaxed);
        }
    }

    /// Adds waiting clients to `clients`, up to the connection limit. Returns whether that was all of them.
    pub fn accept_backlogs(&mut self, config: &LoopConfig, cache: &mut Cache, clients: &mut Vec<Connection>) -> bool {
        let limit = cache.shared.settings.max_connections;
        self.listeners.iter_mut().all(|listener| listener.accept_backlog(limit, config, cache, clients))
    }

    /// Accepts the clients that are waiting, whatever the limit, and closes each listener that has no more.
    pub fn close(&mut self, config: &LoopConfig, cache: &mut Cache) -> Vec<Connection> {
        let mut clients = Vec::new();
        self.listeners.retain_mut(|listener| {
            if let ListenSocket::Unix(socket) = &listener.socket
                && !listener.is_inherited
            {
                refuse_clients(socket);
            }
            !listener.accept_backlog(usize::MAX, config, cache, &mut clients)
        });
        clients
    }

    pub fn is_closed(&self) -> bool {
        self.listeners.is_empty()
    }
}

impl StreamListener {
    fn has_pending_client(&self) -> bool {
        crate::sys::select::is_readable(&self.socket)
    }

    /// Accepts clients until there are `limit` connections. Returns whether none is left waiting.
    fn accept_backlog(
        &mut self,
        limit: usize,
        config: &LoopConfig,
        cache: &mut Cache,
        clients: &mut Vec<Connection>,
    ) -> bool {
        for _ in 0..MAX_BACKLOG {
            if cache.shared.connections.get() >= limit {
                break;
            }
            match self.accept(config, cache) {
                Ok(client) => clients.extend(client),
                Err(error) => return error.kind() == ErrorKind::WouldBlock,
            }
        }
        !self.has_pending_client()
    }

    /// `None` for a client that is not served.
    fn accept(&mut self, config: &LoopConfig, cache: &mut Cache) -> io::Result<Option<Connection>> {
        let accepted = match &self.socket {
            ListenSocket::Unix(socket) => socket.accept().map(|(stream, _)| (Stream::unix(stream), Sender::Local)),
            ListenSocket::Tcp(socket) => {
                socket.accept().map(|(stream, from)| (Stream::tcp(stream), Sender::Network(from)))
            }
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
        let waited = match (stream.idle_times(), self.empty_at) {
            // Nothing has been sent yet, so the kernel counts from the handshake.
            (Some(idle_times), _) => idle_times.since_sent,
            (None, Some(empty_at)) => now.since(empty_at),
            // The wait on an inherited socket is unknown. It is taken as too long only if the client has closed, since
            // a client that still reads may be the one that just caused the daemon to be started.
            (None, None) if self.is_inherited && stream.hangup() == Hangup::Closed => Duration::MAX,
            (None, None) => elapsed().saturating_sub(self.opened_at),
        };
        let channel = Channel::new(stream, BufferAccount::new(&config.buffer_budget), now);
        Ok(Some(Connection::new(channel, sender, gate::guard(session, cache), waited, now)))
    }
}

fn is_full(cache: &Cache) -> bool {
    cache.shared.connections.get() >= cache.shared.settings.max_connections
}
