//! Writes that overlap: each takes effect once and in order, with any daemon and across its restarts.

use super::links::{calls_in, link};
use super::network::{Network, Release, new_cache};
use crate::cache::writers::MAX_LATER_WRITES;
use crate::client::Error;
use crate::client::engine::{Deadline, Request};
use crate::wire::MAX_TRANSFER_DATAGRAM;
use crate::wire::put::{Condition, PutOptions};
use std::time::Duration;

fn increment(key: &[u8]) -> Request {
    Request::update("COUNT", key, " +1 0")
}

/// Keeps the record of writers and the counters, as `--state` does. Unfinished uploads are lost.
fn restart(network: &mut Network) {
    let mut cache = new_cache(network.random.u64(..));
    cache.handle.shared.writers.remember(network.cache.handle.shared.writers.remembered(), network.cache.context.now);
    for key in [b"a", b"b", b"c"] {
        if let Some(value) = network.cache.value(key) {
            cache.set(key, &value);
        }
    }
    network.cache = cache;
}

#[test]
fn overlapping_increments_count_once_and_in_order() {
    for seed in 0..12 {
        let mut network = Network::new(seed, 15, MAX_TRANSFER_DATAGRAM);
        network.timeout = Duration::from_secs(25);
        network.release = if seed % 3 == 0 { Release::WithoutRuns } else { Release::Current };
        network.meanwhile = |network| match network.random.u8(..100) {
            0 => restart(network),
            1 => network.rebind(),
            // An upgrade.
            2 if network.now > Duration::from_millis(200) => network.release = Release::Current,
            _ => {}
        };
        let mut counts = [0; 3];
        for _ in 0..4 {
            let keys: Vec<_> = (0..300).map(|_| network.random.u8(..3)).collect();
            let ids: Vec<_> = keys.iter().map(|&key| network.submit(increment(&[b'a' + key]))).collect();
            for (id, key) in ids.into_iter().zip(keys) {
                counts[usize::from(key)] += 1;
                let expected = counts[usize::from(key)].to_string().into_bytes();
                assert_eq!(network.run_to_the_end(id).unwrap(), Some(expected), "seed {seed}");
            }
        }
        assert!(network.engine.is_empty());
    }
}

#[test]
fn writes_of_one_key_share_a_round_trip_and_leave_little_to_remember() {
    let mut network = link(20, None);
    let count = calls_in(&mut network, Duration::from_secs(1), 500, |_| increment(b"n"));
    assert!(count > 45 * 500, "{count}");
    while network.step() {}
    assert!(network.cache.handle.shared.writers.remembered().len() <= 20);
}

#[test]
fn an_older_daemon_takes_writes_of_different_keys_together() {
    for release in [Release::WithoutRuns, Release::WithoutSpans] {
        let mut network = link(20, None);
        network.release = release;
        let request = |task: usize| Request::put(task.to_string().as_bytes(), 0, vec![1; 10]);
        let count = calls_in(&mut network, Duration::from_secs(1), 250, request);
        assert!(count > 45 * 250, "{release:?}: {count}");
    }
}

#[test]
fn writes_go_on_in_order_after_a_downgrade() {
    let mut network = link(1, None);
    let before = calls_in(&mut network, Duration::from_millis(10), 20, |_| increment(b"n")) + 20;
    network.release = Release::WithoutRuns;
    let ids: Vec<_> = (0..100).map(|_| network.submit(increment(b"n"))).collect();
    for (id, count) in ids.into_iter().zip(before + 1..) {
        assert_eq!(network.run_to_the_end(id).unwrap(), Some(count.to_string().into_bytes()));
    }
}

#[test]
fn a_read_sees_the_earlier_writes_of_its_key() {
    for seed in 0..20 {
        let mut network = Network::new(seed, 20, MAX_TRANSFER_DATAGRAM);
        for round in 0..20 {
            let [old, new] = [0, 1].map(|age| vec![2 * round + age; [10, 3_000, 50_000][network.random.usize(..3)]]);
            let is_flushed = round % 5 == 0;
            let second = if is_flushed { Request::flush() } else { Request::put(b"k", 0, new.clone()) };
            let ids = [Request::put(b"k", 0, old), second, Request::read(b"k")].map(|request| network.submit(request));
            let [_, _, found] = ids.map(|id| network.run_to_the_end(id).unwrap());
            assert!(found == (!is_flushed).then_some(new), "seed {seed}, round {round}");
        }
    }
}

