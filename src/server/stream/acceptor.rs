//! The stream listeners, and who gets a connection slot when there are too few.

use super::budget::BufferAccount;
use super::connection::Connection;
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::late_writes::ClientId;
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
use crate::sys::stream::{Stream, refuse_clients};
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
const MAX_BACKLOG: usize = 16_384;
/// The numbers below this one are for the UDP sockets.
const FIRST_CLIENT: u32 = 1 << 16;

/// A connection and its socket.
pub struct Accepted {
    pub stream: Stream,
    pub connection: Connection,
}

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
    /// When it was bound, by [`elapsed`]. `None` if it is inherited.
    bound_at: Option<Duration>,
    /// The clients in its backlog connected after this. `None` until a client or the lack of one has shown that.
    connected_after: Option<Time>,
    is_watched: bool,
    /// Some are waiting for a connection slot.
    has_queue: bool,
    /// How many clients it has taken in since the stop began.
    accepted_at_stop: usize,
}

pub struct Acceptor {
    listeners: Vec<StreamListener>,
    /// Whose turn it is.
    next: usize,
    next_client: u32,
    /// When it last accepted a client.
    pub accepted_at: Time,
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
            Ok(StreamListener {
                socket,
                service,
                bound_at,
                connected_after: None,
                is_watched: false,
                has_queue: false,
                accepted_at_stop: 0,
            })
        };
        let listeners = listeners.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(Acceptor {
            listeners,
            next: 0,
            next_client: FIRST_CLIENT,
            accepted_at: Time(0),
            paused_until: Time(0),
            accept_warnings: Throttle::default(),
            limit_warnings: Throttle::default(),
        })
    }

    /// Adds the listeners to wait for, and returns when to wake regardless.
    pub fn watch(&mut self, readable: &mut FdSet, cache: &Cache) -> Time {
        let is_paused = self.paused_until > cache.now();
        for listener in &mut self.listeners {
            listener.is_watched = !is_paused && (!listener.has_queue || !is_full(cache));
            if listener.is_watched {
                readable.insert(&listener.socket);
            }
        }
        if is_paused { self.paused_until } else { Time::NEVER }
    }

    /// Whether clients are waiting for a connection slot.
    pub fn has_queue(&self) -> bool {
        self.listeners.iter().any(|listener| listener.has_queue)
    }

    /// All clients in the backlogs connected after this.
    pub fn connected_after(&self) -> Time {
        self.listeners.iter().map(|listener| listener.connected_after.unwrap_or(Time(0))).fold(Time::NEVER, Time::min)
    }

    /// Takes one client from each ready listener in turn, while there are connection slots.
    /// The select(2) that filled the set looked at the sockets no earlier than `polled_at`.
    pub fn accept(
        &mut self,
        readable: &mut FdSet,
        polled_at: Time,
        config: &LoopConfig,
        cache: &mut Cache,
        mut dispatch: impl FnMut(Accepted, &Cache),
    ) {
        let (now, count) = (cache.now(), self.listeners.len());
        for listener in &mut self.listeners {
            if listener.is_watched && !readable.contains(&listener.socket) {
                listener.note_empty(polled_at);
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
            (self.next, self.accepted_at) = (index + 1, now);
            match listener.accept(&mut self.next_client, config, cache) {
                Ok(None) => {}
                Ok(Some(accepted)) => {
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
                    dispatch(accepted, cache);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => readable.remove(&listener.socket),
                Err(error) => {
                    self.accept_warnings.warn(now, format_args!("cannot accept a connection: {error}"));
                    self.paused_until = now + ACCEPT_PAUSE;
                    break;
                }
            }
        }
        let has_queue = self.has_queue();
        if cache.shared.has_waiting_clients.load(Relaxed) != has_queue {
            cache.shared.has_waiting_clients.store(has_queue, Relaxed);
        }
    }

    /// Accepts the clients that are waiting, whatever the limit, and closes each listener that has no more.
    /// One stays open if descriptors have run out. It is an error if no connection is left to give one back.
    pub fn close(
        &mut self,
        config: &LoopConfig,
        cache: &mut Cache,
        mut register: impl FnMut(Accepted, &Cache),
    ) -> io::Result<()> {
        while let Some(listener) = self.listeners.last_mut() {
            if let (ListenSocket::Unix(socket), Some(_), 0) =
                (&listener.socket, listener.bound_at, listener.accepted_at_stop)
            {
                refuse_clients(socket);
            }
            let had_connections = cache.shared.connections.get() > 0;
            let is_empty = match listener.accept(&mut self.next_client, config, cache) {
                Ok(accepted) => {
                    listener.accepted_at_stop += 1;
                    if let Some(accepted) = accepted {
                        register(accepted, cache);
                    }
                    false
                }
                // The lack of a descriptor is reported even if nobody is waiting.
                Err(error) if error.kind() == ErrorKind::WouldBlock || !listener.has_pending_client() => true,
                Err(_) if had_connections => return Ok(()),
                Err(error) => {
                    return Err(io::Error::other(format!("the cache is not saved: cannot accept a client: {error}")));
                }
            };
            if is_empty || listener.accepted_at_stop == MAX_BACKLOG {
                self.listeners.pop();
            }
        }
        Ok(())
    }

    pub fn is_closed(&self) -> bool {
        self.listeners.is_empty()
    }
}

impl StreamListener {
    fn has_pending_client(&self) -> bool {
        crate::sys::select::is_readable(&self.socket)
    }

    fn note_empty(&mut self, time: Time) {
        self.connected_after = Some(time);
        self.has_queue = false;
    }

    /// `None` for a client that is not served.
    fn accept(
        &mut self,
        next_client: &mut u32,
        config: &LoopConfig,
        cache: &mut Cache,
    ) -> io::Result<Option<Accepted>> {
        let accepted = match &self.socket {
            ListenSocket::Unix(socket) => socket.accept().map(|(stream, _)| (Stream::unix(stream), Sender::Local)),
            ListenSocket::Tcp(socket) => {
                socket.accept().map(|(stream, from)| (Stream::tcp(stream), Sender::Network(from)))
            }
        };
        let (stream, sender) = match accepted {
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => return Ok(None),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.note_empty(cache.now());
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
        let connected_at = match (stream.since_sent(), self.connected_after, self.bound_at) {
            // Nothing has been sent yet, so the kernel counts from the handshake.
            (Some(waited), ..) => *self.connected_after.insert(now - waited),
            (None, Some(connected_after), _) => connected_after,
            (None, None, Some(bound_at)) => now - elapsed().saturating_sub(bound_at),
            (None, None, None) => Time(0),
        };
        *next_client = next_client.checked_add(1).unwrap_or(FIRST_CLIENT);
        let (session, account) = (gate::guard(session, connected_at, cache), BufferAccount::new(&config.buffer_budget));
        let connection = Connection::new(session, (sender, ClientId(*next_client)), account, connected_at, now);
        Ok(Some(Accepted { stream, connection }))
    }
}

fn is_full(cache: &Cache) -> bool {
    cache.shared.connections.get() >= cache.shared.settings.max_connections
}
