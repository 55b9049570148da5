//! The store alone: its speed beside std's HashMap, and its slowest single operations.

mod common;

use common::summary::{Summary, quantile, with_commas};
use common::{key, pin};
use ducky::internals::{Allocator, Context, Dialect, Meta, Parser, Peer, Replies, Request, Shared, Store, Value};
use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

const VALUE: [u8; 64] = [b'v'; 64];
const ROUNDS: usize = 5;
const LOOKUPS_PER_ROUND: usize = 1_000_000;
type Key = [u8; 20];

fn keys(numbers: impl Iterator<Item = usize>) -> Vec<Key> {
    numbers.map(|number| key(number, 20).as_bytes().try_into().unwrap()).collect()
}

fn seconds_each(keys: &[Key], operation: impl FnMut(&Key)) -> f64 {
    let start = Instant::now();
    keys.iter().for_each(operation);
    start.elapsed().as_secs_f64() / keys.len() as f64
}

/// The seconds that one operation took, in each round.
#[derive(Default)]
struct Times {
    insert: Vec<f64>,
    get: Vec<f64>,
    overwrite: Vec<f64>,
}

#[inline]
fn set(store: &mut Store, key: &[u8]) {
    store.set(&store.key(key), Value::Bytes(&VALUE), Meta::default()).unwrap();
}

/// Fills a new store and a new HashMap `fills` times, and divides the rounds of lookups among the fills.
fn compare(count: usize, fills: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let (all, chosen) = (keys(0..count), keys((0..ROUNDS * LOOKUPS_PER_ROUND).map(|_| random.usize(..count))));
    let (mut ours, mut theirs) = (Times::default(), Times::default());
    for chosen in chosen.chunks(chosen.len() / fills) {
        let mut store = Store::new(2 << 30, 1);
        ours.insert.push(seconds_each(&all, |key| set(&mut store, key)));
        for round in chosen.chunks(LOOKUPS_PER_ROUND) {
            ours.get.push(seconds_each(round, |key| {
                assert!(black_box(store.get(&store.key(key)).unwrap().value) == VALUE)
            }));
        }
        for round in chosen.chunks(LOOKUPS_PER_ROUND) {
            ours.overwrite.push(seconds_each(round, |key| set(&mut store, key)));
        }

        let mut map: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
        theirs.insert.push(seconds_each(&all, |key| drop(map.insert(key.into(), VALUE.into()))));
        for round in chosen.chunks(LOOKUPS_PER_ROUND) {
            theirs.get.push(seconds_each(round, |key| assert!(black_box(&map[&key[..]][..]) == VALUE)));
        }
        for round in chosen.chunks(LOOKUPS_PER_ROUND) {
            theirs.overwrite.push(seconds_each(round, |key| map.get_mut(&key[..]).unwrap().copy_from_slice(&VALUE)));
        }
    }
    for (name, Times { insert, get, overwrite }) in [("store", ours), ("HashMap", theirs)] {
        let [insert, get, overwrite] = [insert, get, overwrite].map(|times| Summary::of(times).format_time());
        println!("| {} | {name} | {insert} | {get} | {overwrite} |", with_commas(count));
    }
}

/// Times every step of three identical runs. A step that is slow in all three is the store's doing, not the machine's.
fn slowest(name: &str, limit: usize, steps: usize, step: impl Fn(&mut Store, usize)) {
    let (mut best, mut times) = (vec![Duration::MAX; steps], vec![Duration::MAX; steps]);
    let (mut medians, mut maximums) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let mut store = Store::new(limit, 1);
        for (number, (time, best)) in times.iter_mut().zip(&mut best).enumerate() {
            let start = Instant::now();
            step(&mut store, number);
            *time = start.elapsed();
            *best = (*best).min(*time);
        }
        medians.push(quantile(&mut times, 0.5).as_secs_f64());
        maximums.push(quantile(&mut times, 1.0).as_secs_f64());
    }
    let [median, maximum] = [medians, maximums].map(|runs| Summary::of(runs).format_time());
    let [rare, slowest] = [0.9999, 1.0].map(|share| quantile(&mut best, share).as_secs_f64() * 1e6);
    println!("| {name} | {median} | {rare:.0} µs | {slowest:.0} µs | {maximum} |");
}

/// A loop holds one lock or another from a datagram's first line to its last, so this is the time for each line.
fn lock_time(write_percent: u8, keys: usize) -> Summary {
    let (shared, mut random) = (Shared::new(2 << 30, 16, 1), fastrand::Rng::with_seed(1));
    let (mut cache, mut parser, mut replies) =
        (shared.handle(0), Parser::new(Dialect::Standard, 0), Replies::default());
    let peer = Peer { address: ([127, 0, 0, 1], 1).into(), socket: 0, local: None };
    let mut line = |_| match (random.u8(..100) < write_percent, key(random.usize(..keys), 20)) {
        (true, key) => format!("SET {key} {}\n", VALUE.escape_ascii()),
        (false, key) => format!("GET {key}\n"),
    };
    let datagrams: Vec<String> = (0..2_000).map(|_| (0..100).map(&mut line).collect()).collect();
    for key in (0..keys).map(|number| shared.key(key(number, 20).into_bytes())) {
        cache.executor(Context::default()).set(&key, Value::Bytes(&VALUE), Meta::default()).unwrap();
    }
    let mut time = |datagram: &String| {
        let request = Request { bytes: datagram.as_bytes(), peer, drop_count: 0, reply_capacity: usize::MAX };
        let start = Instant::now();
        parser.serve_alone(&request, &mut cache.executor(Context::default()), &mut replies);
        replies.truncate(0);
        start.elapsed().as_secs_f64() / 100.0
    };
    let round = |_| quantile(&mut datagrams.iter().cycle().take(4_000).map(&mut time).collect::<Vec<_>>(), 0.5);
    Summary::of((0..ROUNDS).map(round))
}

fn main() {
    pin(std::process::id(), "0");
    let [many_keys, one_key] = [100_000, 1].map(|keys| lock_time(10, keys).format_time());
    println!("a lock is held for each command: {many_keys}, or {one_key} with one key\n");
    println!("| each set, while | median | p99.99 | slowest | slowest of a run |\n|---|--:|--:|--:|--:|");
    let all = keys(0..15_000_000);
    let set = |store: &mut Store, number: usize| set(store, &all[number]);
    slowest("growing to 10 million keys", 2 << 30, 10_000_000, set);
    slowest("churning through 640 MiB", 640 << 20, all.len(), set);
    slowest("churning through 64 MiB, with every item read twice", 64 << 20, 5_000_000, |store, number| {
        set(store, number);
        (0..2).for_each(|_| assert!(store.get(&store.key(&all[number])).is_some()));
    });

    // This comes last, since malloc takes seconds to tidy up after a large HashMap.
    println!("\n| keys | | insert | get | overwrite |\n|--:|---|--:|--:|--:|");
    compare(100_000, ROUNDS);
    // Filling both with this many keys takes half a minute, so it is done once.
    compare(10_000_000, 1);
}
