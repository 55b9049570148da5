//! Two threads beside two daemons. The load shares their cores, so it is made cheap: its requests are
//! prepared beforehand, and its clients sleep while they wait.

use crate::common::pin;
use crate::common::summary::Summary;
use crate::contender::{Entry, Server};
use crate::load::{Load, open};
use crate::protocol::{Protocol, Script};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Each of the two load threads has this many requests under way, from as many source ports.
const CLIENTS: usize = 32;

/// Returns commands a second.
fn drive(Entry { protocol, load, .. }: Entry, servers: &[SocketAddr], seed: u64) -> f64 {
    let (script, mut random) = (Script::new(protocol, load.value_length), fastrand::Rng::with_seed(seed));
    let mut exchanges = vec![(Vec::new(), Vec::new()); 32 * CLIENTS];
    for (request, reply) in &mut exchanges {
        (0..load.commands_per_request)
            .for_each(|_| script.add(random.u8(..100) < load.write_percent, random.usize(..load.keys), request, reply));
    }
    let mut clients: Vec<_> =
        servers.iter().cycle().take(CLIENTS).map(|&server| open(protocol, server, false)).collect();
    let (start, mut buffer, mut commands) = (Instant::now(), vec![0; 1 << 16], 0);
    for round in exchanges.chunks(CLIENTS).cycle().take_while(|_| start.elapsed() < Duration::from_secs(1)) {
        clients.iter_mut().zip(round).for_each(|(client, (request, _))| client.write_all(request).unwrap());
        for (client, (_, reply)) in clients.iter_mut().zip(round) {
            client.read_exact(&mut buffer[..reply.len()]).unwrap();
            assert!(buffer.starts_with(reply), "a wrong reply");
        }
        commands += CLIENTS * load.commands_per_request;
    }
    commands as f64 / start.elapsed().as_secs_f64()
}

pub fn compare(base: Load, rounds: usize) {
    pin(std::process::id(), "0,1");
    println!("\nthreads: millions of commands a second, 100 a request\n");
    println!(
        "| load | one daemon | two daemons | `--threads 2` | × two daemons | `memcached -t 2` |\n|---|--:|--:|--:|--:|--:|"
    );
    for (name, write_percent, keys) in [
        ("reads alone", 0, base.keys),
        ("nine reads in ten", 10, base.keys),
        ("half writes", 50, base.keys),
        ("one hot key", 10, 1),
    ] {
        let load = Load { commands_per_request: 100, write_percent, keys, ..base };
        let one = Entry::new(Server::Ducky, Protocol::Ducky, load);
        let memcached = Entry { flags: &["-t", "2"], ..Entry::new(Server::Memcached, Protocol::MemcachedJoined, load) };
        let mut sides = [(one, 1), (one, 2), (Entry { flags: &["--threads=2"], ..one }, 1), (memcached, 1)]
            .map(|(entry, count)| (entry, (0..count).map(|_| entry.start().0).collect::<Vec<_>>(), Vec::new()));
        for _ in 0..rounds {
            for (entry, peers, rates) in &mut sides {
                let (entry, servers) = (*entry, &peers.iter().map(|peer| peer.address).collect::<Vec<_>>());
                rates.push(std::thread::scope(|scope| {
                    let other = scope.spawn(|| drive(entry, servers, 1));
                    drive(entry, servers, 2) + other.join().unwrap()
                }));
            }
        }
        let [one, two, threaded, memcached] = sides.map(|(_, _, rates)| rates);
        let ratio = Summary::of_ratios(&threaded, &two).format(1.0, 2, "");
        let threaded = Summary::of(threaded).format(1e6, 2, "");
        let [one, two, memcached] = [one, two, memcached].map(|rates| Summary::of(rates).median / 1e6);
        println!("| {name} | {one:.2} | {two:.2} | {threaded} | {ratio} | {memcached:.2} |");
    }
}
