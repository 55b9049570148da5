//! Clients for threads to share.

use super::addresses::Addresses;
use super::blocking::Client;
use super::error::Error;
use super::keys::KeyInfo;
use super::link::UdpLink;
use super::operations::DEFAULT_TIMEOUT;
use super::results::{Lifetime, Stats};
use crate::sys::fork::PerProcess;
use std::collections::VecDeque;
use std::net::ToSocketAddrs;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// A fixed number of [`Client`]s of one daemon, for any number of threads. Its clones share them.
///
/// Each call borrows a client, and does what that client's method of the same name does. If all are in use, calls
/// wait their turn, and the wait counts against the timeout. So the daemon has only that many writers to remember.
///
/// If the name has several addresses, all clients use the same one, and move to the next together.
/// After a fork the child gets a full set of clients of its own, whatever other threads were doing.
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
    state: Arc<PerProcess<Mutex<PoolState>>>,
    addresses: Arc<Addresses>,
    size: usize,
    timeout: Duration,
}

#[derive(Debug)]
struct PoolState {
    idle: Vec<Client>,
    waiting: VecDeque<Thread>,
}

impl PoolState {
    fn open(addresses: &Arc<Addresses>, size: usize) -> Result<Mutex<PoolState>, Error> {
        let idle = (0..size).map(|_| UdpLink::sharing(addresses).map(Client::new)).collect::<Result<_, _>>()?;
        Ok(Mutex::new(PoolState { idle, waiting: VecDeque::new() }))
    }

    fn wake_the_next(&self) {
        if let Some(next) = self.waiting.front()
            && !self.idle.is_empty()
        {
            next.unpark();
        }
    }
}

fn lock(state: &Mutex<PoolState>) -> MutexGuard<'_, PoolState> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives its client back when dropped, also in a panic.
struct PooledClient<'a> {
    state: &'a Mutex<PoolState>,
    client: Option<Client>,
}

impl Drop for PooledClient<'_> {
    fn drop(&mut self) {
        let mut state = lock(self.state);
        state.idle.extend(self.client.take());
        state.wake_the_next();
    }
}

impl Pool {
    /// `size` clients of `server`, and at least one. Nothing is sent until the first call.
    pub fn connect(server: impl ToSocketAddrs, size: usize) -> Result<Pool, Error> {
        let addresses = UdpLink::connect(server.to_socket_addrs()?)?.addresses;
        let size = size.max(1);
        let state = Arc::new(PerProcess::new(PoolState::open(&addresses, size)?));
        Ok(Pool { state, addresses, size, timeout: DEFAULT_TIMEOUT })
    }

    /// A clone whose calls may each take `timeout`, in place of 5 seconds.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Pool {
        Pool { timeout, ..self.clone() }
    }

    /// See [`Client::get`].
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        self.with_client(|client| client.get(key))
    }

    /// See [`Client::get_many`].
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.with_client(|client| client.get_many(keys))
    }

    /// See [`Client::set`].
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.with_client(|client| client.set(key, value))
    }

    /// See [`Client::set_with_lifetime`].
    pub fn set_with_lifetime(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.with_client(|client| client.set_with_lifetime(key, value, lifetime))
    }

    /// See [`Client::set_many`].
    pub fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, pairs: &[(K, V)]) -> Result<(), Error> {
        self.with_client(|client| client.set_many(pairs))
    }

    /// See [`Client::set_many_with_lifetime`].
    pub fn set_many_with_lifetime<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: &[(K, V)],
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.with_client(|client| client.set_many_with_lifetime(pairs, lifetime))
    }

    /// See [`Client::delete`].
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.with_client(|client| client.delete(key))
    }

    /// See [`Client::delete_many`].
    pub fn delete_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<usize, Error> {
        self.with_client(|client| client.delete_many(keys))
    }

    /// See [`Client::delete_prefix`].
    pub fn delete_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.with_client(|client| client.delete_prefix(prefix))
    }

    /// See [`Client::flush`].
    pub fn flush(&self) -> Result<(), Error> {
        self.with_client(Client::flush)
    }

    /// All that [`Client::keys`] gives.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<KeyInfo>, Error> {
        self.with_client(|client| client.keys(prefix).collect())
    }

    /// See [`Client::ttl`].
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Lifetime>, Error> {
        self.with_client(|client| client.ttl(key))
    }

    /// See [`Client::stats`].
    pub fn stats(&self) -> Result<Stats, Error> {
        self.with_client(Client::stats)
    }

    fn with_client<T>(&self, call: impl FnOnce(&mut Client) -> Result<T, Error>) -> Result<T, Error> {
        let start = Instant::now();
        let state = self.state.get(|inherited| {
            // Closes the parent's sockets, unless a thread that this process lacks holds the lock.
            if let Ok(mut inherited) = inherited.try_lock() {
                inherited.idle.clear();
            }
            PoolState::open(&self.addresses, self.size)
        })?;
        let mut pooled = PooledClient { state, client: self.wait_for_a_client(state, start) };
        let client = pooled.client.as_mut().ok_or(Error::TimedOut)?;
        client.set_timeout(self.timeout.saturating_sub(start.elapsed()));
        call(client)
    }

    /// Serves callers in order, so that a busy thread cannot keep another waiting until it times out.
    fn wait_for_a_client(&self, shared: &Mutex<PoolState>, start: Instant) -> Option<Client> {
        let (mut state, own) = (lock(shared), thread::current().id());
        state.waiting.push_back(thread::current());
        loop {
            let client = if state.waiting[0].id() == own { state.idle.pop() } else { None };
            let left = self.timeout.saturating_sub(start.elapsed());
            if client.is_some() || left.is_zero() {
                state.waiting.retain(|thread| thread.id() != own);
                state.wake_the_next();
                return client;
            }
            drop(state);
            thread::park_timeout(left);
            state = lock(shared);
        }
    }
}
