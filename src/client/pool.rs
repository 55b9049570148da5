//! Clients for threads to share.

use super::calls::DEFAULT_TIMEOUT;
use super::{Client, Error, KeyInfo, Lifetime, Stats};
use std::collections::VecDeque;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// A fixed number of [`Client`]s of one daemon, for any number of threads. Its clones share them.
///
/// Each call borrows a client, and does what that client's method of the same name does. If all are in use, calls
/// wait their turn, and the wait counts against the timeout. So the daemon has only that many writers to remember.
///
/// A write that failed with [`Error::TimedOut`] may still take effect, even after a later write through the pool.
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
    shelf: Arc<Mutex<Shelf>>,
    timeout: Duration,
}

#[derive(Debug)]
struct Shelf {
    idle: Vec<Client>,
    waiting: VecDeque<Thread>,
}

impl Shelf {
    fn wake_the_next(&self) {
        self.waiting.front().filter(|_| !self.idle.is_empty()).inspect(|next| next.unpark());
    }
}

/// Gives its client back when dropped, also in a panic.
struct Loan<'a> {
    pool: &'a Pool,
    client: Option<Client>,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let mut shelf = self.pool.shelf();
        shelf.idle.extend(self.client.take());
        shelf.wake_the_next();
    }
}

impl Pool {
    /// `size` clients of `server`, and at least one. Nothing is sent until the first call.
    pub fn connect(server: impl ToSocketAddrs, size: usize) -> Result<Pool, Error> {
        let addresses: Vec<SocketAddr> = server.to_socket_addrs()?.collect();
        let idle = (0..size.max(1)).map(|_| Client::connect(&addresses[..])).collect::<Result<_, _>>()?;
        Ok(Pool { shelf: Arc::new(Mutex::new(Shelf { idle, waiting: VecDeque::new() })), timeout: DEFAULT_TIMEOUT })
    }

    /// A clone whose calls may each take `timeout`, in place of 5 seconds.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Pool {
        Pool { timeout, ..self.clone() }
    }

    /// See [`Client::get`].
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        self.lend(|client| client.get(key))
    }

    /// See [`Client::get_many`].
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.lend(|client| client.get_many(keys))
    }

    /// See [`Client::set`].
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.lend(|client| client.set(key, value))
    }

    /// See [`Client::set_with_lifetime`].
    pub fn set_with_lifetime(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.lend(|client| client.set_with_lifetime(key, value, lifetime))
    }

    /// See [`Client::set_many`].
    pub fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, pairs: &[(K, V)]) -> Result<(), Error> {
        self.lend(|client| client.set_many(pairs))
    }

    /// See [`Client::set_many_with_lifetime`].
    pub fn set_many_with_lifetime<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: &[(K, V)],
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.lend(|client| client.set_many_with_lifetime(pairs, lifetime))
    }

    /// See [`Client::delete`].
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.lend(|client| client.delete(key))
    }

    /// See [`Client::delete_many`].
    pub fn delete_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<usize, Error> {
        self.lend(|client| client.delete_many(keys))
    }

    /// See [`Client::delete_prefix`].
    pub fn delete_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.lend(|client| client.delete_prefix(prefix))
    }

    /// See [`Client::flush`].
    pub fn flush(&self) -> Result<(), Error> {
        self.lend(Client::flush)
    }

    /// All that [`Client::keys`] gives.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<KeyInfo>, Error> {
        self.lend(|client| client.keys(prefix).collect())
    }

    /// See [`Client::ttl`].
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Lifetime>, Error> {
        self.lend(|client| client.ttl(key))
    }

    /// See [`Client::stats`].
    pub fn stats(&self) -> Result<Stats, Error> {
        self.lend(Client::stats)
    }

    fn lend<T>(&self, call: impl FnOnce(&mut Client) -> Result<T, Error>) -> Result<T, Error> {
        let start = Instant::now();
        let mut loan = Loan { pool: self, client: self.wait_for_a_client(start) };
        let client = loan.client.as_mut().ok_or(Error::TimedOut)?;
        client.set_timeout(self.timeout.saturating_sub(start.elapsed()));
        call(client)
    }

    /// Serves callers in order, so that a busy thread cannot keep another waiting until it times out.
    fn wait_for_a_client(&self, start: Instant) -> Option<Client> {
        let (mut shelf, own) = (self.shelf(), thread::current().id());
        shelf.waiting.push_back(thread::current());
        loop {
            let client = if shelf.waiting[0].id() == own { shelf.idle.pop() } else { None };
            let left = self.timeout.saturating_sub(start.elapsed());
            if client.is_some() || left.is_zero() {
                shelf.waiting.retain(|thread| thread.id() != own);
                shelf.wake_the_next();
                return client;
            }
            drop(shelf);
            thread::park_timeout(left);
            shelf = self.shelf();
        }
    }

    fn shelf(&self) -> MutexGuard<'_, Shelf> {
        self.shelf.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
