//! [`Pool`], which threads share.

use super::error::Error;
use super::handle::{Blocking, Handle, Users, credentials};
use super::keys::{KeyInfo, Listing};
use super::methods::methods;
use super::{call, compute, operations, updates};
use std::net::ToSocketAddrs;
use std::time::Duration;

/// A client of one daemon for any number of threads. Its clones share one socket, and need no thread to wait for replies.
///
/// - Requests that are waiting share a datagram, and a lone one leaves at once.
/// - What is in flight is bounded, so further calls wait their turn. That wait counts against the timeout.
///   Large values have at most 1 MiB in flight together.
/// - A write waits for the earlier writes to its key, so they take effect in the order in which they began.
///   `flush` and `delete_prefix` wait for all earlier writes, large ones too, and later writes wait for them.
/// - Each step of `set_many`, `delete_many` and `delete_prefix` counts as a write of its own. Other writes may come
///   between two steps.
///
/// All else is as for [`Client`](crate::Client).
///
/// ```
/// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
/// let pool = ducky::Pool::connect(server.address(), 4)?;
/// let clone = pool.clone();
/// std::thread::spawn(move || clone.set("greeting", "hello")).join().unwrap()?;
/// assert_eq!(pool.get("greeting")?, Some(b"hello".to_vec()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Pool {
    caller: Blocking,
}

impl Pool {
    /// A pool for `server`. Nothing is sent until the first call.
    ///
    /// `size` has no effect: one socket serves any number of threads.
    pub fn connect(server: impl ToSocketAddrs, size: usize) -> Result<Pool, Error> {
        let _ = size;
        Ok(Pool { caller: Blocking(Handle::connect(server, None, Users::Threads)?) })
    }

    /// As [`Client::connect_with_password`](crate::Client::connect_with_password).
    pub fn connect_with_password(
        server: impl ToSocketAddrs,
        user: impl AsRef<[u8]>,
        password: impl AsRef<[u8]>,
    ) -> Result<Pool, Error> {
        Ok(Pool { caller: Blocking(Handle::connect(server, credentials(user, password)?, Users::Threads)?) })
    }

    /// A clone whose calls may each take `timeout`, in place of 5 seconds.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Pool {
        Pool { caller: Blocking(self.caller.0.with_timeout(timeout)) }
    }

    methods!([] [] call::finish []);

    /// As [`Client::get_or_compute`](crate::Client::get_or_compute).
    pub fn get_or_compute<V: Into<Vec<u8>>, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        lifetime: impl Into<Option<Duration>>,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<Vec<u8>, E> {
        call::finish(compute::get_or_compute(&self.caller, key.as_ref(), lifetime.into(), async { compute() }))
    }

    /// All that [`Client::keys`](crate::Client::keys) gives.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<KeyInfo>, Error> {
        call::finish(Listing::new(prefix.as_ref()).collect(&self.caller))
    }
}
