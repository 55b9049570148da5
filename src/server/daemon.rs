//! Starting the loops, and loading and saving the cache around them.

use super::access::{Access, Cidr};
use super::clock::Epoch;
use super::datagram::UdpListeners;
use super::datagram::socket::{IoMode, WANTED_QUEUE};
use super::event_loop::{EventLoop, MainThreadTasks};
use super::health::Stage;
use super::listen::{Listener, Service};
use super::stream::acceptor::Acceptor;
use super::stream::budget::BufferBudget;
use super::stream::connections::Connections;
use super::systemd::Notifier;
use super::worker::{LoopConfig, Mailbox, Mailboxes, Worker};
use super::{metrics, restart};
use crate::cache::users::Users;
use crate::cache::{Listing, Shared};
use crate::parser::Parser;
use crate::state::StateFile;
use crate::state::age::Timestamp;
use crate::store::Time;
use crate::sys::poll::Poller;
use crate::sys::socket::Transport;
use crate::sys::{self, random};
use crate::wire::Dialect;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// The most loops that one daemon runs.
pub const MAX_THREADS: usize = 256;
/// Where a new cache's clock starts. So time zero is long ago, and can stand for a wait whose start is unknown.
const FIRST_TIME: Time = Time(2_000);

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
    /// How many further clients may be accepted, to wait for a connection slot.
    pub spare_descriptors: usize,
    /// What all connections' buffers may take, if the system would refuse more.
    pub buffer_limit: Option<usize>,
    pub idle_timeout: Option<Duration>,
    pub busy_poll: Duration,
    pub portable_io: bool,
    /// False if it runs inside another program.
    pub has_own_process: bool,
}

pub struct Daemon {
    shared: Arc<Shared>,
    config: LoopConfig,
    mailboxes: Arc<[Mailbox]>,
    loops: Vec<EventLoop>,
    acceptor: Acceptor,
    notifier: Notifier,
    state: Option<StateFile>,
    /// A state file was asked for, and its place cannot be used.
    cannot_save: bool,
}

impl Daemon {
    pub fn new(config: &Config, listeners: Vec<Listener>, notifier: Notifier) -> io::Result<Daemon> {
        let port_of = |service| {
            let mut own = listeners.iter().filter(|listener| listener.service == service);
            own.find_map(|listener| listener.address.network()).map_or(0, |address| address.port())
        };
        let memcached_tcp_port = port_of(Service::Memcached);
        let memcached_udp_port = port_of(Service::MemcachedUdp);
        let (for_metrics, listeners): (Vec<_>, Vec<_>) =
            listeners.into_iter().partition(|listener| listener.service == Service::Metrics);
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
        shared.started = FIRST_TIME;
        shared.users = config.users.clone();
        shared.settings.set_listing(config.listing);
        shared.settings.set_idle_timeout(config.idle_timeout);
        shared.settings.max_value = config.max_value;
        shared.settings.receive_buffer = receive_buffer;
        shared.settings.max_connections = config.max_connections;
        shared.settings.memcached_tcp_port = memcached_tcp_port;
        shared.settings.memcached_udp_port = memcached_udp_port;
        let (access, mailboxes) = (Arc::new(Access::new(&config.allow)), Mailbox::for_threads(config.threads)?);
        let health =
            if for_metrics.is_empty() { None } else { Some(metrics::start(for_metrics, &access, &mailboxes)?) };
        let loop_config = LoopConfig {
            access,
            health,
            buffer_budget: BufferBudget::new(config.buffer_limit),
            peak_usage: config.has_own_process.then(Default::default),
            login_pressure: Arc::default(),
            busy_poll: config.busy_poll,
            has_streams: !streams.is_empty(),
            has_untimed_backlog: streams.iter().any(Listener::has_untimed_backlog),
            reads_wall_clock: memcached_udp_port != 0 || !streams.is_empty(),
            heartbeat: notifier.heartbeat(),
            epoch: Epoch { since_boot: sys::elapsed(), cache_time: Duration::from_millis(FIRST_TIME.0) },
        };
        let loops = udp_listeners.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(Daemon {
            shared: Arc::new(shared),
            config: loop_config,
            mailboxes,
            loops,
            acceptor: Acceptor::new(streams, config.spare_descriptors)?,
            notifier,
            state: None,
            cannot_save: false,
        })
    }

