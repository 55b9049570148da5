//! Counters and conditions.

use super::{Bench, CREATED, x};
use crate::cache::late_writes::{ClientId, Origin};
use crate::memcached::Memcached;
use crate::protocol::stream::{Input, Output, Session, Step};
use crate::store::Time;

impl Bench {
    /// The reply to one tagged request, without its tag and its line end.
    pub(super) fn tagged(&mut self, request: &str) -> String {
        self.ask(format!("#t {request}\n")).trim_start_matches("#t ").trim_end().into()
    }

    /// Asks for a numbered write of a new client, whose name and number go in place of `@`.
    pub(super) fn numbered(&mut self, request: &str) -> String {
        self.tagged(&request.replace('@', &format!("{:x} 1", fastrand::u64(..))))
    }

    pub(super) fn lease(&mut self, key: &str) -> String {
        self.numbered(&format!("LEASE @ {key} 5")).strip_prefix("200 OK ").expect("a lease").into()
    }

    pub(super) fn fill(&mut self, key: &str, token: &str) -> String {
        self.numbered(&format!("PUT @ {key} 0 4 0 1 lease={token}\nlate"))
    }

    fn version(&mut self, key: &str) -> String {
        self.tagged(&format!("FETCH {key} 0 1 1")).split(' ').nth(2).unwrap().into()
    }

    pub(super) fn memcached(&mut self, mut input: &str) {
        let mut session = Memcached::default();
        while !input.is_empty() {
            let step = session.step(
                Input::new(input.as_bytes()),
                &mut self.cache.executor(),
                &mut Output::new(&mut Vec::new()),
            );
            let Step::Took(length) = step else { panic!("{step:?}") };
            input = &input[length..];
        }
    }
}

#[test]
fn a_counter_gets_its_lifetime_once_and_stays_in_range() {
    let mut bench = Bench::new();
    assert_eq!(bench.tagged("INCR n 5 10"), "200 OK 5");
    bench.wait(6_000);
    for (request, reply) in [
        ("COUNT @ n +1 10", "200 OK 6"),
        ("TTL n", "200 OK 4"),
        ("DECR n 7", "200 OK 0"),
        ("COUNT @ new -3 0", "200 OK 0"),
        ("TIMELEFT new", "508 ERR_NO_DATA"),
        ("DECR new 3 9", "200 OK 0"),
        ("TIMELEFT new", "200 OK 9"),
        ("INCR n 18446744073709551615", "200 OK 18446744073709551615"),
        ("INCR n 2", "200 OK 1"),
        ("INCR n -1", "500 ERR_GENERIC_ERROR"),
        ("COUNT @ n 1 0", "500 ERR_GENERIC_ERROR"),
        ("INCR n 1 2 3", "503 ERR_COMMAND_NOT_RECOGNIZED"),
        ("SET text 1x", "201 STATUS_CREATED"),
        ("INCR text", "513 ERR_NOT_A_NUMBER"),
        ("GET text", "200 OK 1x"),
    ] {
        assert_eq!(bench.numbered(request), reply, "{request}");
    }
    bench.wait(4_000);
    assert_eq!(bench.tagged("INCR n"), "200 OK 1");
}

#[test]
fn a_counter_that_nobody_reads_outlasts_a_stream_of_new_keys() {
    let mut bench = Bench::new();
    for round in 1..=400 {
        assert_eq!(bench.tagged("INCR busy"), format!("200 OK {round}"));
        for number in 0..200 {
            let key = format!("{round}:{number}").into_bytes();
            bench.cache.set(&key, &[0; 1_000]);
        }
    }
    assert!(bench.cache.statistics().removals.evictions > 50_000);
}

#[test]
fn every_change_of_a_value_changes_its_version() {
    // The last three keep or repeat the cas number that memcached's clients see.
    for change in
        ["set k 0 0 1\r\n1\r\n", "incr k 0\r\n", "md k\r\nms k 1 E7\r\n1\r\n", "ms k 1 E7\r\n2\r\n", "md k x\r\n"]
    {
        let mut bench = Bench::new();
        bench.memcached("ms k 1 E7\r\n1\r\n");
        let old = bench.version("k");
        bench.tagged("TOUCH k 60");
        assert_eq!(bench.version("k"), old);
        bench.memcached(change);
        assert_eq!(bench.numbered(&format!("REMOVE @ k {old}")), "514 ERR_CHANGED", "{change}");
        assert_eq!(bench.numbered(&format!("PUT @ k 0 1 0 1 if={old}\nv")), "514 ERR_CHANGED", "{change}");
        let new = bench.version("k");
        assert_eq!(bench.numbered(&format!("PUT @ k 0 1 0 1 if={new}\nv")), CREATED.trim_end(), "{change}");
    }
}

