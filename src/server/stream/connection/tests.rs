//! Connections on virtual time, over a model of a TCP socket.

use super::super::budget::{BufferAccount, BufferBudget};
use super::super::buffers::LoopBuffers;
use super::super::lateness::SENDING_TIME;
use super::super::turn::{self, StreamIo};
use super::{Connection, ConnectionState, Overdue, Turn};
use crate::cache::counters::Count;
use crate::cache::late_writes::ClientId;
use crate::cache::log::Sender;
use crate::cache::tests::TestCache;
use crate::cache::{Mode, Write};
use crate::memcached::Memcached;
use crate::server::clock::Clock;
use crate::store::{Meta, Time, Value};
use crate::sys::select::Interest;
use crate::sys::socket::Transport;
use crate::sys::stream::{Hangup, StreamStatus};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::time::Duration;

const WINDOW: usize = 64 * 1024;
const MIB: usize = 1 << 20;

/// Both ends of a connection. What does not fit the window stays with the client, and so does a close behind it.
#[derive(Default)]
struct Wire {
    unsent: VecDeque<u8>,
    arrived: VecDeque<u8>,
    is_closed: bool,
    replies: Vec<u8>,
    /// How much of that the client has taken. A client that has closed takes none.
    taken: usize,
    /// How much it takes in each millisecond.
    reading_rate: usize,
}

impl Wire {
    fn advance(&mut self) {
        self.arrived.extend(self.unsent.drain(..self.unsent.len().min(WINDOW - self.arrived.len())));
        self.taken = self.replies.len().min(self.taken + if self.is_closed { 0 } else { self.reading_rate });
    }

    fn shows_its_close(&self) -> bool {
        self.is_closed && self.unsent.is_empty()
    }

    fn room(&self) -> usize {
        WINDOW - (self.replies.len() - self.taken)
    }
}

impl StreamIo for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.arrived.make_contiguous().as_ref().read(buffer)?;
        self.arrived.drain(..length);
        if length == 0 && !self.shows_its_close() { Err(ErrorKind::WouldBlock.into()) } else { Ok(length) }
    }

    fn write(&mut self, slices: [&[u8]; 3]) -> io::Result<usize> {
        let (before, room) = (self.replies.len(), self.room());
        if self.is_closed && before > self.taken {
            return Err(ErrorKind::ConnectionReset.into());
        }
        self.replies.extend(slices.into_iter().flatten().take(room));
        Ok(self.replies.len() - before)
    }

    fn unread(&self) -> usize {
        self.arrived.len()
    }

    fn status(&self) -> StreamStatus {
        let hangup = if self.shows_its_close() { Hangup::Seen } else { Hangup::None };
        StreamStatus {
            round_trip: Duration::from_millis(1),
            hangup,
            unread: self.arrived.len(),
            undelivered: self.replies.len() - self.taken,
            is_tcp: true,
        }
    }
}

/// One connection to a cache of 16 MiB, and a loop that polls it every millisecond.
struct Bench {
    cache: TestCache<'static>,
    clock: Clock,
    connection: Connection,
    wire: Wire,
    buffers: LoopBuffers,
    polled_at: Time,
    defers_reads: bool,
}

impl Bench {
    fn new() -> Bench {
        let (cache, now) = (TestCache::new(), Time(1_000));
        let account = BufferAccount::new(&BufferBudget::new(None));
        let connection =
            Connection::new(Box::new(Memcached::default()), (Sender::Local, ClientId(1)), account, now, now);
        let wire = Wire { reading_rate: MIB, ..Wire::default() };
        let mut bench = Bench {
            cache,
            clock: Clock::at(now),
            connection,
            wire,
            buffers: LoopBuffers::default(),
            polled_at: now,
            defers_reads: false,
        };
        bench.serve_for(300);
        bench
    }

    fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.wire.unsent.extend(bytes.as_ref());
        self.wire.advance();
    }

    fn pause_for(&mut self, millis: u64) {
        self.clock.now = self.clock.now + Duration::from_millis(millis);
    }

    fn serve_for(&mut self, millis: u64) {
        for _ in 0..millis {
            self.pause_for(1);
            self.wire.advance();
            let (now, watched) = (self.clock.now, self.connection.interest());
            self.cache.handle.shared.changes.keep(now);
            let previous_poll_at = std::mem::replace(&mut self.polled_at, now);
            let is_readable = !self.wire.arrived.is_empty() || self.wire.shows_its_close();
            let is_writable = self.wire.room() > 0 || self.wire.is_closed || self.connection.is_ending();
            let mut ready = Interest { read: watched.read && is_readable, write: watched.write && is_writable };
            self.connection.try_take_reserve();
            if self.connection.turn_due() <= now
                || (self.connection.waits_for_memory() && self.connection.is_memory_granted())
            {
                ready = Interest { read: true, write: false };
            }
            if ready != Interest::NONE && !self.connection.is_closed() {
                let turn = Turn { ready, previous_poll_at, defers_reads: self.defers_reads };
                turn::take(
                    &mut self.connection,
                    &mut self.wire,
                    turn,
                    &mut self.buffers,
                    &mut self.cache.handle,
                    &mut self.clock,
                    |_| (),
                );
            }
        }
    }

    fn set(&mut self, key: &str, value: &[u8]) {
        self.store(Mode::Set, key, value);
    }

    /// Has another client store a value.
    fn store(&mut self, mode: Mode, key: &str, value: &[u8]) {
        self.cache.handle.shared.changes.keep(self.clock.now);
        self.cache.context.now = self.clock.now;
        self.cache.write(key.as_bytes(), Write::new(mode, Value::Bytes(value), Meta::default())).unwrap();
    }

    fn get(&mut self, key: &str) -> Option<String> {
        self.cache.context.now = self.clock.now;
        self.cache.value(key.as_bytes()).map(|value| String::from_utf8_lossy(&value).into())
    }

    fn replies(&self) -> String {
        String::from_utf8_lossy(&self.wire.replies).into()
    }

    fn end(&mut self) {
        self.connection.end(self.wire.status(), self.clock.now + SENDING_TIME);
    }

    /// Takes all of the quota for uploads, until the result is dropped.
    fn take_quota(&self) -> impl Sized + use<> {
        self.cache.handle.shared.upload_quota.claim(8 * MIB, crate::sys::socket::Transport::Stream)
    }
}

fn set(key: &str, length: usize, ending: &str) -> String {
    format!("set {key} 0 0 {length}{ending}\r\n{}\r\n", "o".repeat(length))
}

/// Far more than the window takes.
fn padding() -> String {
    set("padding", 100, " noreply").repeat(5_000)
}

#[test]
fn a_write_is_overtaken_only_if_it_is_late_and_its_client_has_gone_and_its_key_has_changed() {
    for case in 0..8 {
        let [is_late, has_gone, has_changed] = [1, 2, 4].map(|bit| case & bit != 0);
        let mut bench = Bench::new();
        bench.send(set("k", 1, ""));
        bench.wire.is_closed = has_gone;
        bench.pause_for(if is_late { 1_001 } else { 990 });
        bench.set(if has_changed { "k" } else { "other" }, b"new");
        bench.serve_for(5);
        let expected = if case == 7 { (None, "NOT_STORED\r\n", 1) } else { (Some("o".into()), "STORED\r\n", 0) };
        let abandoned = bench.cache.handle.counters.get(Count::ConnectionsAbandoned);
        assert_eq!((bench.get("k"), &bench.replies()[..], abandoned), expected, "case {case:03b}");
    }
}

#[test]
fn another_clients_add_overtakes_a_set_but_no_append() {
    for (verb, expected) in [("set", None), ("append", Some("ao".into()))] {
        let mut bench = Bench::new();
        bench.send(format!("add k 0 0 0 noreply\r\n\r\n{verb} k 0 0 1 noreply\r\no\r\n"));
        bench.wire.is_closed = true;
        bench.pause_for(1_300);
        bench.store(Mode::Add, "k", b"a");
        bench.serve_for(5);
        assert_eq!(bench.get("k"), expected);
    }
}

#[test]
fn a_silence_is_no_wait() {
    let mut bench = Bench::new();
    bench.serve_for(5_000);
    bench.send(set("k", 1, " noreply"));
    bench.wire.is_closed = true;
    bench.pause_for(500);
    bench.set("k", b"new");
    bench.serve_for(5);
    assert_eq!((bench.get("k"), bench.connection.is_closed()), (Some("o".into()), true));
}

#[test]
fn a_close_that_is_hidden_behind_a_full_window_lets_no_write_win() {
    for size in [1, 100_000, MIB] {
        let mut bench = Bench::new();
        let late = set("k", size, " noreply");
        bench.send([&late[..], &padding(), &late, &padding()].concat());
        bench.wire.is_closed = true;
        bench.pause_for(1_300);
        bench.set("k", b"new");
        while !bench.connection.is_closed() {
            bench.serve_for(1);
            assert!(bench.get("k").is_none_or(|value| value == "new"), "{size} bytes");
        }
        assert_eq!(bench.cache.handle.counters.get(Count::SetsOvertaken), 2);
        assert!(bench.get("padding").is_some());
    }
}

