//! Either shared handle behind blocking calls, so that one test covers both.

use crate::support::PATIENCE;
use ducky::{AsyncClient, Error, Pool};
use futures_lite::future::block_on;
use std::net::SocketAddr;
use std::time::Duration;

/// An `AsyncClient` whose calls outlast a busy machine.
pub fn async_client(server: SocketAddr) -> AsyncClient {
    AsyncClient::connect(server).unwrap().with_timeout(PATIENCE)
}

/// The same for a `Pool`. It is the smallest, since no size may make calls wait for each other's replies.
pub fn pool(server: SocketAddr) -> Pool {
    Pool::connect(server, 1).unwrap().with_timeout(PATIENCE)
}

#[derive(Clone, Debug)]
pub enum Handle {
    Async(AsyncClient),
    Pool(Pool),
}

impl Handle {
    pub fn both(server: SocketAddr) -> [Handle; 2] {
        [Handle::Async(async_client(server)), Handle::Pool(pool(server))]
    }

    pub fn with_timeout(&self, timeout: Duration) -> Handle {
        match self {
            Handle::Async(client) => Handle::Async(client.with_timeout(timeout)),
            Handle::Pool(pool) => Handle::Pool(pool.with_timeout(timeout)),
        }
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        match self {
            Handle::Async(client) => block_on(client.get(key)),
            Handle::Pool(pool) => pool.get(key),
        }
    }

    pub fn set(&self, key: &str, value: impl AsRef<[u8]>) -> Result<(), Error> {
        match self {
            Handle::Async(client) => block_on(client.set(key, value.as_ref())),
            Handle::Pool(pool) => pool.set(key, value),
        }
    }

    /// Checks that each read returns the write before it.
    pub fn write_and_read(&self, key: &str, rounds: usize) {
        for round in 0..rounds {
            let value = format!("{key} {round}");
            self.set(key, &value).unwrap();
            assert_eq!(self.get(key).unwrap(), Some(value.into()));
        }
    }
}
