//! How the client uses a path: its length, its bottleneck, its loss and its NAT.

use super::network::{Bottleneck, Network, Release, Simulation};
use crate::client::caller::block_on;
use crate::client::engine::{JobId, Request};
use crate::client::{Error, calls};
use std::time::Duration;

/// What Ethernet leaves for UDP.
const ETHERNET: usize = 1_452;

/// One that keeps datagrams in order, and loses only those that the queue has no room for.
pub fn link(round_trip_millis: u64, bottleneck: Option<(usize, usize)>) -> Network {
    let mut network = Network::new(1, 0, ETHERNET);
    network.is_erratic = false;
    network.latency = Duration::from_millis(round_trip_millis) / 2;
    network.bottleneck = bottleneck.map(|(megabits, queue)| Bottleneck { bytes_a_second: megabits * 125_000, queue });
    network
}

/// Keeps `tasks` calls going for `time`, and returns how many have ended.
pub fn calls_in(network: &mut Network, time: Duration, tasks: usize, request: impl Fn(usize) -> Request) -> usize {
    let (end, mut count) = (network.now + time, 0);
    let mut open: Vec<_> = (0..tasks).map(|task| (network.submit(request(task)), task)).collect();
    while !open.is_empty() {
        network.step();
        network.sent.clear();
        for id in Vec::from_iter(network.engine.take_finished()) {
            let Some(index) = open.iter().position(|&(open, _)| open == id && network.engine.is_done(id)) else {
                continue;
            };
            assert!(network.run_to_the_end(id).unwrap().is_some());
            let (_, task) = open.swap_remove(index);
            if network.now <= end {
                count += 1;
                open.push((network.submit(request(task)), task));
            }
        }
    }
    count
}

fn transfer(is_read: bool, size: usize) -> impl Fn(usize) -> Request {
    move |task| if is_read { Request::read(b"k") } else { Request::put(task.to_string().as_bytes(), 0, vec![1; size]) }
}

#[test]
fn transfers_fill_a_bottleneck_and_seldom_overflow_it() {
    // The round trip in milliseconds, the rate in Mbit/s, and the queue in bytes.
    let links = [
        (1, 100, 64_000),
        (1, 10, 625_000),
        (1, 10, 16_000),
        (20, 100, 64_000),
        (20, 100, 12_000),
        (80, 20, 200_000),
        (5, 1, 60_000),
    ];
    for (round_trip, megabits, queue) in links {
        for is_read in [true, false] {
            let mut network = link(round_trip, Some((megabits, queue)));
            network.cache.set(b"k", &vec![1; 100_000]);
            network.timeout = Duration::from_secs(60);
            let time = Duration::from_millis(round_trip * 200).max(Duration::from_secs(100) / megabits as u32);
            let count = calls_in(&mut network, time, 8, transfer(is_read, 100_000));
            let used = (count * 100_000) as f64 / (time.as_secs_f64() * megabits as f64 * 125_000.0);
            let dropped = network.overflowed as f64 / network.launched as f64;
            assert!(used > 0.7 && dropped < 0.15, "{round_trip} ms, {megabits} Mbit/s, {is_read}: {used}, {dropped}");
        }
    }
}

#[test]
fn a_warm_transfer_takes_one_round_trip_and_random_loss_adds_few() {
    for (loss_percent, most_round_trips) in [(0, 1.5), (1, 4.0), (5, 6.0)] {
        for is_read in [true, false] {
            let mut network = link(20, None);
            network.loss_percent = loss_percent;
            network.cache.set(b"k", &vec![1; 1_000_000]);
            calls_in(&mut network, Duration::from_millis(400), 1, transfer(is_read, 1_000_000));
            let round_trips =
                50.0 / calls_in(&mut network, Duration::from_secs(1), 1, transfer(is_read, 1_000_000)) as f64;
            assert!(round_trips < most_round_trips, "{loss_percent} %, {is_read}: {round_trips}");
        }
    }
}

