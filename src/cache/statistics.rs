//! What the daemon counts. Each loop counts for itself, and the counts are added up when asked for.

use super::handle::VISIT_WORK;
use super::{Executor, Shared};
use crate::store::Removals;
use crate::wire::Failure;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// The events that are counted. Every datagram, connection and command ends up in one of these.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "most names say all that there is to say")]
pub enum Count {
    DatagramsIn,
    DatagramsOut,
    /// By the kernel, before they could be read.
    DatagramsDropped,
    /// From senders that are not allowed.
    DatagramsRefused,
    /// Empty ones, probes, and other daemons' replies.
    DatagramsIgnored,
    /// Replies that the kernel would not take, or for which no room was left to wait.
    DatagramsUnsent,
    ConnectionsAccepted,
    ConnectionsRefused,
    /// Closed for being idle, or for sitting on buffers that others needed.
    ConnectionsTimedOut,
    ConnectionLimitReached,
    ConnectionsWaited,
    /// They had a write that was overtaken.
    ConnectionsAbandoned,
    /// Writes that were refused for coming after a newer one, or for want of memory.
    SetsOvertaken,
    SetsWithNoMemory,
    /// From and to connections, and in memcached's datagrams.
    BytesRead,
    BytesWritten,
    /// Datagrams, logins and commands that had no valid password.
    AuthFailures,
    Logins,
    GetHits,
    GetMisses,
    /// Gets that also set an expiry. Ducky's `STATS` has them as hits and misses, and memcached's `stats` as touches.
    TouchingGetHits,
    TouchingGetMisses,
    /// Meta reads that are no use of a stored value. Only memcached's `stats` has them as hits and misses.
    PeekHits,
    PeekMisses,
    /// Meta reads that made their item. Ducky's `STATS` has them as misses.
    Placeholders,
    /// Values stored by a storage command, and by any other, such as one that starts a counter.
    Sets,
    ImplicitSets,
    DeleteHits,
    DeleteMisses,
    IncrementHits,
    IncrementMisses,
    DecrementHits,
    DecrementMisses,
    TouchHits,
    TouchMisses,
    CasHits,
    CasMisses,
    CasMismatches,
    RefusedSets,
    TooLarge,
    Flushes,
    /// `me` alone, as in memcached 1.6.45.
    MetaCommands,
}

const COUNTS: usize = Count::MetaCommands as usize + 1;

/// One loop's counts, on cache lines of their own.
#[repr(align(128))]
pub struct Counters {
    counts: [AtomicU64; COUNTS],
    /// What the counts were at the last reset.
    baseline: [AtomicU64; COUNTS],
    failures: [AtomicU64; Failure::ALL.len()],
}

impl Default for Counters {
    fn default() -> Counters {
        let zeros = || std::array::from_fn(|_| AtomicU64::new(0));
        Counters { counts: zeros(), baseline: zeros(), failures: Default::default() }
    }
}

/// Only one thread adds to a counter, so it needs no locked instruction.
#[inline]
fn raise(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed) + amount, Relaxed);
}

impl Counters {
    #[inline]
    pub fn add(&self, count: Count, amount: usize) {
        raise(&self.counts[count as usize], amount as u64);
    }

    /// Counts one event.
    #[inline]
    pub fn count(&self, count: Count) {
        self.add(count, 1);
    }

    pub fn add_failure(&self, failure: Failure) {
        raise(&self.failures[failure as usize], 1);
    }

    /// Since the daemon started.
    pub fn lifetime(&self, count: Count) -> u64 {
        self.counts[count as usize].load(Relaxed)
    }

    /// Since the last reset.
    pub fn get(&self, count: Count) -> u64 {
        self.lifetime(count).saturating_sub(self.baseline[count as usize].load(Relaxed))
    }

    pub fn failures(&self, failure: Failure) -> u64 {
        self.failures[failure as usize].load(Relaxed)
    }

