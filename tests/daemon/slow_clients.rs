//! Clients that are slow with large values, or stall. tests/outside has crowds of them.

use crate::large_values::{STORED, expect_peak_within, expect_value, with_value};
use crate::support::*;
use std::collections::VecDeque;
use std::io::{BufRead, Read};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

/// Longer than a connection may go without progress while another needs its memory.
const STALL: Duration = Duration::from_millis(1_300);

/// A daemon on a Unix socket, whose small buffers leave most of a large reply with the daemon.
struct Narrow {
    daemon: Daemon,
    directory: Scratch,
}

impl Narrow {
    fn start(arguments: &[&str]) -> Narrow {
        let directory = Scratch::new();
        let flag = format!("--memcached={}", directory.path().join("socket").display());
        Narrow { daemon: Daemon::with_all_listeners(&[&[&flag[..]], arguments].concat()), directory }
    }

    fn connect(&self) -> Tcp {
        Tcp::unix(&self.directory.path().join("socket"))
    }

    /// A client whose reply has begun, and which has not taken any of it out of its `Tcp`.
    fn begin_reading(&self, key: &str) -> Tcp {
        let mut tcp = self.connect();
        tcp.send(format!("get {key}\r\n"));
        assert!(tcp.0.fill_buf().unwrap().starts_with(b"VALUE"));
        tcp
    }
}

fn paused_readers_get_the_value_that_has_since_left_the_cache(mode: &str) {
    let (narrow, keys) =
        (Narrow::start(&["-m64", "--max-value=2M", mode]), ["set", "joined", "deleted", "expired", "old"]);
    let (mut tcp, mut readers) = (narrow.connect(), Vec::new());
    // With the one that is flushed, they take less than a quarter of the memory.
    let mut begin = |tcp: &mut Tcp, key| {
        let value = noise(readers.len() as u64, 2 * MIB - 1);
        tcp.check(set_request(key, &value), STORED);
        readers.push((get_reply(key, &value), [(); 20].map(|()| narrow.begin_reading(key))));
    };
    begin(&mut tcp, "flushed");
    tcp.check("flush_all\r\n", "OK\r\n");
    keys.iter().for_each(|key| begin(&mut tcp, key));
    let other = noise(99, 2 * MIB - 1);
    tcp.check(set_request("set", &other), STORED);
    tcp.check("prepend joined 0 0 1\r\nx\r\ndelete deleted\r\n", "STORED\r\nDELETED\r\n");
    tcp.check("touch expired -1\r\n", "TOUCHED\r\n");
    sleep(STALL);
    // These turn the cache over twice. Whether that evicts a value which is being sent is up to the daemon.
    for number in 0..64 {
        tcp.check(set_request(&format!("k{number}"), &other), STORED);
        tcp.check(format!("mg k{number}\r\n").repeat(4), &"HD\r\n".repeat(4));
    }
    assert!(narrow.daemon.stat("evictions") > 0);
    for (reply, readers) in readers {
        readers.into_iter().for_each(|mut reader| reader.expect(&reply));
    }
    expect_peak_within(&narrow.daemon, 64);
}

fn slow_readers_of_more_old_values_than_memory_holds_all_finish(mode: &str) {
    let narrow = Narrow::start(&["-m16", mode]);
    let mut tcp = narrow.connect();
    scope(|scope| {
        for seed in 0..48 {
            let value = noise(seed, MIB);
            tcp.check(set_request("k", &value), STORED);
            let mut reader = narrow.begin_reading("k");
            scope.spawn(move || {
                for piece in get_reply("k", &value).chunks(64 * 1024) {
                    sleep(Duration::from_millis(40));
                    reader.expect(piece);
                }
            });
        }
    });
    expect_peak_within(&narrow.daemon, 16);
}

