//! Starting the loops, and loading and saving the cache around them.

use super::access::{Access, Cidr};
use super::config::{DRAIN_LIMIT, Epoch, LoopConfig};
use super::datagram::UdpListeners;
use super::event_loop::{EventLoop, MainThreadTasks};
use super::listen::{Listener, Service};
use super::stream::acceptor::Acceptor;
use super::stream::connections::Connections;
use super::systemd::Notifier;
use super::workers::{Worker, Workers};
use super::{catch_up, drain};
use crate::cache::users::Users;
use crate::cache::{Cache, Listing, Settings, Shared};
use crate::parser::Parser;
use crate::state::StateFile;
use crate::state::age::Timestamp;
use crate::store::Time;
use crate::sys::poll::Poller;
use crate::sys::socket::Transport;
use crate::sys::udp::{IoMode, WANTED_QUEUE};
use crate::sys::{self, random};
use crate::wire::Dialect;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// The kernel does not say how long input has waited on a Unix socket. A loop that looks this often can tell a
/// pause of the daemon from a quiet client.
const PAUSE_CHECK: Duration = Duration::from_millis(250);

/// How a daemon behaves, apart from where it listens.
#[derive(Default)]
pub struct Config {
    pub memory: usize,
    /// At most a quarter of `memory`.
    pub max_value: usize,
    pub threads: usize,
    pub dialect: Dialect,
    pub allow: Vec<Cidr>,
    /// `None` unless every request needs a password.
    pub users: Option<Arc<Users>>,
    pub listing: Listing,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    pub busy_poll: Duration,
    pub portable_io: bool,
}

pub struct Daemon {
    shared: Shared,
    config: LoopConfig,
    workers: Vec<Worker>,
    loops: Vec<EventLoop>,
    acceptor: Acceptor,
    notifier: Notifier,
    state: Option<StateFile>,
}

impl Daemon {
    pub fn new(config: &Config, listeners: Vec<Listener>, notifier: Notifier) -> io::Result<Daemon> {
        let port_of = |service| {
            let mut own = listeners.iter().filter(|listener| listener.service == service);
            own.find_map(|listener| listener.address.network()).map_or(0, |address| address.port())
        };
        let memcached_tcp_port = port_of(Service::Memcached);
        let memcached_udp_port = port_of(Service::MemcachedUdp);
        let (datagrams, streams): (_, Vec<_>) =
            listeners.into_iter().partition(|listener| listener.service.transport() == Transport::Datagram);
        let io_mode = if config.portable_io { IoMode::Portable } else { IoMode::Tuned };
        let udp_listeners =
            UdpListeners::for_threads(config.threads, datagrams, &Parser::new(config.dialect, random()), io_mode)?;
        let receive_buffer = udp_listeners.iter().filter_map(UdpListeners::smallest_queue).min().unwrap_or(0);
        if (1..WANTED_QUEUE).contains(&receive_buffer) {
            log::info!(
                "the receive buffer is {receive_buffer} bytes; for bursts, raise net.core.rmem_max to {WANTED_QUEUE}"
            );
        }
        let wants_epoll = !config.portable_io && !streams.is_empty();
        let open = |udp| Ok(EventLoop { udp, connections: Connections::new(Poller::new(wants_epoll)?) });
        let mut shared = Shared::new(config.memory, config.threads, random());
        shared.users = config.users.clone();
        shared.settings = Settings {
            listing: config.listing,
            max_value: config.max_value,
            receive_buffer,
            max_connections: config.max_connections,
            idle_timeout: config.idle_timeout,
            memcached_tcp_port,
            memcached_udp_port,
        };
        let lacks_kernel_times =
            streams.iter().any(|stream| stream.address.network().is_none() || !cfg!(target_os = "linux"));
        let loop_config = LoopConfig {
            access: Access::new(&config.allow),
            buffer_budget: Arc::default(),
            busy_poll: config.busy_poll,
            reads_wall_clock: memcached_udp_port != 0 || !streams.is_empty(),
            heartbeat: notifier.heartbeat().into_iter().chain(lacks_kernel_times.then_some(PAUSE_CHECK)).min(),
            drains_at_stop: false,
            epoch: Epoch { since_boot: sys::elapsed(), cache_time: Duration::ZERO },
        };
        let workers = Worker::for_threads(config.threads)?;
        let loops = udp_listeners.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(Daemon {
            shared,
            config: loop_config,
            workers,
            loops,
            acceptor: Acceptor::new(streams)?,
            notifier,
            state: None,
        })
    }

