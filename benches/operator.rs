//! Listing keys while another client is served, loading a file beside `redis-cli --pipe`, and `set_many`.

mod common;

use common::support::{BINARY, Daemon, Peer, Scratch, succeed};
use common::{key, peer_names, pin, quantile};
use std::fs::File;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn lines(count: usize, end: &str) -> String {
    (0..count).map(|number| format!("SET {} value{number}{end}", key(number, 20))).collect()
}

fn scan(count: usize) {
    let daemon = Daemon::start(&["--memory=2G"]);
    assert_eq!(
        daemon.client().load(lines(count, "\n").as_bytes(), |_, fault| panic!("{fault}")).unwrap(),
        count as u64
    );
    pin(daemon.process.0.id(), "0");
    let (udp, request, mut round_trips) = (daemon.udp(), format!("GET {}", key(0, 20)), Vec::new());
    let took = std::thread::scope(|scope| {
        let scan = scope.spawn(|| time(|| assert_eq!(daemon.client().keys("").map(Result::unwrap).count(), count)));
        while !scan.is_finished() {
            round_trips.push(time(|| assert_eq!(udp.ask(&request), "200 OK value0\n")));
            std::thread::sleep(Duration::from_micros(200));
        }
        scan.join().unwrap()
    });
    println!(
        "| {count} | {took:.2?} | {:.0?} | {:.0?} |",
        quantile(&mut round_trips, 0.5),
        quantile(&mut round_trips, 0.99)
    );
}

fn load() {
    let scratch = Scratch::new();
    let file = scratch.write("lines", lines(1_000_000, "\r\n"));
    let feed = |command: &mut Command| {
        time(|| assert!(command.stdin(File::open(&file).unwrap()).stdout(Stdio::null()).status().unwrap().success()))
    };
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let (daemon, redis) = (Daemon::start(&["--memory=2G"]), Peer::redis(&[]));
        let port = redis.address.port().to_string();
        ours.push(feed(Command::new(BINARY).args(["load", "-s", &daemon.address().to_string()])));
        theirs.push(feed(Command::new("redis-cli").args(["--pipe", "-p", &port])));
        assert_eq!(
            daemon.stat("items").to_string(),
            succeed(Command::new("redis-cli").args(["-p", &port, "DBSIZE"]), b"").trim()
        );
    }
    let [ours, theirs] = [ours, theirs].map(|mut times| quantile(&mut times, 0.5));
    println!("\na million lines: `ducky load` {ours:.2?}, `redis-cli --pipe` into {} {theirs:.2?}", peer_names()[1]);
}

fn set_many() {
    let daemon = Daemon::start(&[]);
    let (mut client, pairs) =
        (daemon.client(), (0..1_000).map(|number| (key(number, 20), [b'v'; 64])).collect::<Vec<_>>());
    let (mut singly, mut together) = (Vec::new(), Vec::new());
    for _ in 0..51 {
        singly.push(time(|| pairs.iter().for_each(|(key, value)| client.set(key, value).unwrap())));
        together.push(time(|| client.set_many(&pairs).unwrap()));
    }
    let [singly, together] = [singly, together].map(|mut times| quantile(&mut times, 0.5));
    println!("1,000 values: `set_many` {together:.2?}, 1,000 calls of `set` {singly:.2?}");
}

fn main() {
    println!("| keys | listing them | another client's p50 | p99 |\n|--:|--:|--:|--:|");
    [1_000_000, 10_000_000].into_iter().for_each(scan);
    load();
    set_many();
}
