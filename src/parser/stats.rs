//! The reply to STATS.

use crate::cache::Cache;
use crate::cache::counters::{Count::*, dropped_log_lines};
use crate::protocol::text::{push_all, push_decimal};
use crate::wire::Failure;

/// Writes `name=value` pairs with a space between them. With 15-digit counts they still fit one small datagram.
pub fn report(cache: &mut Cache, out: &mut Vec<u8>) {
    let (store, shared) = (cache.store_stats(), cache.shared);
    let counts = [
        ("uptime", cache.uptime()),
        ("items", store.items),
        ("bytes", store.item_bytes),
        ("memory", store.used_bytes),
        ("limit", store.limit),
        ("hits", store.counters.hits),
        ("misses", store.counters.misses),
        ("sets", store.counters.sets),
        ("evictions", store.counters.evictions),
        ("expirations", store.counters.expirations),
        ("datagrams_in", shared.total(DatagramsIn)),
        ("datagrams_out", shared.total(DatagramsOut)),
        ("datagrams_dropped", shared.total(DatagramsDropped)),
        ("datagrams_refused", shared.total(DatagramsRefused)),
        ("datagrams_ignored", shared.total(DatagramsIgnored)),
        ("datagrams_unsent", shared.total(DatagramsUnsent)),
        ("receive_buffer", shared.settings.receive_buffer as u64),
        ("connections", shared.connections.get() as u64),
        ("connections_refused", shared.total(ConnectionsRefused)),
        ("connections_timed_out", shared.total(ConnectionsTimedOut)),
        ("connections_waited", shared.total(ConnectionsWaited)),
        ("connections_abandoned", shared.total(ConnectionsAbandoned)),
        ("log_lines_dropped", dropped_log_lines()),
        ("max_value", cache.max_value() as u64),
        ("auth_failures", shared.total(AuthFailures)),
        ("leases", store.leases),
        ("sets_overtaken", shared.total(SetsOvertaken)),
        ("sets_no_memory", shared.total(SetsWithNoMemory)),
        ("threads", shared.threads() as u64),
    ];
    let failures = Failure::ALL.map(|(failure, name)| (name, shared.sum(|counters| counters.failures(failure))));
    out.extend_from_slice(concat!("version=", env!("CARGO_PKG_VERSION")).as_bytes());
    for (name, count) in counts.into_iter().chain(failures).chain([("table_slots", store.slots)]) {
        push_all(out, &[b" ", name.as_bytes(), b"="]);
        push_decimal(out, count);
    }
    out.extend_from_slice(format!(" table_load={:.3}", store.items as f64 / store.slots as f64).as_bytes());
}
