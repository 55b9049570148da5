//! Locks: never two holders without a crash, tokens only rise, and nothing but its holder and time ends one.

use crate::commands::{SMALL_KEYS, Verb};
use crate::races::{INVALIDATIONS, interfere};
use crate::restarts::replace_daemon;
use crate::run::Run;
use crate::support::{PATIENCE, eventually};
use crate::system::Addresses;
use crate::{load, pressure};
use ducky::{Error, Lock};
use fastrand::Rng;
use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::sleep;
use std::time::Duration;

/// Those that the load contends for. They are also keys that it writes and deletes.
const CONTENDED: [&str; 2] = [SMALL_KEYS[0], SMALL_KEYS[1]];
/// It outlasts any event, even on a busy machine.
const LONG_TTL: Duration = Duration::from_secs(60);

/// Who holds each lock, by the holders' own account.
#[derive(Default)]
pub struct Holders(Mutex<HashMap<&'static str, Record>>);

#[derive(Default)]
struct Record {
    highest_token: u64,
    /// Each with the count of crashes when its call began.
    holders: Vec<(Arc<Lock>, u64)>,
}

/// A lock that [`Holders`] knows of, until it is dropped.
struct Held<'a> {
    holders: &'a Holders,
    key: &'static str,
    lock: Arc<Lock>,
}

impl Holders {
    fn with<T>(&self, key: &'static str, look: impl FnOnce(&mut Record) -> T) -> T {
        look(self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(key).or_default())
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.holders.with(self.key, |record| record.holders.retain(|(lock, _)| !Arc::ptr_eq(lock, &self.lock)));
    }
}

/// Takes a lock through any kind of handle, and checks it against all other holders.
fn take<'a>(
    addresses: &'a Addresses,
    key: &'static str,
    [wait, ttl]: [Duration; 2],
    random: &mut Rng,
) -> Result<Option<Held<'a>>, Error> {
    let holders = &addresses.lock_holders;
    let (crashes, earlier_token) = (addresses.crashes.load(SeqCst), holders.with(key, |record| record.highest_token));
    let Some(lock) = addresses.shared_handles().handle(random.u64(..)).lock(key, wait, ttl)? else { return Ok(None) };
    assert!(lock.token() > earlier_token, "the token of {key} has fallen from {earlier_token} to {lock:?}");
    let lock = Arc::new(lock);
    holders.with(key, |record| {
        let is_sure =
            |lock: &Lock, crashes| !lock.is_lost() && addresses.crashes.load(SeqCst) == crashes && crashes % 2 == 0;
        let rival = record.holders.iter().find(|(other, crashes)| is_sure(other, *crashes));
        if is_sure(&lock, crashes) {
            assert!(rival.is_none(), "{key} has two holders: {rival:?} and {lock:?}");
            assert!(lock.token() > record.highest_token, "{key} was granted to another while {lock:?} had it");
        }
        record.highest_token = record.highest_token.max(lock.token());
        record.holders.push((lock.clone(), crashes));
    });
    Ok(Some(Held { holders, key, lock }))
}

/// One turn of a client of the load.
pub fn contend(addresses: &Addresses, random: &mut Rng) -> Result<(), Error> {
    let (key, wait) = (random.choice(CONTENDED).unwrap(), Duration::from_millis(random.u64(..3) * 10));
    let _held = take(addresses, key, [wait, Duration::from_secs(5)], random)?;
    sleep(Duration::from_micros(random.u64(..5_000)));
    Ok(())
}

/// A lock stays held, whatever `event` does to the key or the daemon.
fn hold_during(run: &mut Run, event: impl FnOnce(&mut Run, &'static str)) {
    let (addresses, key) = (run.system.addresses.clone(), run.random.choice(&SMALL_KEYS[CONTENDED.len()..]).unwrap());
    let held = take(&addresses, key, [PATIENCE, LONG_TTL], &mut run.random).unwrap().expect("a free lock was refused");
    run.note(format!("{key} is locked"));
    event(run, key);
    let second = take(&addresses, key, [Duration::ZERO, LONG_TTL], &mut run.random).unwrap();
    assert!(second.is_none() && !held.lock.is_lost(), "the lock {key} has been lost");
    drop(held);
    release(take(&addresses, key, [PATIENCE, LONG_TTL], &mut run.random).unwrap().expect("a release was lost"));
}

/// Waits for the daemon's answer, since the next event may be a stop.
fn release(held: Held) {
    let lock = held.lock.clone();
    drop(held);
    futures_lite::future::block_on(Arc::into_inner(lock).unwrap().release()).unwrap();
}

pub fn outlast_writes(run: &mut Run) {
    run.settle();
    hold_during(run, |run, key| match run.random.u8(..6) {
        0 => pressure::write_and_read_back(run),
        1 => load::during(run, |_| sleep(Duration::from_millis(100))),
        _ => {
            let verb: Verb = run.random.choice(INVALIDATIONS).unwrap();
            interfere(run, verb, key);
        }
    });
}

pub fn outlast_a_restart(run: &mut Run) {
    run.settle();
    hold_during(run, |run, _| replace_daemon(run, "TERM"));
}

/// The holder finds out, and the next one gets a higher token.
pub fn are_lost_in_a_crash(run: &mut Run) {
    run.settle();
    let (addresses, key) = (run.system.addresses.clone(), SMALL_KEYS[CONTENDED.len()]);
    let held = take(&addresses, key, [PATIENCE, LONG_TTL], &mut run.random).unwrap().expect("a free lock was refused");
    replace_daemon(run, "KILL");
    let next = take(&addresses, key, [PATIENCE, LONG_TTL], &mut run.random).unwrap().expect("a lock outlasted a crash");
    eventually("the first holder knows", || held.lock.is_lost());
    drop(held);
    assert!(!next.lock.is_lost());
    release(next);
    run.settle();
}
