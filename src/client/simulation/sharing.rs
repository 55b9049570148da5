//! Many calls in one engine at once, some of which are dropped.

use super::links::link;
use super::network::{Bottleneck, Network, Release};
use crate::client::Error;
use crate::client::engine::{Answer, Datagrams, JobId, Request};
use crate::wire::batch::Entry;
use crate::wire::{MAX_DATAGRAM, MAX_TRANSFER_DATAGRAM};
use std::time::Duration;

const KEYS: usize = 6;

/// A value says which write it came from, all along. Its length depends on that too.
fn value_of(write: u32) -> Vec<u8> {
    let length = [8, 40, 800, 3_000, 8, 60_000][write as usize % 6];
    write.to_le_bytes().repeat(length / 4)
}

fn write_of(value: &[u8]) -> u32 {
    let write = u32::from_le_bytes(*value.first_chunk().unwrap());
    assert!(value == value_of(write), "a torn value");
    write
}

fn stored(network: &mut Network, key: usize) -> Option<u32> {
    let key = [b'a' + key as u8];
    network.cache.value(&key).map(|value| write_of(&value))
}

enum Purpose {
    /// The oldest write that it may find.
    Read {
        key: usize,
        at_least: u32,
    },
    Write {
        key: usize,
        number: u32,
    },
}

/// Writes are numbered as they begin. So what a key holds must never go back, whichever of them are dropped.
fn run_with_drops(seed: u64, max_datagram: usize) {
    let mut network = Network::new(seed, 15, max_datagram);
    network.timeout = Duration::from_millis([30, 5_000][seed as usize % 2]);
    network.release = [Release::Current, Release::Current, Release::WithoutRuns][seed as usize % 3];
    let (mut open, mut number) = (Vec::new(), 0);
    let (mut acknowledged, mut seen) = ([0; KEYS], [0; KEYS]);
    // Each write that was given up, and how many had begun by then.
    let mut given_up: Vec<(usize, u32, u32)> = Vec::new();
    let mut done = 0;
    for turn in 0.. {
        while turn < 4_000 && open.len() < 40 && network.random.u8(..3) == 0 {
            let key = network.random.usize(..KEYS);
            let name = [b'a' + key as u8];
            if network.random.bool() {
                open.push((network.submit(Request::read(&name)), Purpose::Read { key, at_least: acknowledged[key] }));
                continue;
            }
            number += 1;
            let (value, mut batch) = (value_of(number), Vec::new());
            let request = if value.len() < 1_000 && network.random.bool() {
                Entry { key: &name, value: Some((0, &value)) }.encode(&mut batch);
                Request::batch(batch, [&name[..]].into_iter())
            } else {
                Request::put(&name, 0, value)
            };
            open.push((network.submit(request), Purpose::Write { key, number }));
        }
        if !network.step() && turn >= 4_000 {
            break;
        }
        for key in 0..KEYS {
            let now = stored(&mut network, key).unwrap_or(0);
            assert!(now >= seen[key], "seed {seed}: write {now} landed after {}", seen[key]);
            if let Some(&(.., begun)) =
                given_up.iter().find(|write| now != seen[key] && (write.0, write.1) == (key, now))
            {
                assert!(seen.iter().all(|&other| other <= begun), "seed {seed}: dropped write {now} landed late");
            }
            seen[key] = now;
        }
        open.retain(|(id, purpose)| {
            if !network.engine.is_done(*id) && network.random.u16(..300) > 0 {
                return true;
            }
            match (network.engine.remove(*id), purpose) {
                (Some(Ok(found)), &Purpose::Read { key, at_least }) => {
                    let found = found.into_data().map_or(0, |value| write_of(&value));
                    assert!((at_least..=seen[key]).contains(&found), "seed {seed}: read {found} after {at_least}");
                    done += 1;
                }
                (Some(Ok(_)), &Purpose::Write { key, number }) => {
                    assert!(seen[key] >= number, "seed {seed}: write {number} was acknowledged and not stored");
                    acknowledged[key] = acknowledged[key].max(number);
                }
                (_, &Purpose::Write { key, number: write }) => given_up.push((key, write, number)),
                _ => {}
            }
            false
        });
    }
    assert!(done > 20 && given_up.len() > 5 && open.is_empty(), "seed {seed}: {done} reads, {} drops", given_up.len());
    // The empty writes that replace the last dropped ones leave only beside a call.
    network.timeout = Duration::from_secs(5);
    let flush = network.submit(Request::flush());
    network.run_to_the_end(flush).unwrap();
    assert!(network.engine.is_empty(), "seed {seed}");
}

