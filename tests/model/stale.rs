//! Stale and shared values: a caller may get an old one, but never one that has been invalidated.

use crate::commands::{Protocol, SMALL_KEYS, Verb};
use crate::library::Library;
use crate::races::{INVALIDATIONS, interfere};
use crate::restarts::replace_daemon;
use crate::retries::connect;
use crate::run::Run;
use crate::system::Addresses;
use ducky::{ComputeOptions, Error};
use fastrand::Rng;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

const OLD: &[u8] = b"out of date";
const HOUR: Duration = Duration::from_secs(3600);
/// The history knows nothing of this key.
const VERSIONED: &str = "version";

/// The data behind [`VERSIONED`].
#[derive(Default)]
pub struct Source {
    version: AtomicU64,
    /// The key has been deleted since the data got this version.
    announced: AtomicU64,
}

/// One turn of a client of the load: it changes the data and deletes the key, or reads the key.
pub fn read_or_invalidate(addresses: &Addresses, random: &mut Rng) -> Result<(), Error> {
    let (source, pause) = (&addresses.source, Duration::from_micros(random.u64(..3_000)));
    // The clients that get the same handle wait as one.
    let mut library = addresses.shared_handles().handle(random.u64(..2));
    if random.u8(..4) == 0 {
        let version = source.version.fetch_add(1, SeqCst) + 1;
        library.delete(VERSIONED)?;
        source.announced.fetch_max(version, SeqCst);
        return Ok(());
    }
    // Others wait out a lease whose grant was lost in a restart, so the wait is bounded.
    let options = ComputeOptions::new(Duration::from_secs(1)).stale(HOUR).wait(Duration::from_millis(50));
    let announced = source.announced.load(SeqCst);
    let found = library.get_or_compute_with(VERSIONED, options.compute_when_down(), || {
        let version = source.version.load(SeqCst);
        sleep(pause);
        Ok(version.to_string())
    })?;
    let found: u64 = String::from_utf8(found).unwrap().parse().unwrap();
    assert!(found >= announced, "version {found} was served after {announced} had been announced");
    sleep(pause);
    Ok(())
}

/// What a caller gets whose computation fails after `meanwhile`, and whether it computed.
fn refresh_in_vain(library: &mut Library, key: &str, meanwhile: impl FnOnce()) -> (Option<Vec<u8>>, bool) {
    let mut has_computed = false;
    let result = library.get_or_compute_with(key, ComputeOptions::new(HOUR).stale(HOUR), || {
        has_computed = true;
        meanwhile();
        Err(Error::NotANumber)
    });
    assert!(matches!(result, Ok(_) | Err(Error::NotANumber)), "{result:?}");
    (result.ok(), has_computed)
}

/// With nothing else under way, the old value is served exactly if its key was left alone.
pub fn disturb_refreshes(run: &mut Run) {
    run.settle();
    let addresses = run.system.addresses.clone();
    let auth_line = addresses.login.as_ref().map_or(Vec::new(), |login| login.encode(Protocol::Numbered));
    for round in 0..6 {
        let key = run.random.choice(SMALL_KEYS).unwrap();
        interfere(run, Verb::Delete, key);
        let put = format!("#t PUT {:x} 1 {key} 0 {} 0 1 ms=1 stale=3600\n", fastrand::u64(..), OLD.len());
        assert_eq!(connect(run).ask([&auth_line, put.as_bytes(), OLD, b"\n"].concat()), "#t 201 STATUS_CREATED\n");
        sleep(Duration::from_millis(3));
        // A full cache may leave it out of what it loads.
        if round == 0 && run.may_restart && run.system.settings.is_roomy() {
            replace_daemon(run, "TERM");
            run.settle();
        }
        let verb = if run.random.u8(..3) == 0 { Verb::Get } else { run.random.choice(INVALIDATIONS).unwrap() };
        run.note(format!("{key} is stale, and its refresh fails"));
        let [mut refresher, mut other] = [(); 2].map(|()| addresses.shared_handles().handle(run.random.u64(..)));
        let (found, has_computed) = refresh_in_vain(&mut refresher, key, || {
            assert_eq!(refresh_in_vain(&mut other, key, || {}), (Some(OLD.into()), false), "during a refresh");
            interfere(run, verb, key);
        });
        assert!(has_computed, "nobody has refreshed {key}");
        for found in [found, refresh_in_vain(&mut other, key, || {}).0] {
            assert_eq!(found.as_deref() == Some(OLD), verb == Verb::Get, "whether {key} was served after {verb:?}");
        }
    }
    run.get_every_key();
}
