//! Two threads beside two daemons. The load shares their cores, so it is made cheap: its requests are
//! prepared beforehand, and its clients sleep while they wait.

use crate::common::summary::Summary;
use crate::common::{Build, pin};
use crate::contender::{Entry, Server};
use crate::load::{Load, open};
use crate::protocol::{FIRST_WRITE_NUMBER, Protocol, Script, WriteNumber};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Each of the two load threads has this many requests under way, from as many source ports.
const CLIENTS: usize = 32;
const TWO_DAEMONS: &str = "two daemons";
const TWO_THREADS: &str = "two threads";

#[derive(Clone, Default)]
struct Exchange {
    request: Vec<u8>,
    reply: Vec<u8>,
    /// Where in the request the number of each `PUT` is.
    write_numbers: Vec<usize>,
}

impl Exchange {
    /// A `PUT` with an old number would not be run, so each sending needs new ones.
    fn number_writes(&mut self, last: &mut WriteNumber) {
        for &at in &self.write_numbers {
            for digit in last.iter_mut().rev() {
                *digit = if *digit == b'9' { b'0' } else { *digit + 1 };
                if *digit != b'0' {
                    break;
                }
            }
            self.request[at..][..last.len()].copy_from_slice(last);
        }
    }
}

/// Returns commands a second.
fn drive(Entry { protocol, load, .. }: Entry, servers: &[SocketAddr], seed: u64) -> f64 {
    let (script, mut random) = (Script::new(protocol, load.value_length), fastrand::Rng::with_seed(seed));
    let names: [u64; CLIENTS] = std::array::from_fn(|_| fastrand::u64(..));
    let mut exchanges = vec![Exchange::default(); 32 * CLIENTS];
    for (index, Exchange { request, reply, write_numbers }) in exchanges.iter_mut().enumerate() {
        for position in 0..load.commands_per_request {
            // Writes that are under way together have different names.
            let writer = names[index % CLIENTS].wrapping_add(position as u64);
            let (is_set, key) = (random.u8(..100) < load.write_percent, random.usize(..load.keys));
            if is_set && protocol == Protocol::Numbered {
                write_numbers.push(script.add_put(writer, key, request, reply));
            } else {
                script.add(is_set, key, request, reply);
            }
        }
    }
    let mut clients: Vec<_> =
        servers.iter().cycle().take(CLIENTS).map(|&server| open(protocol, server, false)).collect();
    let mut last_number = FIRST_WRITE_NUMBER;
    let (start, mut buffer, mut commands) = (Instant::now(), vec![0; 1 << 16], 0);
    for first in (0..exchanges.len()).step_by(CLIENTS).cycle().take_while(|_| start.elapsed() < Duration::from_secs(1))
    {
        let round = &mut exchanges[first..][..CLIENTS];
        for (client, exchange) in clients.iter_mut().zip(&mut *round) {
            exchange.number_writes(&mut last_number);
            client.write_all(&exchange.request).unwrap();
        }
        for (client, Exchange { reply, .. }) in clients.iter_mut().zip(round) {
            client.read_exact(&mut buffer[..reply.len()]).unwrap();
            assert!(buffer.starts_with(reply), "a wrong reply");
        }
        commands += CLIENTS * load.commands_per_request;
    }
    commands as f64 / start.elapsed().as_secs_f64()
}

/// A column of the table: `count` servers that share the clients.
struct Side {
    name: &'static str,
    entry: Entry,
    count: usize,
}

fn sides(load: Load, protocol: Protocol) -> Vec<Side> {
    let ducky = Entry::new(Server::DUCKY, protocol, load);
    let threaded = Entry { flags: &["--threads=2"], ..ducky };
    let peer = |server, flags| Entry { flags, ..Entry::new(server, Protocol::MemcachedJoined, load) };
    let mut sides = vec![
        Side { name: "one daemon", entry: ducky, count: 1 },
        Side { name: TWO_DAEMONS, entry: ducky, count: 2 },
        Side { name: TWO_THREADS, entry: threaded, count: 1 },
        Side { name: "memcached", entry: peer(Server::Memcached, &["-t", "2"]), count: 1 },
        Side { name: "Pogocache", entry: peer(Server::Pogocache, &["--threads", "2"]), count: 1 },
    ];
    if Build::each().any(|build| build == Build::Baseline) {
        let entry = Entry { server: Server::Ducky(Build::Baseline), ..threaded };
        sides.push(Side { name: "baseline, two threads", entry, count: 1 });
    }
    sides.retain(|side| side.entry.server.is_available());
    sides
}

/// Each side's rate in each round.
fn measure(sides: &[Side], rounds: usize) -> Vec<Vec<f64>> {
    let peers: Vec<Vec<_>> = sides.iter().map(|side| (0..side.count).map(|_| side.entry.start().0).collect()).collect();
    let mut rates = vec![Vec::new(); sides.len()];
    for _ in 0..rounds {
        for ((side, peers), rates) in sides.iter().zip(&peers).zip(&mut rates) {
            let servers = &peers.iter().map(|peer| peer.address).collect::<Vec<_>>();
            rates.push(std::thread::scope(|scope| {
                let other = scope.spawn(|| drive(side.entry, servers, 1));
                drive(side.entry, servers, 2) + other.join().unwrap()
            }));
        }
    }
    rates
}

pub fn compare(base: Load, rounds: usize) {
    pin(std::process::id(), "0,1");
    let names: Vec<_> = sides(base, Protocol::Ducky).iter().map(|side| side.name).collect();
    println!("\nthreads: millions of commands a second, 100 a request\n");
    println!(
        "| load | {} | {TWO_THREADS} ÷ {TWO_DAEMONS} |\n|---|{}",
        names.join(" | "),
        "--:|".repeat(names.len() + 1)
    );
    for (name, protocol, write_percent, keys) in [
        ("reads alone", Protocol::Ducky, 0, base.keys),
        ("nine reads in ten", Protocol::Ducky, 10, base.keys),
        ("half writes", Protocol::Ducky, 50, base.keys),
        ("half numbered writes", Protocol::Numbered, 50, base.keys),
        ("one hot key", Protocol::Ducky, 10, 1),
    ] {
        let rates = measure(&sides(Load { commands_per_request: 100, write_percent, keys, ..base }, protocol), rounds);
        let medians: Vec<_> =
            rates.iter().map(|rates| format!("{:.2}", Summary::of(rates.clone()).median / 1e6)).collect();
        let rates_of = |name| &rates[names.iter().position(|&side| side == name).unwrap()];
        let ratio = Summary::of_ratios(rates_of(TWO_THREADS), rates_of(TWO_DAEMONS)).format(1.0, 2, "");
        println!("| {name} | {} | {ratio} |", medians.join(" | "));
    }
}