fn readers_that_never_read_give_way_when_their_old_values_fill_memory(mode: &str) {
    let narrow = Narrow::start(&["-m32", "--max-value=4M", mode]);
    let mut tcp = narrow.connect();
    let stall = |seed| {
        tcp.check(set_request("k", &noise(seed, 4 * MIB)), STORED);
        (seed, narrow.begin_reading("k"))
    };
    let readers: Vec<_> = (0..16).map(stall).collect();
    expect_peak_within(&narrow.daemon, 32);
    assert!(narrow.daemon.stat("connections_timed_out") > 0);
    for (seed, reader) in readers {
        let (reply, mut found) = (get_reply("k", &noise(seed, 4 * MIB)), Vec::new());
        // One that was closed has only the start of its reply.
        let _ = reader.0.take(reply.len() as u64).read_to_end(&mut found);
        assert!(reply.starts_with(&found), "reader {seed} got other bytes");
    }
    drop(tcp);
    narrow.daemon.expect_idle();
}

/// With `-m16`, uploads share 8 MiB. Two slow ones take 7 MiB of that, each until its flag is set.
fn beside_slow_uploads(mode: &str, test: impl FnOnce(&Daemon, &[AtomicBool; 2])) {
    let daemon = Daemon::with_all_listeners(&["-m16", "--max-value=4M", mode]);
    let (may_finish, value) = ([false; 2].map(AtomicBool::new), noise(1, 7 * MIB / 2));
    scope(|scope| {
        for may_finish in &may_finish {
            let request = set_request("slow", &value);
            let mut tcp = begin_upload(&daemon, &request);
            scope.spawn(move || {
                for piece in request[FIRST_PIECE..].chunks(8 * 1024) {
                    if !may_finish.load(SeqCst) {
                        sleep(Duration::from_millis(50));
                    }
                    tcp.send(piece);
                }
                assert_eq!(tcp.line(), STORED);
                assert!(may_finish.load(SeqCst), "the test waited for a slow upload");
            });
        }
        test(&daemon, &may_finish);
        may_finish.iter().for_each(|flag| flag.store(true, SeqCst));
    });
    assert_eq!(daemon.stat("connections_timed_out"), 0);
    daemon.expect_idle();
}

/// It fits the daemon's socket, so that a close can follow it there.
const FIRST_PIECE: usize = 40_000;

/// Returns once the daemon has seen the start of `request`.
fn begin_upload(daemon: &Daemon, request: &[u8]) -> Tcp {
    let mut tcp = daemon.tcp("memcached");
    tcp.check([b"mn\r\n", &request[..FIRST_PIECE]].concat(), "MN\r\n");
    daemon.process.expect_idle();
    tcp
}

fn uploads_that_wait_are_served_in_order_of_arrival(mode: &str) {
    beside_slow_uploads(mode, |daemon, may_finish| {
        // Beside one slow upload there is room for one of these at a time. The last would fit beside both.
        let sizes = [3 * MIB, 4 * MIB, 3 * MIB, 4 * MIB - 9, 3 * MIB, MIB / 2];
        let requests = sizes.map(|size| with_value(format!("ms k {size} c"), &noise(2, size)));
        let order: Vec<u64> = scope(|scope| {
            let waiting = requests.each_ref().map(|request| {
                let mut tcp = begin_upload(daemon, request);
                scope.spawn(move || {
                    tcp.send(&request[FIRST_PIECE..]);
                    tcp.line().trim_end().strip_prefix("HD c").unwrap().parse().unwrap()
                })
            });
            // A wait is no stall, and small requests do not wait at all.
            sleep(STALL);
            daemon.tcp("memcached").check(set_request("small", &noise(3, 30_000)), STORED);
            assert!(waiting.iter().all(|upload| !upload.is_finished()), "an upload did not wait for its turn");
            may_finish[0].store(true, SeqCst);
            waiting.map(|upload| upload.join().unwrap()).into()
        });
        // Cas numbers give the order of one key's writes. The last upload fits beside the one before it.
        assert!(order[..5].is_sorted() && order[5] > order[3], "{order:?}");
    });
}

fn a_client_that_closes_while_its_upload_waits_is_noticed(mode: &str) {
    beside_slow_uploads(mode, |daemon, _| {
        let mut tcp = daemon.tcp("memcached");
        for is_reset in [false, true] {
            tcp.check(set_request("k", b"old"), STORED);
            let waiting = begin_upload(daemon, &set_request("k", &noise(2, 3 * MIB)));
            let request = set_request("next", &noise(3, MIB / 2));
            let mut next = begin_upload(daemon, &request);
            socket2::SockRef::from(waiting.stream()).set_linger(is_reset.then_some(Duration::ZERO)).unwrap();
            drop(waiting);
            // It fits beside the slow uploads, so it waited only for the one that has gone.
            next.check(&request[FIRST_PIECE..], STORED);
            drop(next);
            eventually("its connection has ended", || daemon.stat("connections") == 3);
            tcp.check("get k\r\n", "END\r\n");
        }
    });
}

