//! Every kind of call and of mishap at once. Each value begins with the index of the call that wrote it.

use super::network::{Network, Release, new_cache};
use crate::client::engine::{Deadline, JobId, PathLimits, Request};
use crate::parser::Parser;
use crate::wire::batch::Entry;
use crate::wire::{Dialect, MAX_DATAGRAM, MAX_TRANSFER_DATAGRAM};
use std::time::Duration;

const KEYS: [&[u8]; 4] = [b"a", b"b", b"c", b"d%41"];
const COUNTER: &[u8] = b"n";
const CALLS: usize = 150;
/// A call that has this long must succeed.
const AMPLE: Duration = Duration::from_secs(28);

#[derive(Clone, Debug, PartialEq)]
enum Kind {
    Set(Vec<usize>),
    Remove(Vec<usize>),
    Get(usize),
    Increment,
}

struct Call {
    kind: Kind,
    job: Option<JobId>,
    must_succeed: bool,
    answer: Option<Option<Vec<u8>>>,
    /// How many calls had begun when it failed or was dropped.
    failed_before: Option<usize>,
}

fn writer_of(value: &[u8]) -> usize {
    assert!(value.iter().all(|&byte| byte == value[0]), "a value is mixed");
    value[0].into()
}

fn any_request(random: &mut fastrand::Rng, index: usize, may_flush: bool) -> (Kind, Request) {
    let (key, other) = (random.usize(..KEYS.len()), random.usize(..KEYS.len()));
    let value = vec![index as u8; [1, 1, 900, 2_500, 9_000, 40_000][random.usize(..6)]];
    match random.u8(..40) {
        0 if may_flush => (Kind::Remove((0..KEYS.len()).collect()), Request::flush()),
        1 => (Kind::Remove(vec![0]), Request::purge(b"0 a", true)),
        2..5 => (Kind::Remove(vec![key]), Request::erase(KEYS[key])),
        5..10 => {
            let (mut batch, keys) = (Vec::new(), [KEYS[key], KEYS[other]]);
            for key in keys {
                Entry { key, value: Some((0, &value[..value.len().min(3_000)])) }.encode(&mut batch);
            }
            (Kind::Set(vec![key, other]), Request::batch(batch, keys.into_iter()).one_of(1, true))
        }
        10..18 => (Kind::Get(key), Request::read(KEYS[key])),
        18..26 if !may_flush => (Kind::Increment, Request::update("COUNT", COUNTER, " +1 0")),
        _ => (Kind::Set(vec![key]), Request::put(KEYS[key], 0, value)),
    }
}

fn have_a_mishap(network: &mut Network, limits: PathLimits) {
    match network.random.u16(..1_500) {
        // A restart with `--state`.
        0 | 1 => {
            let (mut cache, writes) =
                (new_cache(network.random.u64(..)), network.cache.handle.shared.writers.remembered());
            cache.handle.shared.writers.remember(writes, network.cache.context.now);
            for key in KEYS.into_iter().chain([COUNTER]) {
                if let Some(value) = network.cache.value(key) {
                    cache.set(key, &value);
                }
            }
            (network.cache, network.parser) = (cache, Parser::new(Dialect::Draft, network.random.u64(..)));
        }
        2 | 3 => network.release = Release::Current,
        4 => network.release = Release::WithoutRuns,
        5 => network.rebind(),
        6 => network.engine.change_path(limits),
        7 => network.strand_the_socket(),
        // Others take all places for uploads, which draws 510 and 501.
        8 => {
            for client in 0..256 {
                let name = format!("o{}x{client}", network.now.as_millis());
                network.serve(format!("#t PUT {name} 1 j 0 2000 0\n{}\n", "x".repeat(1024)).as_bytes());
            }
        }
        _ => {}
    }
}

