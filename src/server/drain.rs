//! Running what clients have sent before the cache is saved, since any of it may be an invalidation.

use super::config::{DRAIN_LIMIT, LoopConfig};
use super::event_loop::{EventLoop, time_until};
use super::stream::acceptor::Acceptor;
use super::stream::connections::{Connections, RETRY_INTERVAL};
use super::workers::Workers;
use crate::cache::Cache;
use crate::store::Time;
use crate::sys::select::{FdSet, select};
use std::io;

/// Runs what a loop's connections hold, and the backlogs if it has the acceptor, and closes them all.
/// Returns whether that was done in time.
pub fn drain_connections(
    event_loop: &mut EventLoop,
    mut acceptor: Option<Acceptor>,
    config: &LoopConfig,
    workers: Workers,
    cache: &mut Cache,
) -> io::Result<bool> {
    config.update_time(cache);
    let deadline = cache.now() + DRAIN_LIMIT;
    // The listeners go first, or the clients of closed connections would come back through them.
    close_listeners(&mut acceptor, &mut event_loop.connections, config, workers, cache);
    workers.stop_all();
    event_loop.register_new_connections(workers, cache);
    let EventLoop { udp, connections } = event_loop;
    connections.shut_down_all(config, workers, cache);
    while !connections.is_empty() || acceptor.is_some() {
        let clock = config.update_time(cache);
        let polled_at = cache.now();
        if polled_at >= deadline {
            return Ok(false);
        }
        let mut readable = FdSet::default();
        let mut writable = FdSet::default();
        let connections_due = connections.watch(&mut readable, &mut writable);
        let udp_due = udp.watch(&mut readable);
        let next = connections_due.min(udp_due);
        select(&mut readable, &mut writable, time_until(next.min(polled_at + RETRY_INTERVAL), clock))?;
        config.update_time(cache);
        udp.serve(&readable, config, cache);
        connections.serve([&readable, &writable], polled_at, config, workers, cache);
        // Descriptors ran out before the backlogs did.
        if acceptor.is_some() {
            close_listeners(&mut acceptor, connections, config, workers, cache);
            connections.shut_down_all(config, workers, cache);
        }
    }
    Ok(true)
}

/// Runs the datagrams that are queued for all loops, while none is running. Returns whether that was done in time.
pub fn drain_datagrams(loops: &mut [EventLoop], deadline: Time, config: &LoopConfig, cache: &mut Cache) -> bool {
    for event_loop in loops {
        let was_in_time = event_loop.udp.drain_sockets(deadline, config, cache);
        if !was_in_time {
            return false;
        }
    }
    true
}

/// Leaves `None` once every listener is closed.
fn close_listeners(
    acceptor: &mut Option<Acceptor>,
    connections: &mut Connections,
    config: &LoopConfig,
    workers: Workers,
    cache: &mut Cache,
) {
    let Some(open) = acceptor else { return };
    for connection in open.close(config, cache) {
        workers.note_open();
        connections.register(connection, workers, cache);
    }
    if open.is_closed() {
        *acceptor = None;
    }
}
