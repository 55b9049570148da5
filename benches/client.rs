//! Ducky's Rust clients beside the `memcache` crate on memcached and the `redis` crate on Redis or Valkey.
//!
//! `cargo bench --bench client -- [CASE]...` runs only the cases named. `ROUNDS` sets how often each client is timed.
//! Every server has one thread. With `PIN=1` the servers stay on one core, and the clients on another.

mod common;

use common::summary::Summary;
use common::support::{Daemon, Peer, noise};
use common::{Build, is_wanted, key, peer_names, pin};
use memcache::exp::{self as meta, MetaConnection};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, IntoConnectionInfo};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;

const ROUND: Duration = Duration::from_millis(350);
/// A peer's crate can be used in several ways. Each runs this long, `TRIALS` times, and the fastest is measured.
const TRIAL: Duration = Duration::from_millis(100);
const TRIALS: usize = 3;
/// Comparing every large value would take much of the time being measured.
const CALLS_PER_COMPARISON: usize = 17;

#[derive(Clone, Copy)]
enum Callers {
    Threads(usize),
    Tasks(usize),
}

struct Case {
    name: &'static str,
    title: &'static str,
    callers: Callers,
    value_length: usize,
    keys: usize,
}

const CASES: [Case; 5] = [
    Case { name: "single", title: "1 thread, 64 bytes", callers: Callers::Threads(1), value_length: 64, keys: 10_000 },
    Case { name: "threads", title: "64 threads", callers: Callers::Threads(64), value_length: 64, keys: 10_000 },
    Case { name: "tasks", title: "1,000 tasks", callers: Callers::Tasks(1_000), value_length: 64, keys: 10_000 },
    Case { name: "100k", title: "1 thread, 100 KB", callers: Callers::Threads(1), value_length: 100_000, keys: 100 },
    Case { name: "1m", title: "1 thread, 1 MB", callers: Callers::Threads(1), value_length: 1_000_000, keys: 16 },
];

#[derive(Clone, Copy)]
enum Call {
    Read,
    Write,
}

struct Item {
    key: String,
    value: Vec<u8>,
}

impl Item {
    fn check(&self, found: Option<Vec<u8>>, calls: usize) {
        let found = found.expect("a hit");
        assert_eq!(found.len(), self.value.len());
        assert!(!calls.is_multiple_of(CALLS_PER_COMPARISON) || found == self.value, "{} is wrong", self.key);
    }
}

/// What one thread calls.
enum Blocking {
    Client(Box<ducky::Client>),
    Pool(ducky::Pool),
    Memcache(memcache::Client),
    Meta(MetaConnection),
    Redis(Box<redis::Connection>),
}

impl Blocking {
    fn memcache(server: SocketAddr, protocol: &str) -> Blocking {
        let url = format!("memcache://{server}?tcp_nodelay=true&protocol={protocol}").parse().unwrap();
        // By default it asks for the server's version before every call.
        let pool = memcache::Pool::builder().max_size(1).test_on_check_out(false);
        let pool = pool.build(memcache::ConnectionManager::new(url)).unwrap();
        Blocking::Memcache(memcache::Client::with_pool(pool).unwrap())
    }

    fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        match self {
            Blocking::Client(client) => client.get(key).unwrap(),
            Blocking::Pool(pool) => pool.get(key).unwrap(),
            Blocking::Memcache(client) => client.get(key).unwrap(),
            Blocking::Meta(connection) => {
                let response = connection.execute(&meta::build_get(key, &Default::default()).unwrap());
                meta::parse_meta_result(response.unwrap()).unwrap().value
            }
            Blocking::Redis(connection) => redis::cmd("GET").arg(key).query(&mut **connection).unwrap(),
        }
    }

    fn set(&mut self, key: &str, value: &[u8]) {
        match self {
            Blocking::Client(client) => client.set(key, value).unwrap(),
            Blocking::Pool(pool) => pool.set(key, value).unwrap(),
            Blocking::Memcache(client) => client.set(key, value, 0).unwrap(),
            Blocking::Meta(connection) => {
                let response = connection.execute(&meta::build_set(key, value, &Default::default()).unwrap());
                assert!(meta::parse_meta_result(response.unwrap()).unwrap().ok());
            }
            Blocking::Redis(connection) => redis::cmd("SET").arg(key).arg(value).exec(&mut **connection).unwrap(),
        }
    }

    /// Goes through the items from `first` on, and returns how many calls it made.
    fn run(&mut self, call: Call, items: &[Item], first: usize, end: Instant) -> usize {
        let mut calls = 0;
        while Instant::now() < end {
            let item = &items[(first + calls) % items.len()];
            match call {
                Call::Read => item.check(self.get(&item.key), calls),
                Call::Write => self.set(&item.key, &item.value),
            }
            calls += 1;
        }
        calls
    }
}

