//! A daemon on a thread of another program.

use super::daemon::{Config, Daemon, MAX_THREADS};
use super::listen::{self, Service};
use super::systemd::Notifier;
use crate::cache::users::{MAX_USERS, Users};
use crate::store::{MAX_MEMORY, MIN_MEMORY};
use crate::sys::fork;
use crate::wire::auth::Credentials;
use crate::wire::parts::PART_SIZE;
use crate::wire::{DEFAULT_MAX_VALUE, MAX_VALUE};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;

/// A Ducky daemon running on a thread of this process, until it is dropped.
///
/// It speaks the Ducky protocol on one UDP address, to loopback and private addresses.
///
/// After a fork it runs in the parent alone, and dropping it in the child does not stop it. The child keeps the
/// port bound until it exits or calls exec.
///
/// ```
/// let server = ducky::Server::start("127.0.0.1:0".parse()?, 16 << 20)?;
/// assert_ne!(server.address().port(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
    fork_generation: u64,
}

/// The settings of a [`Server`] besides its address and its memory. Each is like the daemon's flag for it.
///
/// ```
/// let options = ducky::ServerOptions::default().max_value(4 << 20).threads(2).password("app", "secret");
/// let server = ducky::Server::start_with("127.0.0.1:0".parse()?, 64 << 20, options)?;
///
/// let mut client = ducky::Client::connect(server.address())?;
/// assert!(matches!(client.get("greeting"), Err(ducky::Error::Unauthorized)));
/// client.set_password("app", "secret")?;
/// client.set("large", vec![0; 4 << 20])?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ServerOptions {
    max_value: Option<usize>,
    threads: Option<usize>,
    passwords: Vec<Result<Credentials, &'static str>>,
}

impl ServerOptions {
    /// The longest value in bytes, from 1 KiB to a quarter of the memory, and at most 1 GiB. The default is 1 MiB.
    pub fn max_value(self, bytes: usize) -> ServerOptions {
        ServerOptions { max_value: Some(bytes), ..self }
    }

    /// How many threads serve the cache, from 1, which is the default, to 256.
    pub fn threads(self, count: usize) -> ServerOptions {
        ServerOptions { threads: Some(count), ..self }
    }

    /// Adds a user and a password, of up to 4,096. If there is any, every client has to give one of them.
    pub fn password(mut self, user: impl AsRef<[u8]>, password: impl AsRef<[u8]>) -> ServerOptions {
        self.passwords.push(Credentials::new(user.as_ref(), password.as_ref()));
        self
    }

    /// The error says which setting is wrong.
    fn into_config(self, memory: usize) -> Result<Config, &'static str> {
        let (max_value, threads) = (self.max_value.unwrap_or(DEFAULT_MAX_VALUE), self.threads.unwrap_or(1));
        let passwords = self.passwords.into_iter().collect::<Result<Vec<_>, _>>()?;
        if memory < MIN_MEMORY || memory as u64 > MAX_MEMORY {
            Err("memory must be between 4 MiB and 256 GiB")
        } else if !(PART_SIZE..=MAX_VALUE.min(memory / 4)).contains(&max_value) {
            Err("max_value must be between 1 KiB and a quarter of the memory, and at most 1 GiB")
        } else if !(1..=MAX_THREADS).contains(&threads) {
            Err("threads must be between 1 and 256")
        } else if passwords.len() > MAX_USERS {
            Err("there may be at most 4,096 passwords")
        } else {
            let users = (!passwords.is_empty()).then(|| Arc::new(Users::new(passwords)));
            Ok(Config { memory, max_value, threads, users, ..Config::default() })
        }
    }
}

impl Server {
    /// Starts serving on `address`, where port 0 picks a free one, with up to `memory` bytes for the cache.
    ///
    /// # Errors
    /// If the address cannot be bound, or `memory` is not between 4 MiB and 256 GiB.
    pub fn start(address: SocketAddr, memory: usize) -> io::Result<Server> {
        Server::start_with(address, memory, ServerOptions::default())
    }

    /// As [`Server::start`], with further settings.
    ///
    /// # Errors
    /// Also if a setting is out of its range, or a password cannot be sent.
    pub fn start_with(address: SocketAddr, memory: usize, options: ServerOptions) -> io::Result<Server> {
        let config = options.into_config(memory).map_err(|fault| io::Error::new(io::ErrorKind::InvalidInput, fault))?;
        let listeners = listen::bind(Service::Ducky, &[address.into()], address.port(), config.threads)?;
        let address = listeners[0].address.network().unwrap_or(address);
        let (stop, stopped) = UnixStream::pair()?;
        let (report, started) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name("ducky".into()).spawn(move || {
            // A send fails only if `start` has stopped waiting.
            match Daemon::new(&config, listeners, Notifier::default()) {
                Ok(daemon) => {
                    let _ = report.send(Ok(()));
                    if let Err(error) = daemon.run(|| (), &stopped, &|| true) {
                        log::error!("the cache has stopped: {error}");
                    }
                }
                Err(error) => {
                    let _ = report.send(Err(error));
                }
            }
        })?;
        started.recv().map_err(io::Error::other)??;
        Ok(Server { address, stop, thread: Some(thread), fork_generation: fork::generation() })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.fork_generation != fork::generation() {
            // The thread is the parent's, so it can be neither joined nor detached.
            std::mem::forget(self.thread.take());
            return;
        }
        // Either fails only if the thread has already ended.
        let _ = self.stop.write_all(b"!");
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