/// A quiet set in the binary protocol.
fn binary_set(key: &str, length: usize) -> Vec<u8> {
    let body = (8 + key.len() + length) as u32;
    let start = [0x80, 0x11, 0, key.len() as u8, 8, 0, 0, 0];
    [&start[..], &body.to_be_bytes(), &[0; 12 + 8], key.as_bytes(), &vec![b'o'; length]].concat()
}

#[test]
fn a_silence_shows_that_a_client_waits_only_after_a_whole_command() {
    let text_set = |key: &str, length| set(key, length, " noreply").into_bytes();
    for set in [text_set, binary_set] {
        for (size, held_back) in [(1, 0), (1, 10), (40_000, 0), (40_000, 10)] {
            let (mut bench, first) = (Bench::new(), [set("k", size), set("padding", 20_000)].concat());
            let (arrived, rest) = first.split_at(first.len() - held_back);
            bench.wire.reading_rate = 0;
            bench.send(arrived);
            bench.pause_for(1_300);
            bench.set("k", b"new");
            bench.set("next", b"new");
            // As long as a congested link takes to send a lost packet again.
            bench.serve_for(400);
            bench.send([rest, &set("next", 1), &set("padding", 1)].concat());
            bench.serve_for(1);
            let are_stored = ["k", "next"].map(|key| bench.get(key).is_some());
            assert_eq!(are_stored, [held_back == 0; 2], "{size} bytes, {held_back} held back");
        }
    }
}

#[test]
fn the_rest_of_a_refused_value_is_not_taken_for_an_unfinished_command() {
    let (mut bench, refused) = (Bench::new(), binary_set("too-large", 2 * MIB));
    let (start, rest) = refused.split_at(refused.len() - 3_001);
    bench.send(start);
    bench.serve_for(100);
    bench.send([rest, &binary_set("k", 1), &binary_set("padding", 20_000)].concat());
    bench.pause_for(1_300);
    bench.set("k", b"new");
    bench.serve_for(100);
    assert_eq!(bench.get("k"), Some("o".into()));
}

#[test]
fn a_patient_client_is_known_by_its_last_command_by_its_silence_or_by_taking_a_reply() {
    let sizes = [1, 20_000, 60_000, MIB].map(|size| set("k", size, ""));
    let behind_a_reply = ["mn\r\n", &padding(), &set("k", 1, ""), &padding()].concat();
    let within_the_window = set("k", 1, "") + &set("other", 30_000, " noreply");
    for request in sizes.into_iter().chain([behind_a_reply, within_the_window]) {
        let mut bench = Bench::new();
        bench.send(&request);
        bench.pause_for(1_300);
        bench.set("k", b"new");
        bench.serve_for(100);
        assert_eq!(bench.replies().trim_start_matches("MN\r\n"), "STORED\r\n", "{} bytes", request.len());
    }
}

#[test]
fn a_steady_stream_is_never_overtaken_however_far_behind_it_is() {
    let mut bench = Bench::new();
    let turns_worth = set("k", 1_000, " noreply").repeat(100);
    for _ in 0..200 {
        bench.send(&turns_worth);
        bench.pause_for(300);
        bench.set("k", b"new");
        bench.serve_for(1);
    }
    assert_eq!(bench.cache.handle.counters.get(Count::SetsOvertaken), 0);
    assert!(!bench.connection.has_waiting_input(bench.clock.now), "it would make every write pay for the record");
}

#[test]
fn a_value_that_takes_long_to_arrive_is_late_though_the_socket_is_often_empty() {
    for (pause, has_gone) in [(0, false), (0, true), (1_300, false), (1_300, true)] {
        let (mut bench, request) = (Bench::new(), set("k", MIB, " noreply"));
        let (start, rest) = request.as_bytes().split_at(WINDOW);
        bench.send(start);
        bench.pause_for(pause);
        for (number, piece) in rest.chunks(50_000).enumerate() {
            bench.serve_for(300);
            if number == 4 {
                assert!(bench.connection.has_waiting_input(bench.clock.now));
                bench.set("k", b"new");
            }
            bench.send(piece);
        }
        bench.wire.is_closed = has_gone;
        bench.serve_for(5);
        assert_eq!(bench.get("k").map(|value| value.len()), (!has_gone).then_some(MIB), "{pause} {has_gone}");
    }
}

