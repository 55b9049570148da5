//! Stopping and starting with `--state`, beside Redis's save and load without compression.

mod common;

use common::summary::{Summary, with_commas};
use common::support::{Peer, Scratch, Tcp};
use common::{ducky, key, peer_names};
use std::time::Instant;

/// As many items of a 20-byte key and a 64-byte value as take 1 GiB in Ducky.
const MOST_ITEMS: usize = 10_800_000;
const ROUNDS: usize = 3;

fn fill(mut tcp: Tcp, items: usize, command: impl Fn(String, &str) -> String) {
    let value = "v".repeat(64);
    for start in (0..items).step_by(1_000) {
        tcp.send((start..start + 1_000).map(|number| command(key(number, 20), &value)).collect::<String>());
        (0..1_000).for_each(|_| drop(tcp.line()));
    }
}

/// Restarts `server` a few times, and prints a row of the table.
fn time<S>(name: &str, items: usize, mut server: S, stop: impl Fn(S), start: impl Fn() -> S) {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        let begun = Instant::now();
        stop(server);
        let stopped = Instant::now();
        server = start();
        times[0].push((stopped - begun).as_secs_f64());
        times[1].push(stopped.elapsed().as_secs_f64());
    }
    let rates = times[0].iter().zip(&times[1]).map(|(stop, start)| items as f64 / (stop + start));
    let rate = Summary::of(rates).format(1e6, 2, " million");
    let [stop, start] = times.map(|times| Summary::of(times).format(1.0, 2, " s"));
    println!("| {} | {name} | {stop} | {start} | {rate} |", with_commas(items));
}

fn main() {
    println!("| items | server | stop | start | items a second, both together |\n|--:|---|--:|--:|--:|");
    for items in [MOST_ITEMS / 10, MOST_ITEMS] {
        let scratch = Scratch::new();
        let directory = scratch.path().to_str().unwrap();
        let start = || ducky(false, &["--memory=2G", "--memcached=127.0.0.1:0", &format!("--state={directory}/state")]);
        let daemon = start();
        fill(daemon.tcp("memcached"), items, |key, value| format!("set {key} 0 0 64\r\n{value}\r\n"));
        let start_whole = || Some(start()).filter(|daemon| daemon.stat("items") == items as u64).unwrap();
        time("Ducky", items, daemon, |daemon| drop(daemon.stop("TERM")), start_whole);

        let start = || Peer::redis(&["--dir", directory, "--rdbcompression", "no"]);
        let redis = start();
        fill(Tcp::connect(redis.address), items, |key, value| format!("SET {key} {value}\r\n"));
        let stop = |mut redis: Peer| {
            let tcp = Tcp::connect(redis.address);
            tcp.send("SHUTDOWN SAVE\r\n");
            assert!(redis.process.0.wait().unwrap().success());
        };
        let start_whole = || {
            let redis = start();
            let mut tcp = Tcp::connect(redis.address);
            let ask = || {
                tcp.send("DBSIZE\r\n");
                tcp.line()
            };
            assert_eq!(
                std::iter::repeat_with(ask).find(|reply| !reply.starts_with("-LOADING")),
                Some(format!(":{items}\r\n"))
            );
            redis
        };
        time(&peer_names()[1], items, redis, stop, start_whole);
    }
}