#[test]
fn an_overtaken_write_is_refused_and_leaves_no_value() {
    let mut bench = Bench::new();
    bench.wait(2_000);
    bench.cache.handle.shared.changes.keep(bench.cache.context.now);
    bench.ask("#t DEL added\nSET set new\nSET put new\nSET batched new\n");
    bench.cache.context.origin = Origin { client: ClientId(1), since: Time(0), is_known_to_wait: false };
    let batch = "batched 0 1\nv\nalone 0 1\nv\n";
    for request in [
        "ADD added 0 v",
        "PUT @ added 0 1 0 1 if=absent\nv",
        "SET set v",
        "PUT @ put 0 1 0\nv",
        &format!("PUT @ MANY {} 0\n{batch}", batch.len()),
    ] {
        assert_eq!(bench.numbered(request), "501 ERR_CANNOT_RECV", "{request}");
    }
    assert_eq!((bench.ask("GET alone"), bench.cache.statistics().items), ("200 OK v\n".into(), 1));
}

#[test]
fn a_put_with_bad_options_runs_none_of_its_bytes() {
    let mut bench = Bench::new();
    for (words, code) in [
        ("k 0 8 0 1 part=31", "503"),
        ("k 0 8 0 1 colour=red flags=1", "503"),
        ("k 0 8 0 1 if=absent lease=1", "503"),
        ("k 0 8 0 flags=1", "503"),
        ("k% 0 8 0 1 flags=1", "500"),
        (&format!("{} 0 8 0 1 flags=1", x(251)), "505"),
    ] {
        let reply = bench.numbered(&format!("PUT @ {words}\nSET a b\n"));
        assert!(reply.starts_with(code) && reply.lines().count() == 1, "{words}: {reply}");
    }
    assert_eq!(bench.cache.statistics().items, 0);
}

#[test]
fn peek_changes_nothing_and_a_stand_in_gives_way_to_a_lease() {
    let mut bench = Bench::new();
    bench.memcached("set good 7 60 1\r\nv\r\nset stale 0 0 1\r\nv\r\nmd stale I\r\nmg stub N30\r\n");
    bench.wait(250);
    let hits_and_bytes = |bench: &mut Bench| (bench.cache.statistics().hits(), bench.cache.statistics().item_bytes);
    let before = hits_and_bytes(&mut bench);
    assert_eq!(bench.tagged("PEEK good 0 1 1"), "206 ITEM 0 1 0 1 7 59750 0\nv");
    assert_eq!(
        bench.ask("#t PEEK stale 0 1 1\n#t PEEK stub 0 1 1\n"),
        "#t 206 ITEM 0 1 0 1 0 0 1\nv\n#t 206 ITEM 0 0 0 1 0 29750 1\n\n"
    );
    assert_eq!(hits_and_bytes(&mut bench), before);
    for key in ["stale", "stub"] {
        let token = bench.lease(key);
        bench.memcached(&format!("mg {key} N30 v\r\n"));
        assert_eq!(bench.tagged(&format!("RENEW {key} {token} 5")), "207 STATUS_UPDATED");
        bench.numbered(if key == "stale" { "SET stale newer" } else { "REMOVE @ stub 5" });
        assert_eq!(bench.fill(key, &token), "514 ERR_CHANGED");
    }
}

#[test]
fn a_write_in_the_long_form_runs_once_and_after_its_predecessor() {
    let mut bench = Bench::new();
    let mut count = |number: &str| bench.tagged(&format!("COUNT c {number} n +1 0"));
    for malformed in ["2:1", "2:1:2", "2:3:0", "9000:8192:0", "2:1:1:1", "2::", ":0:0"] {
        assert_eq!(count(malformed), "500 ERR_GENERIC_ERROR", "{malformed}");
    }
    let replies = ["3:2:1", "2:1:1", "1", "3:2:1", "2:1:1", "3:2:1", "2:0:0", "1", "3:2:0", "5:1:1", "5:0:0", "4:3:0"];
    let expected = ["517", "517", "1", "517", "2", "3", "2", "509", "3", "517", "4", "509"];
    assert_eq!(
        replies.map(|number| count(number).replace("200 OK ", "").split(' ').next().unwrap().to_string()),
        expected
    );
}

#[test]
fn an_early_put_keeps_all_its_parts_but_the_last() {
    let mut bench = Bench::new();
    let first_part = format!("PUT c 2:1:1 k 0 1028 0\n{}", "x".repeat(1024));
    assert_eq!(bench.tagged(&first_part), "204 RECEIVED 0");
    assert_eq!(bench.tagged("PUT c 2:1:1 k 0 1028 1\ntail"), "517 ERR_TOO_EARLY");
    assert_eq!(bench.tagged("PUT c 1 k 0 3 0\nold"), "201 STATUS_CREATED");
    assert_eq!(bench.tagged("PUT c 2:1:1 k 0 1028 1\ntail"), "201 STATUS_CREATED");
    assert!(bench.tagged("GET k").ends_with("xtail"));
}