/// What each task has a clone of.
#[derive(Clone)]
enum Async {
    Ducky(ducky::AsyncClient),
    Redis(MultiplexedConnection),
}

impl Async {
    async fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        match self {
            Async::Ducky(client) => client.get(key).await.unwrap(),
            Async::Redis(connection) => redis::cmd("GET").arg(key).query_async(connection).await.unwrap(),
        }
    }

    async fn set(&mut self, key: &str, value: &[u8]) {
        match self {
            Async::Ducky(client) => client.set(key, value).await.unwrap(),
            Async::Redis(connection) => redis::cmd("SET").arg(key).arg(value).exec_async(connection).await.unwrap(),
        }
    }

    /// As [`Blocking::run`].
    async fn run(mut self, call: Call, items: Arc<[Item]>, first: usize, end: Instant) -> usize {
        let mut calls = 0;
        while Instant::now() < end {
            let item = &items[(first + calls) % items.len()];
            match call {
                Call::Read => item.check(self.get(&item.key).await, calls),
                Call::Write => self.set(&item.key, &item.value).await,
            }
            calls += 1;
        }
        calls
    }
}

enum Load {
    Threads(Vec<Blocking>),
    Tasks { count: usize, handle: Async, runtime: Rc<Runtime> },
}

/// One way to use one crate.
struct Contender {
    name: &'static str,
    load: Load,
}

impl Contender {
    fn threads(name: &'static str, count: usize, connect: impl FnMut() -> Blocking) -> Contender {
        Contender { name, load: Load::Threads(std::iter::repeat_with(connect).take(count).collect()) }
    }

    fn tasks(name: &'static str, count: usize, handle: Async, runtime: &Rc<Runtime>) -> Contender {
        Contender { name, load: Load::Tasks { count, handle, runtime: runtime.clone() } }
    }

    fn store(&mut self, items: &[Item]) {
        for Item { key, value } in items {
            match &mut self.load {
                Load::Threads(clients) => clients[0].set(key, value),
                Load::Tasks { handle, runtime, .. } => runtime.block_on(handle.set(key, value)),
            }
        }
    }

    /// Calls a second, over one round.
    fn rate(&mut self, call: Call, items: &Arc<[Item]>, length: Duration) -> f64 {
        let start = Instant::now();
        let end = start + length;
        let calls: usize = match &mut self.load {
            Load::Threads(clients) => std::thread::scope(|scope| {
                let spacing = items.len() / clients.len();
                let threads: Vec<_> = (clients.iter_mut().enumerate())
                    .map(|(index, client)| scope.spawn(move || client.run(call, items, index * spacing, end)))
                    .collect();
                threads.into_iter().map(|thread| thread.join().unwrap()).sum()
            }),
            Load::Tasks { count, handle, runtime } => {
                let spacing = items.len() / *count;
                let tasks: Vec<_> = (0..*count)
                    .map(|index| runtime.spawn(handle.clone().run(call, items.clone(), index * spacing, end)))
                    .collect();
                tasks.into_iter().map(|task| runtime.block_on(task).unwrap()).sum()
            }
        };
        calls as f64 / start.elapsed().as_secs_f64()
    }
}

struct Servers {
    ducky: Daemon,
    memcached: Peer,
    redis: Peer,
}

impl Servers {
    fn start() -> Servers {
        let servers = Servers {
            ducky: Build::Current.start(&["--memory=256M"]),
            memcached: Peer::memcached(&["-m", "256", "-I", "2m"]),
            redis: Peer::redis(&[]),
        };
        if std::env::var_os("PIN").is_some() {
            for process in [&servers.ducky.process, &servers.memcached.process, &servers.redis.process] {
                pin(process.0.id(), "0");
            }
            pin(std::process::id(), "1");
        }
        servers
    }

