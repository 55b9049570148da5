//! The whole system at once: every protocol, transport, way to end, setting and event, drawn at random.
//!
//! - A read gives a miss, or a whole value of that key that `history` still allows.
//! - No update is lost or run twice, and a value that was computed before an invalidation is not read after it.
//! - Without a valid password, nothing is read or changed.
//! - Every well-behaved client is answered, however slow it is and however many others stall.
//! - Once the clients have gone, no connection or descriptor is left, and the daemon is idle.
//!
//! A new verb goes in `commands`, `wording` and `library`, and a new event in `events`.
//!
//! | variable | effect |
//! |---|---|
//! | `MODEL_SECONDS` | draws fresh seeds for this long, and makes the soaks as long |
//! | `MODEL_SEED` | runs this seed alone. Its steps repeat; the timing of their threads does not |
//! | `MODEL_BINARY` | tests another build of the daemon |

#[path = "../support/mod.rs"]
mod support;

mod answers;
mod client;
mod commands;
mod contests;
mod dumps;
mod events;
mod history;
mod library;
mod load;
mod passwords;
mod races;
mod retries;
mod run;
mod system;
mod wording;

use run::Run;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use system::Settings;

/// Sixteen seeds in a row have every combination of the settings that `Settings::of` takes from their low bits.
const FIXED_SEEDS: u64 = 16;
const EVENTS_PER_SEED: usize = 30;
/// Runs spend much of their time waiting, so more go at once than there are cores.
const PARALLEL_RUNS: usize = 4;
const SHORT_SOAK: Duration = Duration::from_secs(4);
/// Each kind of warning may come once in ten seconds.
const KINDS_OF_WARNING: u64 = 8;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

fn run_seed(seed: u64) -> u64 {
    let mut run = Run::start(seed, Settings::of(seed));
    for _ in 0..EVENTS_PER_SEED {
        events::draw(&mut run, events::WITH_RESTARTS);
    }
    run.finish().0
}

#[test]
fn random_events() {
    let until = variable("MODEL_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let (first, count) = match variable("MODEL_SEED") {
        Some(seed) => (seed, 1),
        None if until.is_some() => (fastrand::u32(..).into(), u64::MAX),
        None => (0, FIXED_SEEDS),
    };
    let [started, finished, hits] = [0; 3].map(AtomicU64::new);
    std::thread::scope(|scope| {
        for _ in 0..PARALLEL_RUNS {
            scope.spawn(|| {
                while until.is_none_or(|until| Instant::now() < until)
                    && let index = started.fetch_add(1, Ordering::Relaxed)
                    && index < count
                {
                    hits.fetch_add(run_seed(first + index), Ordering::Relaxed);
                    finished.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
    });
    println!("{finished:?} seeds from {first}, with {hits:?} values checked");
}

/// One daemon lives through all of it, so that whatever leaks adds up.
fn soak_with(threads: usize) {
    let length = variable("MODEL_SECONDS").map_or(SHORT_SOAK, Duration::from_secs);
    let fresh = variable("MODEL_SECONDS").map(|_| fastrand::u32(..).into());
    let seed = variable("MODEL_SEED").or(fresh).unwrap_or(0);
    let (memory_mib, max_value) = (16, Settings::max_value_of(seed, 16));
    // One of the two soaks has passwords.
    let password_length = (seed % 2 == u64::from(threads == 1)).then(|| Settings::password_length_of(seed));
    let settings = Settings {
        threads,
        memory_mib,
        max_value,
        max_connections: 250,
        portable_io: false,
        inherits: false,
        password_length,
    };
    let (mut run, start) = (Run::start(seed, settings), Instant::now());
    // On a busy machine, a short soak may be over after one event that reads nothing.
    while start.elapsed() < length || run.history.hits() == 0 {
        events::draw(&mut run, events::WITHOUT_RESTARTS);
    }
    let (peak_mib, evictions) = (run.system.peak_mib(), run.system.stat("evictions"));
    let (hits, log) = run.finish();
    println!(
        "soak on {threads} threads, seed {seed}: {hits} values checked, {evictions} evictions, peak {peak_mib} MiB"
    );
    assert!(evictions > 0);
    assert!(log.len() as u64 <= 2 + KINDS_OF_WARNING * (1 + start.elapsed().as_secs().div_ceil(10)), "{log:#?}");
}

#[test]
fn soak() {
    std::thread::scope(|scope| {
        scope.spawn(|| soak_with(1));
        scope.spawn(|| soak_with(4));
    });
}
