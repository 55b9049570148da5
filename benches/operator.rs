//! Listing keys while another client is served, loading a file beside `redis-cli --pipe`, and `set_many`.

mod common;

use common::summary::{Summary, quantile, with_commas};
use common::support::{BINARY, Daemon, Peer, Scratch, succeed};
use common::{Build, key, peer_names, pin};
use std::fs::File;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const MILLION: usize = 1_000_000;
const LISTINGS: usize = 3;

/// In seconds.
fn time(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn lines(count: usize, end: &str) -> String {
    (0..count).map(|number| format!("SET {} value{number}{end}", key(number, 20))).collect()
}

/// One build's daemon, full of keys, and what its listings measured.
struct Listed {
    build: Build,
    daemon: Daemon,
    seconds: Vec<f64>,
    round_trips: Vec<f64>,
}

impl Listed {
    fn new(build: Build, count: usize) -> Listed {
        let daemon = build.start(&["--memory=2G"]);
        let loaded = daemon.client().load(lines(count, "\n").as_bytes(), |_, fault| panic!("{fault}"));
        assert_eq!(loaded.unwrap(), count as u64);
        pin(daemon.process.0.id(), "0");
        Listed { build, daemon, seconds: Vec::new(), round_trips: Vec::new() }
    }

    /// Runs that build's `ducky keys`, while another client asks for a value.
    fn list(&mut self, count: usize) {
        let (scratch, mut command) = (Scratch::new(), self.build.command());
        let path = scratch.path().join("keys");
        command.args(["keys", "-s", &self.daemon.address().to_string()]).stdout(File::create(&path).unwrap());
        let (udp, request) = (self.daemon.udp(), format!("GET {}", key(0, 20)));
        std::thread::scope(|scope| {
            let listing = scope.spawn(|| time(|| assert!(command.status().unwrap().success())));
            while !listing.is_finished() {
                self.round_trips.push(time(|| assert_eq!(udp.ask(&request), "200 OK value0\n")));
                std::thread::sleep(Duration::from_micros(200));
            }
            self.seconds.push(listing.join().unwrap());
        });
        let mut is_listed = vec![false; count];
        for line in std::fs::read_to_string(path).unwrap().lines() {
            let number: usize = line.strip_prefix("key:").unwrap().parse().unwrap();
            assert!(!std::mem::replace(&mut is_listed[number], true), "{line} is listed twice");
        }
        assert!(is_listed.into_iter().all(|is_listed| is_listed));
    }
}

fn scan(count: usize) {
    let mut all: Vec<_> = Build::each().map(|build| Listed::new(build, count)).collect();
    pin(std::process::id(), "1");
    for _ in 0..LISTINGS {
        for listed in &mut all {
            listed.list(count);
        }
    }
    pin(std::process::id(), "0,1");
    let first = all[0].seconds.clone();
    for Listed { build, seconds, mut round_trips, .. } in all {
        let ratio = Summary::of_ratios(&seconds, &first).format(1.0, 1, "");
        let (count, time) = (with_commas(count), Summary::of(seconds).format_time());
        let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut round_trips, share) * 1e6);
        println!("| {count} | {} | {time} | {ratio} | {p50:.0} µs | {p99:.0} µs |", build.name());
    }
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
    println!("| keys | build | listing | × the first | another client's p50 | p99 |\n|--:|---|--:|--:|--:|--:|");
    scan(MILLION);
    scan(10 * MILLION);
    println!("\n| task | the first | the second |\n|---|--:|--:|");
    load();
    set_many();
}
