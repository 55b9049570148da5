//! Large values in and out through `ducky::Client`, on clean loopback and under loss, and what one of 64 MiB costs
//! another client. Name `loss` or `delay` to get only that table.

mod common;

use common::summary::{Summary, quantile};
use common::support::{Daemon, Faults, MIB, PATIENCE, Relay, Tcp, noise};
use common::{give_way, is_wanted, key, pin};
use std::time::{Duration, Instant};

const CASES: [&str; 2] = ["loss", "delay"];
const LOSS_ROUNDS: u64 = 51;
const DELAY_ROUNDS: usize = 5;
const LARGE: usize = 64 * MIB;
const MEMORY: usize = 256 * MIB;
/// The small requests go on for this long after a step, so that work which the daemon puts off counts too.
const AFTERMATH: Duration = Duration::from_millis(200);

fn under_loss() {
    let daemon = Daemon::start(&[]);
    println!("| value | loss each way | set and get |\n|--:|--:|--:|");
    for (kibibytes, loss) in [(1, 0), (100, 0), (1024, 0), (1024, 5), (1024, 20)] {
        let relay = (loss > 0).then(|| Relay::start(daemon.address(), 1, Faults { drop: loss, ..Faults::default() }));
        let mut client =
            ducky::Client::connect(relay.as_ref().map_or(daemon.address(), |relay| relay.address)).unwrap();
        let round = |seed| {
            let (value, start) = (noise(seed, kibibytes << 10), Instant::now());
            client.set("key", &value).unwrap();
            assert!(client.get("key").unwrap() == Some(value));
            start.elapsed().as_secs_f64()
        };
        println!("| {kibibytes} KiB | {loss} % | {} |", Summary::of((0..LOSS_ROUNDS).map(round)).format_time());
    }
    println!();
}

/// The client that moves the large value.
enum Mover {
    Memcached(Tcp),
    Library(Box<ducky::Client>),
}

impl Mover {
    fn set(&mut self, key: &str, value: &[u8]) {
        match self {
            Mover::Memcached(tcp) => {
                tcp.send(format!("set {key} 0 0 {}\r\n", value.len()));
                tcp.send(value);
                tcp.check("\r\n", "STORED\r\n");
            }
            Mover::Library(client) => client.set(key, value).unwrap(),
        }
    }

    fn expect(&mut self, key: &str, value: &[u8]) {
        match self {
            Mover::Memcached(tcp) => {
                tcp.check(format!("get {key}\r\n"), &format!("VALUE {key} 0 {}\r\n", value.len()));
                value.chunks(MIB).for_each(|piece| tcp.expect(piece));
                tcp.expect(b"\r\nEND\r\n");
            }
            Mover::Library(client) => assert!(client.get(key).unwrap().is_some_and(|found| found == value)),
        }
    }

    fn delete(&mut self, key: &str) {
        match self {
            Mover::Memcached(tcp) => tcp.check(format!("delete {key}\r\n"), "DELETED\r\n"),
            Mover::Library(client) => assert!(client.delete(key).unwrap()),
        }
    }

    fn flush(&mut self) {
        match self {
            Mover::Memcached(tcp) => tcp.check("flush_all\r\n", "OK\r\n"),
            Mover::Library(client) => client.flush().unwrap(),
        }
    }
}

/// Stores small items until the cache evicts.
fn fill(daemon: &Daemon) {
    let (mut tcp, value, evictions) = (daemon.tcp("memcached"), "v".repeat(64), daemon.stat("evictions"));
    for first in (0..).step_by(50_000).take_while(|_| daemon.stat("evictions") == evictions) {
        let sets = (first..first + 50_000).map(|number| format!("ms {} 64 q\r\n{value}\r\n", key(number, 20)));
        tcp.check(sets.collect::<String>() + "mn\r\n", "MN\r\n");
    }
}

