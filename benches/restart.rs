//! Stopping and starting with `--state`, beside the peers that can save their items.

mod common;

use common::summary::{Summary, with_commas};
use common::support::{Peer, Process, Scratch, Tcp};
use common::{Build, key, peer_names, pogocache, pogocache_name};
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::time::Instant;

/// As many items of a 20-byte key and a 64-byte value as take 1 GiB in Ducky.
const MOST_ITEMS: usize = 10_800_000;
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

    fn fill(self, address: SocketAddr, items: usize) {
        let (mut tcp, value) = (Tcp::connect(address), "v".repeat(64));
        let command = |number| match self {
            Server::Ducky(_) => format!("set {} 0 0 64\r\n{value}\r\n", key(number, 20)),
            _ => format!("SET {} {value}\r\n", key(number, 20)),
        };
        for start in (0..items).step_by(1_000) {
            tcp.send((start..start + 1_000).map(command).collect::<String>());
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
    reads: Vec<f64>,
    starts: Vec<f64>,
}

impl Contender {
    fn new(server: Server, items: usize) -> Contender {
        let scratch = Scratch::new();
        let peer = server.start(&scratch, 0);
        server.fill(peer.address, items);
        Contender { server, scratch, peer, stops: Vec::new(), reads: Vec::new(), starts: Vec::new() }
    }

    fn restart(&mut self, items: usize) {
        self.stops.push(seconds(|| self.server.stop(&mut self.peer.process, self.peer.address)));
        let (mut file, mut buffer) = (File::open(self.scratch.path().join("state")).unwrap(), vec![0; 256 * 1024]);
        self.reads.push(seconds(|| while file.read(&mut buffer).unwrap() > 0 {}));
        drop(file);
        self.starts.push(seconds(|| self.peer = self.server.start(&self.scratch, items)));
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
    println!("| items | server | stop | start | × the first | reading the file |\n|--:|---|--:|--:|--:|--:|");
    for items in [MOST_ITEMS / 10, MOST_ITEMS] {
        let mut contenders: Vec<_> = servers.iter().map(|&server| Contender::new(server, items)).collect();
        for _ in 0..ROUNDS {
            for contender in &mut contenders {
                contender.restart(items);
            }
        }
        for Contender { server, stops, reads, starts, .. } in &contenders {
            let [stop, start] = [stops, starts].map(|times| Summary::of(times.clone()).format(1.0, 2, " s"));
            let ratio = Summary::of_ratios(starts, &contenders[0].starts).format(1.0, 1, "");
            let read = Summary::of(reads.clone()).median;
            println!("| {} | {} | {stop} | {start} | {ratio} | {read:.2} s |", with_commas(items), server.name());
        }
    }
}
