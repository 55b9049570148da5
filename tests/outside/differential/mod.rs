//! The same random commands, cut at random points, to Ducky and to real memcached.
//!
//! The generators stay clear of the deliberate differences that PROTOCOL.md lists.

mod binary;
mod text;

use crate::support::*;
use fastrand::Rng;

/// A flush in memcached 1.6.45 passes over any recent item that one of these threads has locked.
const NO_BACKGROUND_WORK: [&str; 2] = ["-o", "no_lru_maintainer,no_lru_crawler"];

/// `DIFFERENTIAL_SEEDS` asks for a longer run.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("DIFFERENTIAL_SEEDS").map_or(40, |count| count.parse().unwrap())
}

/// Whether memcached is a release that has all of the meta flags. `MEMCACHED` can name one.
fn is_current() -> bool {
    static VERSION: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    !VERSION.get_or_init(|| crate::shell(&format!("{} -V", program("MEMCACHED", "memcached")))).contains("1.6.18")
}

/// Compares the counts of commands and their outcomes.
fn compare_counts(servers: [std::net::SocketAddr; 2], seed: u64) {
    let [ours, theirs] = servers.map(|address| {
        let mut tcp = Tcp::connect(address);
        tcp.send("stats\r\n");
        let kinds = [" cmd_", "_hits ", "_misses ", " cas_", " store_"];
        let stats = tcp.until("END\r\n");
        let counts = stats.lines().filter(|line| kinds.iter().any(|kind| line.contains(kind)));
        counts.map(String::from).collect::<std::collections::BTreeSet<_>>()
    });
    assert_eq!(ours, theirs, "seed {seed}");
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn send_in_pieces(tcp: &Tcp, mut bytes: &[u8], random: &mut Rng) {
    while !bytes.is_empty() {
        let length = if random.bool() { random.usize(1..30) } else { random.usize(1..=bytes.len()) };
        tcp.send(bytes.split_off(..length.min(bytes.len())).unwrap());
        std::thread::yield_now();
    }
}

/// No number, so that only the counters' keys ever hold one: memcached pads those.
fn value(random: &mut Rng) -> String {
    let length = pick(random, &[0, 1, 5, 5, 5, 300, 20_000]);
    letters(random.u64(..), length).replace(|letter: char| !letter.is_ascii_lowercase(), "_")
}

/// Times far enough apart that rounding hides when each server's second began.
const EXPIRIES: [u32; 6] = [0, 0, 1_000, 5_000, 2_592_000, 2_592_001];