/// The longest round trip of small requests and its 99.9th percentile, in seconds: first during `step`, and then for
/// as long again with nothing else going on.
fn round_trips(daemon: &Daemon, step: impl FnOnce() + Send) -> [f64; 4] {
    let udp = daemon.udp();
    let measure = |goes_on: &dyn Fn() -> bool| {
        let mut times = Vec::new();
        while goes_on() {
            let start = Instant::now();
            udp.ask("GET small");
            times.push(start.elapsed().as_secs_f64());
            std::thread::sleep(Duration::from_micros(20));
        }
        [1.0, 0.999].map(|share| quantile(&mut times, share))
    };
    let start = Instant::now();
    let [longest, high] = std::thread::scope(|scope| {
        let (sender, ready) = std::sync::mpsc::channel();
        let mover = scope.spawn(move || {
            // It shares a core with the small requests, and only the daemon's part in their delay is of interest.
            give_way();
            sender.send(()).unwrap();
            step();
            std::thread::sleep(AFTERMATH);
        });
        ready.recv().unwrap();
        measure(&|| !mover.is_finished())
    });
    let until = Instant::now() + start.elapsed();
    let [quiet_longest, quiet_high] = measure(&|| Instant::now() < until);
    [longest, quiet_longest, high, quiet_high]
}

/// Each step's name and figures.
fn round(daemon: &Daemon, mover: &mut Mover, value: &[u8]) -> [(&'static str, [f64; 4]); 6] {
    let store = round_trips(daemon, || mover.set("large", value));
    let read = round_trips(daemon, || mover.expect("large", value));
    let overwrite = round_trips(daemon, || mover.set("large", value));
    let delete = round_trips(daemon, || mover.delete("large"));
    mover.set("victim", value);
    let evict = round_trips(daemon, || {
        let mut client = daemon.client();
        for number in (0..).take_while(|_| client.ttl("victim").unwrap().is_some()) {
            assert!(number < 4 * MEMORY / LARGE, "the value is never evicted");
            mover.set(&format!("other{number}"), value);
        }
    });
    let flush = round_trips(daemon, || mover.flush());
    [("store", store), ("read", read), ("overwrite", overwrite), ("delete", delete), ("evict", evict), ("flush", flush)]
}

fn delay_to_others() {
    let value = noise(1, LARGE);
    pin(std::process::id(), "1");
    println!("| cache | 64 MiB by | step | another client's longest | with no transfer | p99.9 | with no transfer |");
    println!("|---|---|---|--:|--:|--:|--:|");
    for (is_full, is_library) in [(false, false), (false, true), (true, false), (true, true)] {
        let [memory, limit] = [MEMORY, LARGE].map(|bytes| (bytes / MIB).to_string());
        let daemon = Daemon::start(&["--memcached=127.0.0.1:0", "--memory", &memory, "--max-value", &limit]);
        pin(daemon.process.0.id(), "0");
        let (mut client, cache) = (daemon.client(), if is_full { "full" } else { "empty" });
        client.set_timeout(PATIENCE);
        let (name, mut mover) = match is_library {
            true => ("`ducky::Client`", Mover::Library(client.into())),
            false => ("memcached's protocol", Mover::Memcached(daemon.tcp("memcached"))),
        };
        let rounds = [(); DELAY_ROUNDS].map(|()| {
            if is_full {
                fill(&daemon);
            }
            round(&daemon, &mut mover, &value)
        });
        for (index, (step, _)) in rounds[0].iter().enumerate() {
            let summary = |column: usize| Summary::of(rounds.iter().map(|round| round[index].1[column]));
            let figures = [0, 1, 2, 3].map(|column| summary(column).format(1e-3, 2, " ms"));
            println!("| {cache} | {name} | {step} | {} |", figures.join(" | "));
        }
    }
}

fn main() {
    if is_wanted("loss", &CASES) {
        under_loss();
    }
    if is_wanted("delay", &CASES) {
        delay_to_others();
    }
}
