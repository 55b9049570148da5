//! What every protocol works on: the store, and what the daemon knows about itself.

use crate::protocol::diagnosis::{Sender, Throttles};
use crate::store::Store;
use std::time::Duration;

/// The state that all listeners share.
pub struct Cache {
    /// The items, and the time.
    pub store: Store,
    /// What the sockets have seen.
    pub traffic: Traffic,
    /// What memcached's clients have done.
    pub commands: Commands,
    /// The wall clock, as time since 1970. Only memcached's dates use it.
    pub unix_time: Duration,
    /// What the daemon was started with.
    pub settings: Settings,
    /// Whose request is being run.
    pub sender: Sender,
    pub(crate) puzzles: Throttles,
}

impl Cache {
    /// A cache around `store` that has seen no traffic.
    pub fn new(store: Store) -> Cache {
        Cache {
            store,
            traffic: Traffic::default(),
            commands: Commands::default(),
            unix_time: Duration::ZERO,
            settings: Settings::default(),
            sender: Sender::default(),
            puzzles: Throttles::default(),
        }
    }

    /// Whole seconds since the daemon started.
    pub fn uptime(&self) -> u64 {
        self.store.now().0 / 1000
    }
}

/// Every datagram and connection ends up in one of these counts.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub datagrams_in: u64,
    pub datagrams_out: u64,
    /// Dropped by the kernel before they could be read.
    pub datagrams_dropped: u64,
    /// From senders that are not allowed.
    pub datagrams_refused: u64,
    /// Empty ones, probes, and other daemons' replies.
    pub datagrams_ignored: u64,
    /// Replies that the kernel would not take, or for which no room was left to wait.
    pub datagrams_unsent: u64,
    /// Open now.
    pub connections: u64,
    pub connections_accepted: u64,
    pub connections_refused: u64,
    /// Closed for being idle, or for sitting on buffers that others needed.
    pub connections_timed_out: u64,
    /// How often the last place was taken, and how many clients had to wait for one.
    pub connection_limit_reached: u64,
    pub connections_waited: u64,
    /// Their client had given up, so their commands were not run.
    pub connections_abandoned: u64,
    /// Bytes read from and written to connections.
    pub bytes_read: u64,
    pub bytes_written: u64,
}

/// The settings that statistics report.
#[derive(Default)]
pub struct Settings {
    /// The smallest receive queue that the kernel granted to a UDP socket.
    pub receive_buffer: usize,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    pub memcached_tcp_port: u16,
    pub memcached_udp_port: u16,
}

/// How often an operation found its key, and how often not.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub hits: u64,
    pub misses: u64,
}

impl Tally {
    pub fn count(&mut self, hit: bool) {
        *if hit { &mut self.hits } else { &mut self.misses } += 1;
    }
}

/// The memcached commands that the store does not count itself.
#[derive(Clone, Copy, Default)]
pub struct Commands {
    pub delete: Tally,
    pub increment: Tally,
    pub decrement: Tally,
    pub touch: Tally,
    pub cas: Tally,
    pub cas_mismatches: u64,
    pub refused_sets: u64,
    pub too_large: u64,
    pub flushes: u64,
    pub meta: u64,
}
