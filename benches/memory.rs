//! How many items fit a memory limit, and whether the limit holds.

mod common;

use common::summary::with_commas;
use common::{Build, Limited, is_wanted, key};
use std::ops::Range;

/// Stores the keys in order, and then counts those that can be read.
fn kept(cache: &mut Limited, numbers: Range<usize>, value_length: usize) -> usize {
    let (value, size) = ("v".repeat(value_length), (64_000 / value_length).min(500));
    let keys_from =
        |start: usize| (start..numbers.end.min(start + size)).map(|number| key(number, 20)).collect::<Vec<_>>();
    let batches = || numbers.clone().step_by(size).map(keys_from);
    batches().for_each(|keys| cache.set(&keys, &value));
    batches().flat_map(|keys| cache.has(&keys, &value)).filter(|&has| has).count()
}

fn main() {
    println!(
        "| limit | server | small items kept | peak resident | large values then kept | peak then |\n|---|---|--:|--:|--:|--:|"
    );
    for (limit, items) in [(64, 1_500_000), (640, 15_000_000)] {
        if !is_wanted(&limit.to_string(), &["64", "640"]) {
            continue;
        }
        let threaded = Limited::ducky(Build::Current, limit, &["--threads", "2"]);
        for mut cache in [threaded].into_iter().chain(Limited::each(limit)).chain(Limited::pogocache(limit)) {
            let small = with_commas(kept(&mut cache, 0..items, 64));
            let peak = cache.process.status("VmHWM") as f64 / 1024.0;
            let large = with_commas(kept(&mut cache, items..items + 2_000, 20_000));
            let later_peak = cache.process.status("VmHWM") as f64 / 1024.0;
            println!("| {limit} MiB | {} | {small} | {peak:.1} MiB | {large} | {later_peak:.1} MiB |", cache.name);
        }
    }
}
