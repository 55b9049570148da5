//! The library's three handles. A run has one `Pool` and one `AsyncClient`, which its clients share.

use crate::commands::{Command, Verb};
use crate::support::PATIENCE;
use ducky::{AsyncClient, Client, Error, Pool};
use futures_lite::future::{block_on, poll_once};
use std::net::SocketAddr;

pub struct SharedHandles {
    address: SocketAddr,
    pool: Pool,
    tasks: AsyncClient,
}

pub enum Library {
    Own(Client),
    Pool(Pool),
    Async(AsyncClient),
}

impl SharedHandles {
    pub fn connect(address: SocketAddr) -> SharedHandles {
        let pool = Pool::connect(address, 1).unwrap().with_timeout(PATIENCE);
        SharedHandles { address, pool, tasks: AsyncClient::connect(address).unwrap().with_timeout(PATIENCE) }
    }

    /// Each kind in turn.
    pub fn handle(&self, number: u64) -> Library {
        match number % 3 {
            0 => Library::Pool(self.pool.clone()),
            1 => Library::Async(self.tasks.clone()),
            _ => {
                let mut client = Client::connect(self.address).unwrap();
                client.set_timeout(PATIENCE);
                Library::Own(client)
            }
        }
    }
}

/// The handles have the same methods, and no trait.
macro_rules! call {
    ($handle:ident, $command:ident, $wait:expr) => {
        match $command.verb {
            Verb::Get => $wait($handle.get($command.key)),
            Verb::Set => $wait($handle.set($command.key, $command.value())).map(|()| None),
            Verb::Replace => $wait($handle.set_many(&[($command.key, $command.value())])).map(|()| None),
            Verb::Delete => $wait($handle.delete($command.key)).map(|_| None),
            Verb::Purge => $wait($handle.delete_prefix($command.key)).map(|_| None),
            Verb::Flush => $wait($handle.flush()).map(|()| None),
            verb => panic!("the library has no {verb:?}"),
        }
    };
}

impl Library {
    /// Returns the value of a hit.
    pub fn call(&mut self, command: Command) -> Result<Option<Vec<u8>>, Error> {
        match self {
            Library::Own(client) => call!(client, command, std::convert::identity),
            Library::Pool(pool) => call!(pool, command, std::convert::identity),
            Library::Async(client) => call!(client, command, block_on),
        }
    }

    pub fn can_drop_calls(&self) -> bool {
        matches!(self, Library::Async(_))
    }

    /// Begins a set, and drops its future.
    pub fn begin_and_drop(&self, set: Command) {
        let Library::Async(client) = self else { panic!("only a future can be dropped") };
        block_on(poll_once(client.set(set.key, set.value())));
    }
}
