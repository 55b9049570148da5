//! Renewing a handle's leases while their values are computed.
//!
//! A computation may keep its own thread or its executor busy. So one more thread renews them all, while there are any.

use super::call::Call;
use super::driver::Driver;
use super::engine::{Deadline, Request};
use crate::sys::{elapsed, fork};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// How long others wait for a holder that has died.
pub const LEASE_TIME: Duration = Duration::from_secs(5);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Renewer(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Keys by token: the leases to renew, and those to end because their holders were dropped.
    held: BTreeMap<u64, Vec<u8>>,
    dropped: Vec<(u64, Vec<u8>)>,
    has_thread: bool,
}

/// Keeps a lease alive. If it is dropped without [`Renewal::stop`], the lease is ended.
pub struct Renewal {
    renewer: Renewer,
    token: u64,
    fork_generation: u64,
}

impl Renewer {
    pub fn add(&self, driver: &Arc<Driver>, key: &[u8], token: u64) -> Renewal {
        let mut state = self.lock();
        state.held.insert(token, key.into());
        if !state.has_thread {
            let (renewer, driver) = (self.clone(), Arc::downgrade(driver));
            match std::thread::Builder::new().name("ducky-leases".into()).spawn(move || renewer.run(&driver)) {
                Ok(_) => state.has_thread = true,
                Err(error) => log::warn!("a lease cannot be renewed, for want of a thread: {error}"),
            }
        }
        Renewal { renewer: self.clone(), token, fork_generation: fork::generation() }
    }

    fn run(&self, driver: &Weak<Driver>) {
        loop {
            std::thread::sleep(RENEWAL_INTERVAL);
            let mut state = self.lock();
            let dropped = std::mem::take(&mut state.dropped);
            let renewals = state.held.iter().map(|(&token, key)| Request::renew(key, token, LEASE_TIME.as_secs()));
            let ends = dropped.iter().map(|(token, key)| Request::renew(key, *token, 0));
            let mut calls: Vec<_> = renewals.chain(ends).map(Call::New).collect();
            let Some(driver) = driver.upgrade().filter(|_| !calls.is_empty()) else {
                state.has_thread = false;
                return;
            };
            drop(state);
            // A lease that has run out merely keeps its value from being stored.
            let _ = driver.run(&mut calls, Deadline::after(LEASE_TIME, elapsed()));
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Renewal {
    /// For a lease that has ended.
    pub fn stop(self) {
        if let Some(mut state) = self.state() {
            state.held.remove(&self.token);
        }
    }

    /// `None` in a child process, where the lock may be held by a thread that does not exist.
    fn state(&self) -> Option<MutexGuard<'_, State>> {
        (self.fork_generation == fork::generation()).then(|| self.renewer.lock())
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        if let Some(mut state) = self.state()
            && let Some(lease) = state.held.remove_entry(&self.token)
        {
            state.dropped.push(lease);
        }
    }
}