    fn redis_client(&self) -> redis::Client {
        let info = format!("redis://{}", self.redis.address).into_connection_info().unwrap();
        redis::Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true))).unwrap()
    }

    /// The ways to reach Ducky, memcached and Redis. A peer gets a connection for each thread.
    fn for_threads(&self, count: usize) -> [Vec<Contender>; 3] {
        let (ducky, memcached, redis) = (self.ducky.address(), self.memcached.address, self.redis_client());
        let ours = if count == 1 {
            Contender::threads("`Client`", count, || Blocking::Client(self.ducky.client().into()))
        } else {
            let pool = ducky::Pool::connect(ducky, count).unwrap();
            Contender::threads("`Pool`", count, || Blocking::Pool(pool.clone()))
        };
        [
            vec![ours],
            vec![
                Contender::threads("text", count, || Blocking::memcache(memcached, "ascii")),
                Contender::threads("binary", count, || Blocking::memcache(memcached, "binary")),
                Contender::threads("meta", count, || Blocking::Meta(MetaConnection::connect(memcached).unwrap())),
            ],
            vec![Contender::threads("blocking", count, || Blocking::Redis(redis.get_connection().unwrap().into()))],
        ]
    }

    /// The same for tokio's tasks. The `memcache` crate has no connection that they can share.
    fn for_tasks(&self, count: usize) -> [Vec<Contender>; 3] {
        let runtime = Rc::new(Runtime::new().unwrap());
        let multiplexed = |name, config: AsyncConnectionConfig| {
            // Its timeout costs a timer for each call.
            let (client, config) = (self.redis_client(), config.set_response_timeout(None));
            let connection = runtime.block_on(client.get_multiplexed_async_connection_with_config(&config));
            Contender::tasks(name, count, Async::Redis(connection.unwrap()), &runtime)
        };
        let ours = Async::Ducky(ducky::AsyncClient::connect(self.ducky.address()).unwrap());
        [
            vec![Contender::tasks("`AsyncClient`", count, ours, &runtime)],
            vec![],
            vec![
                multiplexed("multiplexed", AsyncConnectionConfig::new()),
                multiplexed("multiplexed, long queue", AsyncConnectionConfig::new().set_pipeline_buffer_size(count)),
            ],
        ]
    }
}

/// The trials also warm up the client and its server.
fn fastest<'a>(ways: &'a mut [Contender], call: Call, items: &Arc<[Item]>) -> Option<&'a mut Contender> {
    let mut rates = vec![Vec::new(); ways.len()];
    for _ in 0..TRIALS {
        for (way, rates) in ways.iter_mut().zip(&mut rates) {
            rates.push(way.rate(call, items, TRIAL));
        }
    }
    let medians = rates.into_iter().map(|rates| Summary::of(rates).median);
    ways.iter_mut().zip(medians).max_by(|one, other| one.1.total_cmp(&other.1)).map(|(way, _)| way)
}

/// Times each server's fastest client in turn, and returns a row of the table.
fn compare(case: &Case, ways: &mut [Vec<Contender>; 3], call: Call, items: &Arc<[Item]>, rounds: usize) -> String {
    let mut contenders = ways.each_mut().map(|ways| fastest(ways, call, items));
    let mut rates = [(); 3].map(|()| Vec::new());
    for round in 0..rounds {
        // Each goes first in turn, so that none always follows the same one.
        for index in (round..round + 3).map(|turn| turn % 3) {
            if let Some(contender) = &mut contenders[index] {
                rates[index].push(contender.rate(call, items, ROUND));
            }
        }
    }
    let summary = |rates: &Vec<f64>| Summary::of(rates.iter().copied());
    let [ours, memcached, redis] = [0, 1, 2].map(|index| match &contenders[index] {
        Some(contender) => format!("{}, {}", format_rate(summary(&rates[index])), contender.name),
        None => String::new(),
    });
    let peers = rates[1..].iter().filter(|rates| !rates.is_empty());
    let better_peer = peers.max_by(|one, other| summary(one).median.total_cmp(&summary(other).median)).unwrap();
    let ratio = Summary::of_ratios(&rates[0], better_peer).format(1.0, 2, "");
    format!("| {} | {ours} | {memcached} | {redis} | {ratio} |", case.title)
}

fn format_rate(rate: Summary) -> String {
    let decimals = match rate.median {
        1e5.. => 0,
        1e4.. => 1,
        _ => 2,
    };
    rate.format(1e3, decimals, "k")
}

fn main() {
    let rounds = std::env::var("ROUNDS").map_or(9, |rounds| rounds.parse().expect("a number of rounds"));
    let [memcached, redis] = peer_names();
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    for case in CASES.iter().filter(|case| is_wanted(case.name, &CASES.map(|case| case.name))) {
        eprintln!("measuring {}", case.title);
        let servers = Servers::start();
        let item = |number| Item { key: key(number, 20), value: noise(number as u64, case.value_length) };
        let items: Arc<[Item]> = (0..case.keys).map(item).collect();
        let mut ways = match case.callers {
            Callers::Threads(count) => servers.for_threads(count),
            Callers::Tasks(count) => servers.for_tasks(count),
        };
        for contender in ways.iter_mut().filter_map(|ways| ways.last_mut()) {
            contender.store(&items);
        }
        // Writes come first, so that the reads check what they left.
        writes.push(compare(case, &mut ways, Call::Write, &items, rounds));
        reads.push(compare(case, &mut ways, Call::Read, &items, rounds));
    }
    for (title, rows) in [("reads a second", reads), ("writes a second", writes)] {
        println!("\n| {title} | Ducky | `memcache` on {memcached} | `redis` on {redis} | × better peer |");
        println!("|---|--:|--:|--:|--:|\n{}", rows.join("\n"));
    }
}