#[test]
fn a_renewal_does_not_queue_behind_the_attempts_to_take_its_lock() {
    let mut network = link(20, None);
    calls_in(&mut network, Duration::from_millis(50), 2, |_| increment(b"n"));
    network.cache.set(b"lock", b"held");
    let options = PutOptions { condition: Some(Condition::Absent), ..PutOptions::default() };
    for _ in 0..100 {
        network.submit(Request::put_with(b"lock", options, b"mine".into()));
    }
    let (renewal, start) = (network.submit(Request::update("LIFETIME", b"lock", " 3")), network.now);
    assert!(network.run_to_the_end(renewal).unwrap().is_some());
    assert!(network.now - start < Duration::from_millis(30));
}

#[test]
fn a_write_that_the_daemon_gave_up_still_comes_before_its_successor() {
    let mut network = link(1, None);
    calls_in(&mut network, Duration::from_millis(10), 2, |_| increment(b"n"));
    network.is_lost = |datagram| datagram.ends_with(b"first\n");
    let first = network.submit(Request::put(b"k", 0, [&[b'1'; 2_000][..], b"first"].concat()));
    let second = network.submit(Request::put(b"k", 0, vec![2; 900]));
    while network.now < Duration::from_millis(100) {
        assert!(network.step());
    }
    // The upload is silent, and other clients take all the places.
    network.now += Duration::from_millis(600);
    for client in 0..256 {
        network.serve(format!("#t PUT other{client} 1 j 0 2000 0\n{}\n", "x".repeat(1024)).as_bytes());
    }
    network.is_lost = |_| false;
    for id in [first, second] {
        network.run_to_the_end(id).unwrap();
    }
    assert!(network.sent.iter().any(|datagram| datagram.windows(15).any(|words| words == b" 1:0:0 k 0 2005")));
    assert_eq!(network.cache.value(b"k").unwrap(), [2; 900]);
}

#[test]
fn a_whole_copy_of_a_write_that_was_cut_short_never_runs_later() {
    let mut network = link(1, None);
    network.is_lost = |_| true;
    let first = network.submit(Request::put(b"k", 0, vec![1; 500]));
    network.step_until(Duration::from_micros(10));
    let whole = network.sent[0].clone();
    let refusal = network.serve(&whole[..200]).bytes;
    network.engine.receive(network.now, &refusal);
    network.is_lost = |_| false;
    network.run_to_the_end(first).unwrap();
    let second = network.submit(Request::put(b"k", 0, vec![2; 50_000]));
    network.run_to_the_end(second).unwrap();
    network.serve(&whole);
    assert!(network.cache.value(b"k") == Some(vec![2; 50_000]));
}

#[test]
fn writes_go_on_while_the_daemon_has_no_room_for_later_ones() {
    let mut network = link(1, None);
    let put = |task: usize| Request::put(task.to_string().as_bytes(), 0, vec![1]);
    calls_in(&mut network, Duration::from_millis(10), 2, put);
    for write in 0..MAX_LATER_WRITES {
        let (client, number) = (write / 4_096, 1 + write % 4_096);
        network.serve(format!("#t PUT other{client} {number}:{number}:0 MANY 0 0\n\n").as_bytes());
    }
    // The empty writes that replace these are told to wait too, while only a read is running.
    let dropped: Vec<_> = (0..6).map(|task| network.submit(put(task))).collect();
    network.step();
    assert!(dropped.into_iter().all(|id| network.engine.remove(id).is_none()));
    let read = network.submit(Request::read(b"other"));
    network.run_to_the_end(read).unwrap();
    let count = calls_in(&mut network, Duration::from_secs(1), 64, put);
    assert!(count > 20_000, "{count}");
}

#[test]
fn a_handle_refuses_calls_beyond_its_limit() {
    let mut network = link(1, None);
    let deadline = Deadline::after(Duration::from_secs(5), network.now);
    // Zeroed memory that is never touched takes none.
    let mut put = |size| network.engine.submit(Request::put(b"k", 0, vec![0; size]), deadline);
    let [first, second, refused] = [1 << 30, 1 << 30, 1].map(&mut put);
    assert!(matches!(network.run_to_the_end(refused), Err(Error::Overloaded)));
    assert!([first, second].into_iter().all(|id| network.engine.remove(id).is_none()));
    let accepted = network.submit(Request::put(b"k", 0, vec![1]));
    network.run_to_the_end(accepted).unwrap();
}
