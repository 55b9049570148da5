//! [`AsyncClient`], which tasks share.

use super::error::Error;
use super::handle::{Async, Handle, Users, credentials};
use super::keys::{KeyInfo, Listing};
use super::methods::methods;
use super::{compute, operations, updates};
use std::net::ToSocketAddrs;
use std::time::Duration;

/// A client of one daemon for any number of tasks, under any executor. Clone it into each.
///
/// ```
/// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
/// # futures_lite::future::block_on(async {
/// let cache = ducky::AsyncClient::connect(server.address())?;
/// cache.set("greeting", "hello").await?;
/// assert_eq!(cache.get("greeting").await?, Some(b"hello".to_vec()));
/// # Ok::<(), ducky::Error>(())
/// # })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It batches and orders calls as a [`Pool`](crate::Pool) does. A call begins when its future is first polled.
///
/// A future may be dropped at any point. A dropped write may or may not take effect, but never after a write that began
/// later through this client or a clone.
///
/// One background thread does the waiting, and ends with the last clone. A forked child starts its own. There, a call
/// that had begun in the parent fails if it is polled. Nothing wakes it, since its executor may not work after a fork.
#[derive(Clone, Debug)]
pub struct AsyncClient {
    caller: Async,
}

impl AsyncClient {
    /// A client of `server`, such as `"localhost:20017"`. It resolves the name on the calling thread, and sends
    /// nothing.
    pub fn connect(server: impl ToSocketAddrs) -> Result<AsyncClient, Error> {
        Ok(AsyncClient { caller: Async(Handle::connect(server, None, Users::Tasks)?) })
    }

    /// As [`Client::connect_with_password`](crate::Client::connect_with_password).
    pub fn connect_with_password(
        server: impl ToSocketAddrs,
        user: impl AsRef<[u8]>,
        password: impl AsRef<[u8]>,
    ) -> Result<AsyncClient, Error> {
        Ok(AsyncClient { caller: Async(Handle::connect(server, credentials(user, password)?, Users::Tasks)?) })
    }

    /// A clone whose calls may each take `timeout`, in place of 5 seconds.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> AsyncClient {
        AsyncClient { caller: Async(self.caller.0.with_timeout(timeout)) }
    }

    methods!([async] [] std::convert::identity [.await]);

    /// As [`Client::get_or_compute`](crate::Client::get_or_compute), with a `compute` such as `|| async { … }`.
    ///
    /// If this future is dropped while it computes, another caller takes over in about a second.
    pub async fn get_or_compute<V: Into<Vec<u8>>, E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        key: impl AsRef<[u8]>,
        lifetime: impl Into<Option<Duration>>,
        compute: impl FnOnce() -> F,
    ) -> Result<Vec<u8>, E> {
        compute::get_or_compute(&self.caller, key.as_ref(), lifetime.into(), async { compute().await }).await
    }

    /// All that [`Client::keys`](crate::Client::keys) gives.
    pub async fn keys(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<KeyInfo>, Error> {
        Listing::new(prefix.as_ref()).collect(&self.caller).await
    }
}
