//! How loops reach each other: to hand over a connection, to wake, to stop, and to show that they are alive.
//!
//! The first loop also takes signals, accepts connections and talks to the service manager.

use super::stream::connection::Connection;
use crate::store::Time;
use crate::sys::select::FdSet;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// One loop, as the others see it.
#[derive(Default)]
#[repr(align(128))]
pub struct Post {
    /// A byte written to the first makes the second readable. A loop that is alone has none.
    bell: Option<(UnixStream, UnixStream)>,
    is_rung: AtomicBool,
    is_stopping: AtomicBool,
    arrivals: Mutex<Vec<Connection>>,
    connections: AtomicUsize,
    /// When it last took a turn.
    alive_at: AtomicU64,
}

impl Post {
    pub fn for_each_of(threads: usize) -> io::Result<Vec<Post>> {
        let post = |_| Ok(Post { bell: (threads > 1).then(UnixStream::pair).transpose()?, ..Post::default() });
        (0..threads).map(post).collect()
    }

    fn ring(&self) {
        // At most one byte is ever unread, so the write neither waits nor fails.
        if let Some((writer, _)) = self.bell.as_ref().filter(|_| !self.is_rung.swap(true, SeqCst)) {
            let _ = Write::write_all(&mut &*writer, b"!");
        }
    }
}

/// All loops, from the side of one.
#[derive(Clone, Copy)]
pub struct Crew<'a> {
    pub posts: &'a [Post],
    pub own: usize,
}

impl Crew<'_> {
    pub fn watch(self, readable: &mut FdSet) {
        self.posts[self.own].bell.iter().for_each(|(_, reader)| readable.insert(reader));
    }

    /// Answers the bell, if it has rung.
    pub fn was_woken(self, readable: &FdSet) -> bool {
        let post = &self.posts[self.own];
        let Some((_, reader)) = post.bell.as_ref().filter(|(_, reader)| readable.contains(reader)) else {
            return false;
        };
        let _ = Read::read_exact(&mut &*reader, &mut [0]);
        post.is_rung.store(false, SeqCst);
        true
    }

    /// The connections that were handed to this loop.
    pub fn take_arrivals(self) -> Vec<Connection> {
        std::mem::take(&mut self.posts[self.own].arrivals.lock().expect("a panic ends the daemon"))
    }

    /// Notes that this loop has kept a new connection.
    pub fn note_arrival(self) {
        self.posts[self.own].connections.fetch_add(1, Relaxed);
    }

    /// Gives a connection to the loop that has fewest. Returns it if that is this one.
    pub fn hand_over(self, connection: Connection) -> Option<Connection> {
        let (index, post) = self.posts.iter().enumerate().min_by_key(|(_, post)| post.connections.load(Relaxed))?;
        post.connections.fetch_add(1, Relaxed);
        if index == self.own {
            return Some(connection);
        }
        post.arrivals.lock().expect("a panic ends the daemon").push(connection);
        post.ring();
        None
    }

    /// Notes that one of this loop's connections has closed. If all places were taken, the first loop can accept again.
    pub fn note_departure(self, was_full: bool) {
        self.posts[self.own].connections.fetch_sub(1, Relaxed);
        if was_full {
            self.posts[0].ring();
        }
    }

    pub fn wake_all(self) {
        self.posts.iter().for_each(Post::ring);
    }

    pub fn stop_all(self) {
        self.posts.iter().for_each(|post| post.is_stopping.store(true, SeqCst));
        self.wake_all();
    }

    pub fn is_stopping(self) -> bool {
        self.posts[self.own].is_stopping.load(SeqCst)
    }

    pub fn note_alive(self, now: Time) {
        self.posts[self.own].alive_at.store(now.0, Relaxed);
    }

    /// When the loop that has been still for longest last took a turn.
    pub fn all_alive_at(self) -> Time {
        self.posts.iter().map(|post| Time(post.alive_at.load(Relaxed))).fold(Time::NEVER, Time::min)
    }
}
