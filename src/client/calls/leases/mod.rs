//! The calls that hold a lease: computing a value once, and locks.
//!
//! Both ask the daemon for a lease, wait while another client has it, renew it while they work, and then end it.
//!
//! | file | job |
//! |---|---|
//! | `compute`, `lock` | the two calls |
//! | `grant` | asking for a lease, and ending it however its holder ends |
//! | `renewer` | the thread that renews a handle's leases, and knows which are lost |
//! | `waiters` | the callers of a handle that wait for one key, of which only one asks the daemon |
//! | `background` | finishing a request whose caller has gone |

mod background;
pub mod compute;
mod grant;
pub mod lock;
mod renewer;
mod waiters;

pub use renewer::Renewer;
#[cfg(feature = "cli")]
pub use renewer::margin;
pub use waiters::Waiters;

use crate::client::caller::Caller;
use crate::client::error::Error;
use std::ops::ControlFlow;
use std::task::Waker;
use std::time::Duration;

/// How long others wait for a holder that has died, unless it has asked for longer.
pub const LEASE_TIME: Duration = Duration::from_secs(5);

/// A caller on a real clock, which can hold a lease and wait for another's.
pub trait LeaseCaller: Caller + Clone + Send + Sync + 'static {
    fn renewer(&self) -> Result<&Renewer, Error>;

    fn waiters(&self) -> Result<&Waiters, Error>;

    /// Calls `check` until it breaks. It is called again when its waker is woken, or at the time that it returned.
    fn wait<T: Send>(
        &self,
        check: impl FnMut(&Waker) -> ControlFlow<T, Duration> + Send,
    ) -> impl Future<Output = Result<T, Error>> + Send;
}