    /// Fills the cache from the state file at `path`, unless that is older than `max_age`. `run` will save it there.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only a flag asks for it"))]
    pub fn load_state(&mut self, path: &Path, max_age: Duration) -> io::Result<()> {
        let now = Timestamp::now();
        self.state = StateFile::load(path, max_age, now, &mut self.shared, &|| self.notifier.extend_timeout())?;
        self.config.drains_at_stop = self.state.is_some();
        self.config.epoch =
            Epoch { since_boot: now.since_boot, cache_time: Duration::from_millis(self.shared.started.0) };
        Ok(())
    }

    /// Starts the loops, calls `on_ready`, and serves until `should_stop` says so, which it is asked whenever a
    /// byte arrives on `stop_socket`. The first loop runs on the calling thread.
    pub fn run(
        self,
        on_ready: impl FnOnce(),
        stop_socket: &UnixStream,
        should_stop: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        let Daemon { shared, config, workers, mut loops, mut acceptor, mut notifier, mut state } = self;
        let (shared, config) = (&shared, &config);
        let workers = Workers { all: &workers, own_index: 0 };
        let mut has_drained = std::thread::scope(|scope| {
            // The threads get their loops last, so that a start that fails has served nothing.
            let mut threads = Vec::new();
            for own_index in 1..loops.len() {
                let (sender, receiver) = mpsc::channel();
                let thread =
                    std::thread::Builder::new().name(format!("ducky-{own_index}")).spawn_scoped(scope, move || {
                        let mut event_loop = receiver.recv().ok()?;
                        let result = serve(
                            &mut event_loop,
                            config,
                            Workers { own_index, ..workers },
                            None,
                            shared.cache(own_index),
                        );
                        Some((result, event_loop))
                    });
                let thread = thread.map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))?;
                threads.push((sender, thread));
            }

            let mut cache = shared.cache(0);
            if let Some(state) = &mut state {
                state.begin_serving()?;
                catch_up::run(&mut acceptor, &mut loops, config, workers, &mut cache);
            }
            for ((sender, _), event_loop) in threads.iter().zip(loops.drain(1..)) {
                sender.send(event_loop).expect("its thread is waiting");
            }
            on_ready();
            notifier.announce_readiness();
            let main_tasks = MainThreadTasks { acceptor, notifier: &mut notifier, stop_socket, should_stop };
            let mut has_drained = serve(&mut loops[0], config, workers, Some(main_tasks), cache)?;

            for (_, thread) in threads {
                let (result, event_loop) = thread.join().expect("a panic ends the daemon").expect("it got its loop");
                has_drained &= result?;
                loops.push(event_loop);
            }
            io::Result::Ok(has_drained)
        })?;

        let Some(state) = state else { return Ok(()) };
        if has_drained {
            // Datagrams come last, so that hardly any can arrive between this and the close.
            let mut cache = shared.cache(0);
            config.update_time(&mut cache);
            has_drained = drain::drain_datagrams(&mut loops, cache.now() + DRAIN_LIMIT, config, &mut cache);
        }
        if !has_drained {
            log::warn!(
                "the cache is not saved: after {} seconds there were still requests to run, which may be deletes",
                DRAIN_LIMIT.as_secs()
            );
            return Ok(());
        }
        // Closing the sockets tells clients that nothing more is run.
        drop(loops);
        state.save(shared, Time(config.clock().as_millis() as u64), &|| notifier.extend_timeout())
    }
}

/// Runs one loop until the daemon stops. Returns true if it drained its connections, in time, for a state file.
fn serve(
    event_loop: &mut EventLoop,
    config: &LoopConfig,
    workers: Workers,
    mut main_tasks: Option<MainThreadTasks>,
    mut cache: Cache,
) -> io::Result<bool> {
    let result = event_loop.run(config, workers, main_tasks.as_mut(), &mut cache);
    if let Some(main_tasks) = &main_tasks {
        // The manager learns of the exit anyway.
        let _ = main_tasks.notifier.notify("STOPPING=1");
    }
    if result.is_ok() && config.drains_at_stop {
        let acceptor = main_tasks.map(|main_tasks| main_tasks.acceptor);
        return drain::drain_connections(event_loop, acceptor, config, workers, &mut cache);
    }
    workers.stop_all();
    event_loop.udp.run_buffered(config, &mut cache);
    result.map(|()| false)
}
