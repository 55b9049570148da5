//! Taking a lock, and the guard that holds it.

use super::grant::{self, Grant, Kind, Reply};
use super::waiters::{Goal, Patience};
use super::{LEASE_TIME, LeaseCaller};
use crate::client::calls::one_key::{check_key, whole_seconds};
use crate::client::error::Error;
use crate::sys::elapsed;
use crate::wire::MAX_LEASE_SECONDS;
use std::ops::RangeInclusive;
use std::task::Poll;
use std::time::Duration;

/// How long a lock may be asked to last without a renewal.
pub const TTL_RANGE: RangeInclusive<Duration> = LEASE_TIME..=Duration::from_secs(MAX_LEASE_SECONDS as u64);

/// A lock that is held. A background thread renews it, and dropping it releases it.
///
/// ```
/// use std::time::Duration;
/// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
/// # let mut client = ducky::Client::connect(server.address())?;
///
/// let first = client.lock("backup", Duration::ZERO)?.expect("nobody has it");
/// assert!(client.lock("backup", Duration::from_millis(50))?.is_none());
/// assert!(!first.is_lost());
///
/// let token = first.token();
/// drop(first);
/// assert!(client.lock("backup", Duration::ZERO)?.is_some_and(|second| second.token() > token));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// - Eviction, deletes and flushes leave a lock alone, and it outlasts a short restart of a daemon that has `--state`.
/// - **A lock can be lost while it is held**, if the daemon crashes or cannot be reached. Watch [`Lock::is_lost`] or
///   [`Lock::lost`], and stop the work then. Where two holders would do harm, use the [token](Lock::token) too.
/// - Dropping the lock of a `Client` or a `Pool` waits for the daemon's answer, up to the timeout. That of an
///   `AsyncClient` is released in the background, before any later attempt of that client to take it.
/// - After a fork it stays the parent's. In the child it counts as lost, and dropping it releases nothing.
#[must_use = "the lock is released when this is dropped"]
pub struct Lock(Grant);

impl Lock {
    /// The fencing token: a number that is higher than that of any earlier holder of this key, and below 2⁵³.
    ///
    /// Send it with each write to whatever the lock protects, and have that refuse a lower one than it has seen. Tokens
    /// also rise across a crash of the daemon, unless its machine's clock has been set back.
    pub fn token(&self) -> u64 {
        self.0.token
    }

    /// Whether another caller may have the lock, or may get it soon. Once that is so, it stays so.
    ///
    /// A lock is lost when the daemon says that it no longer has it, as after a crash. It is also lost when no renewal
    /// has been answered for four fifths of its time to live. The last fifth, a second by default, is for stopping.
    pub fn is_lost(&self) -> bool {
        self.0.renewal.lost_at(None).is_none()
    }

    /// Waits until the lock [is lost](Lock::is_lost), under any executor.
    pub async fn lost(&self) {
        let is_lost = |context: &mut std::task::Context| self.0.renewal.lost_at(Some(context.waker())).is_none();
        std::future::poll_fn(|context| if is_lost(context) { Poll::Ready(()) } else { Poll::Pending }).await
    }

    /// Releases the lock as dropping it does, and waits for the daemon's answer. Use it with an `AsyncClient`, if the
    /// process is about to exit. After an error, the lock runs out.
    pub async fn release(self) -> Result<(), Error> {
        self.0.end().await
    }
}

/// What `ducky lock` needs besides: a deadline for its watchdog, and a cause for its message.
#[cfg(feature = "cli")]
impl Lock {
    pub(crate) fn lost_at(&self) -> Option<Duration> {
        self.0.renewal.lost_at(None)
    }

    pub(crate) fn cause_of_loss(&self) -> Option<String> {
        self.0.renewal.cause_of_loss()
    }
}

impl std::fmt::Debug for Lock {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Lock").field("token", &self.token()).field("is_lost", &self.is_lost()).finish()
    }
}

/// `None` if the lock is still held after `wait`.
pub async fn lock(caller: &impl LeaseCaller, key: &[u8], wait: Duration, ttl: Duration) -> Result<Option<Lock>, Error> {
    let ttl = Duration::from_secs(whole_seconds(Some(ttl))?.into());
    if !TTL_RANGE.contains(&ttl) {
        return Err(Error::InvalidLifetime);
    }
    check_key(key)?;
    let patience = Patience { began_at: elapsed(), wait: Some(wait) };
    let mut place = caller.waiters()?.join(Goal::Lock, key, patience);
    loop {
        place.wait(caller, |_| {}).await?;
        match grant::ask_for(caller, Kind::Lock, key, ttl).await {
            Ok(Reply::Granted(grant)) => {
                place.note_grant();
                return Ok(Some(Lock(grant)));
            }
            Ok(Reply::LookAgain) => {}
            Ok(Reply::Taken) if patience.is_over() => return Ok(None),
            Ok(Reply::Taken) => place.note_refusal(),
            // The holder outlasts a restart, so those who wait for it should too.
            Err(Error::NothingListening)
                if place.was_refused_within(caller.deadline().timeout()) && !patience.is_over() =>
            {
                place.back_off()
            }
            Err(error) => {
                place.note_failure();
                return Err(error);
            }
        }
    }
}
