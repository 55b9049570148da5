//! What all loops share.

use super::counters::{Count, Counters, Gauge};
use super::hints::Throttles;
use super::large_upload::LargeUpload;
use super::late_writes::RecentChanges;
use super::shards::Shards;
use super::throttle::Throttle;
use super::upload_quota::{Transport, UploadQuota};
use super::users::Users;
use super::writers::Writers;
use crate::store::Time;
use crate::wire::DEFAULT_MAX_VALUE;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

/// Who may list keys, which are often secrets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub enum Listing {
    /// Clients on loopback and on Unix sockets
    #[default]
    Local,
    /// Every client that is served
    Allowed,
    /// Nobody
    Off,
}

/// The settings that protocols go by, or report.
#[derive(Default)]
pub struct Settings {
    pub listing: Listing,
    /// At most a quarter of the memory.
    pub max_value: usize,
    /// The smallest receive queue that the kernel granted to a UDP socket.
    pub receive_buffer: usize,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    pub memcached_tcp_port: u16,
    pub memcached_udp_port: u16,
}

/// The state of the whole daemon.
pub struct Shared {
    pub(crate) settings: Settings,
    /// `None` unless every request needs a password.
    pub users: Option<Arc<Users>>,
    /// Connections open now.
    pub(crate) connections: Gauge,
    pub(super) hint_throttles: Throttles,
    pub(super) flush_throttle: Throttle,
    /// The time at which the daemon started. The clock may go on from a state file.
    pub(crate) started: Time,
    pub(crate) shards: Shards,
    pub(crate) changes: RecentChanges,
    pub(crate) upload_quota: Arc<UploadQuota>,
    writers: Mutex<Writers>,
    pub(super) counters: Box<[Counters]>,
}

impl Shared {
    /// An empty cache of up to `memory` bytes, for `threads` loops. `seed` keys the hash.
    pub fn new(memory: usize, threads: usize, seed: u64) -> Shared {
        let shards = Shards::new(memory, threads, seed);
        Shared {
            settings: Settings { max_value: DEFAULT_MAX_VALUE, ..Settings::default() },
            users: None,
            connections: Gauge::default(),
            hint_throttles: Throttles::default(),
            flush_throttle: Throttle::default(),
            started: Time(0),
            changes: RecentChanges::new(shards.count()),
            shards,
            upload_quota: UploadQuota::new(memory),
            writers: Mutex::default(),
            counters: (0..threads).map(|_| Counters::default()).collect(),
        }
    }

    pub(crate) fn writers(&self) -> MutexGuard<'_, Writers> {
        self.writers.lock().expect("a panic ends the daemon")
    }

    /// Joins the queue of uploads. `size` must be within the longest value.
    pub(crate) fn begin_upload(&self, size: usize, transport: Transport) -> LargeUpload {
        LargeUpload::new(size, self.upload_quota.claim(size, transport), &self.shards.large_memory)
    }

    pub(crate) fn threads(&self) -> usize {
        self.counters.len()
    }

    /// A count of all loops together.
    pub(crate) fn total(&self, count: Count) -> u64 {
        self.sum(|counters| counters.get(count))
    }

    pub(crate) fn sum(&self, count: impl Fn(&Counters) -> u64) -> u64 {
        self.counters.iter().map(count).sum()
    }
}
