//! Clients that did nothing wrong keep their writes, though they hang up early or the daemon is busy.

use crate::cli::{ADA_ENTRY, outcome, quiet, subcommand};
use crate::protocols::Protocol::{self, *};
use crate::protocols::framed;
use crate::server::*;
use crate::support::*;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

/// tests/outside has a crowd of them, which wait for each other's memory.
fn loaders_that_shut_down_to_read_are_stored_however_long_they_wait(mode: &str) {
    at_once([false, true], |is_paused| {
        let server = Server::start(&[if is_paused { "--max-connections=100" } else { "--max-connections=1" }, mode]);
        let holder = server.open((Text, Transport::Tcp));
        if is_paused {
            server.daemon.process.signal("STOP");
        }
        let load = |route @ (protocol, transport): Route| {
            let set = |size| protocol.set(&format!("{protocol:?}{transport:?}{size}"), &noise(1, size));
            (protocol, server.send_and_shut_down(route, [1, 40_000, 10_000].map(set).concat()))
        };
        let loaders = Vec::from_iter(server.routes().into_iter().map(load));
        sleep(TOO_LONG);
        server.daemon.process.signal("CONT");
        drop(holder);
        for (protocol, mut loader) in loaders {
            server.expect_login(protocol, &mut loader);
            assert_eq!([(); 3].map(|()| protocol.reply(&mut loader)), [protocol.stored(); 3]);
            assert_eq!(loader.rest(), b"");
        }
        assert_eq!(server.stat("items"), 3 * server.routes().len() as u64);
    });
}

/// Creates the counter `key` if it is missing, and adds one, with no reply to either if it succeeds.
fn count_quietly(protocol: Protocol, key: &str) -> Vec<u8> {
    match protocol {
        Text => format!("add {key} 0 0 1 noreply\r\n0\r\nincr {key} 1 noreply\r\n").into(),
        Meta => format!("ms {key} 1 ME q\r\n0\r\nma {key} q\r\n").into(),
        _ => {
            let by_one_if_present = [&1_u64.to_be_bytes()[..], &[0; 8], &[0xff; 4]].concat();
            let add = binary_request(0x12, 0, [&[0; 8], key.as_bytes(), b"0"]);
            [add, binary_request(0x15, 0, [&by_one_if_present, key.as_bytes(), b""])].concat()
        }
    }
}

fn a_counter_keeps_every_count_that_was_sent_during_a_pause(mode: &str) {
    const CLIENTS: usize = 50;
    let server = Server::start(&[mode]);
    let routes = server.memcached_routes();
    let key = |(protocol, transport): Route| format!("{protocol:?}{transport:?}");
    server.daemon.process.signal("STOP");
    for _ in 0..CLIENTS {
        for &route in &routes {
            server.send(route, [count_quietly(route.0, &key(route)), count_quietly(route.0, "all")].concat());
        }
        server.udp().send(server.datagram("#a ADD all 0 0\n#b INCR all\n"));
    }
    sleep(TOO_LONG);
    server.daemon.process.signal("CONT");
    server.expect_all_closed();
    routes.iter().for_each(|&route| assert_eq!(server.get(&key(route)), Some(CLIENTS.to_string()), "{route:?}"));
    assert_eq!(server.get("all"), Some((CLIENTS * (routes.len() + 1)).to_string()));
    assert_eq!(server.stat("connections_abandoned"), 0);
}

fn writers_that_close_at_once_lose_nothing_in_a_steady_backlog(mode: &str) {
    const WRITERS: usize = 150;
    at_once(TRANSPORTS, |transport| {
        let (server, is_over) = (Server::start(&["--max-connections=4", mode]), AtomicBool::new(false));
        let occupy = || {
            while !is_over.load(SeqCst) {
                let _slot = server.open((Text, transport));
                sleep(Duration::from_millis(20));
            }
        };
        scope(|scope| {
            (0..16).for_each(|_| drop(scope.spawn(occupy)));
            // These changes are made while clients wait, but long before the writers come.
            eventually("there is a backlog", || server.stat("connections_waited") > 0);
            (0..WRITERS).for_each(|key| server.set(&key.to_string(), "old"));
            sleep(TOO_LONG);
            for (key, &protocol) in (0..WRITERS).zip(server.protocols().iter().cycle()) {
                server.send((protocol, transport), protocol.quiet_set(&key.to_string(), b"v"));
                sleep(Duration::from_millis(12));
            }
            is_over.store(true, SeqCst);
        });
        server.expect_all_closed();
        let stored = (0..WRITERS).filter(|key| server.get(&key.to_string()).as_deref() == Some("v")).count();
        assert_eq!(stored, WRITERS, "{transport:?}");
    });
}

