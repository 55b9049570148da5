//! The store alone: its speed beside std's HashMap, and its slowest single operations.

mod common;

use common::{key, pin, quantile};
use ducky::internals::{Allocator, Dialect, Meta, Parser, Peer, Replies, Request, Shared, Store};
use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

const VALUE: [u8; 64] = [b'v'; 64];
const LOOKUPS: usize = 5_000_000;
type Key = [u8; 20];

fn keys(numbers: impl Iterator<Item = usize>) -> Vec<Key> {
    numbers.map(|number| key(number, 20).as_bytes().try_into().unwrap()).collect()
}

fn nanos_each(keys: &[Key], operation: impl FnMut(&Key)) -> u128 {
    let start = Instant::now();
    keys.iter().for_each(operation);
    start.elapsed().as_nanos() / keys.len() as u128
}

fn compare(count: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let (all, chosen) = (keys(0..count), keys((0..LOOKUPS).map(|_| random.usize(..count))));
    let mut store = Store::new(2 << 30, 1);
    let insert = nanos_each(&all, |key| store.set(key, &VALUE, Meta::default()));
    let get = nanos_each(&chosen, |key| assert!(black_box(store.get(key).unwrap().value) == VALUE));
    let overwrite = nanos_each(&chosen, |key| store.set(key, &VALUE, Meta::default()));
    println!("| {count} | store | {insert} ns | {get} ns | {overwrite} ns |");

    let mut map: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
    let insert = nanos_each(&all, |key| drop(map.insert(key.into(), VALUE.into())));
    let get = nanos_each(&chosen, |key| assert!(black_box(&map[&key[..]][..]) == VALUE));
    let overwrite = nanos_each(&chosen, |key| map.get_mut(&key[..]).unwrap().copy_from_slice(&VALUE));
    println!("| {count} | HashMap | {insert} ns | {get} ns | {overwrite} ns |");
}

/// Times every step of three identical runs. A step that is slow in all three is the store's doing, and not the machine's.
fn slowest(name: &str, limit: usize, steps: usize, step: impl Fn(&mut Store, usize)) {
    let (mut best, mut worst) = (vec![Duration::MAX; steps], Duration::ZERO);
    for _ in 0..3 {
        let mut store = Store::new(limit, 1);
        for (number, best) in best.iter_mut().enumerate() {
            let start = Instant::now();
            step(&mut store, number);
            let time = start.elapsed();
            (*best, worst) = (time.min(*best), time.max(worst));
        }
    }
    let [median, rare, slowest] = [0.5, 0.9999, 1.0].map(|share| quantile(&mut best, share));
    println!("| {name} | {median:.0?} | {rare:.0?} | {slowest:.0?} | {worst:.1?} |");
}

/// A loop holds one lock or another from a datagram's first line to its last, so this is the time for each line.
fn lock_time(write_percent: u8, keys: usize) -> Duration {
    let (shared, mut random) = (Shared::new(2 << 30, 16, 1), fastrand::Rng::with_seed(1));
    let (mut cache, mut parser, mut replies) = (shared.cache(0), Parser::new(Dialect::Standard, 0), Replies::default());
    let peer = Peer { address: ([127, 0, 0, 1], 1).into(), socket: 0, local: None };
    let mut line = |_| match (random.u8(..100) < write_percent, key(random.usize(..keys), 20)) {
        (true, key) => format!("SET {key} {}\n", VALUE.escape_ascii()),
        (false, key) => format!("GET {key}\n"),
    };
    let datagrams: Vec<String> = (0..2_000).map(|_| (0..100).map(&mut line).collect()).collect();
    (0..keys)
        .map(|number| key(number, 20))
        .for_each(|key| cache.store(key.as_bytes()).set(key.as_bytes(), &VALUE, Meta::default()));
    let time = |datagram: &String| {
        let keys: Vec<_> = datagram.lines().map(|line| &line.as_bytes()[4..24]).collect();
        let start = Instant::now();
        cache.prefetch(keys.into_iter());
        parser.serve(
            &Request { bytes: datagram.as_bytes(), peer, loss_mark: 0, room: usize::MAX },
            &mut cache,
            &mut replies,
        );
        replies.rewind(0);
        start.elapsed() / 100
    };
    quantile(&mut datagrams.iter().cycle().take(20_000).map(time).collect::<Vec<_>>(), 0.5)
}

fn main() {
    pin(std::process::id(), "0");
    println!("a lock is held for each command: {:?}, or {:?} with one key\n", lock_time(10, 100_000), lock_time(10, 1));
    println!("| each set, while | median | p99.99 | slowest | slowest in any run |\n|---|--:|--:|--:|--:|");
    let all = keys(0..15_000_000);
    let set = |store: &mut Store, number: usize| store.set(&all[number], &VALUE, Meta::default());
    slowest("growing to 10 million keys", 2 << 30, 10_000_000, set);
    slowest("churning through 640 MiB", 640 << 20, all.len(), set);
    slowest("churning through 64 MiB, with every item read twice", 64 << 20, 5_000_000, |store, number| {
        set(store, number);
        (0..2).for_each(|_| assert!(store.get(&all[number]).is_some()));
    });

    // This comes last, since malloc takes seconds to tidy up after a large HashMap.
    println!("\n| keys | | insert | get | overwrite |\n|--:|---|--:|--:|--:|");
    [100_000, 10_000_000].into_iter().for_each(compare);
}
