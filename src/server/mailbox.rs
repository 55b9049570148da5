//! How loops reach each other: to hand over a connection, to wake, to stop, and to show that they are alive.
//!
//! The first loop also takes signals, accepts connections and talks to the service manager.

use super::stream::acceptor::Accepted;
use crate::store::Time;
use crate::sys::select::FdSet;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// One loop, as the others see it.
#[derive(Default)]
#[repr(align(128))]
pub struct Mailbox {
    /// A byte written to the first makes the second readable. A loop that is alone has none.
    waker: Option<(UnixStream, UnixStream)>,
    is_woken: AtomicBool,
    is_stopping: AtomicBool,
    has_ended_all: AtomicBool,
    new_connections: Mutex<Vec<Accepted>>,
    connections: AtomicUsize,
    /// When it last took a turn.
    alive_at: AtomicU64,
}

impl Mailbox {
    pub fn for_threads(threads: usize) -> io::Result<Vec<Mailbox>> {
        if threads == 1 {
            return Ok(vec![Mailbox::default()]);
        }
        (0..threads).map(|_| Ok(Mailbox { waker: Some(UnixStream::pair()?), ..Mailbox::default() })).collect()
    }

    fn wake(&self) {
        // At most one byte is ever unread, so the write neither waits nor fails.
        if let Some((writer, _)) = &self.waker
            && !self.is_woken.swap(true, SeqCst)
        {
            let _ = Write::write_all(&mut &*writer, b"!");
        }
    }
}

/// All loops, from the side of one.
#[derive(Clone, Copy)]
pub struct Mailboxes<'a> {
    pub all: &'a [Mailbox],
    pub own_index: usize,
}

impl Mailboxes<'_> {
    pub fn watch(self, readable: &mut FdSet) {
        if let Some((_, reader)) = &self.all[self.own_index].waker {
            readable.insert(reader);
        }
    }

    /// Whether another loop has woken this one. It can then be woken again.
    pub fn was_woken(self, readable: &FdSet) -> bool {
        let mailbox = &self.all[self.own_index];
        let Some((_, reader)) = mailbox.waker.as_ref().filter(|(_, reader)| readable.contains(reader)) else {
            return false;
        };
        let _ = Read::read_exact(&mut &*reader, &mut [0]);
        mailbox.is_woken.store(false, SeqCst);
        true
    }

    /// The connections that were handed to this loop.
    pub fn take_new_connections(self) -> Vec<Accepted> {
        std::mem::take(&mut self.all[self.own_index].new_connections.lock().expect("a panic ends the daemon"))
    }

    /// Notes that this loop has kept a new connection.
    pub fn note_open(self) {
        self.all[self.own_index].connections.fetch_add(1, Relaxed);
    }

    /// Gives a connection to the loop that has fewest. Returns it if that is this one.
    pub fn assign(self, connection: Accepted) -> Option<Accepted> {
        let (index, mailbox) =
            self.all.iter().enumerate().min_by_key(|(_, mailbox)| mailbox.connections.load(Relaxed))?;
        mailbox.connections.fetch_add(1, Relaxed);
        if index == self.own_index {
            return Some(connection);
        }
        mailbox.new_connections.lock().expect("a panic ends the daemon").push(connection);
        mailbox.wake();
        None
    }

    /// Notes that one of this loop's connections has closed. At the limit, the first loop can accept again.
    pub fn note_close(self, was_full: bool) {
        self.all[self.own_index].connections.fetch_sub(1, Relaxed);
        if was_full {
            self.all[0].wake();
        }
    }

    pub fn wake_all(self) {
        for mailbox in self.all {
            mailbox.wake();
        }
    }

    pub fn stop_all(self) {
        for mailbox in self.all {
            mailbox.is_stopping.store(true, SeqCst);
        }
        self.wake_all();
    }

    /// Ends every loop's wait for the connections at a stop: they have all been closed, or this loop has failed.
    pub fn end_all(self) {
        self.all[0].has_ended_all.store(true, SeqCst);
        self.wake_all();
    }

    pub fn has_ended_all(self) -> bool {
        self.all[0].has_ended_all.load(SeqCst)
    }

    pub fn is_stopping(self) -> bool {
        self.all[self.own_index].is_stopping.load(SeqCst)
    }

    pub fn note_alive(self, now: Time) {
        self.all[self.own_index].alive_at.store(now.0, Relaxed);
    }

    /// When the loop that has been idle for longest last took a turn.
    pub fn all_alive_at(self) -> Time {
        self.all.iter().map(|mailbox| Time(mailbox.alive_at.load(Relaxed))).fold(Time::NEVER, Time::min)
    }
}
