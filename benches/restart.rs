//! Stopping and starting with `--state`, beside the peers that can save their items.

mod common;

use common::summary::{Summary, with_commas};
use common::support::{Peer, Process, Scratch, Tcp};
use common::{Build, key, peer_names, pogocache, pogocache_name};
use std::fs::File;
use std::net::SocketAddr;
use std::time::Instant;

/// Counts of items and the lengths of their values. With a 20-byte key, each of the last two takes 1 GiB in Ducky.
const CASES: [(usize, usize); 3] = [(1_080_000, 64), (10_800_000, 64), (1_030_000, 1_000)];
const ROUNDS: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Server {
    Ducky(Build),
    Redis,
    Pogocache,
}

impl Server {
    fn name(self) -> String {
        match self {
            Server::Ducky(build) => build.name().into(),
            Server::Redis => peer_names()[1].clone(),
            Server::Pogocache => pogocache_name().unwrap(),
        }
    }

    /// Starts it on the file `state` in `scratch`, and waits until it serves the `items` that are there.
    fn start(self, scratch: &Scratch, items: usize) -> Peer {
        let directory = scratch.path().to_str().unwrap();
        let file = format!("{directory}/state");
        let peer = match self {
            Server::Ducky(build) => {
                let daemon = build.start(&["--memory=2G", "--memcached=127.0.0.1:0", "--state", &file]);
                assert_eq!(daemon.stat("items"), items as u64);
                return Peer { address: daemon.addresses("memcached")[0], process: daemon.process };
            }
            Server::Redis => Peer::redis(&["--dir", directory, "--dbfilename", "state", "--rdbcompression", "no"]),
            Server::Pogocache => pogocache(&["--persist", &file]),
        };
        let mut tcp = Tcp::connect(peer.address);
        let ask = || {
            tcp.send("DBSIZE\r\n");
            tcp.line()
        };
        assert_eq!(
            std::iter::repeat_with(ask).find(|reply| !reply.starts_with("-LOADING")),
            Some(format!(":{items}\r\n"))
        );
        peer
    }

    /// The values are random, and so do not compress.
    fn fill(self, address: SocketAddr, items: usize, length: usize) {
        let (mut tcp, mut random) = (Tcp::connect(address), fastrand::Rng::with_seed(1));
        let mut command = |number| {
            let (key, mut value) = (key(number, 20), vec![0; length]);
            random.fill(&mut value);
            let start = match self {
                Server::Ducky(_) => format!("set {key} 0 0 {length}\r\n"),
                _ => format!("*3\r\n$3\r\nSET\r\n$20\r\n{key}\r\n${length}\r\n"),
            };
            [start.as_bytes(), &value, b"\r\n"].concat()
        };
        for start in (0..items).step_by(1_000) {
            tcp.send(Vec::from_iter((start..start + 1_000).map(&mut command)).concat());
            (0..1_000).for_each(|_| drop(tcp.line()));
        }
    }

    fn stop(self, process: &mut Process, address: SocketAddr) {
        let tcp = Tcp::connect(address);
        if self == Server::Redis {
            tcp.send("SHUTDOWN SAVE\r\n");
        } else {
            drop(tcp);
            process.signal("TERM");
        }
        assert!(process.0.wait().unwrap().success());
    }
}

/// One server, and the seconds that each step took in each round.
struct Contender {
    server: Server,
    scratch: Scratch,
    peer: Peer,
    stops: Vec<f64>,
    copies: Vec<f64>,
    starts: Vec<f64>,
}

impl Contender {
    fn new(server: Server, items: usize, length: usize) -> Contender {
        let scratch = Scratch::new();
        let peer = server.start(&scratch, 0);
        server.fill(peer.address, items, length);
        Contender { server, scratch, peer, stops: Vec::new(), copies: Vec::new(), starts: Vec::new() }
    }

    fn restart(&mut self, items: usize) {
        self.stops.push(seconds(|| self.server.stop(&mut self.peer.process, self.peer.address)));
        let [file, copy] = ["state", "copy"].map(|name| self.scratch.path().join(name));
        self.copies.push(seconds(|| std::fs::copy(file, &copy).and_then(|_| File::open(&copy)?.sync_all()).unwrap()));
        std::fs::remove_file(copy).unwrap();
        self.starts.push(seconds(|| self.peer = self.server.start(&self.scratch, items)));
    }

    fn totals(&self) -> Vec<f64> {
        self.stops.iter().zip(&self.starts).map(|(stop, start)| stop + start).collect()
    }
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn main() {
    let mut servers: Vec<_> = Build::each().map(Server::Ducky).chain([Server::Redis]).collect();
    servers.extend(pogocache_name().map(|_| Server::Pogocache));
    println!("| items | value bytes | server | stop | start | both, × the last | copying the file |");
    println!("|--:|--:|---|--:|--:|--:|--:|");
    for (items, length) in CASES {
        let mut contenders: Vec<_> = servers.iter().map(|&server| Contender::new(server, items, length)).collect();
        for _ in 0..ROUNDS {
            for contender in &mut contenders {
                contender.restart(items);
            }
        }
        for contender @ Contender { server, stops, copies, starts, .. } in &contenders {
            let [stop, start] = [stops, starts].map(|times| Summary::of(times.clone()).format(1.0, 2, " s"));
            let ratio = Summary::of_ratios(&contender.totals(), &contenders[contenders.len() - 1].totals());
            let (ratio, copy) = (ratio.format(1.0, 2, ""), Summary::of(copies.clone()).median);
            let (items, name) = (with_commas(items), server.name());
            println!("| {items} | {} | {name} | {stop} | {start} | {ratio} | {copy:.2} s |", with_commas(length));
        }
    }
}