fn run(seed: u64) -> Vec<Call> {
    let mut random = fastrand::Rng::with_seed(!seed);
    let max_datagram = [MAX_TRANSFER_DATAGRAM, 1_452, 8_952, MAX_DATAGRAM][random.usize(..4)];
    let limits = PathLimits { max_datagram, receive_buffer: 425_984, is_loopback: false };
    let mut network = Network::new(seed, [0, 2, 15][random.usize(..3)], max_datagram);
    network.longest_datagram = if random.u8(..5) == 0 { MAX_TRANSFER_DATAGRAM } else { max_datagram };
    network.release = if random.u8(..4) == 0 { Release::WithoutRuns } else { Release::Current };
    network.is_erratic = random.bool();
    let (may_flush, pace) = (random.bool(), random.u8(1..12));
    let (mut calls, mut last_seen, mut steps) = (Vec::<Call>::new(), [(None, false); KEYS.len()], 0);
    while calls.len() < CALLS || calls.iter().any(|call| call.job.is_some()) {
        while calls.len() < CALLS && (network.engine.running() == 0 || random.u8(..16) < pace) {
            let (kind, request) = any_request(&mut random, calls.len(), may_flush);
            let timeout = if random.u8(..10) == 0 { Duration::from_micros(random.u64(..20_000)) } else { AMPLE };
            let job = Some(network.engine.submit(request, Deadline::after(timeout, network.now)));
            calls.push(Call { kind, job, must_succeed: timeout == AMPLE, answer: None, failed_before: None });
        }
        have_a_mishap(&mut network, limits);
        network.step();
        network.sent.clear();
        steps += 1;
        assert!(steps < 200_000, "seed {seed}: it spins");

        let latest_success = calls.iter().rposition(|call| call.answer.is_some() && !matches!(call.kind, Kind::Get(_)));
        for (key, (last, is_present)) in KEYS.into_iter().zip(&mut last_seen) {
            let writer = network.cache.value(key).map(|value| usize::from(value[0]));
            if let Some(index) = writer.filter(|_| writer != *last || !*is_present) {
                assert!(writer > *last, "seed {seed}: write {index} ran after {last:?}");
                let is_late = calls[index].failed_before.is_some_and(|next| latest_success >= Some(next));
                assert!(!is_late, "seed {seed}: write {index} ran after one that began after it had failed");
                *last = writer;
            }
            *is_present = writer.is_some();
        }

        let (begun, dropped) = (calls.len(), random.usize(..8 * CALLS));
        for (index, call) in calls.iter_mut().enumerate() {
            let Some(job) = call.job.take_if(|job| network.engine.is_done(*job) || index == dropped) else { continue };
            match network.engine.remove(job) {
                Some(Ok(answer)) => call.answer = Some(answer.into_data()),
                Some(Err(error)) if call.must_succeed => panic!("seed {seed}: call {index}, {:?}: {error}", call.kind),
                _ => call.failed_before = Some(begun),
            }
        }
    }
    let count = network.cache.value(COUNTER).map_or(0, |digits| str::from_utf8(&digits).unwrap().parse().unwrap());
    assert!(count <= calls.iter().filter(|call| call.kind == Kind::Increment).count(), "seed {seed}");
    // A flush waits for the empty writes that stand in for those given up.
    network.timeout = AMPLE;
    let flush = network.submit(Request::flush());
    network.run_to_the_end(flush).unwrap();
    assert!(network.engine.is_empty(), "seed {seed}");
    calls
}

#[test]
fn calls_keep_their_order_and_end_whatever_happens() {
    let seeds = std::env::var("MIXED_SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let calls = run(seed);
        let (mut count, mut unanswered) = (0, 0);
        for (index, call) in calls.iter().enumerate() {
            match (&call.kind, &call.answer) {
                (Kind::Increment, None) => unanswered += 1,
                (Kind::Increment, Some(digits)) => {
                    let new: usize = str::from_utf8(digits.as_ref().unwrap()).unwrap().parse().unwrap();
                    assert!((count + 1..=count + 1 + unanswered).contains(&new), "seed {seed}: increment {index}");
                    (count, unanswered) = (new, 0);
                }
                (Kind::Get(key), Some(found)) => {
                    let sets = |call: &Call| matches!(&call.kind, Kind::Set(keys) if keys.contains(key));
                    let removes = |call: &Call| matches!(&call.kind, Kind::Remove(keys) if keys.contains(key));
                    let Some(set) = calls[..index].iter().rposition(|call| sets(call) && call.answer.is_some()) else {
                        continue;
                    };
                    let is_fresh =
                        found.as_ref().map_or(calls[set..].iter().any(removes), |value| writer_of(value) >= set);
                    assert!(is_fresh, "seed {seed}: read {index} missed write {set}");
                }
                _ => {}
            }
        }
    }
}
