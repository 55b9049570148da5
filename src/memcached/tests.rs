use super::*;
use crate::cache::Shared;
use crate::cache::log::Sender;
use crate::cache::tests::TestCache;
use crate::protocol::stream::{Input, Output, Session, Step};
use crate::store::Time;
use std::time::Duration;

fn ask(cache: &mut TestCache, request: impl AsRef<[u8]>) -> String {
    let (mut session, mut input, mut bytes) = (Memcached::default(), request.as_ref(), Vec::new());
    while !input.is_empty() {
        let step = session.step(Input::new(input), &mut cache.executor(), &mut Output::new(&mut bytes));
        let Step::Took(length) = step else { panic!("{step:?}") };
        input = &input[length..];
    }
    String::from_utf8_lossy(&bytes).into()
}

#[test]
fn a_thread_whose_time_is_behind_shows_no_more_than_was_set() {
    let shared = Shared::new(64 << 20, 2, 1);
    let [mut behind, mut ahead] = [(0, 999), (1, 1000)].map(|(thread, millis)| {
        let mut cache = TestCache::of(&shared, thread);
        cache.context.now = Time(millis);
        cache.context.unix_time = Duration::from_millis(5_000_000 + millis);
        cache.context.sender = Sender::Network(([127, 0, 0, 1], 1).into());
        cache
    });
    ask(&mut ahead, "set k 0 60 1\r\n1\r\n");
    for (request, shown) in [
        ("mg k t\r\n", " t60\r"),
        ("ma k t\r\n", " t60\r"),
        ("me k\r\n", " exp=60 "),
        ("lru_crawler metadump all\r\n", " exp=5061 "),
        ("stats cachedump 1 0\r\n", " 5061 s]"),
        ("mg k T30 t\r\n", " t30\r"),
    ] {
        let reply = ask(&mut behind, request);
        assert!(reply.contains(shown), "{request}{reply}");
    }
}

fn binary(opcode: u8, cas: u8, extras: &[u8], key: &str) -> Vec<u8> {
    let mut header = [0; 24];
    header[..5].copy_from_slice(&[binary::REQUEST_MAGIC, opcode, 0, key.len() as u8, extras.len() as u8]);
    header[11] = (extras.len() + key.len()) as u8;
    header[23] = cas;
    [&header, extras, key.as_bytes()].concat()
}

/// The counts of commands and their outcomes that are not 0, each named as often as its value.
fn counts(cache: &mut TestCache) -> String {
    let kinds = ["cmd_", "get_", "_hits", "_misses", "cas_", "store_", "unfetched", "reclaimed"];
    let stats = stats::run(b"", &mut cache.executor()).unwrap().into_iter();
    let counts = stats.filter(|(name, _)| kinds.iter().any(|kind| name.contains(kind)));
    counts.flat_map(|(name, count)| vec![name; count.parse().unwrap()]).collect::<Vec<_>>().join(" ")
}

#[test]
fn commands_are_counted_as_by_memcached() {
    let text = [
        ("get k z", "cmd_get cmd_get get_hits get_misses"),
        ("get old", "cmd_get get_misses get_expired"),
        ("delete old", "get_expired delete_misses"),
        ("gat 9 k z", "cmd_touch cmd_touch touch_hits touch_misses"),
        ("mg k", "cmd_get get_hits"),
        ("mg k u", "cmd_get get_hits"),
        ("mg z u", "cmd_get get_misses"),
        ("mg k T9", "cmd_touch touch_hits"),
        ("mg k T9 u", "cmd_touch touch_hits"),
        ("mg z T9", "cmd_get get_misses"),
        ("mg z N9", "cmd_get get_hits"),
        ("mg z N9 T9", "cmd_touch touch_hits"),
        ("me k", "cmd_meta"),
        ("mn", ""),
        ("md k I", ""),
        ("md z I", "delete_misses"),
        ("md k x", "delete_hits"),
        ("md k C8", "delete_misses"),
        ("ma z", "incr_misses"),
        ("ma z N0", ""),
        ("ms k 1 C7\r\n1", "cmd_set cas_hits"),
        ("ms k 1 C7 MA\r\n1", "cmd_set"),
        ("ms k 1 C8 MP\r\n1", "cmd_set"),
        ("ms k 1\r\n123", "cmd_set"),
        ("set k 0 0 1\r\n123", "cmd_set"),
        ("flush_all x", "cmd_flush"),
        ("flush_all\r\nget k", "cmd_get cmd_flush get_misses"),
    ];
    let packets = [
        (binary(0x1d, 0, &[0; 4], "k"), "cmd_touch touch_hits"),
        (binary(0x1d, 0, &[0; 4], "z"), "cmd_touch touch_misses"),
        (binary(0x1c, 0, &[0; 4], "k"), "cmd_touch touch_hits"),
        (binary(0x04, 8, b"", "k"), ""),
        (binary(0x05, 0, &[0; 20], "z"), ""),
        (binary(0x05, 0, &[0xff; 20], "z"), "incr_misses"),
        (binary(0x08, 0, b"", ""), "cmd_flush"),
    ];
    for (request, expected) in
        text.map(|(line, counts)| (format!("{line}\r\n").into(), counts)).into_iter().chain(packets)
    {
        let cache = &mut TestCache::new();
        ask(cache, "ms k 1 E7\r\n1\r\nms old 1 T-1\r\n1\r\nstats reset\r\n");
        ask(cache, &request);
        assert_eq!(counts(cache), expected, "{}", request.escape_ascii());
    }
}