#[test]
fn dropped_and_timed_out_writes_never_land_late_and_leave_nothing_behind() {
    for seed in 0..40 {
        run_with_drops(seed, if seed % 4 < 2 { MAX_TRANSFER_DATAGRAM } else { MAX_DATAGRAM });
    }
}

#[test]
fn ten_thousand_calls_share_datagrams_and_wait_their_turn() {
    let mut network = Network::new(1, 10, MAX_TRANSFER_DATAGRAM);
    let keys: Vec<_> = (0..10_000_u32).map(|number| number.to_string().into_bytes()).collect();
    for is_read in [false, true] {
        network.sent.clear();
        let request = |key: &Vec<u8>| if is_read { Request::read(key) } else { Request::put(key, 0, key.clone()) };
        let ids: Vec<_> = keys.iter().map(|key| network.submit(request(key))).collect();
        network.step();
        assert!((1..=10).contains(&network.sent.len()), "{} datagrams at once", network.sent.len());
        while network.engine.running() > 0 {
            network.step();
        }
        assert!(network.sent.len() < 2_000, "{}", network.sent.len());
        for (id, key) in ids.into_iter().zip(&keys) {
            let answer = network.engine.remove(id).unwrap().unwrap().into_data();
            assert!(!is_read || answer.as_ref() == Some(key));
        }
    }
}

#[test]
fn small_calls_pass_large_transfers() {
    let mut network = Network::new(1, 0, MAX_TRANSFER_DATAGRAM);
    let large: Vec<_> =
        (0..200_u8).map(|key| network.submit(Request::put(&[b'L', key | 0x80], 0, vec![1; 500_000]))).collect();
    for _ in 0..200 {
        network.step();
    }
    let small = [Request::put(b"s", 0, vec![2; 3_000]), Request::read(b"t")].map(|request| network.submit(request));
    while !small.iter().all(|&id| network.engine.is_done(id)) {
        network.step();
    }
    assert!(!large.iter().any(|&id| network.engine.is_done(id)));
}

fn put(network: &mut Network, key: &[u8], write: u32) -> JobId {
    network.submit(Request::put(key, 0, value_of(write)))
}

#[test]
fn a_crowd_of_large_reads_ends_one_after_another() {
    let mut network = link(1, Some((500, 500_000)));
    network.cache.set(b"k", &vec![1; 200_000]);
    let ids: Vec<_> = (0..200).map(|_| network.submit(Request::read(b"k"))).collect();
    let mut times = Vec::new();
    while times.len() < ids.len() {
        network.step();
        times.resize(ids.len() - network.engine.running(), network.now);
    }
    assert!(times[50] < times[199] / 2, "{:?} of {:?}", times[50], times[199]);
    assert!(ids.into_iter().all(|id| network.engine.remove(id).unwrap().unwrap() == Answer::Data(vec![1; 200_000])));
}

#[test]
fn a_filler_that_fails_before_it_leaves_protects_nothing() {
    let mut network = Network::new(1, 100, MAX_TRANSFER_DATAGRAM);
    let dropped = [put(&mut network, b"a", 6), put(&mut network, b"b", 6)];
    network.step();
    let delayed = network.sent.concat();
    // These fill the window, so the empty writes that replace the dropped ones stay in the queue.
    let reads: Vec<_> = (0..1_000).map(|_| network.submit(Request::read(b"c"))).collect();
    assert!(dropped.into_iter().all(|id| network.engine.remove(id).is_none()));
    network.step();
    let third = put(&mut network, b"c", 6);
    network.engine.transmit(network.now, &mut Datagrams::default());
    network.engine.fail_all(|| Error::NothingListening);
    assert!(reads.into_iter().chain([third]).all(|id| network.engine.remove(id).unwrap().is_err()));

    network.loss_percent = 0;
    for key in [b"a", b"b"] {
        let id = put(&mut network, key, 12);
        network.run_to_the_end(id).unwrap();
    }
    network.serve(&delayed);
    assert_eq!([stored(&mut network, 0), stored(&mut network, 1)], [Some(12); 2]);
}

#[test]
fn writes_recover_though_the_timeout_has_no_room_for_a_filler() {
    let mut network = Network::new(1, 100, MAX_TRANSFER_DATAGRAM);
    network.latency = Duration::from_millis(20);
    network.timeout = Duration::from_millis(60);
    let mut successes = 0;
    for _ in 0..50 {
        let id = put(&mut network, b"a", 6);
        successes += usize::from(network.run_to_the_end(id).is_ok());
        network.loss_percent = 0;
    }
    assert!(successes > 35, "{successes}");
}

