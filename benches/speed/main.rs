//! Ducky beside memcached and Redis, with the server on one core and the load on another.
//!
//! `cargo bench --bench speed -- [CASE]...` runs only the cases named.

#[path = "../common/mod.rs"]
mod common;
mod floor;
mod load;
mod protocol;

use common::support::{Daemon, Peer, Process};
use common::{arguments, pin, quantile};
use load::Load;
use protocol::{FLOOR_REPLY, Protocol};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::process::Command;
use std::time::{Duration, Instant};

const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Server {
    Ducky,
    DuckyPolling,
    DuckyTenMillion,
    DuckyTcp,
    Floor,
    MemcachedUdp,
    MemcachedTcp,
    Redis,
}

struct Contender {
    server: Server,
    name: &'static str,
    protocol: Protocol,
    process: Process,
    address: SocketAddr,
    load: Load,
    lost: usize,
    /// For each round: replies a second, replies a CPU-second, and p50 and p99 in microseconds.
    figures: [Vec<f64>; 4],
}

impl Contender {
    fn start(server: Server, mut load: Load) -> Contender {
        let ducky = |service, flags: &[&str]| {
            let daemon = Daemon::start(&[&["--memory=2G"], flags].concat());
            let address = daemon.addresses(service)[0];
            Peer { process: daemon.process, address }
        };
        let (name, protocol, Peer { process, address }) = match server {
            Server::Ducky => ("Ducky", Protocol::Ducky, ducky("ducky", &[])),
            Server::DuckyPolling => ("Ducky, `--busy-poll 200`", Protocol::Ducky, ducky("ducky", &["--busy-poll=200"])),
            Server::DuckyTenMillion => ("Ducky, 10 million keys", Protocol::Ducky, ducky("ducky", &[])),
            Server::DuckyTcp => {
                ("Ducky, memcached TCP", Protocol::Memcached, ducky("memcached", &["--memcached=127.0.0.1:0"]))
            }
            Server::Floor => ("the floor", Protocol::Floor, start_floor(load.commands_per_request)),
            Server::MemcachedUdp => ("memcached, UDP", Protocol::MemcachedUdp, Peer::memcached(&["-m", "2048"])),
            Server::MemcachedTcp => ("memcached, TCP", Protocol::Memcached, Peer::memcached(&["-m", "2048"])),
            Server::Redis => ("Redis", Protocol::Redis, Peer::redis(&[])),
        };
        pin(process.0.id(), 0);
        if server == Server::DuckyTenMillion {
            load.keys = 10_000_000;
        }
        load.fill(protocol, address);
        Contender { server, name, protocol, process, address, load, lost: 0, figures: Default::default() }
    }

    fn run_round(&mut self) {
        let (start, cpu_before) = (Instant::now(), self.process.cpu_time());
        let mut outcome = self.load.run(self.protocol, self.address, ROUND);
        let [rate, cpu_rate] = [start.elapsed(), self.process.cpu_time() - cpu_before]
            .map(|time| outcome.replies as f64 / time.as_secs_f64());
        let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut outcome.round_trips, share).as_secs_f64() * 1e6);
        self.figures.iter_mut().zip([rate, cpu_rate, p50, p99]).for_each(|(figures, figure)| figures.push(figure));
        self.lost += outcome.lost;
    }

    fn medians(&self) -> [f64; 4] {
        self.figures.clone().map(|mut figures| quantile(&mut figures, 0.5))
    }
}

/// Runs this program again as the floor, with its socket for standard input.
fn start_floor(commands: usize) -> Peer {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (address, mut command) = (socket.local_addr().unwrap(), Command::new(std::env::current_exe().unwrap()));
    Peer {
        process: Process::spawn(command.args(["floor", &commands.to_string()]).stdin(OwnedFd::from(socket))),
        address,
    }
}

fn compare(name: &str, load: Load, servers: &[Server]) {
    let mut contenders: Vec<_> = servers.iter().map(|&server| Contender::start(server, load)).collect();
    (0..ROUNDS).for_each(|_| contenders.iter_mut().for_each(Contender::run_round));

    let is_peer = |contender: &&Contender| {
        matches!(contender.server, Server::MemcachedUdp | Server::MemcachedTcp | Server::Redis)
    };
    let peers = || contenders.iter().filter(is_peer).map(Contender::medians);
    let best_cpu_rate = peers().map(|medians| medians[1]).fold(0.0, f64::max);
    let best_p50 = peers().map(|medians| medians[2]).fold(f64::MAX, f64::min);
    println!(
        "\n{name}: {} clients, {} commands a request, {}-byte values\n",
        load.clients, load.commands_per_request, load.value_length
    );
    println!(
        "| server | replies/s | per CPU-second | × best peer | p50 µs | p99 µs | lost |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for contender in &contenders {
        let [rate, cpu_rate, p50, p99] = contender.medians();
        let ratio = if load.clients == 1 { best_p50 / p50 } else { cpu_rate / best_cpu_rate };
        let (rate, cpu_rate) = (rate / 1e3, cpu_rate / 1e3);
        println!(
            "| {} | {rate:.0}k | {cpu_rate:.0}k | {ratio:.2} | {p50:.1} | {p99:.0} | {} |",
            contender.name, contender.lost
        );
    }
}

fn main() {
    use Server::*;
    let wanted = arguments();
    if let [mode, commands] = &wanted[..]
        && mode == "floor"
    {
        let socket = std::io::stdin().as_fd().try_clone_to_owned().unwrap();
        floor::serve(socket.into(), &FLOOR_REPLY.repeat(commands.parse().unwrap()));
    }
    pin(std::process::id(), 1);
    let single = Load { clients: 64, commands_per_request: 1, value_length: 64, keys: 100_000 };
    let cases: [(_, _, &[Server]); 5] = [
        ("single", single, &[Ducky, DuckyTcp, Floor]),
        (
            "batched",
            Load { clients: 8, commands_per_request: 16, ..single },
            &[Ducky, DuckyTenMillion, DuckyTcp, Floor],
        ),
        ("latency", Load { clients: 1, ..single }, &[DuckyPolling, Ducky, Floor]),
        ("1k", Load { value_length: 1 << 10, ..single }, &[Ducky, DuckyTcp]),
        ("100k", Load { clients: 8, value_length: 100 << 10, keys: 1_000, ..single }, &[DuckyTcp]),
    ];
    let names = cases.map(|(name, ..)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "the cases are {names:?}");
    for (name, load, ours) in
        cases.into_iter().filter(|(name, ..)| wanted.is_empty() || wanted.iter().any(|other| other == name))
    {
        // memcached takes no UDP request of more than one datagram.
        let peers = &[MemcachedUdp, MemcachedTcp, Redis][usize::from(load.value_length > 60_000)..];
        compare(name, load, &[ours, peers].concat());
    }
}
