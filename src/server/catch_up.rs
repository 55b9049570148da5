//! Running what clients sent while the daemon was away, before a loaded cache is served.
//!
//! There is no telling in what order different sockets got their requests. So, as far as each client's own order
//! allows, writes go before reads: a read then cannot find a value that a waiting delete is about to remove.
//! Datagrams are run after connections, a socket at a time. Any of them may be the older request, so it stores nothing
//! under a key that a connection or an earlier socket may have changed.

use super::config::{DRAIN_LIMIT, LoopConfig};
use super::drain::drain_datagrams;
use super::event_loop::EventLoop;
use super::stream::acceptor::{Acceptor, MAX_BACKLOG};
use super::stream::buffers::LoopBuffers;
use super::stream::connection::{Connection, LINGER};
use super::stream::connections::RETRY_INTERVAL;
use super::workers::Workers;
use crate::cache::counters::Count;
use crate::cache::key_filter::KeyFilter;
use crate::cache::{Cache, CommandStatus};
use crate::store::Time;
use crate::sys::select::{FdSet, Interest, select};
use crate::sys::stream::Hangup;

/// Leaves the connections that stay open with the loops. If it cannot finish in time, it empties the cache.
pub fn run(acceptor: &mut Acceptor, loops: &mut [EventLoop], config: &LoopConfig, workers: Workers, cache: &mut Cache) {
    config.update_time(cache);
    cache.named_keys = Some(KeyFilter::default());
    let mut catch_up =
        CatchUp { open: Vec::new(), progress_at: cache.now(), deadline: cache.now() + DRAIN_LIMIT, config, cache };
    let mut accepted = 0;
    // Clients that have gone make room for those behind them.
    while accepted < MAX_BACKLOG {
        let before = catch_up.open.len();
        let is_all = acceptor.accept_backlogs(config, catch_up.cache, &mut catch_up.open);
        let accepted_now = &mut catch_up.open[before..];
        let count = accepted_now.len();
        for connection in accepted_now {
            connection.begin_check(catch_up.cache.now());
        }
        catch_up.serve(&mut loops[0].connections.buffers, |_| true);
        catch_up.serve(&mut loops[0].connections.buffers, |connection| connection.hangup() == Hangup::None);
        accepted += count;
        if is_all || count == 0 {
            break;
        }
        catch_up.close_the_silent();
    }
    catch_up.cache.command_status = CommandStatus::Queued;
    let has_run_datagrams = drain_datagrams(loops, catch_up.deadline, config, catch_up.cache);
    catch_up.cache.command_status = CommandStatus::Prompt;
    catch_up.cache.named_keys = None;
    catch_up.serve(&mut loops[0].connections.buffers, |_| false);

    let CatchUp { open, deadline, cache, .. } = catch_up;
    if !has_run_datagrams || cache.now() > deadline {
        log::warn!(
            "the loaded items are dropped: after {} seconds there were still requests to run, which may be deletes",
            DRAIN_LIMIT.as_secs()
        );
        cache.flush(cache.now());
        cache.unlock_if_shared();
    }
    for connection in open {
        loops[0].dispatch(connection, workers, cache);
    }
}

struct CatchUp<'a, 'c> {
    /// In the order of their arrival on each listener.
    open: Vec<Connection>,
    deadline: Time,
    progress_at: Time,
    config: &'a LoopConfig,
    cache: &'a mut Cache<'c>,
}

impl CatchUp<'_, '_> {
    /// Gives each connection turns until it can go no further, or has come to a read that is held back.
    fn serve(&mut self, buffers: &mut LoopBuffers, holds_reads: impl Fn(&Connection) -> bool) {
        self.progress_at = self.cache.now();
        loop {
            let began_at = self.cache.now();
            let mut open = std::mem::take(&mut self.open);
            open.retain_mut(|connection| {
                buffers.holds_reads = holds_reads(connection);
                self.take_turns(connection, buffers)
            });
            buffers.holds_reads = false;
            self.open = open;
            let expects_more = self.open.iter().any(|connection| connection.turn_due() != Time::NEVER);
            // After `LINGER` with no progress, only a slow client is left, and that must not hold up the start.
            if !expects_more || self.is_overdue() || began_at > self.progress_at + LINGER {
                return;
            }
            // It fails only for want of memory, and then the next round comes sooner.
            let _ = select(&mut FdSet::default(), &mut FdSet::default(), Some(RETRY_INTERVAL));
        }
    }

    /// Returns whether it stays open.
    fn take_turns(&mut self, connection: &mut Connection, buffers: &mut LoopBuffers) -> bool {
        // A client that is still there could keep sending, so only what its check has read is run.
        let ready = Interest { read: connection.hangup() != Hangup::None, write: false };
        while !self.is_overdue() {
            let before = connection.channel.progress.bytes_processed;
            let stays = connection.serve(ready, self.cache.now(), buffers, self.cache);
            if !stays {
                self.cache.shared.connections.subtract(1);
                return false;
            } else if connection.channel.progress.bytes_processed == before {
                break;
            }
            self.progress_at = self.cache.now();
        }
        true
    }

    /// Clients that have not begun to log in must not keep another's deletes waiting.
    fn close_the_silent(&mut self) {
        let before = self.open.len();
        self.open
            .retain(|connection| connection.channel.progress.bytes_read > 0 || !connection.needs_login(self.cache));
        self.cache.shared.connections.subtract(before - self.open.len());
        self.cache.counters.add(Count::ConnectionsTimedOut, before - self.open.len());
    }

    fn is_overdue(&mut self) -> bool {
        self.config.update_time(self.cache);
        self.cache.now() > self.deadline
    }
}
