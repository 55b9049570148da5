//! Several threads serving one cache.

use crate::support::*;
use std::collections::HashSet;
use std::process::Command;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const CLIENTS: usize = 8;

fn on_four_threads(arguments: &[&str]) -> Daemon {
    Daemon::with_all_listeners(&[&["--threads=4"], arguments].concat())
}

/// Runs `work` at once on a connection each, and returns the results in order.
fn race<T: Send>(daemon: &Daemon, work: impl Fn(usize, Tcp) -> T + Sync) -> Vec<T> {
    let connections: Vec<_> = (0..CLIENTS).map(|_| daemon.tcp("memcached")).collect();
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> =
            connections.into_iter().enumerate().map(|(name, tcp)| scope.spawn(move || work(name, tcp))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn no_increment_or_append_is_lost() {
    for io in [&[][..], &["--portable-io"]] {
        let daemon = on_four_threads(io);
        daemon.udp().ask("SET count 0\nSET log -\n");
        let counts = race(&daemon, |_, mut tcp| {
            tcp.send("append log 0 0 1 noreply\r\nx\r\nincr count 1\r\n".repeat(3_000));
            (0..3_000).map(|_| tcp.line()).collect::<Vec<_>>()
        });
        assert_eq!(counts.concat().into_iter().collect::<HashSet<_>>().len(), 24_000);
        daemon.tcp("memcached").check("mg count v\r\nmg log s\r\n", "VA 5\r\n24000\r\nHD s24001\r\n");
    }
}

#[test]
fn exactly_one_of_racing_adds_or_cases_wins() {
    let (daemon, barrier) = (on_four_threads(&[]), Barrier::new(CLIENTS));
    let wins = race(&daemon, |_, mut tcp| {
        let round = |key| {
            barrier.wait();
            tcp.send(format!("add {key} 0 0 1\r\nv\r\nmg {key} c\r\n"));
            let (added, cas) = (tcp.line(), tcp.line());
            barrier.wait();
            tcp.send(format!("cas {key} 0 0 1 {}w\r\n", &cas["HD c".len()..]));
            [added, tcp.line()].map(|reply| reply == "STORED\r\n")
        };
        (0..300).flat_map(round).collect::<Vec<_>>()
    });
    (0..600).for_each(|race| assert_eq!(wins.iter().filter(|wins| wins[race]).count(), 1));
}

/// A write of a value that no other writes, or a read of one, between two ticks of a shared clock.
struct Event {
    value: u64,
    is_write: bool,
    start: u64,
    end: u64,
}

/// Gibbons and Korach's test: each value needs a stretch of time to itself, from its write to its last read.
fn is_linearizable(history: &[Event]) -> bool {
    let mut zones = Vec::new();
    for events in history.chunk_by(|one, next| one.value == next.value) {
        let Some(write) = events.iter().find(|event| event.is_write) else { return false };
        let first_end = events.iter().map(|event| event.end).min().unwrap();
        if first_end < write.start {
            return false;
        }
        zones.push((first_end, events.iter().map(|event| event.start).max().unwrap()));
    }
    // Another value that must have been written after this one began, and seen before it ended, breaks that.
    !zones.iter().enumerate().any(|(index, one)| zones[..index].iter().any(|other| one.0 < other.1 && other.0 < one.1))
}

#[test]
fn the_checker_notices_a_stale_read() {
    let history = |read_at| {
        [(1, true, 0), (1, false, read_at), (2, true, 10)].map(|(value, is_write, start)| Event {
            value,
            is_write,
            start,
            end: start + 5,
        })
    };
    assert!(is_linearizable(&history(12)) && !is_linearizable(&history(20)));
}

#[test]
fn the_history_of_a_key_is_linearizable_through_every_listener() {
    for seed in 0..3 {
        let (daemon, clock) = (on_four_threads(&["-m16"]), AtomicU64::new(1));
        let history = race(&daemon, |name, mut tcp| {
            let (mut random, udp, filler) =
                (fastrand::Rng::with_seed(seed * 100 + name as u64), daemon.udp(), letters(1, 50_000));
            let step = |_| {
                if random.u8(..8) == 0 {
                    tcp.check(format!("ms {} 50000\r\n{filler}\r\n", random.u32(..)), "HD\r\n");
                }
                let (is_write, start) = (random.u8(..3) == 0, clock.fetch_add(1, SeqCst));
                let value = match (is_write, random.bool()) {
                    (true, true) => udp.ask(format!("SET k {start}")).starts_with("201").then_some(start),
                    (true, false) => {
                        tcp.check(format!("ms k 20\r\n{start:020}\r\n"), "HD\r\n");
                        Some(start)
                    }
                    (false, true) => {
                        udp.ask("GET k").strip_prefix("200 OK ").map(|value| value.trim().parse().unwrap())
                    }
                    (false, false) => {
                        tcp.send("mg k v\r\n");
                        tcp.line().starts_with("VA").then(|| tcp.line().trim().parse().unwrap())
                    }
                };
                Some(Event { value: value?, is_write, start, end: clock.fetch_add(1, SeqCst) })
            };
            (0..1_000).filter_map(step).collect::<Vec<_>>()
        });
        let mut history: Vec<_> = history.into_iter().flatten().collect();
        history.sort_by_key(|event| event.value);
        assert!(history.len() > 7_000 && is_linearizable(&history) && daemon.stat("evictions") > 0, "seed {seed}");
    }
}

#[test]
fn a_write_is_recognised_from_any_port_and_a_flush_reaches_every_part() {
    let daemon = on_four_threads(&[]);
    assert_eq!(daemon.udp().ask("#t PUT c 2 k 0 3 0\nold\nSET k new\n"), "#t 201 STATUS_CREATED\n201 STATUS_CREATED\n");
    for number in 0..40 {
        assert_eq!(
            daemon.udp().ask(format!("#t PUT c 2 k 0 3 0\nold\n#u ERASE c 1 k\nGET k\nSET {number} v\n")),
            "#t 201 STATUS_CREATED\n#u 509 ERR_SUPERSEDED\n200 OK new\n201 STATUS_CREATED\n"
        );
    }
    assert_eq!(["hits", "items", "errors_superseded", "limit"].map(|name| daemon.stat(name)), [40, 41, 40, 64 << 20]);
    daemon.tcp("memcached").check("flush_all\r\n", "OK\r\n");
    assert_eq!(daemon.stat("items"), 0);
    (0..40).for_each(|number| drop(daemon.udp().ask(format!("#t SETEX {number} 1 v"))));
    eventually("they have expired unasked", || daemon.stat("expirations") == 40);
}

#[test]
fn datagrams_spread_over_the_threads_and_one_senders_stay_in_order() {
    let daemon = on_four_threads(&[]);
    let wakes = || {
        daemon
            .process
            .threads("status")
            .iter()
            .map(|status| status.split_once("\nvoluntary").unwrap().1.to_owned())
            .collect::<Vec<_>>()
    };
    let (udp, before) = (daemon.udp(), wakes());
    (0..100).for_each(|number| udp.send(format!("SET k {number}\nGET k\n")));
    (0..100).for_each(|number| assert!(udp.read().ends_with(&format!(" {number}\n"))));
    (0..200).for_each(|_| daemon.udp().expect_silence());
    assert_eq!(wakes().iter().zip(&before).filter(|(after, before)| after != before).count(), 4);
}

#[test]
fn limits_are_for_the_whole_daemon() {
    let daemon = Daemon::with_all_listeners(&["--threads=32", "-m4", "--max-connections=3"]);
    daemon.client().set("k", noise(1, 1 << 20)).unwrap();
    assert!(daemon.client().get("k").unwrap() == Some(noise(1, 1 << 20)));
    let mut connections: Vec<_> = (0..20).map(|_| daemon.tcp("memcached")).collect();
    connections.swap(0, 2);
    for mut tcp in connections {
        tcp.check("mn\r\n", "MN\r\n");
        assert!(daemon.stat("connections") <= 3);
    }
    for threads in ["1", "4"] {
        let output = run(Command::new(BINARY).args(["--threads", threads, "-l", &daemon.address().to_string()]), b"");
        assert_eq!(output.status.code(), Some(1));
    }
    assert!(daemon.stop("TERM").last().unwrap().ends_with("stopped"));
}

#[test]
fn auto_follows_the_affinity() {
    let cores = std::thread::available_parallelism().unwrap().get() as u64;
    assert_eq!(Daemon::start(&["--threads=auto"]).stat("threads"), cores);
    let pin = "taskset -pc $(grep -oP 'Cpus_allowed_list:\\s*\\K\\d+' /proc/self/status) $$ >/dev/null";
    assert_eq!(Daemon::after(pin, &["--threads=auto"]).process.status("Threads"), 1);
}
