//! Writes over TCP to a full cache: what one costs the server, and how long a crowd of writers keeps a reader waiting.
//!
//! `cargo bench --bench writes -- [CASE]...` runs only the cases named. `ROUNDS` sets how often each server is timed.

mod common;

use common::summary::{Summary, quantile};
use common::support::Tcp;
use common::{Limited, give_way, is_wanted, key, pin};
use std::io::{ErrorKind, Write};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

const MEMORY_MIB: usize = 64;
/// One round of `cost` replaces the whole cache twice.
const ROUND_BYTES: usize = (2 * MEMORY_MIB) << 20;
const LENGTHS: [(&str, RangeInclusive<usize>); 5] = [
    ("10 KB", 10_000..=10_000),
    ("40 KB", 40_000..=40_000),
    ("200 KB", 200_000..=200_000),
    ("1 MB", 1_000_000..=1_000_000),
    ("10 to 200 KB", 10_000..=200_000),
];
const WRITERS: usize = 300;
/// Each writer sends this many sets of its own keys, over and over. All of them are more than the cache holds.
const SETS_PER_WRITER: usize = 4_000;
/// The reader shares the writers' core, and cannot have it during one of their system calls.
const WRITE_BYTES: usize = 64 * 1024;
/// Left to itself, the kernel queues a gigabyte for the writers, which takes some servers twenty seconds to run.
const SEND_BUFFER: usize = 128 * 1024;
const CROWD_ROUND: Duration = Duration::from_secs(1);

/// New servers, each on the first core.
fn servers() -> Vec<Limited> {
    let without_lfu = Limited::each(MEMORY_MIB).filter(|server| !server.name.ends_with("LFU"));
    let servers: Vec<_> = without_lfu.chain(Limited::pogocache(MEMORY_MIB)).collect();
    servers.iter().for_each(|server| pin(server.process.0.id(), "0"));
    servers
}

fn memcached_among(servers: &[Limited]) -> usize {
    servers.iter().position(|server| server.name.starts_with("memcached")).unwrap()
}

/// The server's CPU time for one set, in seconds. The client sends `depth` sets before it reads their replies.
fn cost_of_a_set(server: &mut Limited, round: usize, lengths: &RangeInclusive<usize>, depth: usize) -> f64 {
    let (mut random, longest) = (fastrand::Rng::with_seed(round as u64), "v".repeat(*lengths.end()));
    let batches = 2 * ROUND_BYTES / (lengths.start() + lengths.end()) / depth;
    let (before, mut request) = (server.process.cpu_time(), Vec::new());
    for batch in 0..batches {
        request.clear();
        for number in (0..depth).map(|index| (round * batches + batch) * depth + index) {
            server.add_set(&key(number, 20), &longest[..random.usize(lengths.clone())], &mut request);
        }
        server.tcp.send(&request);
        for _ in 0..depth {
            let reply = server.tcp.line();
            assert!(["STORED\r\n", "+OK\r\n"].contains(&reply.as_str()), "{}: {reply}", server.name);
        }
    }
    (server.process.cpu_time() - before).as_secs_f64() / (batches * depth) as f64
}

fn cost(rounds: usize) {
    let names: Vec<_> = servers().into_iter().map(|server| server.name).collect();
    println!("\n| values | sets at a time | {} | Ducky ÷ memcached |", names.join(" | "));
    println!("|---|--:|{}--:|", "--:|".repeat(names.len()));
    for (title, lengths) in &LENGTHS {
        for depth in [1, 16] {
            let mut servers = servers();
            let mut costs = vec![Vec::new(); servers.len()];
            for round in 0..=rounds {
                // Each goes first in turn, so that none always follows the same one.
                for index in (round..round + names.len()).map(|turn| turn % names.len()) {
                    let cost = cost_of_a_set(&mut servers[index], round, lengths, depth);
                    // The first round only fills the cache.
                    costs[index].extend((round > 0).then_some(cost));
                }
            }
            let ratio = Summary::of_ratios(&costs[0], &costs[memcached_among(&servers)]).format(1.0, 2, "");
            let medians = costs.into_iter().map(|costs| format!("{:.1} µs", Summary::of(costs).median * 1e6));
            println!("| {title} | {depth} | {} | {ratio} |", Vec::from_iter(medians).join(" | "));
        }
    }
}

