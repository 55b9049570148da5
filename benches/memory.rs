//! How many items fit a memory limit, and whether the limit holds.

mod common;

use common::summary::with_commas;
use common::{Build, Limited, is_wanted, key};
use std::ops::Range;

const CASES: [&str; 3] = ["64", "640", "packing"];

/// Stores the keys in order, and then counts those that can be read.
fn kept(cache: &mut Limited, numbers: Range<usize>, value_length: usize) -> usize {
    let (value, size) = ("v".repeat(value_length), (64_000 / value_length).clamp(1, 500));
    let keys_from =
        |start: usize| (start..numbers.end.min(start + size)).map(|number| key(number, 20)).collect::<Vec<_>>();
    let batches = || numbers.clone().step_by(size).map(keys_from);
    batches().for_each(|keys| cache.set(&keys, &value));
    batches().flat_map(|keys| cache.has(&keys, &value)).filter(|&has| has).count()
}

/// How much of a limit of 64 MiB values of one length fill.
fn packing() {
    const LENGTHS: [usize; 7] = [20_000, 32_768, 33_000, 40_000, 45_100, 65_600, 200_000];
    const LIMIT: usize = 64 << 20;
    let names = Vec::from_iter(Limited::each(LIMIT >> 20).map(|cache| cache.name));
    println!("\n| value bytes | {} |\n|--:|{}", names.join(" | "), "--:|".repeat(names.len()));
    for length in LENGTHS {
        let share = |mut cache| (kept(&mut cache, 0..2 * LIMIT / length, length) * length) as f64 / LIMIT as f64;
        let shares = Limited::each(LIMIT >> 20).map(|cache| format!("{:.1} %", 100.0 * share(cache)));
        println!("| {} | {} |", with_commas(length), Vec::from_iter(shares).join(" | "));
    }
}

fn main() {
    println!(
        "| limit | server | small items kept | peak resident | large values then kept | peak then |\n|---|---|--:|--:|--:|--:|"
    );
    for (limit, items) in [(64, 1_500_000), (640, 15_000_000)] {
        if !is_wanted(&limit.to_string(), &CASES) {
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
    if is_wanted("packing", &CASES) {
        packing();
    }
}
