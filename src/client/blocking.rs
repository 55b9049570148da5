//! [`Client`], whose calls wait on the calling thread.

use super::error::Error;
use super::handle::{Blocking, Handle, Users};
use super::keys::{KeyInfo, Listing};
use super::methods::methods;
use super::{load, operations};
use std::io::Read;
use std::net::ToSocketAddrs;
use std::time::Duration;

/// A client of one Ducky daemon, for one thread.
///
/// ```
/// use ducky::Lifetime;
/// use std::time::Duration;
/// # let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
///
/// let mut client = ducky::Client::connect(server.address())?;
/// client.set("greeting", "hello")?;
/// assert_eq!(client.get("greeting")?, Some(b"hello".to_vec()));
/// assert!(client.delete("greeting")?);
///
/// client.set_with_lifetime("token", [0, 10, 255], Duration::from_secs(600))?;
/// assert!(matches!(client.ttl("token")?, Some(Lifetime::Remaining(left)) if left.as_secs() > 500));
///
/// client.set_many(&[("a", "1"), ("b", "2")])?;
/// assert_eq!(client.get_many(&["a", "c"])?, [Some(b"1".to_vec()), None]);
/// assert_eq!(client.delete_many(&["a", "b", "c"])?, 2);
/// assert_eq!(client.stats()?.get("items"), Some("1"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Threads can share a [`Pool`](crate::Pool), and tasks an [`AsyncClient`](crate::AsyncClient). What follows holds for
/// all three.
///
/// - Keys are 1 to 100 bytes with no blank or newline. Values are any bytes, up to the daemon's `--max-value`.
/// - A call gives the exact value or an [`Error`], however datagrams are lost, repeated or reordered.
/// - A write takes effect at most once. One that failed may still take effect, but never after a write that began
///   later. Both rest on the daemon's record of writes, which outlasts a restart only with `--state`.
/// - While the daemon is silent, a call retries until its timeout, but for no more than 30 seconds. If the daemon's
///   machine reports that the port is closed, the call fails with [`Error::NothingListening`].
/// - A name with several addresses has them tried in turn, and that error then means that all are closed. The handle
///   stays with the one that answers. After failures, a name that was given as text, or as text and a port, is resolved
///   again on a short-lived thread.
/// - After a fork both processes may go on: the child's first call takes a new socket, and new names to write under.
/// - A lone call to a daemon on loopback polls for up to 100 µs before it sleeps, which trades CPU time for latency.
/// - Keep a handle for as long as you can, since the daemon remembers each one that writes for a minute or two.
#[derive(Debug)]
pub struct Client {
    pub(crate) caller: Blocking,
}

impl Client {
    /// A client of `server`, such as `"localhost:20017"`. Nothing is sent until the first call.
    pub fn connect(server: impl ToSocketAddrs) -> Result<Client, Error> {
        Ok(Client { caller: Blocking(Handle::connect(server, Users::OneThread)?) })
    }

    /// Sets how long each call may take, which is 5 seconds at first.
    /// Whatever the timeout, a call also ends after 30 seconds without progress.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.caller.0.timeout = timeout;
    }

    methods!([] [mut] operations::finish []);

    /// The keys that start with `prefix`, each once, in no order. The daemon's `--listing` says who may ask.
    ///
    /// A key that exists from the first step to the last is always among them. An error ends the list.
    /// The timeout applies to each step. To give no key twice, the iterator keeps about 30 bytes for each.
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
        let mut listing = Listing::new(prefix.as_ref());
        std::iter::from_fn(move || operations::finish(listing.next(&self.caller)).transpose())
    }

    /// Runs the `SET key data` and `SETEX key seconds data` lines of `input` in order, and returns how many it stored.
    ///
    /// The text may be UTF-8, or UTF-16 with a byte-order mark, with any line ends. Blank lines are skipped.
    /// Any other line is skipped too, and `on_bad_line` gets its number and what is wrong with it.
    pub fn load(&mut self, input: impl Read, on_bad_line: impl FnMut(u64, &str)) -> Result<u64, Error> {
        load::load(&self.caller, input, on_bad_line, |_| ())
    }
}
