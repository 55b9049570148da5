//! [`Client`], whose calls wait on the calling thread.

use super::error::Error;
use super::keys::{KeyInfo, Keys};
use super::link::UdpLink;
use super::operations::Operations;
use super::results::{Lifetime, Stats};
use crate::wire::batch::Entry;
use std::io::Read;
use std::net::ToSocketAddrs;
use std::time::Duration;

/// A client of one Ducky daemon.
///
/// Keys are 1 to 100 bytes with no blank or newline. Values are any bytes, up to 1 MiB.
/// A call gives the exact value or an [`Error`], however datagrams are lost, repeated or reordered.
/// A write takes effect at most once, and never after this client's next one.
///
/// While the server is silent, a call retries until its timeout. If the server's machine reports that the
/// port is closed, the call fails at once with [`Error::NothingListening`]. A name with several addresses
/// has them tried in turn: the client stays with the one that answers, and that error means that all are closed.
///
/// Keep a client for as long as you can: the daemon remembers each one that writes for a minute or two.
/// Threads can share a [`Pool`](crate::Pool). After a fork both processes may go on using a client: the child's
/// first call takes new sockets and a new name to write under.
///
/// ```
/// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
/// let mut client = ducky::Client::connect(server.address())?;
/// client.set("greeting", "hello")?;
/// assert_eq!(client.get("greeting")?, Some(b"hello".to_vec()));
/// assert!(client.delete("greeting")?);
/// assert_eq!(client.get("greeting")?, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Client {
    pub(crate) operations: Operations<UdpLink>,
}

impl Client {
    /// A client of `server`, such as `"localhost:20017"`. Nothing is sent until the first call,
    /// which tries each address that the name has.
    pub fn connect(server: impl ToSocketAddrs) -> Result<Client, Error> {
        Ok(Client::new(UdpLink::connect(server.to_socket_addrs()?)?))
    }

    pub(super) fn new(link: UdpLink) -> Client {
        Client { operations: Operations::new(link, crate::sys::random()) }
    }

    /// Sets how long each call may take, which is 5 seconds at first.
    /// Whatever the timeout, a call also ends after 30 seconds without progress.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.operations.exchange.timeout = timeout;
    }

    /// The value of `key`, or `None` on a miss.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.operations.get_many(&[key])?.pop().flatten())
    }

    /// The values of `keys` in their order, fetched many to a datagram.
    ///
    /// ```
    /// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
    /// # let mut client = ducky::Client::connect(server.address())?;
    /// client.set("b", [0, 10, 255])?;
    /// assert_eq!(client.get_many(&["a", "b"])?, [None, Some(vec![0, 10, 255])]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_many<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.operations.get_many(keys)
    }

    /// Stores a value until it is evicted.
    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.operations.set(key.as_ref(), value.as_ref(), 0)
    }

    /// Stores a value for at most `lifetime`, rounded up to whole seconds.
    ///
    /// ```
    /// use ducky::Lifetime;
    /// use std::time::Duration;
    /// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
    /// # let mut client = ducky::Client::connect(server.address())?;
    /// client.set_with_lifetime("token", "abc", Duration::from_secs(600))?;
    /// assert!(matches!(client.ttl("token")?, Some(Lifetime::Remaining(left)) if left.as_secs() > 500));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_with_lifetime(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.operations.set(key.as_ref(), value.as_ref(), whole_seconds(lifetime)?)
    }

    /// Stores many values in order, up to 32 KiB of them in each exchange. The timeout applies to each exchange.
    ///
    /// It needs a daemon of version 0.2 or later, as do the other calls on many keys but [`Client::get_many`].
    /// If any key or value is invalid, nothing is sent. After another error, the first values may have been stored.
    ///
    /// ```
    /// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
    /// # let mut client = ducky::Client::connect(server.address())?;
    /// client.set_many(&[("a", "1"), ("b", "2")])?;
    /// assert_eq!(client.delete_many(&["a", "b", "c"])?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(&mut self, pairs: &[(K, V)]) -> Result<(), Error> {
        self.set_all(pairs, 0)
    }

    /// The same, for at most `lifetime`, rounded up to whole seconds.
    pub fn set_many_with_lifetime<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: &[(K, V)],
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.set_all(pairs, whole_seconds(lifetime)?)
    }

    fn set_all(&mut self, pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)], seconds: u32) -> Result<(), Error> {
        let entries =
            pairs.iter().map(|(key, value)| Entry { key: key.as_ref(), value: Some((seconds, value.as_ref())) });
        self.operations.write_all(&entries.collect::<Vec<_>>()).map(drop)
    }

    /// Removes many keys, as [`Client::set_many`] stores them. Returns how many were there.
    pub fn delete_many<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<usize, Error> {
        self.operations.write_all(&keys.iter().map(|key| Entry { key: key.as_ref(), value: None }).collect::<Vec<_>>())
    }

    /// Removes `key`. Returns whether it was there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.operations.delete(key.as_ref())
    }

    /// Removes every key that starts with `prefix`, and returns how many there were.
    ///
    /// No key that had the prefix when the call began is left, unless it was written since.
    /// The timeout applies to each of the call's many steps.
    pub fn delete_prefix(&mut self, prefix: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.operations.delete_prefix(prefix.as_ref())
    }

    /// Removes every key.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.operations.flush()
    }

    /// The keys that start with `prefix`, each once, in no order. The daemon's `--listing` says who may ask.
    ///
    /// A key that exists from the first step to the last is always among them. An error ends the list.
    /// To give none twice, the iterator keeps about 30 bytes for each.
    ///
    /// ```
    /// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
    /// # let mut client = ducky::Client::connect(server.address())?;
    /// client.load("SET user:1 Ada\nSETEX page:1 60 home\n".as_bytes(), |line, fault| panic!("{line}: {fault}"))?;
    /// let users: Vec<_> = client.keys("user:").collect::<Result<_, _>>()?;
    /// assert_eq!((users.len(), &users[0].key[..], users[0].size), (1, &b"user:1"[..], 3));
    /// assert_eq!(client.delete_prefix("page:")?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn keys(&mut self, prefix: impl AsRef<[u8]>) -> impl Iterator<Item = Result<KeyInfo, Error>> {
        Keys::new(&mut self.operations, prefix.as_ref().into())
    }

    /// Runs the `SET key data` and `SETEX key seconds data` lines of `input` in order, and returns how many it stored.
    ///
    /// The text may be UTF-8, or UTF-16 with a byte-order mark, with any line ends. Blank lines are skipped.
    /// Any other line is skipped too, and `on_bad_line` gets its number and what is wrong with it.
    pub fn load(&mut self, input: impl Read, on_bad_line: impl FnMut(u64, &str)) -> Result<u64, Error> {
        self.operations.load(input, on_bad_line)
    }

    /// How long `key` has left, or `None` on a miss.
    pub fn ttl(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Lifetime>, Error> {
        self.operations.ttl(key.as_ref())
    }

    /// The daemon's statistics.
    ///
    /// ```
    /// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
    /// # let mut client = ducky::Client::connect(server.address())?;
    /// assert_eq!(client.stats()?.get("items"), Some("0"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn stats(&mut self) -> Result<Stats, Error> {
        self.operations.stats()
    }
}

fn whole_seconds(lifetime: Duration) -> Result<u32, Error> {
    u32::try_from(lifetime.as_nanos().div_ceil(1_000_000_000))
        .ok()
        .filter(|&seconds| seconds > 0)
        .ok_or(Error::InvalidLifetime)
}

impl std::fmt::Debug for Client {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Client").field("timeout", &self.operations.exchange.timeout).finish_non_exhaustive()
    }
}