#[test]
fn a_write_that_waits_for_a_filler_ends_after_thirty_silent_seconds() {
    let mut network = Network::new(1, 0, MAX_TRANSFER_DATAGRAM);
    network.longest_datagram = 0;
    for (timeout, ends_at) in [(Duration::from_secs(5), 5), (Duration::MAX, 35)] {
        network.timeout = timeout;
        let id = put(&mut network, b"a", 6);
        while !network.engine.is_done(id) && network.now < Duration::from_secs(100) {
            network.step();
        }
        assert!(matches!(network.engine.remove(id), Some(Err(Error::TimedOut))));
        assert_eq!(network.now.as_secs(), ends_at);
    }
}

#[test]
fn large_reads_wait_past_thirty_seconds_and_let_smaller_ones_by() {
    let mut network = Network::new(1, 0, MAX_TRANSFER_DATAGRAM);
    network.latency = Duration::from_millis(100);
    network.bottleneck = Some(Bottleneck { bytes_a_second: 600_000, queue: 200_000 });
    network.timeout = Duration::MAX;
    for (key, size) in [(b"l", 1_000_000), (b"m", 100_000)] {
        network.cache.set(key, &vec![1; size]);
    }
    let large: Vec<_> = (0..40).map(|_| network.submit(Request::read(b"l"))).collect();
    while network.now < Duration::from_secs(5) {
        network.step();
    }
    let (smaller, start) = (network.submit(Request::read(b"m")), network.now);
    network.run_to_the_end(smaller).unwrap();
    assert!(network.now - start < Duration::from_secs(4) && network.engine.running() > 30);
    for id in large {
        assert!(network.run_to_the_end(id).unwrap() == Some(vec![1; 1_000_000]));
    }
    assert!(network.now > Duration::from_secs(60) && network.engine.is_empty(), "{:?}", network.now);
}

#[test]
fn reads_that_keep_starting_over_let_others_of_their_size_by() {
    let mut network = Network::new(1, 0, MAX_TRANSFER_DATAGRAM);
    network.release = Release::WithoutSpans;
    network.cache.set(b"quiet", &vec![1; 100_000]);
    network.meanwhile = |network| network.cache.set(b"busy", &vec![2; 100_000]);
    let busy: Vec<_> = (0..40).map(|_| network.submit(Request::read(b"busy"))).collect();
    while network.now < Duration::from_millis(50) {
        network.step();
    }
    let quiet = network.submit(Request::read(b"quiet"));
    assert!(network.run_to_the_end(quiet).unwrap() == Some(vec![1; 100_000]));
    assert!(busy.into_iter().all(|id| network.engine.remove(id).is_none()) && network.engine.is_empty());
}

#[test]
fn a_read_whose_value_has_grown_waits_among_the_larger_ones() {
    let mut network = link(1, Some((500, 500_000)));
    for key in [b"g", b"m"] {
        network.cache.set(key, &vec![1; 100_000]);
    }
    let grown: Vec<_> = (0..48).map(|_| network.submit(Request::read(b"g"))).collect();
    while network.engine.running() == grown.len() {
        network.step();
    }
    network.cache.set(b"g", &vec![2; 2_000_000]);
    let smaller = network.submit(Request::read(b"m"));
    network.run_to_the_end(smaller).unwrap();
    let lengths = grown.into_iter().filter_map(|id| Some(network.engine.remove(id)?.unwrap().into_data()?.len()));
    assert!(lengths.filter(|&length| length > 100_000).count() < 4, "it has waited for the grown ones");
}

#[test]
fn a_later_step_of_a_prefix_delete_passes_earlier_writes_and_holds_up_later_ones() {
    let mut network = Network::new(1, 100, MAX_TRANSFER_DATAGRAM);
    let earlier = put(&mut network, b"b", 6);
    let step = network.submit(Request::purge(b"0 a", false));
    network.step();
    let delayed = network.sent.iter().find(|datagram| datagram.ends_with(b" 0 a\n")).unwrap().clone();
    let later = put(&mut network, b"a", 12);
    network.loss_percent = 0;
    network.is_lost = |datagram| datagram.ends_with(b" 0 a\n");
    assert!(network.engine.remove(earlier).is_none());
    while network.now < Duration::from_secs(1) {
        network.step();
    }
    assert!(!network.engine.is_done(later) && network.engine.remove(step).is_none());
    network.run_to_the_end(later).unwrap();
    network.serve(&delayed);
    assert_eq!(stored(&mut network, 0), Some(12));
}