#[test]
fn random_loss_is_not_taken_for_congestion_though_the_delay_varies() {
    // The round trip and the jitter each way in milliseconds, and the loss in percent.
    for (round_trip, jitter, loss_percent) in [(20, 2, 1), (5, 1, 1), (40, 5, 1), (10, 3, 3)] {
        let mut network = link(round_trip, None);
        (network.jitter, network.loss_percent) = (Duration::from_millis(jitter), loss_percent);
        network.cache.set(b"k", &[1; 1_000]);
        let time = Duration::from_millis(round_trip + jitter) * 50;
        let counts = [(); 4].map(|()| calls_in(&mut network, time, 500, transfer(true, 1_000)));
        assert!(counts[1..].iter().all(|&count| count > 500 * 50 * 2 / 3), "{round_trip} ms: {counts:?}");
    }
}

#[test]
fn a_read_does_not_wait_for_a_backlog_of_small_writes() {
    for (count, size) in [(300, 30_000), (8_000, 1_000)] {
        let mut network = link(10, Some((20, 500_000)));
        network.cache.set(b"k", &[1; 100]);
        for task in 0..count {
            network.submit(transfer(false, size)(task));
        }
        let reads = reads_until(&mut network, Duration::from_secs(1));
        assert!(reads > 20 && network.engine.running() > 0, "{size}: {reads}");
    }
}

#[test]
fn a_renewal_does_not_wait_for_a_backlog_of_reads_or_writes() {
    let mut network = link(10, Some((2, 50_000)));
    network.cache.set(b"k", &[1; 1_000]);
    let id = network.submit(Request::lock(b"k", 5));
    let token = String::from_utf8(network.run_to_the_end(id).unwrap().unwrap()).unwrap().parse().unwrap();
    for task in 0..2_000 {
        network.submit(transfer(task % 2 == 0, 1_000)(task + 2));
    }
    for _ in 0..3 {
        let (id, start) = (network.submit(Request::renew(b"k", token, 5)), network.now);
        assert!(network.run_to_the_end(id).unwrap().is_some());
        assert!(network.now - start < Duration::from_secs(1) && network.engine.running() > 1_000, "{:?}", network.now);
    }
}

/// Reads a key over and over until `time`, and returns how often.
fn reads_until(network: &mut Network, time: Duration) -> usize {
    let mut count = 0;
    while network.now < time {
        let id = network.submit(Request::read(b"k"));
        count += usize::from(network.run_to_the_end(id).is_ok());
    }
    count
}

#[test]
fn a_first_transfer_through_a_long_queue_sends_its_value_once() {
    for is_read in [true, false] {
        let mut network = link(1, Some((10, 625_000)));
        network.cache.set(b"k", &vec![1; 1_000_000]);
        let id = network.submit(transfer(is_read, 1_000_000)(0));
        network.run_to_the_end(id).unwrap();
        let most_datagrams = if is_read { 1_400 } else { 2_050 };
        assert!(network.now.as_millis() < 950 && network.launched < most_datagrams, "{:?}", network.now);
    }
}

#[test]
fn calls_on_many_keys_take_few_round_trips_on_a_wide_path_and_end_in_time_on_a_narrow_one() {
    let keys = Vec::from_iter((0..1_000).map(|number| number.to_string()));
    let pairs = || Vec::from_iter(keys.iter().map(|key| (key.as_bytes(), &[1; 1_000][..])));
    let wide = Simulation::on(link(20, None));
    for round in 0..4 {
        let start = wide.network().now;
        block_on(calls::set_many(&wide, pairs(), None)).unwrap();
        assert!(wide.get_many(&keys).unwrap().iter().all(Option::is_some));
        assert!(round < 2 || wide.network().now - start < Duration::from_millis(60));
    }
    let narrow = Simulation::on(link(20, Some((1, 60_000))));
    block_on(calls::set_many(&narrow, pairs(), None)).unwrap();
    assert!(narrow.network().now > Duration::from_secs(5), "it took longer than one timeout");
}

