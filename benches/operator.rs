//! Listing keys while another client is served, loading a file beside `redis-cli --pipe`, and `set_many`.

mod common;

use common::summary::{Summary, quantile, with_commas};
use common::support::{BINARY, Daemon, Peer, Scratch, succeed};
use common::{key, peer_names, pin};
use std::fs::File;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const MILLION: usize = 1_000_000;

/// In seconds.
fn time(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn lines(count: usize, end: &str) -> String {
    (0..count).map(|number| format!("SET {} value{number}{end}", key(number, 20))).collect()
}

/// Lists all `count` keys, and returns the time that each million took.
fn list(daemon: &Daemon, count: usize) -> Vec<f64> {
    let mut client = daemon.client();
    let mut keys = client.keys("").map(Result::unwrap);
    let times =
        (0..count / MILLION).map(|_| time(|| assert_eq!(keys.by_ref().take(MILLION).count(), MILLION))).collect();
    assert!(keys.next().is_none());
    times
}

fn scan(count: usize, listings: usize) {
    let daemon = Daemon::start(&["--memory=2G"]);
    assert_eq!(
        daemon.client().load(lines(count, "\n").as_bytes(), |_, fault| panic!("{fault}")).unwrap(),
        count as u64
    );
    pin(daemon.process.0.id(), "0");
    let (udp, request, mut round_trips) = (daemon.udp(), format!("GET {}", key(0, 20)), Vec::new());
    let times = std::thread::scope(|scope| {
        let scan = scope.spawn(|| Summary::of((0..listings).flat_map(|_| list(&daemon, count))));
        while !scan.is_finished() {
            round_trips.push(time(|| assert_eq!(udp.ask(&request), "200 OK value0\n")));
            std::thread::sleep(Duration::from_micros(200));
        }
        scan.join().unwrap()
    });
    let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut round_trips, share) * 1e6);
    println!("| {} | {} | {p50:.0} µs | {p99:.0} µs |", with_commas(count), times.format_time());
}

fn load() {
    let scratch = Scratch::new();
    let file = scratch.write("lines", lines(MILLION, "\r\n"));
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
    let [ours, theirs] = [ours, theirs].map(|times| Summary::of(times).format_time());
    let peer = &peer_names()[1];
    println!("| a million short lines: `ducky load`, and `redis-cli --pipe` into {peer} | {ours} | {theirs} |");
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
    let [singly, together] = [singly, together].map(|times| Summary::of(times).format_time());
    println!("| 1,000 values of 64 bytes: one `set_many`, and 1,000 calls of `set` | {together} | {singly} |");
}

fn main() {
    println!("| keys | listing each million | another client's p50 | p99 |\n|--:|--:|--:|--:|");
    scan(MILLION, 3);
    scan(10 * MILLION, 1);
    println!("\n| task | the first | the second |\n|---|--:|--:|");
    load();
    set_many();
}