fn a_stalled_upload_is_closed_only_when_another_waits(mode: &str) {
    let daemon = Daemon::with_all_listeners(&["-m16", "--max-value=4M", mode]);
    let request = set_request("k", &noise(1, 7 * MIB / 2));
    let [mut first, _second] = [(); 2].map(|()| begin_upload(&daemon, &request));
    sleep(STALL);
    first.check(&request[FIRST_PIECE..], STORED);
    assert_eq!(daemon.stat("connections_timed_out"), 0);
    let _third = begin_upload(&daemon, &request);
    first.check(&request, STORED);
    assert!(daemon.stat("connections_timed_out") > 0);
}

fn uploads_that_stop_before_their_line_end_give_way(mode: &str) {
    let daemon = Daemon::with_all_listeners(&["-m16", "--max-value=4M", mode]);
    let request = set_request("k", &noise(1, 4 * MIB));
    let stop_short = |_| {
        let tcp = daemon.tcp("memcached");
        tcp.send(&request[..request.len() - 2]);
        tcp
    };
    let _stopped: Vec<_> = (0..3).map(stop_short).collect();
    eventually("one has been closed", || daemon.stat("connections_timed_out") > 0);
    daemon.tcp("memcached").check(&request, STORED);
    expect_peak_within(&daemon, 16);
}

fn a_whole_upload_is_stored_though_its_client_closed_during_a_short_wait(mode: &str) {
    let narrow = Narrow::start(&["-m16", "--max-value=4M", mode]);
    let (request, value) = (set_request("other", &noise(1, 4 * MIB)), noise(2, 100_000));
    let [mut first, _second] = [(); 2].map(|()| begin_upload(&narrow.daemon, &request));
    narrow.connect().send(with_value(format!("set k 0 0 {} noreply", value.len()), &value));
    sleep(Duration::from_millis(200));
    first.check(&request[FIRST_PIECE..], STORED);
    eventually("its connection has ended", || narrow.daemon.stat("connections") == 2);
    expect_value(&mut first, "k", &value);
}

fn short_waits_of_one_connection_add_up(mode: &str) {
    let narrow = Narrow::start(&["-m16", "--max-value=4M", mode]);
    let (daemon, request) = (&narrow.daemon, set_request("other", &noise(1, 4 * MIB)));
    let mut holders = VecDeque::from([(); 2].map(|()| begin_upload(daemon, &request)));
    // Too long to be stored from one read, so each has to wait.
    let old = |key| with_value(format!("set {key} 0 0 300000 noreply"), &noise(2, 300_000));
    let tcp = narrow.connect();
    socket2::SockRef::from(tcp.stream()).set_send_buffer_size(4 * MIB).unwrap();
    scope(|scope| {
        scope.spawn(move || tcp.send(["a", "b", "k"].map(old).concat()));
        for _ in 0..3 {
            sleep(Duration::from_millis(200));
            // It is ahead of the client's next upload.
            holders.push_back(begin_upload(daemon, &request));
            sleep(Duration::from_millis(300));
            daemon.tcp("memcached").check(set_request("k", b"new"), STORED);
            holders.pop_front();
        }
        holders.clear();
    });
    daemon.expect_idle();
    assert!(daemon.client().get("k").unwrap().is_none_or(|value| value == b"new"));
}

#[test]
fn a_wait_at_the_start_of_a_long_stream_does_not_abandon_its_end() {
    const SETS: usize = 200;
    beside_slow_uploads("--threads=1", |daemon, may_finish| {
        let first = set_request("first", &noise(2, 3 * MIB));
        let stream = [&first[FIRST_PIECE..], &set_request("k", &noise(3, MIB / 2)).repeat(SETS)].concat();
        let mut tcp = begin_upload(daemon, &first);
        scope(|scope| {
            scope.spawn(|| {
                tcp.send(&stream);
                tcp.stream().shutdown(Shutdown::Write).unwrap();
            });
            sleep(STALL);
            may_finish.iter().for_each(|flag| flag.store(true, SeqCst));
        });
        assert_eq!(String::from_utf8(tcp.rest()).unwrap(), STORED.repeat(1 + SETS));
    });
}