#[test]
fn a_step_of_many_writes_ends_in_time_though_they_cannot_share_a_round_trip() {
    // The daemon, the length of the keys and of the values, and how many there are.
    for (release, key_length, size, count) in [
        (Release::WithoutRuns, 120, 1, 1_000),
        (Release::WithoutRuns, 8, 1_000, 2_500),
        (Release::Current, 8, 33_000, 75),
    ] {
        let mut network = link(100, None);
        network.release = release;
        network.cache.set(b"k", &vec![1; 1_000_000]);
        calls_in(&mut network, Duration::from_secs(2), 1, transfer(true, 1_000_000));
        let (keys, value) = (Vec::from_iter((0..count).map(|key| format!("{key:0key_length$}"))), vec![1; size]);
        let pairs = Vec::from_iter(keys.iter().map(|key| (key.as_bytes(), &value[..])));
        block_on(calls::set_many(&Simulation::on(network), pairs, None)).unwrap();
    }
}

#[test]
fn the_timeout_of_many_writes_starts_again_with_each_batch() {
    let mut network = link(20, None);
    network.cache.set(b"k", &vec![1; 1_000_000]);
    calls_in(&mut network, Duration::from_secs(1), 1, transfer(true, 1_000_000));
    // The step is sized for the path as it was. A daemon that is short of CPU time has the same effect.
    network.bottleneck = Some(Bottleneck { bytes_a_second: 125_000, queue: 60_000 });
    let (slow, keys) = (Simulation::on(network), Vec::from_iter((0..1_500).map(|key| key.to_string())));
    block_on(calls::set_many(&slow, keys.iter().map(|key| (key.as_bytes(), &[1; 1_000][..])).collect(), None)).unwrap();
    assert!(slow.network().now > Duration::from_secs(10), "it took longer than one timeout");
}

#[test]
fn a_call_that_has_waited_is_not_given_up_on_a_guess() {
    let mut network = link(20, Some((10, 64_000)));
    network.cache.set(b"large", &vec![1; 3_000_000]);
    for _ in 0..2 {
        let id = network.submit(Request::read(b"large"));
        network.run_to_the_end(id).unwrap();
    }
    let put = |size| Request::put(b"k", 0, vec![1; size]);
    let [_, _, read] = [put(3_300_000), put(3_000), Request::read(b"k")].map(|request| network.submit(request));
    assert_eq!(network.run_to_the_end(read).unwrap().map(|value| value.len()), Some(3_000));

    // Each takes over half of the timeout, which starts again with its progress.
    let deadline = network.deadline().following_progress(true);
    for id in [put(3_500_000), put(3_500_000)].map(|request| network.engine.submit(request, deadline)) {
        network.run_to_the_end(id).unwrap();
    }
}

#[test]
fn a_small_call_waits_only_for_a_short_queue_behind_transfers() {
    for is_read in [true, false] {
        let mut network = link(10, Some((10, 625_000)));
        network.cache.set(b"k", &vec![1; 1_000_000]);
        network.timeout = Duration::from_secs(60);
        for task in 0..12 {
            network.submit(transfer(is_read, 1_000_000)(task));
        }
        while network.now < Duration::from_secs(8) {
            for request in [Request::put(b"s", 0, vec![2; 100]), Request::read(b"s")] {
                let (id, start) = (network.submit(request), network.now);
                network.run_to_the_end(id).unwrap();
                assert!(start.as_secs() < 1 || network.now - start < Duration::from_millis(40), "{start:?}");
            }
        }
    }
}

#[test]
fn the_window_follows_a_path_that_changes() {
    let mut network = link(1, Some((100, 64_000)));
    network.cache.set(b"k", &vec![1; 100_000]);
    for (round_trip, megabits) in [(1, 100), (1, 10), (1, 100), (30, 50), (1, 50)] {
        network.latency = Duration::from_millis(round_trip) / 2;
        network.bottleneck = Some(Bottleneck { bytes_a_second: megabits * 125_000, queue: 200_000 });
        calls_in(&mut network, Duration::from_secs(if round_trip > 1 { 3 } else { 1 }), 8, transfer(true, 100_000));
        let count = calls_in(&mut network, Duration::from_secs(1), 8, transfer(true, 100_000));
        assert!(count * 100_000 > megabits * 125_000 * 3 / 4, "{round_trip} ms, {megabits} Mbit/s: {count}");
    }
}