#[test]
fn duckys_statistics_count_every_read_and_write_whatever_memcached_calls_it() {
    let cache = &mut TestCache::new();
    ask(cache, "mg k N9\r\nmg k u\r\nmg k T9\r\ngat 9 k z\r\nma n N0\r\n");
    let figures = cache.statistics();
    assert_eq!((figures.hits(), figures.misses(), figures.sets()), (2, 2, 2));
}

#[test]
fn items_that_go_unread_are_counted() {
    let cache = &mut TestCache::new();
    ask(cache, "ms read 1 T1\r\n1\r\nmg read\r\nms unread 1 T1\r\n1\r\nstats reset\r\n");
    cache.context.now = Time(1000);
    cache.maintain();
    assert_eq!(counts(cache), "reclaimed reclaimed expired_unfetched");
    for (flags, are_read) in [("u", false), ("", true)] {
        let (cache, value) = (&mut TestCache::new(), "x".repeat(100_000));
        for key in 0..400 {
            ask(cache, format!("ms {key} 100000\r\n{value}\r\nmg {key} {flags}\r\n"));
        }
        let evictions = cache.statistics().removals.evictions;
        let line = format!("STAT evicted_unfetched {}\r\n", if are_read { 0 } else { evictions });
        assert!(evictions > 0 && ask(cache, "stats\r\n").contains(&line), "{line}");
    }
}

#[test]
fn binary_stat_detail_is_answered() {
    let cache = &mut TestCache::new();
    for group in ["detail on", "detail off"] {
        assert!(ask(cache, binary(0x10, 0, b"", group)).ends_with(&"\0".repeat(22)), "{group}");
    }
    assert!(ask(cache, binary(0x10, 0, b"", "detail dump")).contains("detailedEND\r\n"));
    assert!(ask(cache, binary(0x10, 0, b"", "detail")).ends_with("Not found"));
}

#[test]
fn the_longest_stats_and_a_refusal_fit_the_reserve() {
    // A binary header is longer than what text adds to a statistic.
    let (header, digits) = (24, u64::MAX.to_string().len());
    let stats = stats::run(b"", &mut TestCache::new().executor()).unwrap();
    let length: usize = stats.iter().map(|(name, _)| header + name.len() + digits).sum();
    assert!(length + 2 * header + binary::INVALID.1.len() <= udp::RESERVE, "{length}");
}

#[test]
fn replies_do_not_depend_on_where_a_window_of_commands_is_cut_short() {
    let keys = " k z".repeat(100);
    let commands = format!(
        "set k 0 0 1\r\n1\r\ngets{keys}\r\nincr k 1\r\nset k x 0 9\r\nflush_all\r\nmg k v\r\nstats sizes\r\n\
        append k 0 0 1\r\n12\r\nget{keys}\r\nget k\r\n"
    );
    let commands = commands.repeat(3);
    let whole = ask(&mut TestCache::new(), &commands);
    assert_eq!(whole.matches("VALUE k 0 1").count(), 3 * 201);
    for seed in 0..50 {
        let (mut cache, mut random) = (TestCache::new(), fastrand::Rng::with_seed(seed));
        let (mut session, mut input, mut replies) = (Memcached::default(), commands.as_bytes(), Vec::new());
        while !input.is_empty() {
            let full_at = replies.len() + (random.usize(..4_000) >> random.u8(..12));
            let mut out = Output { full_at, ..Output::new(&mut replies) };
            let Step::Took(length) = session.step(Input::new(input), &mut cache.executor(), &mut out) else { panic!() };
            input = &input[length..];
        }
        assert_eq!(String::from_utf8_lossy(&replies), whole, "seed {seed}");
    }
}