    /// Fills the cache from the state file at `path`, unless that is older than `max_age`. `run` will save it there.
    /// It comes before [`Daemon::controls`].
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only a flag asks for it"))]
    pub fn load_state(&mut self, path: &Path, max_age: Duration) -> io::Result<()> {
        let now = Timestamp::now();
        let shared = Arc::get_mut(&mut self.shared).expect("no other thread has the cache yet");
        self.state = StateFile::load(path, max_age, now, shared, &|| self.notifier.extend_timeout())?;
        self.cannot_save = self.state.is_none();
        self.config.epoch =
            Epoch { since_boot: now.since_boot, cache_time: Duration::from_millis(self.shared.started.0) };
        Ok(())
    }

    /// A way for another thread to change the daemon while it runs.
    #[cfg(feature = "cli")]
    pub fn controls(&self) -> io::Result<super::Controls> {
        super::Controls::new(&self.shared, &self.config.access, &self.mailboxes)
    }

    /// Starts the loops, calls `on_ready`, and serves until `should_stop` says so, which it is asked whenever a
    /// byte arrives on `stop_socket`. The first loop runs on the calling thread.
    pub fn run(
        self,
        on_ready: impl FnOnce(),
        stop_socket: &UnixStream,
        should_stop: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        let Daemon { shared, config, mailboxes, mut loops, acceptor, notifier, mut state, cannot_save } = self;
        let (shared, config, saves) = (&*shared, &config, state.is_some());
        let mailboxes = Mailboxes { all: &mailboxes, own_index: 0 };
        let mut main_tasks = MainThreadTasks { acceptor, notifier, stop_socket, should_stop };
        std::thread::scope(|scope| {
            // The threads get their loops last, so that a start that fails has served nothing.
            let mut threads = Vec::new();
            for own_index in 1..loops.len() {
                let (sender, receiver) = mpsc::channel();
                let run = move || {
                    let mut event_loop = receiver.recv().ok()?;
                    let mailboxes = Mailboxes { own_index, ..mailboxes };
                    let result = run_loop(&mut event_loop, saves, None, Worker::new(config, mailboxes, shared));
                    Some(result.map(|()| event_loop))
                };
                let thread = std::thread::Builder::new().name(format!("ducky-{own_index}")).spawn_scoped(scope, run);
                let thread = thread.map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))?;
                threads.push((sender, thread));
            }

            let mut worker = Worker::new(config, mailboxes, shared);
            if let Some(state) = &mut state {
                state.begin_serving()?;
                restart::catch_up(&mut loops, &mut main_tasks, &mut worker)?;
            }
            for ((sender, _), event_loop) in threads.iter().zip(loops.drain(1..)) {
                sender.send(event_loop).expect("its thread is waiting");
            }
            config.set_stage(Stage::Serving);
            on_ready();
            main_tasks.notifier.announce_readiness();
            run_loop(&mut loops[0], saves, Some(&mut main_tasks), worker)?;
            for (_, thread) in threads {
                loops.push(thread.join().expect("a panic ends the daemon").expect("it got its loop")?);
            }
            io::Result::Ok(())
        })?;

        let state = match state {
            Some(state) => state,
            None if cannot_save => return Err(io::Error::other("the cache is not saved: see the error at the start")),
            None => return Ok(()),
        };
        let mut worker = Worker::new(config, mailboxes, shared);
        restart::drain_datagrams(&mut loops, &mut main_tasks, &mut worker)?;
        drop((loops, worker));
        let now = Time(config.epoch.precise_now().as_millis() as u64);
        state.save(shared, now, &|| main_tasks.notifier.extend_timeout())
    }
}

/// Runs one loop until the daemon stops. If the daemon `saves` its cache, the loop then drains its connections.
fn run_loop(
    event_loop: &mut EventLoop,
    saves: bool,
    mut main_tasks: Option<&mut MainThreadTasks>,
    mut worker: Worker,
) -> io::Result<()> {
    let mut result = event_loop.serve(main_tasks.as_deref_mut(), &mut worker);
    worker.config.set_stage(Stage::Stopping);
    if let Some(main_tasks) = &main_tasks {
        // The manager learns of the exit anyway.
        let _ = main_tasks.notifier.notify("STOPPING=1");
    }
    if result.is_ok() && saves {
        result = restart::drain_connections(event_loop, main_tasks, &mut worker);
    }
    if result.is_err() || worker.mailboxes.own_index == 0 {
        worker.mailboxes.end_drain();
    }
    worker.mailboxes.stop_all();
    event_loop.udp.run_buffered(&mut worker);
    result
}
