//! The library's three handles. A run has one `Pool` and one `AsyncClient`, which its clients share.

use crate::answers::Answer;
use crate::commands::{Command, Verb};
use crate::passwords::Login;
use crate::support::PATIENCE;
use ducky::{AsyncClient, Client, ComputeOptions, Error, Lock, Pool};
use futures_lite::future::{block_on, poll_once};
use std::convert::identity;
use std::net::SocketAddr;
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

pub struct SharedHandles {
    address: SocketAddr,
    login: Option<Login>,
    pool: Pool,
    pub tasks: AsyncClient,
}

pub enum Library {
    Own(Client),
    Pool(Pool),
    Async(AsyncClient),
}

pub fn connect(address: SocketAddr, login: Option<&Login>) -> Client {
    let mut client = match login {
        Some(Login { user, password }) => Client::connect_with_password(address, user, password).unwrap(),
        None => Client::connect(address).unwrap(),
    };
    client.set_timeout(PATIENCE);
    client
}

impl SharedHandles {
    pub fn connect(address: SocketAddr, login: Option<&Login>) -> SharedHandles {
        let (pool, tasks) = match login {
            Some(Login { user, password }) => (
                Pool::connect_with_password(address, user, password),
                AsyncClient::connect_with_password(address, user, password),
            ),
            None => (Pool::connect(address, 1), AsyncClient::connect(address)),
        };
        let (pool, tasks) = (pool.unwrap().with_timeout(PATIENCE), tasks.unwrap().with_timeout(PATIENCE));
        SharedHandles { address, login: login.cloned(), pool, tasks }
    }

    /// Each kind in turn.
    pub fn handle(&self, number: u64) -> Library {
        match number % 3 {
            0 => Library::Pool(self.pool.clone()),
            1 => Library::Async(self.tasks.clone()),
            _ => Library::Own(connect(self.address, self.login.as_ref())),
        }
    }
}

/// The handles have the same methods, and no trait. `$wait` turns what a method returns into its result.
macro_rules! with_handle {
    ($library:expr, |$handle:ident, $wait:ident| $body:expr) => {
        match $library {
            Library::Own($handle) => with_handle!($wait = identity, $body),
            Library::Pool($handle) => with_handle!($wait = identity, $body),
            Library::Async($handle) => with_handle!($wait = block_on, $body),
        }
    };
    ($wait:ident = $function:ident, $body:expr) => {{
        use $function as $wait;
        $body
    }};
}

impl Library {
    pub fn call(&mut self, command: Command) -> Result<Answer, Error> {
        let (Command { key, operand, .. }, lifetime) = (command, command.lifetime());
        let hit = |found: Option<_>| found.map_or(Answer::Declined, |value| Answer::Value(value, 0, None));
        let result = with_handle!(self, |handle, wait| match command.verb {
            Verb::Get | Verb::GetVersion => wait(handle.get(key)).map(hit),
            Verb::Set if let Some(lifetime) = lifetime => {
                wait(handle.set_with_lifetime(key, command.value(), lifetime)).map(|()| Answer::Done)
            }
            Verb::Replace if let Some(lifetime) = lifetime => {
                wait(handle.set_many_with_lifetime(&[(key, command.value())], lifetime)).map(|()| Answer::Done)
            }
            Verb::Set => wait(handle.set(key, command.value())).map(|()| Answer::Done),
            Verb::Add => wait(handle.add(key, command.value(), lifetime)).map(Answer::from),
            Verb::Replace => wait(handle.set_many(&[(key, command.value())])).map(|()| Answer::Done),
            Verb::Delete => wait(handle.delete(key)).map(Answer::from),
            Verb::Purge => wait(handle.delete_prefix(key)).map(|_| Answer::Done),
            Verb::Flush => wait(handle.flush()).map(|()| Answer::Done),
            Verb::Touch => wait(handle.touch(key, lifetime)).map(Answer::from),
            Verb::Increment => wait(handle.increment(key, operand, None)).map(Answer::Number),
            Verb::Decrement => wait(handle.decrement(key, operand, None)).map(Answer::Number),
            verb => panic!("{verb:?} takes more than a command"),
        });
        match result {
            Err(Error::NotANumber) => Ok(Answer::NotANumber),
            Err(Error::Unauthorized) => Ok(Answer::Unauthorized),
            result => result,
        }
    }

    /// The library compares values, where the protocols compare versions.
    pub fn compare(&mut self, command: Command, expected: &[u8]) -> Result<Answer, Error> {
        let result = with_handle!(self, |handle, wait| match command.verb {
            Verb::CompareAndSet => wait(handle.compare_and_set(command.key, expected, command.value(), None)),
            _ => wait(handle.compare_and_delete(command.key, expected)),
        });
        result.map(Answer::from)
    }

    pub fn get_or_compute(&mut self, key: &str, compute: impl FnOnce() -> String) -> Result<Vec<u8>, Error> {
        match self {
            Library::Own(client) => client.get_or_compute(key, HOUR, || Ok(compute())),
            Library::Pool(pool) => pool.get_or_compute(key, HOUR, || Ok(compute())),
            Library::Async(client) => block_on(client.get_or_compute(key, HOUR, || async { Ok(compute()) })),
        }
    }

    pub fn get_or_compute_with(
        &mut self,
        key: &str,
        options: ComputeOptions,
        compute: impl FnOnce() -> Result<String, Error>,
    ) -> Result<Vec<u8>, Error> {
        match self {
            Library::Own(client) => client.get_or_compute_with(key, options, compute),
            Library::Pool(pool) => pool.get_or_compute_with(key, options, compute),
            Library::Async(client) => block_on(client.get_or_compute_with(key, options, || async { compute() })),
        }
    }

    pub fn delete(&mut self, key: &str) -> Result<bool, Error> {
        with_handle!(self, |handle, wait| wait(handle.delete(key)))
    }

    pub fn lock(&mut self, key: &str, patience: Duration, ttl: Duration) -> Result<Option<Lock>, Error> {
        with_handle!(self, |handle, wait| wait(handle.lock_with_ttl(key, patience, ttl)))
    }

    /// Writes each of `keys` twice in one call, reads and deletes them, and adds one to `tally`.
    pub fn rewrite_and_count(&mut self, keys: &[String], tally: &str) -> Result<(), Error> {
        let pairs = Vec::from_iter(keys.iter().flat_map(|key| [(key, "old"), (key, key.as_str())]));
        let values = Vec::from_iter(keys.iter().map(|key| Some(key.clone().into_bytes())));
        with_handle!(self, |handle, wait| {
            wait(handle.set_many(&pairs))?;
            assert_eq!(wait(handle.get_many(keys))?, values);
            assert_eq!(wait(handle.delete_many(keys))?, keys.len());
            wait(handle.increment(tally, 1, None)).map(drop)
        })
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
