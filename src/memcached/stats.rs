//! The `stats` command. A figure of memcached's that has no true counterpart here is left out.

use super::VERSION;
use crate::protocol::cache::{Cache, Traffic};
use crate::store::MAX_VALUE;
use crate::sys::process::cpu_time;
use crate::sys::stderr::dropped_lines;

type Stats = Vec<(&'static str, String)>;

/// The statistics of a group, or `None` if there is no such group. `reset` clears the counts and has none.
pub fn run(group: &[u8], cache: &mut Cache) -> Option<Stats> {
    match group {
        b"" => Some(general(cache)),
        b"settings" => Some(settings(cache)),
        // There are no slab classes to list.
        b"items" => Some(Vec::new()),
        b"slabs" => Some(numbers([("active_slabs", 0), ("total_malloced", cache.store.used_bytes() as u64)])),
        b"reset" => {
            (cache.store.counters, cache.commands) = Default::default();
            cache.traffic = Traffic { connections: cache.traffic.connections, ..Traffic::default() };
            Some(Vec::new())
        }
        _ => None,
    }
}

fn numbers<const N: usize>(pairs: [(&'static str, u64); N]) -> Stats {
    pairs.into_iter().map(|(name, number)| (name, number.to_string())).collect()
}

fn general(cache: &Cache) -> Stats {
    let (store, counters, commands, traffic) = (&cache.store, &cache.store.counters, &cache.commands, &cache.traffic);
    let [user, system] = cpu_time().map(|time| format!("{:.6}", time.as_secs_f64()));
    let mut stats =
        numbers([("pid", std::process::id().into()), ("uptime", cache.uptime()), ("time", cache.unix_time.as_secs())]);
    stats.extend([
        ("version", VERSION.into()),
        ("ducky_version", env!("CARGO_PKG_VERSION").into()),
        ("rusage_user", user),
        ("rusage_system", system),
    ]);
    stats.extend(numbers([
        ("pointer_size", usize::BITS.into()),
        ("threads", 1),
        ("max_connections", cache.settings.max_connections as u64),
        ("curr_connections", traffic.connections),
        ("total_connections", traffic.connections_accepted),
        ("rejected_connections", traffic.connections_refused),
        ("accepting_conns", (traffic.connections < cache.settings.max_connections as u64).into()),
        ("listen_disabled_num", traffic.connection_limit_reached),
        ("connections_waited", traffic.connections_waited),
        ("connections_abandoned", traffic.connections_abandoned),
        ("log_worker_dropped", dropped_lines()),
        ("idle_kicks", traffic.connections_timed_out),
        ("cmd_get", counters.hits + counters.misses),
        ("cmd_set", counters.sets + commands.refused_sets),
        ("cmd_flush", commands.flushes),
        ("cmd_touch", commands.touch.hits + commands.touch.misses),
        ("cmd_meta", commands.meta),
        ("get_hits", counters.hits),
        ("get_misses", counters.misses),
        ("delete_hits", commands.delete.hits),
        ("delete_misses", commands.delete.misses),
        ("incr_hits", commands.increment.hits),
        ("incr_misses", commands.increment.misses),
        ("decr_hits", commands.decrement.hits),
        ("decr_misses", commands.decrement.misses),
        ("cas_hits", commands.cas.hits),
        ("cas_misses", commands.cas.misses),
        ("cas_badval", commands.cas_mismatches),
        ("touch_hits", commands.touch.hits),
        ("touch_misses", commands.touch.misses),
        ("store_too_large", commands.too_large),
        ("bytes_read", traffic.bytes_read),
        ("bytes_written", traffic.bytes_written),
        ("limit_maxbytes", store.limit() as u64),
        ("bytes", store.item_bytes() as u64),
        ("curr_items", store.items() as u64),
        ("total_items", counters.sets),
        ("evictions", counters.evictions),
        ("reclaimed", counters.expirations),
    ]));
    stats
}

fn settings(cache: &Cache) -> Stats {
    let settings = &cache.settings;
    let mut stats = numbers([
        ("maxbytes", cache.store.limit() as u64),
        ("maxconns", settings.max_connections as u64),
        ("tcpport", settings.memcached_tcp_port.into()),
        ("udpport", settings.memcached_udp_port.into()),
        ("num_threads", 1),
        ("item_size_max", MAX_VALUE as u64),
        ("idle_timeout", settings.idle_timeout.unwrap_or_default().as_secs()),
    ]);
    let words = [
        ("evictions", "on"),
        ("cas_enabled", "yes"),
        ("flush_enabled", "yes"),
        ("binding_protocol", "auto-negotiate"),
        ("auth_enabled_sasl", "no"),
        ("lru_crawler", "no"),
    ];
    stats.extend(words.map(|(name, word)| (name, word.into())));
    stats
}
