//! Misses on an access trace: `cargo bench --bench traces -- FILE VALUE_BYTES`.
//!
//! The file has one key number a line, and may be compressed with xz.

mod common;

use common::support::succeed;
use common::{Limited, arguments, key};
use std::collections::{BTreeSet, HashMap};
use std::process::Command;

/// Belady's rule, with room for `capacity` items: drop the one that is next wanted latest.
fn fewest_misses(requests: &[String], capacity: usize) -> usize {
    let (mut seen_at, mut next_use) = (HashMap::new(), vec![0; requests.len()]);
    for (time, key) in requests.iter().enumerate().rev() {
        next_use[time] = seen_at.insert(key, time).unwrap_or(requests.len() + time);
    }
    // An item is known by the time of its next use.
    let (mut kept, mut misses) = (BTreeSet::new(), 0);
    for (time, next_use) in next_use.into_iter().enumerate() {
        misses += usize::from(!kept.remove(&time));
        kept.insert(next_use);
        if kept.len() > capacity {
            kept.pop_last();
        }
    }
    misses
}

fn main() {
    let [path, value_length] = &arguments()[..] else {
        return println!("traces: not run; it takes a trace: cargo bench --bench traces -- FILE VALUE_BYTES");
    };
    let trace = succeed(Command::new("xz").args(["--decompress", "--force", "--stdout", path]), b"");
    let trace: Vec<_> = trace.lines().map(|line| key(line.trim().parse().expect("a key number"), 36)).collect();
    let value = "v".repeat(value_length.parse().expect("a number of bytes"));

    println!("| server | misses |\n|---|--:|");
    let firsts = |requests: &[String]| -> Vec<String> {
        let firsts = requests.iter().enumerate().filter(|(index, key)| !requests[..*index].contains(key));
        firsts.map(|(_, key)| key.clone()).collect()
    };
    let rounds: Vec<_> = trace.chunks(32).map(firsts).collect();
    let report =
        |name: &str, misses: usize| println!("| {name} | {:.1} % |", 100.0 * misses as f64 / trace.len() as f64);
    report("the optimum", fewest_misses(&rounds.concat(), (8 << 20) / (36 + value.len())));
    for mut cache in Limited::each(8) {
        let mut misses = 0;
        for mut keys in rounds.iter().cloned() {
            let mut found = cache.has(&keys, &value).into_iter();
            keys.retain(|_| found.next() == Some(false));
            misses += keys.len();
            cache.set(&keys, &value);
        }
        report(&cache.name, misses);
    }
}
