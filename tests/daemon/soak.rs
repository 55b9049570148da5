//! Every protocol at once on a full cache, with clients that send garbage, stall, flood and give up.
//!
//! Each honest client owns its keys, so it knows the one value that a read may return.
//! `SOAK_SECONDS` sets the length and `SOAK_SEED` the seed.

use crate::support::*;
use fastrand::Rng;
use std::collections::HashMap;
use std::io::Write;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

const LIMIT_MIB: u64 = 16;
const MAX_CONNECTIONS: usize = 250;
/// Each kind of warning may come once in ten seconds.
const KINDS_OF_WARNING: u64 = 8;
/// As the README states it.
const BUFFER_BUDGET_MIB: u64 = 124;

/// Stores a value and returns `None`, or reads one.
type Talk<'a> = Box<dyn FnMut(&str, Option<&str>) -> Option<Vec<u8>> + Send + 'a>;

fn library(daemon: &Daemon) -> Talk<'_> {
    let mut client = daemon.client();
    client.set_timeout(PATIENCE);
    Box::new(move |key, value| match value {
        Some(value) => client.set(key, value).map(|()| None).unwrap(),
        None => client.get(key).unwrap(),
    })
}

fn lines(daemon: &Daemon) -> Talk<'_> {
    let mut number = 0;
    let udp = daemon.udp();
    Box::new(move |key, value| {
        number += 1;
        let reply =
            udp.ask(value.map_or(format!("#{number} GET {key}\n"), |value| format!("#{number} SET {key} {value}\n")));
        let reply = reply.strip_prefix(&format!("#{number} ")).unwrap().trim_end();
        assert!(["200", "201", "508"].contains(&&reply[..3]), "{reply}");
        reply.strip_prefix("200 OK ").map(Vec::from)
    })
}

/// memcached's text commands, or WeensyDB's. `length_at` is the word of a hit that gives the length.
fn text<'a>(mut tcp: Tcp, set_fields: &'a str, length_at: usize) -> Talk<'a> {
    Box::new(move |key, value| {
        tcp.send(
            value.map_or(format!("get {key}\r\n"), |value| {
                format!("set {key} {set_fields}{}\r\n{value}\r\n", value.len())
            }),
        );
        let line = tcp.line();
        assert!(
            line.starts_with(if value.is_some() { "STORED" } else { "END" })
                || line.starts_with(&format!("VALUE {key} ")),
            "{line}"
        );
        let value = tcp.bytes(
            line.starts_with("VALUE").then(|| line.split_whitespace().nth(length_at).unwrap().parse().unwrap())?,
        );
        assert_eq!(tcp.bytes(7), b"\r\nEND\r\n");
        Some(value)
    })
}

fn binary<'a>(mut tcp: Tcp) -> Talk<'a> {
    Box::new(move |key, value| {
        let get = || binary_request(0x00, 0, [b"", key.as_bytes(), b""]);
        tcp.send(value.map_or_else(get, |value| binary_request(0x01, 0, [&[0; 8], key.as_bytes(), value.as_bytes()])));
        let packet = tcp.packet();
        assert!(packet[7] == 0 || (packet[7] == 1 && value.is_none()));
        (packet[7] == 0 && value.is_none()).then(|| packet[28..].into())
    })
}

/// Returns how many reads hit.
fn behave(mut talk: Talk, name: usize, longest: usize, mut random: Rng, until: Instant) -> u64 {
    let (mut latest, mut hits, source) = (HashMap::new(), 0, letters(random.u64(..), 2 * longest));
    while Instant::now() < until {
        let keys = if random.bool() { 10 } else { 20_000 };
        let key = format!("{name}:{}", random.u32(..keys));
        if random.bool() {
            let scale = if random.u8(..20) == 0 { longest } else { 600 };
            let value = &source[random.usize(..longest)..][..random.usize(1..=scale)];
            talk(&key, Some(value));
            latest.insert(key, value);
        } else if let Some(value) = talk(&key, None) {
            assert!(latest.get(&key).is_some_and(|latest| latest.as_bytes() == value), "a wrong value for {key}");
            hits += 1;
        }
    }
    hits
}

