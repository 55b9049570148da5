//! A lease or a lock that the daemon has granted. It is renewed while it is kept, and ended when it is dropped.

use super::LeaseCaller;
use super::background::{BoxFuture, finish_even_if_dropped, spawn};
use super::renewer::{RENEWAL_INTERVAL, RENEWAL_TIMEOUT, Renewal};
use crate::client::caller::{ask, ask_by};
use crate::client::calls::one_key::parse_number;
use crate::client::engine::{Answer, Deadline, Request};
use crate::client::error::Error;
use crate::sys::elapsed;
use crate::wire::Status;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Compute,
    Lock,
}

/// What a request for a grant has come to.
pub enum Reply {
    Granted(Grant),
    /// Another caller has it.
    Taken,
    /// The key has a value by now, or the grant had ended before it was heard of.
    LookAgain,
}

pub struct Grant {
    pub token: u64,
    pub renewal: Renewal,
    /// The request that ends it, which has not begun. The mutex only makes the grant `Sync`.
    ending: Mutex<Option<BoxFuture<()>>>,
}

/// Asks for a grant that lasts `ttl` without a renewal. If this is dropped, a grant that still comes is ended at once.
pub async fn ask_for(caller: &impl LeaseCaller, kind: Kind, key: &[u8], ttl: Duration) -> Result<Reply, Error> {
    finish_even_if_dropped(Box::pin(request(caller.clone(), kind, key.into(), ttl))).await
}

async fn request(caller: impl LeaseCaller, kind: Kind, key: Vec<u8>, ttl: Duration) -> Result<Reply, Error> {
    let mut asked_at = elapsed();
    let request = if kind == Kind::Lock { Request::lock } else { Request::lease }(&key, ttl.as_secs());
    let token = match ask_by(&caller, request, caller.deadline()).await? {
        Answer::Data(digits) => parse_number(&digits)?,
        Answer::Declined(Status::Leased) => return Ok(Reply::Taken),
        _ => return Ok(Reply::LookAgain),
    };
    // It may have been granted at the first of many tries, and have little time left.
    if kind == Kind::Lock && elapsed() > asked_at + RENEWAL_INTERVAL {
        asked_at = elapsed();
        let (renewal, deadline) =
            (Request::renew(&key, token, ttl.as_secs()), Deadline::after(RENEWAL_TIMEOUT, asked_at));
        if ask_by(&caller, renewal, deadline).await? == Answer::Miss {
            return Ok(Reply::LookAgain);
        }
    }
    let renewer = caller.renewer()?.clone();
    let renewal = renewer.add(&key, token, ttl, asked_at);
    let ending = async move {
        let request = if kind == Kind::Lock { Request::unlock(&key, token) } else { Request::renew(&key, token, 0) };
        // If this fails, the grant runs out.
        let _ = ask(&caller, request).await;
    };
    let grant = Grant { token, renewal, ending: Mutex::new(Some(Box::pin(ending))) };
    match renewer.start() {
        // A lease that runs out merely keeps its value from being stored.
        Err(error) if kind == Kind::Compute => log::warn!("a lease cannot be renewed, for want of a thread: {error}"),
        result => result?,
    }
    Ok(Reply::Granted(grant))
}

impl Grant {
    /// Ends it, and waits for the daemon's answer.
    pub async fn end(mut self) {
        if let Some(ending) = self.take_ending() {
            finish_even_if_dropped(ending).await;
        }
    }

    /// Stops renewing a grant that the daemon has ended.
    pub fn forget(mut self) {
        self.ending = Mutex::new(None);
    }

    /// `None` if there is nothing to wait for. A lost grant most likely means a daemon that is not answering.
    fn take_ending(&mut self) -> Option<BoxFuture<()>> {
        let ending = self.ending.get_mut().unwrap_or_else(PoisonError::into_inner).take()?;
        if self.renewal.is_lost(None) {
            self.renewal.abandon();
            return None;
        }
        Some(ending)
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        if let Some(ending) = self.take_ending() {
            spawn(ending);
        }
    }
}