#[test]
fn a_long_append_to_a_full_cache_stays_within_the_memory() {
    let daemon = Daemon::with_all_listeners(&["-m256", "--max-value=64M"]);
    let (mut tcp, filler, added) = (daemon.tcp("memcached"), noise(1, MIB), noise(2, 63 * MIB));
    (0..300).for_each(|number| tcp.check(set_request(&number.to_string(), &filler), STORED));
    tcp.check(set_request("k", &filler), STORED);
    tcp.check(with_value(format!("append k 0 0 {}", added.len()), &added), STORED);
    expect_peak_within(&daemon, 256);
    expect_value(&mut tcp, "k", &[filler, added].concat());
}

#[test]
fn appends_to_a_value_that_is_being_read_stay_within_the_memory() {
    let narrow = Narrow::start(&["-m256", "--max-value=64M"]);
    let (mut tcp, mut readers) = (narrow.connect(), Vec::new());
    tcp.check(set_request("k", &noise(1, 60 * MIB)), STORED);
    // The fourth would keep a fifth copy, which does not fit.
    for reply in [STORED, STORED, STORED, "SERVER_ERROR out of memory storing object\r\n"] {
        readers.push(narrow.begin_reading("k"));
        tcp.check("append k 0 0 1\r\nx\r\n", reply);
    }
    tcp.check("get k\r\n", "END\r\n");
    expect_peak_within(&narrow.daemon, 256);
}

/// A full daemon, and readers of the keys `a`, `b`, `c` and `k`, which take just over three quarters of its memory.
fn with_readers_of_most_of_the_memory(mode: &str) -> (Narrow, [Tcp; 4]) {
    let narrow = Narrow::start(&["-m16", "--max-value=4M", mode]);
    let (mut tcp, filler) = (narrow.connect(), noise(1, 10_000));
    (0..2_000).for_each(|number| tcp.check(set_request(&number.to_string(), &filler), STORED));
    let readers = [("a", 4 * MIB), ("b", 4 * MIB), ("c", 3 * MIB), ("k", MIB + 100_000)].map(|(key, length)| {
        tcp.check(set_request(key, &noise(1, length)), STORED);
        narrow.begin_reading(key)
    });
    (narrow, readers)
}

const DELETES: &str = "delete a noreply\r\ndelete b noreply\r\ndelete c noreply\r\n";

fn a_set_is_stored_though_the_value_that_it_replaces_leaves_readers_with_too_much(mode: &str) {
    for (earlier, in_the_same_turn) in [(DELETES, ""), ("", DELETES)] {
        let (narrow, _readers) = with_readers_of_most_of_the_memory(mode);
        let (mut tcp, value) = (narrow.connect(), noise(2, 180_000));
        tcp.check(format!("{earlier}get none\r\n"), "END\r\n");
        // The daemon must find the whole value at once.
        narrow.daemon.process.signal("STOP");
        tcp.send([in_the_same_turn.as_bytes(), &set_request("k", &value)].concat());
        narrow.daemon.process.signal("CONT");
        tcp.check("", STORED);
        expect_value(&mut tcp, "k", &value);
    }
}

fn the_longest_small_value_is_stored_while_readers_hold_too_much(mode: &str) {
    let (narrow, _readers) = with_readers_of_most_of_the_memory(mode);
    let (mut tcp, value) = (narrow.connect(), noise(2, 32 * 1024));
    tcp.check(format!("{DELETES}delete k\r\n"), "DELETED\r\n");
    (0..1_000).for_each(|number| tcp.check(set_request(&format!("new{number}"), &value), STORED));
    expect_value(&mut tcp, "new999", &value);
    expect_peak_within(&narrow.daemon, 16);
}

#[test]
fn holds_of_the_longest_small_value_stay_within_the_memory() {
    let daemon = Daemon::with_all_listeners(&["-m16"]);
    let (mut tcp, udp, request) =
        (daemon.tcp("memcached"), daemon.udp(), set_request("k", &letters(1, 32 * 1024).into_bytes()));
    for number in 0..2_000 {
        tcp.check(&request, STORED);
        udp.ask(format!("#t FETCH k 0 1 1 hold{number}\n"));
    }
    expect_peak_within(&daemon, 16);
}