#[test]
fn a_client_that_takes_no_replies_is_known_again_once_its_input_keeps_ending_whole() {
    let mut bench = Bench::new();
    bench.send(padding());
    bench.pause_for(1_300);
    for step in 0..20 {
        bench.set("k", b"new");
        bench.send(set("k", 1, " noreply") + &set("other", 1, " noreply"));
        bench.serve_for(5);
        assert!(step < 6 || bench.get("k") == Some("o".into()), "step {step}");
    }
}

#[test]
fn short_waits_for_memory_put_no_client_in_doubt() {
    let mut bench = Bench::new();
    bench.send(set("k", 500_000, "").repeat(5));
    for done in 1..=5 {
        let quota = bench.take_quota();
        bench.serve_for(600);
        bench.set("k", b"new");
        drop(quota);
        while bench.replies().lines().count() < done {
            bench.serve_for(1);
        }
    }
    assert_eq!(bench.replies(), "STORED\r\n".repeat(5));
}

#[test]
fn a_wait_counts_only_for_the_input_that_could_have_shared_it() {
    let mut bench = Bench::new();
    bench.send(padding().repeat(20) + &set("k", 1, " noreply"));
    bench.wire.is_closed = true;
    bench.pause_for(1_300);
    bench.set("k", b"new");
    bench.serve_for(400);
    assert_eq!((bench.get("k"), bench.connection.is_closed()), (Some("o".into()), true));
}

#[test]
fn a_write_behind_unread_replies_is_late() {
    let mut bench = Bench::new();
    bench.set("large", &vec![0; MIB]);
    bench.wire.reading_rate = 0;
    bench.send(["get large\r\n", &set("k", 1, ""), &set("alone", 1, ""), "incr n 1\r\n"].concat());
    bench.serve_for(100);
    assert!(bench.connection.has_waiting_input(bench.clock.now));
    bench.set("k", b"new");
    bench.set("n", b"5");
    bench.serve_for(1_000);
    bench.wire.is_closed = true;
    bench.serve_for(10);
    assert_eq!(["k", "alone", "n"].map(|key| bench.get(key)), [None, Some("o".into()), Some("6".into())]);
}

#[test]
fn an_upload_claims_memory_only_once_it_is_under_way_and_waits_for_it_even_while_ending() {
    let mut bench = Bench::new();
    let (request, quota) = (set("k", 50_000, " noreply"), bench.take_quota());
    bench.send(&request[..100]);
    bench.serve_for(5_000);
    assert!(!bench.cache.handle.shared.upload_quota.has_waiters());
    bench.send(&request[100..49_000]);
    bench.serve_for(5);
    bench.send(&request[49_000..]);
    bench.wire.is_closed = true;
    bench.end();
    bench.serve_for(5_000);
    assert!(matches!(bench.connection.state, ConnectionState::WaitingToUpload { .. }));
    drop(quota);
    bench.serve_for(5);
    assert_eq!((bench.get("k").map(|value| value.len()), bench.connection.is_closed()), (Some(50_000), true));
}

#[test]
fn an_upload_that_can_never_be_whole_leaves_the_queue_and_no_old_value() {
    let mut bench = Bench::new();
    let _quota = bench.take_quota();
    bench.set("k", b"old");
    bench.send(&set("k", MIB, "")[..40_000]);
    bench.serve_for(50);
    bench.wire.is_closed = true;
    bench.serve_for(100);
    assert!(bench.connection.is_closed() && !bench.cache.handle.shared.upload_quota.has_waiters());
    assert_eq!(bench.get("k"), None);
}

#[test]
fn a_holder_of_memory_is_overdue_only_when_it_has_stalled_and_another_client_waits() {
    for (bytes_per_100_millis, is_wanted) in [(0, false), (0, true), (100, true), (4_000, true)] {
        let mut bench = Bench::new();
        let request = set("k", MIB, "");
        bench.send(&request[..40_000]);
        bench.serve_for(1);
        let _waiter = is_wanted.then(|| bench.take_quota());
        for step in 0..12 {
            assert!(step > 9 || bench.connection.overdue(bench.clock.now, &bench.cache.handle).is_none());
            bench.send(&request[40_000..][..bytes_per_100_millis]);
            bench.serve_for(100);
        }
        let expected = (is_wanted && bytes_per_100_millis < 3_277).then_some(Overdue::Stalled);
        assert_eq!(
            bench.connection.overdue(bench.clock.now, &bench.cache.handle),
            expected,
            "{bytes_per_100_millis} {is_wanted}"
        );
    }
}

