//! The TCP listeners and their connections: who gets a place, and how they share memory.

use super::access::Access;
use super::connection::{Connection, READ_BYTES, Shared};
use super::listen::{Listener, Service};
use super::throttle::Throttle;
use crate::cache::Cache;
use crate::memcached::Memcached;
use crate::store::Time;
use crate::stream::Session;
use crate::sys::select::FdSet;
use crate::weensydb::WeensyDb;
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::time::Duration;

/// What all connections together may hold beyond their allowances.
pub const BUFFER_BUDGET: usize = 32 << 20;
/// While one connection waits for memory, another that holds some may go this long without finishing a command.
const HOARDING_PATIENCE: Duration = Duration::from_secs(1);
/// Connections accepted from one listener in one turn, so that a rush of them delays nobody for long.
const ACCEPTS_PER_TURN: usize = 64;
/// A listener stays readable when accept(2) lacks a descriptor, so it is left alone this long.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Connections stop taking turns once they have moved this much, for UDP to get one: about a millisecond.
const ROUND_BYTES: u64 = 1 << 20;

pub struct Tcp {
    listeners: Vec<(TcpListener, Service)>,
    connections: Vec<Connection>,
    /// Where the last round stopped.
    next: usize,
    shared: Shared,
    memory_is_wanted: bool,
    accept_from: Time,
    warnings: Throttle,
}

impl Tcp {
    pub fn new(listeners: Vec<Listener>) -> io::Result<Tcp> {
        let open = |listener: Listener| {
            let socket = TcpListener::from(listener.socket);
            socket.set_nonblocking(true).map(|()| (socket, listener.service))
        };
        Ok(Tcp {
            listeners: listeners.into_iter().map(open).collect::<io::Result<_>>()?,
            connections: Vec::new(),
            next: 0,
            shared: Shared {
                input: vec![0; READ_BYTES],
                output: Vec::new(),
                free: BUFFER_BUDGET,
                reserved: BUFFER_BUDGET / 2,
            },
            memory_is_wanted: false,
            accept_from: Time(0),
            warnings: Throttle::default(),
        })
    }

    /// Adds the sockets to wait for, and returns when to wake regardless.
    pub fn watch(&mut self, readable: &mut FdSet, writable: &mut FdSet, cache: &Cache) -> Time {
        let mut deadline = Time::NEVER;
        if self.accept_from > cache.store.now() {
            deadline = self.accept_from;
        } else if self.connections.len() < cache.settings.max_connections {
            self.listeners.iter().for_each(|(listener, _)| readable.insert(listener));
        }
        self.memory_is_wanted = false;
        for connection in &mut self.connections {
            self.memory_is_wanted |= connection.watch(&self.shared, readable, writable);
        }
        self.connections.iter().map(|connection| self.deadline_of(connection, cache)).fold(deadline, Time::min)
    }

    /// Gives each ready connection a turn, closes those that are done or overdue, and accepts new ones.
    pub fn serve(&mut self, readable: &FdSet, writable: &FdSet, access: &mut Access, cache: &mut Cache) {
        let work = |cache: &Cache| cache.traffic.bytes_read + cache.traffic.bytes_written + cache.store.bytes_written();
        let (work_before, mut held) = (work(cache), self.held());
        for _ in 0..self.connections.len() {
            if work(cache).saturating_sub(work_before) >= ROUND_BYTES {
                break;
            }
            self.next = if self.next < self.connections.len() { self.next } else { 0 };
            let connection = &mut self.connections[self.next];
            held -= connection.held();
            let mut stays = connection.serve(readable, writable, &mut self.shared, cache).unwrap_or(false);
            if stays && self.deadline_of(&self.connections[self.next], cache) <= cache.store.now() {
                cache.traffic.connections_timed_out += 1;
                stays = false;
            }
            if stays {
                held += self.connections[self.next].held();
                self.next += 1;
            } else {
                self.connections.swap_remove(self.next);
                cache.traffic.connections -= 1;
            }
            self.shared.free = BUFFER_BUDGET.saturating_sub(held);
        }
        for index in 0..self.listeners.len() {
            if readable.contains(&self.listeners[index].0) {
                (0..ACCEPTS_PER_TURN).all(|_| self.accept(index, access, cache));
            }
        }
    }

    fn held(&self) -> usize {
        self.connections.iter().map(Connection::held).sum()
    }

    /// When a connection is to be closed, unless it does something first.
    fn deadline_of(&self, connection: &Connection, cache: &Cache) -> Time {
        let idle = cache.settings.idle_timeout.map_or(Time::NEVER, |timeout| connection.active_at + timeout);
        let is_hoarding = self.memory_is_wanted && connection.held() > 0 && !connection.is_starved;
        if is_hoarding { idle.min(connection.progressed_at + HOARDING_PATIENCE) } else { idle }
    }

    /// Returns whether another may be waiting.
    fn accept(&mut self, index: usize, access: &mut Access, cache: &mut Cache) -> bool {
        let ((listener, service), now) = (&self.listeners[index], cache.store.now());
        if self.connections.len() >= cache.settings.max_connections {
            return false;
        }
        match listener.accept() {
            Ok((_, address)) if !access.admits(address.ip(), now) => cache.traffic.connections_refused += 1,
            Ok((stream, _)) => {
                let session: Box<dyn Session> = match service {
                    Service::WeensyDb => Box::new(WeensyDb::default()),
                    _ => Box::new(Memcached::default()),
                };
                self.connections.extend(Connection::new(stream, session, now));
                cache.traffic.connections = self.connections.len() as u64;
                cache.traffic.connections_accepted += 1;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                self.warnings.warn(now, format_args!("cannot accept a connection: {error}"));
                self.accept_from = now + ACCEPT_PAUSE;
                return false;
            }
        }
        true
    }
}
