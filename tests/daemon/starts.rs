//! A start with `--state` runs what was queued in its inherited sockets, and keeps both that and the loaded items.

use crate::protocols::Protocol::*;
use crate::server::*;
use crate::support::*;
use std::thread::sleep;

/// A unit whose daemon has saved the key `kept`, and is not running.
fn between_daemons(arguments: &[&str]) -> Unit {
    let unit = Unit::new(arguments);
    let server = unit.start();
    server.set("kept", "v");
    server.daemon.stop("TERM");
    unit
}

/// Reads `count` lines of replies.
fn replies(udp: &Udp, count: usize) -> String {
    let mut replies = String::new();
    while replies.lines().count() < count {
        replies += &udp.read();
    }
    replies
}

fn a_long_backlog_costs_neither_the_loaded_items_nor_a_lock(mode: &str) {
    const WRITERS: usize = 60;
    allow_many_descriptors();
    let (unit, value) = (between_daemons(&["--max-connections=8", mode]), noise(1, 20_000));
    let first = unit.send((Text, Transport::Tcp), Text.add("lock", b"first"));
    let mut queues = vec![(Text, vec![first])];
    for route @ (protocol, transport) in unit.routes() {
        let write = |number| unit.send(route, protocol.set(&format!("{protocol:?}{transport:?}{number}"), &value));
        // Every second one waits for its reply, and the others close at once.
        let writers = Vec::from_iter((0..WRITERS).map(write));
        queues.push((protocol, writers.into_iter().step_by(2).collect()));
    }
    sleep(TOO_LONG);
    let server = std::thread::scope(|scope| {
        let start = scope.spawn(|| unit.start());
        at_once(queues, |(protocol, writers)| {
            writers.into_iter().for_each(|mut tcp| assert_eq!(unit.first_reply(protocol, &mut tcp), protocol.stored()));
        });
        start.join().unwrap()
    });
    server.expect_all_closed();
    assert_eq!(server.ask("#t ADD lock 0 second\nGET kept\n"), "#t 512 ERR_EXISTS\n200 OK v\n");
    assert_eq!(server.stat("items"), (WRITERS * unit.routes().len()) as u64 + 2);
}

fn deletes_of_other_keys_cost_no_datagram_its_set(mode: &str) {
    const SETS: usize = 1_000;
    let unit = between_daemons(&[mode]);
    // In pieces that fit the sockets, since nobody reads them yet.
    for (start, &route) in (0..100_000).step_by(1_000).zip(unit.routes().iter().cycle()) {
        unit.send(route, Vec::from_iter((start..start + 1_000).flat_map(|key| route.0.delete(&format!("gone{key}")))));
    }
    let udp = unit.udp();
    for start in (0..SETS).step_by(100) {
        udp.send(unit.datagram(String::from_iter((start..start + 100).map(|key| format!("SET new{key} v\n")))));
    }
    let server = unit.start();
    assert!(replies(&udp, SETS) == "201 STATUS_CREATED\n".repeat(SETS));
    assert_eq!(server.stat("items"), SETS as u64 + 1);
}

fn a_read_of_its_key_costs_no_datagram_its_set(mode: &str) {
    let unit = between_daemons(&[mode]);
    let (udp, mut readers, mut keys) = (unit.udp(), Vec::new(), Vec::new());
    for (route, stays) in unit.routes().into_iter().flat_map(|route| [(route, false), (route, true)]) {
        for write in ["SET @ v", "#t ADD @ 0 v", "#t PUT @ 1 @ 0 1 0\nv"] {
            let key = format!("k{}", keys.len());
            readers.extend(Some(unit.send(route, route.0.get(&key))).filter(|_| stays));
            udp.send(unit.datagram(format!("{}\n", write.replace('@', &key))));
            keys.push((key, route));
        }
    }
    let server = unit.start();
    assert_eq!(replies(&udp, keys.len()).matches("201 STATUS_CREATED\n").count(), keys.len());
    keys.iter().for_each(|(key, route)| assert_eq!(server.get(key).as_deref(), Some("v"), "{key}, {route:?}"));
}

fn an_overtaken_datagram_gets_501_and_is_counted(mode: &str) {
    let unit = between_daemons(&[mode]);
    let (udp, mut rivals, mut keys) = (unit.udp(), Vec::new(), Vec::new());
    for route @ (protocol, _) in unit.routes() {
        let mut changes = Vec::new();
        for (write, rival_sets) in [
            ("SET @ old", true),
            ("#t SETEX @ 600 old", false),
            ("#t PUT @ 1 @ 0 3 0\nold", true),
            ("#t ADD @ 0 old", false),
            ("#t PUT @ 1 @ 0 3 0 1 if=absent\nold", false),
        ] {
            let key = format!("k{}", keys.len());
            udp.send(unit.datagram(format!("{}\n", write.replace('@', &key))));
            changes.extend(if rival_sets { protocol.set(&key, b"new") } else { protocol.delete(&key) });
            keys.push(key);
        }
        rivals.push(unit.send(route, changes));
    }
    let server = unit.start();
    let replies = replies(&udp, keys.len());
    assert!(replies.lines().all(|reply| reply.ends_with("501 ERR_CANNOT_RECV")), "{replies}");
    assert_eq!((server.stat("items"), server.stat("sets_overtaken")), (1, keys.len() as u64));
    // The client that is still there sends it again.
    assert_eq!(udp.ask(unit.datagram("SET k0 again\nGET k0\n")), "201 STATUS_CREATED\n200 OK again\n");
}

in_every_mode_and_with_passwords! {
    a_long_backlog_costs_neither_the_loaded_items_nor_a_lock
    deletes_of_other_keys_cost_no_datagram_its_set
    a_read_of_its_key_costs_no_datagram_its_set
    an_overtaken_datagram_gets_501_and_is_counted
}