#[test]
fn a_reader_whose_progress_shows_in_steps_has_not_stalled() {
    let mut bench = Bench::new();
    bench.set("large", &vec![0; MIB]);
    bench.wire.reading_rate = 0;
    bench.send("get large\r\n");
    for _ in 0..5 {
        // 40 KiB a second.
        bench.serve_for(3_200);
        assert!(bench.connection.stalled_at() > bench.clock.now);
        bench.wire.reading_rate = WINDOW;
        bench.serve_for(2);
        bench.wire.reading_rate = 0;
    }
    bench.serve_for(4_000);
    assert!(bench.connection.stalled_at() <= bench.clock.now);
}

#[test]
fn an_ending_runs_what_was_written_and_does_not_wait_for_a_client_that_keeps_sending() {
    for more in [String::new(), set("more", 1, " noreply"), padding()] {
        let mut bench = Bench::new();
        bench.send(padding() + &set("last", 1, ""));
        bench.end();
        for _ in 0..50 {
            bench.send(&more);
            bench.serve_for(21);
        }
        assert!(bench.connection.is_closed() && bench.get("last").is_some(), "{} more bytes", more.len());
        assert_eq!(bench.replies(), "");
    }
}

#[test]
fn a_deferred_read_lets_the_writes_before_it_run() {
    let mut bench = Bench::new();
    bench.set("loaded", b"v");
    bench.defers_reads = true;
    bench.send(set("k", 1, "") + "get loaded\r\n");
    bench.serve_for(2_000);
    assert_eq!(bench.replies(), "STORED\r\n");
    assert!(bench.connection.has_run_all_from_before(bench.clock.now, bench.clock.now));
    bench.defers_reads = false;
    bench.connection.resume_reads();
    assert!(!bench.connection.has_run_all_from_before(bench.clock.now, bench.clock.now));
    bench.serve_for(1);
    assert_eq!(bench.replies(), "STORED\r\nVALUE loaded 0 1\r\nv\r\nEND\r\n");
}

#[test]
fn an_upload_is_stored_and_frees_its_quota_though_its_client_reads_no_reply() {
    let mut bench = Bench::new();
    bench.set("small", &[b'o'; 30_000]);
    bench.wire.reading_rate = 0;
    // The third reply is more than the socket takes.
    bench.send("get small\r\n".repeat(2));
    bench.serve_for(5);
    bench.send(["get small\r\n", &set("large", 500_000, ""), "get small\r\n", &set("later", 1, "")].concat());
    bench.serve_for(100);
    assert_eq!((bench.get("large").map(|value| value.len()), bench.get("later")), (Some(500_000), None));
    assert!(!bench.connection.holds_memory());
    bench.wire.reading_rate = MIB;
    bench.serve_for(100);
    let hit = format!("VALUE small 0 30000\r\n{}\r\nEND\r\n", "o".repeat(30_000));
    assert!(bench.replies() == [&hit.repeat(3), "STORED\r\n", &hit, "STORED\r\n"].concat());
}

#[test]
fn after_a_large_value_a_short_one_takes_one_turn_and_an_unfinished_start_claims_no_quota() {
    let mut bench = Bench::new();
    bench.send(set("first", 100_000, ""));
    bench.serve_for(5);
    bench.send(set("short", 5_000, ""));
    bench.serve_for(1);
    assert!(bench.get("short").is_some() && !bench.connection.is_backlogged());
    bench.send(set("second", 100_000, ""));
    bench.serve_for(5);
    bench.send(&set("third", 500_000, "")[..30_000]);
    bench.serve_for(5);
    assert!(bench.get("second").is_some() && !bench.connection.holds_memory());
}

#[test]
fn a_value_that_has_arrived_whole_does_not_wait_for_slow_uploads() {
    for slow_uploads in [&[8 * MIB - 20_000][..], &[5 * MIB, 5 * MIB]] {
        let mut bench = Bench::new();
        bench.send(set("before", 100_000, ""));
        bench.serve_for(5);
        let shared = bench.cache.handle.shared;
        let _claims = Vec::from_iter(slow_uploads.iter().map(|&size| shared.begin_upload(size, Transport::Stream)));
        bench.send(set("whole", 41_000, ""));
        bench.serve_for(5);
        assert_eq!(bench.replies(), "STORED\r\n".repeat(2));
    }
}