/// Starts a call at each `interval` for four seconds. Returns how many of the last half ended in time.
fn successes(network: &mut Network, interval: Duration, request: impl Fn(usize) -> Request) -> usize {
    let (mut began_at, mut count, mut started) = (std::collections::HashMap::<JobId, Duration>::new(), 0, 0);
    while network.now < Duration::from_secs(4) || network.engine.running() > 0 {
        let next = interval * started as u32;
        if next <= network.now && next < Duration::from_secs(4) {
            began_at.insert(network.submit(request(started)), network.now);
            started += 1;
            continue;
        }
        network.step_until(if next > network.now { next } else { Duration::MAX });
        for id in Vec::from_iter(network.engine.take_finished()) {
            match network.run_to_the_end(id) {
                Ok(_) => count += usize::from(began_at[&id] >= Duration::from_secs(2)),
                Err(error) => assert!(matches!(error, Error::TimedOut)),
            }
        }
    }
    count
}

#[test]
fn under_overload_the_path_is_used_for_calls_that_end_in_time() {
    for (size, is_read) in [(1_000, true), (1_000, false), (100_000, true), (100_000, false)] {
        let mut network = link(5, Some((10, 100_000)));
        network.cache.set(b"k", &vec![1; size]);
        network.timeout = Duration::from_millis(500);
        let capacity = 1_250_000 / size;
        let count = successes(&mut network, Duration::from_secs(1) / (3 * capacity as u32), |call| {
            transfer(is_read, size)(call % 50)
        });
        assert!(count > 2 * capacity * 7 / 10, "{size}, {is_read}: {count}");
    }
}

#[test]
fn under_overload_calls_succeed_though_they_need_most_of_their_timeout() {
    // The round trip, the size, the timeout and the interval between calls.
    for (round_trip, size, timeout, micros) in
        [(5, 1_000_000, 700, 140_000), (5, 200_000, 150, 25_000), (100, 1_000, 180, 125)]
    {
        let mut network = link(round_trip, Some((20, 500_000)));
        network.cache.set(b"k", &vec![1; size]);
        network.timeout = Duration::from_millis(timeout);
        let count = successes(&mut network, Duration::from_micros(micros), transfer(true, size));
        assert!(count * size > 5_000_000 / 2, "{size}: {count}");
    }
}

#[test]
fn a_rate_limiter_on_one_key_keeps_up() {
    let mut network = link(1, None);
    network.timeout = Duration::from_millis(500);
    assert_eq!(successes(&mut network, Duration::from_micros(500), |_| Request::update("COUNT", b"n", " +1 0")), 4_000);
    assert_eq!(network.cache.value(b"n").unwrap(), b"8000");
}

#[test]
fn transfers_outlast_a_nat_that_keeps_changing_their_port() {
    let client = Simulation::on(link(5, Some((100, 64_000))));
    client.network().meanwhile = |network| {
        if network.random.u8(..100) == 0 {
            network.rebind();
        }
    };
    for round in 0..5 {
        client.set(b"k", &vec![round; 2_000_000], 0).unwrap();
        assert!(client.get("k").unwrap() == Some(vec![round; 2_000_000]));
    }
}

#[test]
fn a_socket_that_leads_nowhere_is_replaced_within_two_seconds() {
    for timeout in [50, 5_000].map(Duration::from_millis) {
        let client = Simulation::on(link(5, None));
        client.network().timeout = timeout;
        for round in 1..=3 {
            let start = client.network().now;
            client.network().strand_the_socket();
            let count =
                std::iter::repeat_with(|| block_on(calls::count(&client, b"n", '+', 1, None))).take(100).flatten();
            assert_eq!(count.take(1).collect::<Vec<_>>(), [round]);
            assert!(client.network().now - start < Duration::from_secs(2));
        }
    }
}
