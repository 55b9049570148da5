//! Listing keys while another client is served, loading a file beside `redis-cli --pipe`, and `set_many`.

mod common;

use common::summary::{Summary, quantile, with_commas};
use common::support::{BINARY, Daemon, Peer, Scratch, succeed};
use common::{Build, give_way, key, peer_names, pin};
use std::fs::File;
use std::io::{BufWriter, Write};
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

/// Who lists a daemon's keys.
#[derive(Clone, Copy)]
enum Lister {
    /// That build's `ducky keys`.
    Command(Build),
    Library,
}

impl Lister {
    fn name(self) -> String {
        match self {
            Lister::Command(build) => format!("{}, `ducky keys`", build.name()),
            Lister::Library => "Ducky, `Client::keys`".into(),
        }
    }

    /// Writes the keys to `out`, one a line.
    fn list(self, daemon: &Daemon, out: File) {
        if let Lister::Command(build) = self {
            let address = daemon.address().to_string();
            return assert!(build.command().args(["keys", "-s", &address]).stdout(out).status().unwrap().success());
        }
        let mut out = BufWriter::new(out);
        for found in daemon.client().keys("") {
            out.write_all(&found.unwrap().key).and_then(|()| out.write_all(b"\n")).unwrap();
        }
        out.flush().unwrap();
    }
}

/// A daemon full of keys, and what its listings measured.
struct Listed {
    lister: Lister,
    daemon: Daemon,
    seconds: Vec<f64>,
    round_trips: Vec<f64>,
}

impl Listed {
    fn new(lister: Lister, count: usize) -> Listed {
        let build = if let Lister::Command(build) = lister { build } else { Build::Current };
        let daemon = build.start(&["--memory=2G"]);
        let loaded = daemon.client().load(lines(count, "\n").as_bytes(), |_, fault| panic!("{fault}"));
        assert_eq!(loaded.unwrap(), count as u64);
        pin(daemon.process.0.id(), "0");
        Listed { lister, daemon, seconds: Vec::new(), round_trips: Vec::new() }
    }

    /// Lists the keys, while another client asks for a value.
    fn list(&mut self, count: usize) {
        let scratch = Scratch::new();
        let path = scratch.path().join("keys");
        let (udp, request) = (self.daemon.udp(), format!("GET {}", key(0, 20)));
        std::thread::scope(|scope| {
            let listing = scope.spawn(|| {
                give_way();
                time(|| self.lister.list(&self.daemon, File::create(&path).unwrap()))
            });
            while !listing.is_finished() {
                self.round_trips.push(time(|| assert_eq!(udp.ask(&request), "200 OK value0\n")));
                std::thread::sleep(Duration::from_millis(1));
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
    let listers = Build::each().map(Lister::Command).chain([Lister::Library]);
    let mut all: Vec<_> = listers.map(|lister| Listed::new(lister, count)).collect();
    pin(std::process::id(), "1");
    for _ in 0..LISTINGS {
        for listed in &mut all {
            listed.list(count);
        }
    }
    pin(std::process::id(), "0,1");
    let first = all[0].seconds.clone();
    for Listed { lister, seconds, mut round_trips, .. } in all {
        let ratio = Summary::of_ratios(&seconds, &first).format(1.0, 1, "");
        let (count, time) = (with_commas(count), Summary::of(seconds).format_time());
        let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut round_trips, share) * 1e6);
        println!("| {count} | {} | {time} | {ratio} | {p50:.0} µs | {p99:.0} µs |", lister.name());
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
    println!("| keys | by | listing | × the first | another client's p50 | p99 |\n|--:|---|--:|--:|--:|--:|");
    scan(MILLION);
    scan(10 * MILLION);
    println!("\n| task | the first | the second |\n|---|--:|--:|");
    load();
    set_many();
}