    /// Any thread may call this. Failures are not reset.
    pub fn reset(&self) {
        for (baseline, count) in self.baseline.iter().zip(&self.counts) {
            baseline.store(count.load(Relaxed), Relaxed);
        }
    }
}

/// The figures of the whole daemon. The shards' are a snapshot, and the counts are read as they are asked for.
pub struct Statistics<'a> {
    shared: &'a Shared,
    /// In whole seconds.
    pub uptime: u64,
    pub removals: Removals,
    pub items: u64,
    pub leases: u64,
    pub item_bytes: u64,
    pub used_bytes: u64,
    pub spare_bytes: u64,
    pub limit: u64,
    pub slots: u64,
}

impl Statistics<'_> {
    /// A count of all loops together, since the last reset.
    pub fn total(&self, count: Count) -> u64 {
        self.shared.counters.iter().map(|counters| counters.get(count)).sum()
    }

    pub fn failures(&self, failure: Failure) -> u64 {
        self.shared.counters.iter().map(|counters| counters.failures(failure)).sum()
    }

    /// Reads that found a value.
    pub fn hits(&self) -> u64 {
        self.total(Count::GetHits) + self.total(Count::TouchingGetHits)
    }

    /// Reads that found none.
    pub fn misses(&self) -> u64 {
        self.total(Count::GetMisses) + self.total(Count::TouchingGetMisses) + self.total(Count::Placeholders)
    }

    /// Values stored.
    pub fn sets(&self) -> u64 {
        self.total(Count::Sets) + self.total(Count::ImplicitSets)
    }
}

impl<'a> Executor<'_, 'a> {
    /// Visits every shard for its figures.
    pub fn statistics(&mut self) -> Statistics<'a> {
        let (shared, now) = (self.shared(), self.context.now);
        let mut all = Statistics {
            shared,
            uptime: now.since(shared.started).as_secs(),
            removals: Removals::default(),
            items: 0,
            leases: 0,
            item_bytes: 0,
            used_bytes: 0,
            spare_bytes: 0,
            limit: 0,
            slots: 0,
        };
        self.handle.add_work(VISIT_WORK * shared.threads() as u64);
        self.handle.for_each_shard(now, |shard| {
            all.removals += shard.store.removals;
            all.items += shard.store.items() as u64;
            all.leases += shard.leases.count() as u64;
            all.item_bytes += shard.store.item_bytes() as u64;
            all.used_bytes += shard.store.used_bytes() as u64;
            all.spare_bytes += shard.store.spare_bytes() as u64;
            all.limit += shard.store.limit() as u64;
            all.slots += shard.store.slots() as u64;
        });
        // The report takes a while to write, and may need a system call.
        self.handle.unlock(now);
        all
    }

    /// Sets the counts of all loops and shards to zero.
    pub fn reset_statistics(&mut self) {
        self.handle.for_each_shard(self.context.now, |shard| shard.store.removals = Removals::default());
        self.handle.add_work(VISIT_WORK * self.shared().threads() as u64);
        for counters in &self.shared().counters {
            counters.reset();
        }
    }
}

/// How much of something all loops together are using. Its clones are the same gauge.
///
/// Loops look before they add, so each may pass a limit by what one request takes.
#[derive(Clone, Default)]
pub struct Gauge(Arc<AtomicUsize>);

impl Gauge {
    #[inline]
    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// Returns the new level.
    pub fn add(&self, amount: usize) -> usize {
        self.0.fetch_add(amount, SeqCst) + amount
    }

    /// Returns the new level.
    pub fn subtract(&self, amount: usize) -> usize {
        self.0.fetch_sub(amount, SeqCst) - amount
    }
}

/// It is global because the logger is, and no loop owns it.
static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

/// How many lines standard error had no room for.
pub fn dropped_log_lines() -> u64 {
    DROPPED_LOG_LINES.load(Relaxed)
}

#[cfg(feature = "cli")]
pub fn count_dropped_log_line() {
    DROPPED_LOG_LINES.fetch_add(1, Relaxed);
}
