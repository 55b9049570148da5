//! Stopping and starting with `--state`, beside Redis's save and load without compression.

mod common;

use common::support::{Peer, Scratch, Tcp};
use common::{ducky, key, peer_names, quantile};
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

/// Restarts `server` a few times, and prints the median times.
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
    let [stop, start] = times.map(|mut times| quantile(&mut times, 0.5));
    println!("| {items} | {name} | {stop:.2} s | {start:.2} s | {:.2} million |", items as f64 / (stop + start) / 1e6);
}

fn main() {
    println!("| items | server | stop | start | items a second, both together |\n|--:|---|--:|--:|--:|");
    for items in [MOST_ITEMS / 10, MOST_ITEMS] {
        let scratch = Scratch::new();
        let folder = scratch.path().to_str().unwrap();
        let start = || ducky(false, &["--memory=2G", "--memcached=127.0.0.1:0", &format!("--state={folder}/state")]);
        let daemon = start();
        fill(daemon.tcp("memcached"), items, |key, value| format!("set {key} 0 0 64\r\n{value}\r\n"));
        let start_whole = || Some(start()).filter(|daemon| daemon.stat("items") == items as u64).unwrap();
        time("Ducky", items, daemon, |daemon| drop(daemon.stop("TERM")), start_whole);

        let start = || Peer::redis(&["--dir", folder, "--rdbcompression", "no"]);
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
