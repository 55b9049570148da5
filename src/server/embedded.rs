//! A daemon on a thread of another program.

use super::daemon::{Config, Daemon};
use super::listen::{self, Service};
use super::systemd::Notifier;
use crate::store::{MAX_MEMORY, MIN_MEMORY};
use crate::sys::fork;
use crate::wire::DEFAULT_MAX_VALUE;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;

/// A Ducky daemon running on a thread of this process, until it is dropped.
///
/// It speaks the Ducky protocol on one UDP address, to loopback and private addresses. Values are up to 1 MiB.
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

impl Server {
    /// Starts serving on `address`, where port 0 picks a free one, with up to `memory` bytes for the cache.
    ///
    /// # Errors
    /// If the address cannot be bound, or `memory` is not between 4 MiB and 256 GiB.
    pub fn start(address: SocketAddr, memory: usize) -> io::Result<Server> {
        if memory < MIN_MEMORY || memory as u64 > MAX_MEMORY {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "memory must be between 4 MiB and 256 GiB"));
        }
        let listeners = listen::bind(Service::Ducky, &[address.into()], address.port(), 1)?;
        let address = listeners[0].address.network().unwrap_or(address);
        let (stop, stopped) = UnixStream::pair()?;
        let (report, started) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name("ducky".into()).spawn(move || {
            let config = Config { memory, max_value: DEFAULT_MAX_VALUE, threads: 1, ..Config::default() };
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
