//! Leases, locks and stale values.

use super::{Bench, CREATED, MISS};

/// Each shows that the data behind `k` has changed, whether or not it finds a value.
const DUCKY_WRITES: [&str; 13] = [
    "SET k v",
    "ADD k 0 v",
    "DEL k",
    "INCR k",
    "DECR k",
    "ERASE @ k",
    "REMOVE @ k",
    "REMOVE @ k 1",
    "FLUSH @",
    "PURGE @ 0 k",
    "PUT @ k 0 1 0\nv",
    "PUT @ k 0 1 0 1 if=1\nv",
    "PUT @ MANY 2 0\nk\n",
];
const MEMCACHED_WRITES: [&str; 15] = [
    "delete k",
    "md k",
    "md k I",
    "md k C1",
    "incr k 1",
    "ma k",
    "touch k -1",
    "gat -1 k",
    "mg k T-1",
    "flush_all",
    "mg k N30",
    "replace k 0 0 1\r\nv",
    "append k 0 0 1\r\nv",
    "cas k 0 0 1 1\r\nv",
    "set k 0 -1 1\r\nv",
];

fn writes() -> impl Iterator<Item = &'static str> {
    DUCKY_WRITES.into_iter().chain(MEMCACHED_WRITES)
}

impl Bench {
    fn write(&mut self, write: &str) {
        if DUCKY_WRITES.contains(&write) {
            self.numbered(write);
        } else {
            self.memcached(&format!("{write}\r\n"));
        }
    }

    /// Reads `k` in every way but `STALE`, and writes other keys.
    #[track_caller]
    fn expect_misses(&mut self) {
        self.memcached("get k\r\ngets k\r\ngat 60 k\r\nmg k v c\r\nme k\r\ndelete other\r\n");
        for request in ["GET k", "TTL k", "READ k 0 1", "FETCH k 0 1 1", "PEEK k 0 1 1", "TOUCH k 5"] {
            assert_eq!(self.tagged(request), MISS.trim_end(), "{request}");
        }
        assert_eq!((self.tagged("KEYS 0"), self.numbered("PURGE @ 0 kk")), ("200 OK 0".into(), "200 OK 0 0".into()));
    }

    #[track_caller]
    fn lock(&mut self, key: &str) -> u64 {
        self.numbered(&format!("LOCK @ {key} 5")).strip_prefix("200 OK ").expect("a lock").parse().unwrap()
    }

    /// A cache whose `k` lives for a second, is kept for ten more, and is `age` milliseconds old.
    fn with_old_value(age: u64) -> Bench {
        let mut bench = Bench::new();
        assert_eq!(bench.numbered("PUT @ k 1 3 0 1 stale=10\nold"), CREATED.trim_end());
        bench.wait(age);
        bench
    }

    /// The milliseconds, the mark and the value that `STALE` gives.
    fn stale(&mut self) -> Option<String> {
        self.tagged("STALE k 0 1 1").splitn(8, ' ').nth(7).map(String::from)
    }
}

#[test]
fn every_write_voids_a_lease_and_no_read_does() {
    for write in writes() {
        let mut bench = Bench::new();
        let token = bench.lease("k");
        bench.write(write);
        assert_eq!(bench.fill("k", &token), "514 ERR_CHANGED", "{write}");
        assert_ne!(bench.ask("GET k"), "200 OK late\n", "{write}");
    }

    let mut bench = Bench::new();
    let token = bench.lease("k");
    bench.expect_misses();
    assert_eq!(bench.fill("k", &token), CREATED.trim_end());
    assert_eq!(bench.numbered("LEASE @ k 5"), "512 ERR_EXISTS");
}

#[test]
fn a_lease_lasts_while_it_is_renewed_but_not_past_an_hour() {
    let mut bench = Bench::new();
    let (dead, alive) = (bench.lease("dead"), bench.lease("alive"));
    for _ in 0..3600 / 4 {
        assert_eq!(bench.tagged(&format!("RENEW alive {alive} 5")), "207 STATUS_UPDATED");
        assert_eq!(bench.numbered("LEASE @ alive 5"), "515 ERR_LEASED");
        bench.wait(4_000);
    }
    assert_eq!(bench.tagged(&format!("RENEW alive {alive} 5")), MISS.trim_end());
    let next = bench.lease("dead");
    assert_eq!(bench.tagged(&format!("RENEW dead {dead} 0")), MISS.trim_end());
    assert_eq!(bench.fill("dead", &dead), "514 ERR_CHANGED");
    assert_eq!(bench.fill("dead", &next), CREATED.trim_end());
}

#[test]
fn past_the_limit_a_lease_is_refused_until_others_run_out() {
    let mut bench = Bench::new();
    for key in 0..16_384 {
        bench.lease(&key.to_string());
    }
    assert_eq!(bench.tagged("LEASE c 1 more 5"), "510 ERR_BUSY");
    bench.wait(5_000);
    assert_eq!(bench.cache.statistics().leases, 0);
    assert!(bench.tagged("LEASE c 1 more 5").starts_with("200 OK "));
}