/// Repeats `requests` several times a second, until a large value has been stored.
fn upload_beside_repeated(daemon: &Daemon, udp: Udp, requests: &[String]) {
    scope(|scope| {
        let upload = scope.spawn(|| daemon.tcp("memcached").check(set_request("good", &noise(1, 4 * MIB)), STORED));
        while !upload.is_finished() {
            for request in requests {
                udp.ask(request);
            }
            sleep(Duration::from_millis(200));
        }
    });
}

#[test]
fn a_put_that_only_repeats_a_part_gives_way() {
    let daemon = Daemon::with_all_listeners(&["-m16", "--max-value=4M"]);
    let puts = ["a", "b"].map(|name| format!("#t PUT {name} 1 k 0 {} 0\n{}\n", 4 * MIB, letters(1, 1024)));
    for put in &puts {
        assert_eq!(daemon.udp().ask(put), "#t 204 RECEIVED 0\n");
    }
    upload_beside_repeated(&daemon, daemon.udp(), &puts);
}

#[test]
fn holds_that_are_read_too_slowly_give_way() {
    // The second asks for many parts, of which only one exists.
    for parts in ["0 1", "4095 1024"] {
        let daemon = Daemon::with_all_listeners(&["-m16", "--max-value=4M"]);
        let (udp, reads) = (daemon.udp(), ["a", "b", "c"].map(|hold| format!("#t READ k {parts} 1 {hold}\n")));
        for read in &reads {
            daemon.tcp("memcached").check(set_request("k", letters(1, 4 * MIB).as_bytes()), STORED);
            assert!(udp.ask(read).starts_with("#t 205 PARTS"));
        }
        daemon.tcp("memcached").check("delete k\r\n", "DELETED\r\n");
        upload_beside_repeated(&daemon, udp, &reads);
    }
}

in_every_mode! {
    paused_readers_get_the_value_that_has_since_left_the_cache
    slow_readers_of_more_old_values_than_memory_holds_all_finish
    readers_that_never_read_give_way_when_their_old_values_fill_memory
    uploads_that_wait_are_served_in_order_of_arrival
    a_client_that_closes_while_its_upload_waits_is_noticed
    a_stalled_upload_is_closed_only_when_another_waits
    uploads_that_stop_before_their_line_end_give_way
    a_whole_upload_is_stored_though_its_client_closed_during_a_short_wait
    short_waits_of_one_connection_add_up
    a_set_is_stored_though_the_value_that_it_replaces_leaves_readers_with_too_much
    the_longest_small_value_is_stored_while_readers_hold_too_much
}

#[test]
fn slow_readers_share_a_value_just_over_the_small_ones_once_they_hold_many_copies() {
    let (daemon, value) = (Daemon::with_all_listeners(&[]), letters(1, 61_500));
    let mut client = daemon.tcp("memcached");
    client.check(format!("set k 0 0 61500\r\n{value}\r\n"), "STORED\r\n");
    let (hit, packed) = (format!("VALUE k 0 61500\r\n{value}\r\nEND\r\n"), daemon.stat("memory"));
    // Unfinished writes are no reason to move it.
    let mut writers = Vec::from_iter((0..200).map(|_| daemon.tcp("memcached")));
    for tcp in &mut writers {
        tcp.check(format!("mn\r\nset w 0 0 30000\r\n{}", letters(1, 25_000)), "MN\r\n");
    }
    client.check("get k\r\n", &hit);
    assert_eq!(daemon.stat("memory"), packed);

    // Each holds the part of a reply that its socket has refused, so the kernel decides how many it takes.
    let mut readers = Vec::new();
    eventually("the value has pages of its own", || {
        if readers.len() < 400 {
            readers.extend((0..5).map(|_| daemon.tcp("memcached")).inspect(|tcp| tcp.send("get k\r\n".repeat(200))));
        }
        client.check("get k\r\n", &hit);
        daemon.stat("memory") != packed
    });
    client.check("get k\r\n", &hit);
    (0..200).for_each(|_| readers[0].expect(hit.as_bytes()));
}
