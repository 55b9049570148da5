//! The open connections: their turns, and how they share memory.

use super::access::Access;
use super::connection::{Connection, READ_BYTES, Shared};
use super::door::Door;
use super::listen::Listener;
use super::slice::Slice;
use crate::protocol::cache::Cache;
use crate::store::Time;
use crate::sys::select::FdSet;
use std::io;

/// What all connections together may hold beyond their allowances.
pub const BUFFER_BUDGET: usize = 32 << 20;

pub struct Tcp {
    door: Door,
    connections: Vec<Connection>,
    /// Where the last round stopped.
    next: usize,
    shared: Shared,
    memory_is_wanted: bool,
}

impl Tcp {
    pub fn new(listeners: Vec<Listener>) -> io::Result<Tcp> {
        Ok(Tcp {
            door: Door::new(listeners)?,
            connections: Vec::new(),
            next: 0,
            shared: Shared {
                input: vec![0; READ_BYTES],
                output: Vec::new(),
                free: BUFFER_BUDGET,
                reserved: BUFFER_BUDGET / 2,
            },
            memory_is_wanted: false,
        })
    }

    /// Adds the sockets to wait for, and returns when to wake regardless.
    pub fn watch(&mut self, readable: &mut FdSet, writable: &mut FdSet, cache: &Cache) -> Time {
        let deadline = self.door.watch(readable, cache);
        self.memory_is_wanted = false;
        for connection in &mut self.connections {
            self.memory_is_wanted |= connection.watch(&self.shared, readable, writable);
        }
        self.connections.iter().map(|connection| self.deadline_of(connection, cache)).fold(deadline, Time::min)
    }

    /// Gives each ready connection a turn, closes those that are done or overdue, and accepts new ones.
    pub fn serve(&mut self, readable: &mut FdSet, writable: &FdSet, access: &Access, cache: &mut Cache) {
        let work = |cache: &Cache| cache.traffic.bytes_read + cache.traffic.bytes_written + cache.store.bytes_written();
        let (mut slice, mut held) = (Slice::default(), self.held());
        for _ in 0..self.connections.len() {
            if slice.is_over() {
                break;
            }
            self.next = if self.next < self.connections.len() { self.next } else { 0 };
            let connection = &mut self.connections[self.next];
            held -= connection.held();
            let before = work(cache);
            let mut stays = connection.serve(readable, writable, &mut self.shared, cache).unwrap_or(false);
            if work(cache) > before {
                slice.spend((work(cache) - before) as usize);
            }
            if stays && self.deadline_of(&self.connections[self.next], cache) <= cache.store.now() {
                let connection = &mut self.connections[self.next];
                connection.conduct.note_delivered(&connection.stream, cache.store.now());
            }
            if stays && self.deadline_of(&self.connections[self.next], cache) <= cache.store.now() {
                cache.traffic.connections_timed_out += 1;
                stays = false;
            }
            if stays {
                held += self.connections[self.next].held();
                self.next += 1;
            } else {
                let closed = self.connections.swap_remove(self.next);
                log::debug!("{}: closed", closed.sender);
                cache.traffic.connections -= 1;
            }
            self.shared.free = BUFFER_BUDGET.saturating_sub(held);
        }
        self.door.accept(readable, access, cache, |connection| self.connections.push(connection));
    }

    fn held(&self) -> usize {
        self.connections.iter().map(Connection::held).sum()
    }

    /// When a connection is to be closed, unless it does something first.
    fn deadline_of(&self, connection: &Connection, cache: &Cache) -> Time {
        let idle = cache.settings.idle_timeout.map_or(Time::NEVER, |timeout| connection.conduct.active_at + timeout);
        let is_hoarding = self.memory_is_wanted && connection.held() > 0 && !connection.is_starved;
        if is_hoarding { idle.min(connection.conduct.hoards_at) } else { idle }
    }
}
