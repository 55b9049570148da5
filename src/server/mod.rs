//! The daemon: its sockets shared out among one loop for each thread.
//!
//! `event_loop` is the loop, and `crew` is how loops reach each other. `udp` and `pacer` move datagrams.
//! `door` accepts connections, `connections` gives them turns, and `connection` takes one, within a `budget`.

mod access;
mod budget;
mod conduct;
mod connection;
mod connections;
mod crew;
mod door;
mod embedded;
mod event_loop;
pub mod listen;
mod pacer;
mod slice;
pub mod state;
pub mod systemd;
mod udp;

pub use access::Cidr;
pub use embedded::Server;

use crate::parser::Parser;
use crate::protocol::cache::{Listing, Settings, Shared};
use crate::store::Time;
use crate::sys::poll::Poller;
use crate::sys::socket::Transport;
use crate::sys::udp::{Calls, WANTED_QUEUE};
use crate::sys::{self, random};
use crate::wire::Dialect;
use access::Access;
use budget::Budget;
use connections::Connections;
use crew::{Crew, Post};
use door::Door;
use event_loop::{Duties, Loop, Rules};
use listen::{Listener, Service};
use state::StateFile;
use state::age::Moment;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;
use systemd::Notifier;
use udp::Udp;

/// The most loops that one daemon runs.
pub const MAX_THREADS: usize = 256;

/// How a daemon behaves, apart from where it listens.
#[derive(Default)]
pub struct Config {
    pub memory: usize,
    pub threads: usize,
    pub dialect: Dialect,
    pub allow: Vec<Cidr>,
    pub listing: Listing,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    pub busy_poll: Duration,
    pub portable_io: bool,
}

pub struct Daemon {
    shared: Shared,
    rules: Rules,
    posts: Vec<Post>,
    loops: Vec<Loop>,
    door: Door,
    notifier: Notifier,
    state: Option<StateFile>,
}

impl Daemon {
    pub fn new(config: &Config, listeners: Vec<Listener>, notifier: Notifier) -> io::Result<Daemon> {
        let port_of = |service| {
            let mut own = listeners.iter().filter(|listener| listener.service == service);
            own.find_map(|listener| listener.address.network()).map_or(0, |address| address.port())
        };
        let (memcached_tcp_port, memcached_udp_port) = (port_of(Service::Memcached), port_of(Service::MemcachedUdp));
        let (datagrams, streams): (_, Vec<_>) =
            listeners.into_iter().partition(|listener| listener.service.transport() == Transport::Udp);
        let calls = if config.portable_io { Calls::Portable } else { Calls::Tuned };
        let udps = Udp::for_each_of(config.threads, datagrams, &Parser::new(config.dialect, random()), calls)?;
        let receive_buffer = udps.iter().filter_map(Udp::smallest_queue).min().unwrap_or(0);
        if (1..WANTED_QUEUE).contains(&receive_buffer) {
            log::info!(
                "the receive buffer is {receive_buffer} bytes; for bursts, raise net.core.rmem_max to {WANTED_QUEUE}"
            );
        }
        let (budget, wants_epoll) = (Budget::default(), !config.portable_io && !streams.is_empty());
        let open = |udp| Ok(Loop { udp, connections: Connections::new(Poller::new(wants_epoll)?, budget.clone()) });
        let (max_connections, idle_timeout) = (config.max_connections, config.idle_timeout);
        let mut shared = Shared::new(config.memory, config.threads, random());
        shared.settings = Settings {
            listing: config.listing,
            receive_buffer,
            max_connections,
            idle_timeout,
            memcached_tcp_port,
            memcached_udp_port,
        };
        let rules = Rules {
            access: Access::new(&config.allow),
            busy_poll: config.busy_poll,
            reads_wall_clock: memcached_udp_port != 0 || !streams.is_empty(),
            heartbeat: notifier.heartbeat(),
            epoch: (sys::elapsed(), Duration::ZERO),
        };
        let (posts, loops) =
            (Post::for_each_of(config.threads)?, udps.into_iter().map(open).collect::<io::Result<_>>()?);
        Ok(Daemon { shared, rules, posts, loops, door: Door::new(streams)?, notifier, state: None })
    }

    /// Fills the cache from the state file at `path`, unless that is older than `max_age`, and has it saved there.
    pub fn keep_state(&mut self, path: &Path, max_age: Duration) -> io::Result<()> {
        let now = Moment::now();
        self.state = StateFile::load(path, max_age, now, &mut self.shared, &self.notifier)?;
        self.rules.epoch = (now.since_boot, Duration::from_millis(self.shared.started.0));
        Ok(())
    }

    /// Starts the loops, calls `on_ready`, and serves until `is_over` says so, which it is asked whenever a
    /// byte arrives on `alarm`. The first loop runs on the calling thread.
    pub fn run(self, on_ready: impl FnOnce(), alarm: &UnixStream, is_over: &dyn Fn() -> bool) -> io::Result<()> {
        let Daemon { shared, rules, posts, mut loops, door, mut notifier, mut state } = self;
        let (shared, rules, crew) = (&shared, &rules, Crew { posts: &posts, own: 0 });
        // No loop runs a request while the state file could still be loaded.
        let may_serve = &OnceLock::new();
        std::thread::scope(|scope| {
            let start = |(other, own): (Loop, usize)| {
                let serve = move || {
                    if *may_serve.wait() {
                        other.run(rules, Crew { own, ..crew }, None, shared.cache(own))
                    } else {
                        Ok(())
                    }
                };
                std::thread::Builder::new().name(format!("ducky-{own}")).spawn_scoped(scope, serve)
            };
            let first = loops.remove(0);
            let others = (loops.into_iter().zip(1..).map(start).collect::<io::Result<Vec<_>>>())
                .map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))
                .and_then(|others| state.as_mut().map_or(Ok(()), StateFile::begin_serving).map(|()| others));
            may_serve.get_or_init(|| others.is_ok());
            let others = others?;
            on_ready();
            notifier.announce_readiness();
            let result =
                first.run(rules, crew, Some(Duties { door, notifier: &mut notifier, alarm, is_over }), shared.cache(0));
            // The manager learns of the exit anyway.
            let _ = notifier.notify("STOPPING=1");
            others.into_iter().map(|thread| thread.join().expect("a panic ends the daemon")).fold(result, Result::and)
        })?;
        let now = Time(rules.clock().as_millis() as u64);
        state.map_or(Ok(()), |state| state.save(shared, now, &notifier))
    }
}
