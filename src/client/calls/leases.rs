//! Computing a missing value once, under a lease, while other callers wait for it.
//!
//! The daemon grants one lease at a time for a missing key, and any write to that key ends it. The computed value is
//! stored only on condition that the lease still stands, so it never replaces a newer value or undoes a delete.
//!
//! A lease is short, so that others soon take over from a holder that has died. A living holder must then renew it, but
//! its computation may keep its own thread or its executor busy. So one more thread renews all the leases of a handle,
//! for as long as there are any.

use super::one_key::{check_item, check_key, options_for, parse_number};
use crate::client::caller::{Call, Caller, ask, ask_by};
use crate::client::engine::{Answer, Deadline, Request};
use crate::client::error::Error;
use crate::client::socket::Driver;
use crate::sys::{elapsed, fork};
use crate::wire::Status;
use crate::wire::put::{Condition, PutOptions};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// How long others wait for a holder that has died.
const LEASE_TIME: Duration = Duration::from_secs(5);
/// Several renewals in a row may be lost before a lease runs out.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A waiting caller asks again after a pause that doubles within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// A caller on a real clock, which can hold a lease and wait for another's.
pub trait LeaseCaller: Caller {
    fn keep_renewing(&self, key: &[u8], token: u64) -> Result<Renewal, Error>;

    fn pause(&self, time: Duration) -> impl Future<Output = Result<(), Error>> + Send;
}

enum Found<'k> {
    Value(Vec<u8>),
    /// There is none, and this caller is to compute it.
    Lease(Lease<'k>),
}

struct Lease<'k> {
    key: &'k [u8],
    token: u64,
    renewal: Renewal,
}

/// A computed value is returned even if storing it fails. `on_not_stored` is then told why.
pub async fn get_or_compute<V: Into<Vec<u8>>, E: From<Error>>(
    caller: &impl LeaseCaller,
    key: &[u8],
    lifetime: Option<Duration>,
    compute: impl Future<Output = Result<V, E>>,
    on_not_stored: impl FnOnce(Error),
) -> Result<Vec<u8>, E> {
    let options = options_for(lifetime)?;
    let lease = match get_or_lease(caller, key).await? {
        Found::Value(value) => return Ok(value),
        Found::Lease(lease) => lease,
    };
    let result = compute.await.map(V::into);
    match &result {
        Ok(value) => {
            if let Err(error) = lease.fill(caller, value, options).await {
                on_not_stored(error);
            }
        }
        Err(_) => lease.give_up(caller).await,
    }
    result
}

/// Waits for as long as another caller has the lease.
async fn get_or_lease<'k>(caller: &impl LeaseCaller, key: &'k [u8]) -> Result<Found<'k>, Error> {
    check_key(key)?;
    let mut pause = MIN_PAUSE;
    loop {
        if let Answer::Item(value, attributes) = ask_by(caller, Request::fetch(key), caller.deadline()).await?
            && !attributes.is_stale
        {
            return Ok(Found::Value(value));
        }
        loop {
            match ask_by(caller, Request::lease(key, LEASE_TIME.as_secs()), caller.deadline()).await? {
                Answer::Data(digits) => {
                    let token = parse_number(&digits)?;
                    return Ok(Found::Lease(Lease { key, token, renewal: caller.keep_renewing(key, token)? }));
                }
                Answer::Declined(Status::Leased) => caller.pause(pause).await?,
                // The key has a value by now.
                _ => break,
            }
            pause = MAX_PAUSE.min(2 * pause);
        }
    }
}

impl Lease<'_> {
    /// Stores the value, unless the lease has ended.
    async fn fill(self, caller: &impl LeaseCaller, value: &[u8], options: PutOptions) -> Result<(), Error> {
        let options = PutOptions { condition: Some(Condition::Lease(self.token)), ..options };
        let result = match check_item(self.key, value) {
            Ok(()) => ask(caller, Request::put_with(self.key, options, value.into())).await.map(drop),
            refusal => refusal,
        };
        match result {
            Ok(()) => self.renewal.stop(),
            Err(Error::ValueTooLarge | Error::Server(_)) => self.give_up(caller).await,
            // The daemon is not answering, so it is not waited for again.
            Err(_) => {}
        }
        result
    }

    /// Lets another caller take over at once.
    async fn give_up(self, caller: &impl LeaseCaller) {
        // If this fails, the lease runs out.
        let _ = ask(caller, Request::renew(self.key, self.token, 0)).await;
        self.renewal.stop();
    }
}

/// Renews the leases of one handle.
#[derive(Clone, Default)]
pub struct Renewer(Arc<Mutex<Leases>>);

#[derive(Default)]
struct Leases {
    /// The keys of the leases to renew, by token.
    held: BTreeMap<u64, Vec<u8>>,
    /// The leases to end, because their holders were dropped.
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
        let mut leases = self.lock();
        leases.held.insert(token, key.into());
        if !leases.has_thread {
            let (renewer, driver) = (self.clone(), Arc::downgrade(driver));
            match std::thread::Builder::new().name("ducky-leases".into()).spawn(move || renewer.run(&driver)) {
                Ok(_) => leases.has_thread = true,
                Err(error) => log::warn!("a lease cannot be renewed, for want of a thread: {error}"),
            }
        }
        Renewal { renewer: self.clone(), token, fork_generation: fork::generation() }
    }

    fn run(&self, driver: &Weak<Driver>) {
        loop {
            std::thread::sleep(RENEWAL_INTERVAL);
            let mut leases = self.lock();
            let dropped = std::mem::take(&mut leases.dropped);
            let renewals = leases.held.iter().map(|(&token, key)| Request::renew(key, token, LEASE_TIME.as_secs()));
            let ends = dropped.iter().map(|(token, key)| Request::renew(key, *token, 0));
            let mut calls: Vec<_> = renewals.chain(ends).map(Call::New).collect();
            let Some(driver) = driver.upgrade().filter(|_| !calls.is_empty()) else {
                leases.has_thread = false;
                return;
            };
            drop(leases);
            // A lease that has run out merely keeps its value from being stored.
            let _ = driver.run(&mut calls, Deadline::after(LEASE_TIME, elapsed()));
        }
    }

    fn lock(&self) -> MutexGuard<'_, Leases> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Renewal {
    /// Stops renewing a lease that has already ended.
    fn stop(self) {
        if let Some(mut leases) = self.lock_leases() {
            leases.held.remove(&self.token);
        }
    }

    /// `None` in a child process, where the lock may be held by a thread that does not exist.
    fn lock_leases(&self) -> Option<MutexGuard<'_, Leases>> {
        if self.fork_generation == fork::generation() { Some(self.renewer.lock()) } else { None }
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        if let Some(mut leases) = self.lock_leases()
            && let Some(lease) = leases.held.remove_entry(&self.token)
        {
            leases.dropped.push(lease);
        }
    }
}
