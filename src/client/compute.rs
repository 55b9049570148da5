//! Computing a missing value once, under a lease, while other callers wait for it.

use super::call::{ask, ask_by};
use super::engine::{Answer, Request};
use super::error::Error;
use super::handle::HandleCaller;
use super::operations::{check, check_key};
use super::renewal::{LEASE_TIME, Renewal};
use super::updates::{options_for, parse_number};
use crate::wire::Status;
use crate::wire::put::{Condition, PutOptions};
use std::time::Duration;

/// A waiting caller asks again after a pause that doubles within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);

pub enum Found<'k> {
    Value(Vec<u8>),
    /// There is none, and this caller is to compute it.
    Lease(Lease<'k>),
}

pub struct Lease<'k> {
    key: &'k [u8],
    token: u64,
    renewal: Renewal,
}

pub async fn get_or_compute<V: Into<Vec<u8>>, E: From<Error>>(
    caller: &impl HandleCaller,
    key: &[u8],
    lifetime: Option<Duration>,
    compute: impl Future<Output = Result<V, E>>,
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
                log::warn!("a computed value was not stored: {error}");
            }
        }
        Err(_) => lease.give_up(caller).await,
    }
    result
}

/// Waits for as long as another caller has the lease.
pub async fn get_or_lease<'k>(caller: &impl HandleCaller, key: &'k [u8]) -> Result<Found<'k>, Error> {
    let mut pause = MIN_PAUSE;
    loop {
        if let Answer::Item(value, attributes) =
            ask_by(caller, Request::fetch(check_key(key)?), caller.deadline()).await?
            && !attributes.is_stale
        {
            return Ok(Found::Value(value));
        }
        loop {
            match ask_by(caller, Request::lease(key, LEASE_TIME.as_secs()), caller.deadline()).await? {
                Answer::Data(digits) => {
                    let token = parse_number(&digits)?;
                    return Ok(Found::Lease(Lease { key, token, renewal: caller.handle().keep_renewing(key, token)? }));
                }
                Answer::Declined(Status::Leased) => caller.pause(pause).await?,
                _ => break,
            }
            pause = MAX_PAUSE.min(2 * pause);
        }
    }
}

impl Lease<'_> {
    /// Stores the value, unless the lease has been voided.
    pub async fn fill(self, caller: &impl HandleCaller, value: &[u8], options: PutOptions) -> Result<(), Error> {
        let options = PutOptions { condition: Some(Condition::Lease(self.token)), ..options };
        let result = match check(self.key, value) {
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
    pub async fn give_up(self, caller: &impl HandleCaller) {
        // If this fails, the lease runs out.
        let _ = ask(caller, Request::renew(self.key, self.token, 0)).await;
        self.renewal.stop();
    }
}