#[test]
fn a_retry_does_not_get_a_grant_that_has_gone_to_another() {
    for (verb, when_free) in [("LEASE", None), ("LOCK", Some("514 ERR_CHANGED"))] {
        let (mut bench, request) = (Bench::new(), format!("{verb} c 1 k 5"));
        let granted = bench.tagged(&request);
        assert_eq!(bench.tagged(&request), granted);
        bench.wait(5_000);
        assert_eq!(bench.tagged(&request), when_free.unwrap_or(&granted));
        assert!(bench.numbered(&format!("{verb} @ k 5")).starts_with("200 OK "));
        assert_eq!(bench.tagged(&request), "515 ERR_LEASED");
    }
}

#[test]
fn no_write_and_no_eviction_ends_a_lock() {
    let mut bench = Bench::new();
    let token = bench.lock("k");
    bench.expect_misses();
    let lease = bench.lease("k");
    assert_eq!(bench.fill("k", &token.to_string()), "514 ERR_CHANGED");
    assert_eq!(bench.fill("k", &lease), CREATED.trim_end());
    writes().for_each(|write| bench.write(write));
    for key in 0.. {
        bench.cache.set(key.to_string().as_bytes(), &[0; 10_000]);
        if bench.cache.statistics().removals.evictions > 1_000 {
            break;
        }
    }
    assert_eq!(bench.numbered("LOCK @ k 5"), "515 ERR_LEASED");
    assert_eq!(bench.numbered(&format!("UNLOCK @ k {}", token - 1)), MISS.trim_end());
    for _retry in 0..2 {
        assert_eq!(bench.tagged(&format!("UNLOCK c 1 k {token}")), "202 STATUS_DELETED");
    }
    assert!(bench.lock("k") > token);
}

#[test]
fn a_lock_lasts_for_as_long_as_it_is_renewed() {
    let mut bench = Bench::new();
    let token = bench.lock("k");
    for _ in 0..2 * 3600 / 4 {
        assert_eq!(bench.tagged(&format!("RENEW k {token} 5")), "207 STATUS_UPDATED");
        bench.wait(4_999);
        assert_eq!(bench.numbered("LOCK @ k 5"), "515 ERR_LEASED");
    }
    bench.wait(1);
    assert_eq!(bench.tagged(&format!("RENEW k {token} 5")), MISS.trim_end());
    assert!(bench.lock("k") > token);
}

#[test]
fn past_the_limit_a_lock_is_refused_until_another_ends_but_a_lease_is_not() {
    let mut bench = Bench::new();
    let tokens = Vec::from_iter((0..16_384).map(|key| bench.lock(&key.to_string())));
    assert!(tokens.is_sorted_by(|one, next| one < next));
    assert_eq!(bench.numbered("LOCK @ more 5"), "518 ERR_TOO_MANY_LOCKS");
    bench.lease("more");
    bench.numbered(&format!("UNLOCK @ 0 {}", tokens[0]));
    bench.lock("more");
    assert_eq!(bench.cache.statistics().locks, 16_384);
    bench.wait(5_000);
    assert_eq!(bench.cache.statistics().locks, 0);
    bench.lock("again");
}

#[test]
fn only_stale_finds_a_value_past_its_lifetime_and_only_for_its_time() {
    let mut bench = Bench::with_old_value(999);
    assert_eq!(bench.stale().unwrap(), "1 0\nold");
    bench.wait(1);
    assert_eq!(bench.stale().unwrap(), "0 2\nold");
    bench.expect_misses();
    let token = bench.lease("k");
    assert_eq!(bench.tagged(&format!("RENEW k {token} 0")), "202 STATUS_DELETED");
    assert_eq!(bench.fill("k", &token), "514 ERR_CHANGED");
    (0..9).for_each(|_| drop(bench.wait(1_111)));
    assert_eq!(bench.stale().unwrap(), "9999 2\nold");
    // Nobody has to look for it to go.
    (0..9).for_each(|_| drop(bench.wait(100)));
    assert_eq!((bench.cache.statistics().items, bench.stale()), (0, None));
}

#[test]
fn an_invalidated_value_is_never_served_as_stale() {
    for write in writes() {
        let mut bench = Bench::with_old_value(1_000);
        bench.write(write);
        assert!(bench.stale().is_none_or(|found| !found.ends_with("old")), "{write}");
        assert!(bench.cache.statistics().items <= 1, "{write}");
    }
    for write in ["delete k", "md k I", "md k I T1", "md k x", "touch k -1", "gat -1 k", "mg k T-1", "flush_all 1"] {
        let mut bench = Bench::with_old_value(0);
        bench.write(write);
        bench.wait(1_000);
        assert!(bench.stale().is_none_or(|found| !found.ends_with("old")), "{write}");
    }
    assert_eq!(Bench::with_old_value(1_000).numbered("PURGE @ 0 k"), "200 OK 0 0");
}