fn misbehave(daemon: &Daemon, mut random: Rng, until: Instant) {
    let (mut sockets, mut connections) = (Vec::new(), Vec::new());
    let (large, pacing) = (letters(1, 1_040_000), daemon.udp());
    let mut client = daemon.client();
    client.set_timeout(PATIENCE);
    while Instant::now() < until {
        let garbage = noise(random.u64(..), random.usize(..3_000));
        let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
        let send = |service, bytes: &[u8]| assert!(udp.send_to(bytes, daemon.addresses(service)[0]).is_ok());
        let mut connect = |service, bytes: &[u8]| {
            let tcp = daemon.tcp(service);
            tcp.stream().set_nonblocking(true).unwrap();
            let _ = tcp.stream().write(bytes);
            connections.push(tcp);
        };
        match random.u8(..100) {
            0..12 => send("ducky", &garbage),
            12..15 => send("ducky", b"SET 1:1 wrong\rSET 1:2 wrong\r"),
            15..25 => send("memcached-udp", &[&[0, 0, 0, 0, 0, 1, 0, 0], &garbage[..]].concat()),
            25..50 => {
                (0..random.u8(1..4)).for_each(|_| send("ducky", format!("SET open {}", &large[..60_000]).as_bytes()))
            }
            50..70 => send(
                "ducky",
                format!("#t PUT {} 1 gone 0 1000000 0\n{}\n", random.u32(..20_000), &large[..1024]).as_bytes(),
            ),
            70..75 => send("ducky", b"GET large\n"),
            75..80 => send("memcached-udp", b"\0\0\0\0\0\x01\0\0get large large large\r\n"),
            80..90 => connect(["memcached", "weensydb"][random.usize(..2)], &garbage),
            90..94 => connect("memcached", "get large\r\n".repeat(random.usize(..100_000)).as_bytes()),
            94..98 => connect(
                "memcached",
                format!("set gone 0 0 1048576\r\n{}", &large[..random.usize(..large.len())]).as_bytes(),
            ),
            98 => send(
                "memcached-udp",
                format!("\0\0\0\0\0\x01\0\0{}", "prepend large 0 0 1\r\nx\r\n".repeat(3)).as_bytes(),
            ),
            _ => client.set("large", &large).unwrap(),
        }
        // Honest clients' datagrams must not be pushed out of the socket.
        pacing.expect_silence();
        sockets.push(udp);
        if sockets.len() > 300 {
            sockets.swap_remove(random.usize(..300));
        }
        if connections.len() > 200 {
            connections.swap_remove(random.usize(..200));
        }
    }
}

/// Sends and reads a large value in pieces, at a rate that is slow but useful.
fn dawdle(daemon: &Daemon, until: Instant) {
    let (mut tcp, pause) = (daemon.tcp("memcached"), || std::thread::sleep(Duration::from_millis(40)));
    for seed in (0..).take_while(|_| Instant::now() < until) {
        let value = letters(seed, 900_000);
        for piece in format!("ms slow 900000\r\n{value}\r\nmg slow v\r\n").as_bytes().chunks(30_000) {
            tcp.send(piece);
            pause();
        }
        assert_eq!(tcp.line(), "HD\r\n");
        if tcp.line() != "EN\r\n" {
            for piece in value.as_bytes().chunks(60_000) {
                pause();
                assert!(tcp.bytes(piece.len()) == piece);
            }
            tcp.line();
        }
    }
}

/// Fills every place, so that a client waits with a write, gives up, and makes a newer one. Returns how often.
fn give_up(daemon: &Daemon, until: Instant) -> usize {
    let mut client = daemon.client();
    client.set_timeout(PATIENCE);
    let round = |_| {
        // Those that leave make room for the next in line, so the line must be long.
        let crowd: Vec<_> = (0..2 * MAX_CONNECTIONS + 100).map(|_| daemon.tcp("memcached")).collect();
        daemon.tcp("memcached").send("set price 0 0 3\r\nold\r\n");
        std::thread::sleep(Duration::from_millis(1_200));
        client.set("price", "new").unwrap();
        drop(crowd);
        daemon.tcp("memcached").check("mn\r\n", "MN\r\n");
        assert!(client.get("price").unwrap().is_none_or(|price| price == b"new"));
        std::thread::sleep(Duration::from_secs(2));
    };
    (0..).take_while(|_| Instant::now() < until).map(round).count()
}

#[test]
fn soak() {
    soak_with(&[]);
}

#[test]
fn soak_with_threads() {
    soak_with(&["--threads=4"]);
}

fn soak_with(flags: &[&str]) {
    ducky::internals::raise_descriptor_limit(4096).unwrap();
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (seconds, mut random) = (setting("SOAK_SECONDS", 5), Rng::with_seed(setting("SOAK_SEED", 1)));
    let daemon = Daemon::with_all_listeners(
        &[&["-m", &LIMIT_MIB.to_string(), "--max-connections", &MAX_CONNECTIONS.to_string()], flags].concat(),
    );
    (0..20).for_each(|number| daemon.client().set(format!("filler{number}"), noise(number, 1 << 20)).unwrap());
    let until = Instant::now() + Duration::from_secs(seconds);
    let clients = [
        (library(&daemon), 1 << 20),
        (lines(&daemon), 8_000),
        (text(daemon.tcp("memcached"), "7 0 ", 3), 200_000),
        (text(daemon.tcp("memcached"), "0 1 ", 3), 4_000),
        (text(daemon.tcp("weensydb"), "", 2), 4_000),
        (binary(daemon.tcp("memcached")), 4_000),
    ];
    let hits: Vec<u64> = std::thread::scope(|scope| {
        let start = |(name, (talk, longest))| {
            let random = random.fork();
            scope.spawn(move || behave(talk, name, longest, random, until))
        };
        let threads: Vec<_> = clients.into_iter().enumerate().map(start).collect();
        scope.spawn(|| dawdle(&daemon, until));
        scope.spawn(|| {
            std::thread::sleep(Duration::from_secs(1));
            assert!(give_up(&daemon, until) > 0 && daemon.stat("connections_abandoned") > 0);
        });
        misbehave(&daemon, random, until);
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let peak = daemon.process.status("VmHWM") / 1024;
    println!("checked hits {hits:?}, peak {peak} MiB, {:?}", daemon.client().stats().unwrap());
    assert!(hits.iter().sum::<u64>() > 100 && daemon.stat("evictions") > 0);
    assert!(peak <= LIMIT_MIB + BUFFER_BUDGET_MIB);
    assert!(daemon.stop("TERM").len() as u64 <= 1 + KINDS_OF_WARNING * (1 + seconds.div_ceil(10)));
}
