//! The reply to STATS.

use super::reply::FailureCounts;
use crate::protocol::cache::Cache;
use crate::wire::Failure;

/// `name=value` pairs with a space between them. With 15-digit counts it still fits one small datagram.
pub fn report(cache: &Cache, failures: &FailureCounts) -> String {
    let (store, traffic) = (&cache.store, &cache.traffic);
    let counts = [
        ("uptime", cache.uptime()),
        ("items", store.items() as u64),
        ("bytes", store.item_bytes() as u64),
        ("memory", store.used_bytes() as u64),
        ("limit", store.limit() as u64),
        ("hits", store.counters.hits),
        ("misses", store.counters.misses),
        ("sets", store.counters.sets),
        ("evictions", store.counters.evictions),
        ("expirations", store.counters.expirations),
        ("datagrams_in", traffic.datagrams_in),
        ("datagrams_out", traffic.datagrams_out),
        ("datagrams_dropped", traffic.datagrams_dropped),
        ("datagrams_refused", traffic.datagrams_refused),
        ("datagrams_ignored", traffic.datagrams_ignored),
        ("datagrams_unsent", traffic.datagrams_unsent),
        ("receive_buffer", cache.settings.receive_buffer as u64),
        ("connections", traffic.connections),
        ("connections_refused", traffic.connections_refused),
        ("connections_timed_out", traffic.connections_timed_out),
        ("connections_waited", traffic.connections_waited),
        ("connections_abandoned", traffic.connections_abandoned),
        ("log_lines_dropped", crate::sys::stderr::dropped_lines()),
    ];
    let pairs = counts.into_iter().chain(Failure::STAT_NAMES.into_iter().zip(*failures));
    let counts: String = pairs.map(|(name, count)| format!(" {name}={count}")).collect();
    let (version, slots) = (env!("CARGO_PKG_VERSION"), store.slots());
    format!("version={version}{counts} table_slots={slots} table_load={:.3}", store.items() as f64 / slots as f64)
}