fn a_lock_that_others_keep_trying_to_add_is_not_evicted(mode: &str) {
    let server = Server::start(&["-m8", mode]);
    let (mut client, mut writer) = (server.client(), server.open((Text, Transport::Tcp)));
    let mut contenders = [Text, Meta, Binary].map(|protocol| (protocol, server.open((protocol, Transport::Unix))));
    let mut keys = 0..;
    let mut write_100_kb = || {
        let sets = keys.by_ref().take(100).flat_map(|key| Text.quiet_set(&key.to_string(), &[b'v'; 1_000]));
        writer.send(Vec::from_iter(sets));
        Text.sync(&mut writer);
    };
    // Tries each lock, and names those that it got.
    let mut try_locks = || {
        let mut tries = Vec::from_iter(contenders.iter_mut().map(|(protocol, tcp)| {
            let name = format!("{protocol:?}");
            (protocol.ask(tcp, protocol.add(&name, b"x")) == protocol.stored(), name)
        }));
        tries.push((server.ask("#t ADD line 0 x\n").starts_with("#t 201"), "line".into()));
        tries.push((client.add("put", "x", None).unwrap(), "put".into()));
        if let Some(udp) = server.memcached_udp() {
            tries.push((udp.ask(framed(Text.add("framed", b"x"))).ends_with("\0STORED\r\n"), "framed".into()));
        }
        Vec::from_iter(tries.into_iter().filter_map(|(is_taken, name)| is_taken.then_some(name)))
    };
    (0..100).for_each(|_| write_100_kb());
    assert!(server.stat("evictions") > 0 && try_locks().len() >= 5);
    for round in 0..240 {
        write_100_kb();
        assert_eq!(try_locks(), [""; 0], "after {round}00 KB");
    }
}

/// Sends numbered writes under new names, until the daemon can remember no more clients.
fn exhaust_writers(server: &Server) {
    let udp = server.udp();
    for start in (0..300_000).step_by(250) {
        let lines = String::from_iter((start..start + 250).map(|name| format!("#t LIFETIME {name} 1 x 1\n")));
        let mut replies = udp.ask(server.datagram(lines));
        while replies.lines().count() < 250 {
            replies += &udp.read();
        }
        if replies.contains("510") {
            return assert!(start + 250 > 262_144, "it refused a client after {start}");
        }
    }
    panic!("it remembers any number of clients");
}

fn an_invalidation_gets_through_when_no_more_writers_can_be_remembered(mode: &str) {
    let server = Server::start(&[mode]);
    exhaust_writers(&server);
    let busy = "510 ERR_BUSY";
    for (request, reply, after) in [
        ("ERASE new1 1 k", "202 STATUS_DELETED", None),
        ("REMOVE new2 1 k", "202 STATUS_DELETED", None),
        ("FLUSH new3 1", "202 STATUS_DELETED", None),
        ("PUT new4 1 MANY 2 0\nk\n", "200 OK 0 1", None),
        ("PUT new5 1 k 0 1 0\nv", busy, None),
        ("PUT new6 1 k 0 1 0 1 if=absent\nv", busy, Some("5")),
        ("COUNT new7 1 k +1 0", busy, Some("5")),
    ] {
        server.ask("SET k 5\n");
        let found = server.ask(format!("#t {request}\n"));
        assert!(found.starts_with(&format!("#t {reply}")), "{request}: {found}");
        assert_eq!(server.get("k").as_deref(), after, "{request}");
    }
    server.daemon.logs("too many clients");
    for (line, output) in [("del k", ""), ("del --prefix k", "1\n"), ("flush", "")] {
        server.ask("SET k 5\n");
        let mut command = subcommand(server.daemon.address(), line.split(' '));
        if server.has_passwords {
            command.env("DUCKY_AUTH", ADA_ENTRY);
        }
        assert_eq!((outcome(&mut command, b""), server.get("k")), (quiet(0, output), None), "{line}");
    }
}

in_every_mode_and_with_passwords! {
    loaders_that_shut_down_to_read_are_stored_however_long_they_wait
    a_counter_keeps_every_count_that_was_sent_during_a_pause
    writers_that_close_at_once_lose_nothing_in_a_steady_backlog
    a_lock_that_others_keep_trying_to_add_is_not_evicted
    an_invalidation_gets_through_when_no_more_writers_can_be_remembered
}