/// Has every writer send as fast as it can for a round, and waits until all of that has run. Returns the sets a second.
fn write_in_a_crowd(server: &Limited, requests: &[Vec<u8>]) -> f64 {
    let mut writers: Vec<_> = requests.iter().map(|request| (Tcp::connect(server.address), request, 0)).collect();
    for (tcp, ..) in &mut writers {
        assert!(server.misses(tcp));
        tcp.send(if server.is_redis { "CLIENT REPLY OFF\r\n" } else { "" });
        socket2::SockRef::from(tcp.stream()).set_send_buffer_size(SEND_BUFFER).unwrap();
        tcp.stream().set_nonblocking(true).unwrap();
    }
    let (start, set_length) = (Instant::now(), requests[0].len() / SETS_PER_WRITER);
    while start.elapsed() < CROWD_ROUND {
        for (tcp, request, sent) in &mut writers {
            match tcp.stream().write(request[*sent % request.len()..].chunks(WRITE_BYTES).next().unwrap()) {
                Ok(length) => *sent += length,
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
        }
    }
    for (tcp, request, sent) in &mut writers {
        tcp.stream().set_nonblocking(false).unwrap();
        tcp.stream().set_read_timeout(None).and_then(|()| tcp.stream().set_write_timeout(None)).unwrap();
        tcp.send(&request[*sent % request.len()..][..sent.next_multiple_of(set_length) - *sent]);
        if server.is_redis {
            tcp.check("CLIENT REPLY ON\r\n", "+OK\r\n");
        }
        assert!(server.misses(tcp), "{}", server.name);
    }
    writers.iter().map(|(.., sent)| sent.div_ceil(set_length)).sum::<usize>() as f64 / start.elapsed().as_secs_f64()
}

/// The median and the longest round trip of a reader beside the crowd, and the crowd's sets a second.
fn read_beside_a_crowd(server: &Limited) -> [f64; 3] {
    let (value, mut reader) = ("v".repeat(64), Tcp::connect(server.address));
    let requests = Vec::from_iter((0..WRITERS).map(|writer| {
        let keys = (0..SETS_PER_WRITER).map(|index| key(writer * SETS_PER_WRITER + index, 20));
        let set = |key| match server.is_redis {
            true => format!("SET {key} {value}\r\n"),
            false => format!("set {key} 0 0 64 noreply\r\n{value}\r\n"),
        };
        keys.map(set).collect::<String>().into_bytes()
    }));
    assert!(server.misses(&mut reader));
    std::thread::scope(|scope| {
        let crowd = scope.spawn(|| {
            give_way();
            write_in_a_crowd(server, &requests)
        });
        let mut waits = Vec::new();
        while !crowd.is_finished() {
            let start = Instant::now();
            assert!(server.misses(&mut reader));
            waits.push(start.elapsed().as_secs_f64());
            std::thread::sleep(Duration::from_millis(1));
        }
        [quantile(&mut waits, 0.5), quantile(&mut waits, 1.0), crowd.join().unwrap()]
    })
}

fn crowd(rounds: usize) {
    // Pogocache does not get through a long run of `noreply` sets.
    let mut servers = servers();
    servers.retain(|server| !server.name.starts_with("Pogocache"));
    let mut results = vec![Vec::new(); servers.len()];
    for _ in 0..rounds {
        for (server, results) in servers.iter().zip(&mut results) {
            results.push(read_beside_a_crowd(server));
        }
    }
    let column = |server: usize, figure: usize| Vec::from_iter(results[server].iter().map(|round| round[figure]));
    println!("\n| server | a get's median wait | its longest | × memcached's | sets a second |\n|---|--:|--:|--:|--:|");
    for (index, server) in servers.iter().enumerate() {
        let [median, longest] = [0, 1].map(|figure| Summary::of(column(index, figure)).format_time());
        let ratio = Summary::of_ratios(&column(index, 1), &column(memcached_among(&servers), 1)).format(1.0, 2, "");
        let rate = Summary::of(column(index, 2)).format(1e3, 0, "k");
        println!("| {} | {median} | {longest} | {ratio} | {rate} |", server.name);
    }
}

fn main() {
    let rounds = std::env::var("ROUNDS").map_or(9, |rounds| rounds.parse().expect("a number of rounds"));
    pin(std::process::id(), "1");
    for (case, measure) in [("cost", cost as fn(usize)), ("crowd", crowd)] {
        if is_wanted(case, &["cost", "crowd"]) {
            measure(rounds);
        }
    }
}
