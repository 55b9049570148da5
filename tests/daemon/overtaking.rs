//! What overtakes a late write and what does not, and how its client and the operator are told.

use crate::protocols::Protocol::{self, *};
use crate::protocols::framed;
use crate::server::*;
use crate::support::*;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// A daemon whose only slot is taken by the connection that is returned, so that further clients wait.
fn at_the_limit(mode: &str, protocol: Protocol) -> (Server, Tcp) {
    let server = Server::start(&["--max-connections=1", mode]);
    let holder = server.open((protocol, Transport::Tcp));
    (server, holder)
}

fn an_overtaken_write_is_refused_in_its_protocols_words_and_counted(mode: &str) {
    let (server, holder) = at_the_limit(mode, Text);
    // Each write, whether the rival sets its key or else deletes it, and whether it is overtaken.
    type Write = fn(Protocol, &str, &[u8]) -> Vec<u8>;
    let writes: [(Write, bool, bool); 9] = [
        (Protocol::set, true, true),
        (Protocol::set, false, true),
        (Protocol::add, false, true),
        (Protocol::replace, true, true),
        (Protocol::append, true, true),
        (Protocol::prepend, true, true),
        (Protocol::add, true, false),
        (Protocol::replace, false, false),
        (Protocol::append, false, false),
    ];
    let mut clients = Vec::new();
    for route @ (protocol, _) in server.routes() {
        for (write, rival_sets, is_overtaken) in &writes[..if protocol == WeensyDb { 2 } else { writes.len() }] {
            let key = format!("k{}", clients.len());
            let request = [write(protocol, &key, b"late"), protocol.set(&format!("{key}-alone"), b"v")].concat();
            clients.push((server.send_and_shut_down(route, request), protocol, key, *rival_sets, *is_overtaken));
        }
    }
    let twice = server.send((Text, Transport::Tcp), ["a", "b"].map(|key| Text.quiet_set(key, b"late")).concat());
    drop(twice);
    sleep(TOO_LONG);
    server.ask("SET a new\nSET b new\n");
    for (_, _, key, rival_sets, _) in &clients {
        server.ask(if *rival_sets { format!("SET {key} new\n") } else { format!("#t DEL {key}\n") });
    }
    drop(holder);
    let overtaken = clients.iter().filter(|(.., is_overtaken)| *is_overtaken).count() as u64;
    for (mut client, protocol, key, rival_sets, is_overtaken) in clients {
        let refusal = match (is_overtaken, protocol) {
            (false, Binary) if rival_sets => "status 0x02",
            _ => protocol.not_stored(),
        };
        let reply = server.first_reply(protocol, &mut client);
        // A binary replace of a missing key gets "not found".
        assert!(reply == refusal || (!is_overtaken && reply == "status 0x01"), "{protocol:?}, {key}: {reply}");
        assert_eq!(protocol.reply(&mut client), protocol.stored(), "{protocol:?}, the write behind {key}");
        assert_eq!(server.get(&key).as_deref(), (rival_sets && !is_overtaken).then_some("new"), "{protocol:?}, {key}");
    }
    server.expect_all_closed();
    assert_eq!((server.stat("sets_overtaken"), server.stat("connections_abandoned")), (overtaken + 2, overtaken + 1));
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Via {
    Connection(Protocol),
    Ducky,
    MemcachedUdp,
}

/// Requests for a key that holds `5`, or for a missing one if it ends in `-`, and whether they overtake its late write.
fn rivals(key: &str, cas: u64) -> Vec<(Via, Vec<u8>, bool)> {
    let fill = |line: &str| line.replace('@', key).replace('$', &cas.to_string()).into_bytes();
    let is_missing = key.ends_with('-');
    let text = |line, overtakes| (Via::Connection(Text), fill(line), overtakes);
    let ducky = |line, overtakes| (Via::Ducky, fill(&format!("#t {line}\n").replace('&', &letters(cas, 9))), overtakes);
    let mut rivals = vec![
        text("cas @ 0 0 1 $\r\nv\r\n", !is_missing),
        text("cas @ 0 0 1 99999999999\r\nv\r\n", false),
        text("set @ 0 -1 1\r\nv\r\n", true),
        text("incr @ 1\r\n", false),
        text("decr @ 1\r\n", false),
        text("ma @\r\n", false),
        text("touch @ 600\r\n", false),
        text("gat 600 @\r\n", false),
        text("set @x 0 0 1\r\nv\r\n", false),
        ducky("SET @ v", true),
        ducky("SETEX @ 600 v", true),
        ducky("ADD @ 0 v", is_missing),
        ducky("DEL @", true),
        ducky("PUT & 1 @ 0 1 0\nv", true),
        ducky("PUT & 1 @ 0 1 0 1 if=absent\nv", is_missing),
        ducky("PUT & 1 MANY 6 0\n@\n", true),
        ducky("ERASE & 1 @", true),
        ducky("REMOVE & 1 @", true),
        ducky("GET @", false),
        ducky("FETCH @ 0 1 1", false),
        ducky("TOUCH @ 600", false),
        ducky("INCR @", false),
        ducky("COUNT & 1 @ +1 0", false),
        ducky("LEASE & 1 @ 60", false),
        (Via::MemcachedUdp, Text.set(key, b"v"), true),
        (Via::MemcachedUdp, Text.delete(key), true),
        (Via::MemcachedUdp, fill("set @ 0 0 9\r\ncut"), true),
        (Via::MemcachedUdp, Text.get(key), false),
    ];
    if !is_missing {
        rivals.extend([text("touch @ -1\r\n", true), text("gat -1 @\r\n", true), text("md @ I\r\n", true)]);
    }
    for protocol in [Text, Meta, Binary, WeensyDb] {
        let mut requests =
            vec![(protocol.set(key, b"v"), true), (protocol.delete(key), true), (protocol.get(key), false)];
        if protocol != WeensyDb {
            requests.extend([(protocol.add(key, b"v"), is_missing), (protocol.replace(key, b"v"), !is_missing)]);
            requests.extend([(protocol.append(key, b"v"), false), (protocol.prepend(key, b"v"), false)]);
        }
        let via = Via::Connection(if protocol == Meta { Text } else { protocol });
        rivals.extend(requests.into_iter().map(|(request, overtakes)| (via, request, overtakes)));
    }
    rivals
}

fn sets_and_deletes_overtake_but_reads_counters_and_appends_do_not(mode: &str) {
    let speakers: &[_] = if mode == PASSWORDS { &[Text, Binary] } else { &[Text, Binary, WeensyDb] };
    let server = Server::start(&[&format!("--max-connections={}", speakers.len()), mode]);
    let mut holders = Vec::from_iter(speakers.iter().map(|&protocol| server.open((protocol, Transport::Tcp))));
    let mut cases = Vec::new();
    for suffix in ['+', '-'] {
        for index in 0..rivals(&suffix.to_string(), 0).len() {
            // The batch among the rivals counts on five bytes.
            let key = format!("k{index:03}{suffix}");
            let stored = Meta.ask(&mut holders[0], format!("ms {key} 1 c\r\n5\r\n"));
            if suffix == '-' {
                Text.ask(&mut holders[0], Text.delete(&key));
            }
            let (via, request, overtakes) = rivals(&key, stored["HD c".len()..].parse().unwrap()).remove(index);
            if !server.has_passwords || ![Via::Connection(WeensyDb), Via::MemcachedUdp].contains(&via) {
                cases.push((key, via, request, overtakes));
            }
        }
    }
    server.settle();
    for ((key, ..), &route) in cases.iter().zip(server.routes().iter().cycle()) {
        server.send(route, route.0.set(key, b"late"));
    }
    sleep(TOO_LONG);
    for (_, via, request, _) in &cases {
        match *via {
            Via::Connection(protocol) => {
                let holder = &mut holders[speakers.iter().position(|&speaker| speaker == protocol).unwrap()];
                let reply = protocol.ask(holder, request);
                if reply.starts_with("VALUE") {
                    holder.until("END\r\n");
                } else if reply.starts_with("VA ") {
                    holder.line();
                }
            }
            Via::Ducky => {
                let reply = server.ask(str::from_utf8(request).unwrap());
                assert!(!["#t 500", "#t 501", "#t 503"].contains(&&reply[..6]), "{}: {reply}", request.escape_ascii());
            }
            Via::MemcachedUdp => drop(server.memcached_udp().unwrap().ask(framed(request))),
        }
    }
    drop(holders);
    server.expect_all_closed();
    let wrong =
        cases.iter().filter(|(key, .., overtakes)| server.get(key).as_deref() != (!overtakes).then_some("late"));
    let wrong = Vec::from_iter(wrong.map(|(_, via, request, _)| format!("{via:?}: {}", request.escape_ascii())));
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn a_flush_or_a_prefix_delete_overtakes_the_keys_that_it_covers(mode: &str) {
    type Change = fn(&Server, &mut Tcp);
    let changes: [(Protocol, Change, bool); 5] = [
        (Text, |_, tcp| tcp.check("flush_all\r\n", "OK\r\n"), true),
        (Binary, |_, tcp| assert_eq!(Binary.ask(tcp, binary_request(0x08, 0, [b""; 3])), "status 0x00"), true),
        (Text, |server, _| assert_eq!(server.ask("#t FLUSH c 1\n"), "#t 202 STATUS_DELETED\n"), true),
        (Text, |server, _| assert_eq!(server.client().delete_prefix("user:").unwrap(), 1), false),
        (
            Text,
            |server, tcp| {
                tcp.check("flush_all 1\r\n", "OK\r\n");
                eventually("the flush is due", || server.get("user:present").is_none());
            },
            true,
        ),
    ];
    at_once(changes.into_iter().enumerate(), |(number, (protocol, change, covers_all))| {
        let (server, mut holder) = at_the_limit(mode, protocol);
        server.set("user:present", "old");
        let mut keys = vec!["user:present".to_string()];
        server.send((Text, Transport::Tcp), Text.set(&keys[0], b"late"));
        for (index, route) in server.routes().into_iter().enumerate() {
            for key in [format!("user:{index}"), format!("user{index}")] {
                server.send(route, route.0.set(&key, b"late"));
                keys.push(key);
            }
        }
        sleep(TOO_LONG);
        change(&server, &mut holder);
        drop(holder);
        server.expect_all_closed();
        for key in keys {
            let is_covered = covers_all || key.starts_with("user:");
            assert_eq!(server.get(&key).as_deref(), (!is_covered).then_some("late"), "change {number}, {key}");
        }
    });
}

fn neither_other_keys_nor_earlier_changes_are_blamed(mode: &str) {
    const LATE: usize = 2_000;
    let (server, mut holder) = at_the_limit(mode, Text);
    // A client waits throughout, so the daemon has every reason to remember these changes.
    let first = server.send((Text, Transport::Tcp), "");
    holder.check("flush_all\r\n", "OK\r\n");
    server.client().delete_prefix("late").unwrap();
    server.client().set_many(&Vec::from_iter((0..LATE).map(|key| (format!("late{key}"), "old")))).unwrap();
    server.settle();
    // Over TCP alone: on a Unix socket a wait counts from when the backlog was last empty.
    let protocols = server.protocols().iter().cycle();
    for (start, &protocol) in (0..LATE).step_by(100).zip(protocols) {
        let sets = (start..start + 100).flat_map(|key| protocol.quiet_set(&format!("late{key}"), b"new"));
        server.send((protocol, Transport::Tcp), Vec::from_iter(sets));
    }
    sleep(TOO_LONG);
    holder.send(String::from_iter((0..50_000).map(|key| format!("delete other{key} noreply\r\n"))));
    Text.sync(&mut holder);
    drop((holder, first));
    server.expect_all_closed();
    let mut client = server.client();
    let lost = (0..LATE).filter(|key| client.get(format!("late{key}")).unwrap().as_deref() != Some(b"new")).count();
    assert_eq!((lost, server.stat("connections_abandoned")), (0, 0));
}

fn a_client_that_still_waits_is_stored_despite_a_conflict(mode: &str) {
    at_once([false, true], |is_paused| {
        let server = Server::start(&[if is_paused { "--max-connections=100" } else { "--max-connections=1" }, mode]);
        let mut rival = server.open((Text, Transport::Tcp));
        if is_paused {
            server.daemon.process.signal("STOP");
        }
        let mut clients = Vec::new();
        for (route, size) in server.routes().into_iter().flat_map(|route| [(route, 4), (route, 60_000)]) {
            let (key, value) = (format!("k{}", clients.len()), letters(1, size));
            clients.push((server.send(route, route.0.set(&key, value.as_bytes())), route, key, value));
        }
        // The first write of a pipeline that has arrived whole.
        for route @ (protocol, transport) in server.memcached_routes() {
            let (key, length) = (format!("k{}", clients.len()), if transport == Transport::Tcp { 40 } else { 60 });
            let behind = protocol.quiet_set(&format!("behind-{key}"), &[b'v'; 1_000]).repeat(length);
            clients.push((server.send(route, [protocol.set(&key, b"v"), behind].concat()), route, key, "v".into()));
        }
        sleep(TOO_LONG);
        clients.iter().for_each(|(_, _, key, _)| rival.send(Text.quiet_set(key, b"rival")));
        server.daemon.process.signal("CONT");
        Text.sync(&mut rival);
        drop(rival);
        at_once(clients, |(mut client, route, key, value)| {
            assert_eq!(server.first_reply(route.0, &mut client), route.0.stored(), "{route:?}, {}", value.len());
            let found = server.get(&key).expect("a value");
            assert!(found == value || (is_paused && found == "rival"), "{route:?}, {}", value.len());
        });
        assert_eq!(server.stat("connections_abandoned"), 0);
    });
}

#[test]
fn of_two_writes_that_were_given_up_the_older_never_wins() {
    let (server, holder) = at_the_limit("--threads=3", Text);
    let routes = server.routes();
    let pairs = Vec::from_iter(routes.iter().flat_map(|&older| routes.iter().map(move |&newer| [older, newer])));
    for (index, value) in ["older", "newer"].into_iter().enumerate() {
        for (key, route) in pairs.iter().map(|pair| pair[index]).enumerate() {
            server.send(route, route.0.set(&key.to_string(), value.as_bytes()));
        }
        sleep(TOO_LONG);
    }
    drop(holder);
    server.expect_all_closed();
    for (key, pair) in pairs.iter().enumerate() {
        assert!(server.get(&key.to_string()).is_none_or(|value| value == "newer"), "{pair:?}");
    }
}

#[test]
fn a_write_that_waited_under_a_second_is_stored_despite_a_conflict() {
    // Several starts, so that some clients connect in a daemon's first millisecond.
    let mut tries = 0;
    eventually("the machine was quick enough for ten tries", || {
        let start = Instant::now();
        let (server, holder) = at_the_limit("--threads=1", Text);
        let key = |(protocol, transport): Route| format!("{protocol:?}{transport:?}");
        server.routes().into_iter().for_each(|route| drop(server.send(route, route.0.set(&key(route), b"v"))));
        sleep(Duration::from_millis(20));
        server.routes().into_iter().for_each(|route| server.set(&key(route), "rival"));
        drop(holder);
        server.expect_all_closed();
        if start.elapsed() < Duration::from_secs(1) {
            tries += 1;
            for route in server.routes() {
                assert_eq!(server.get(&key(route)).as_deref(), Some("v"), "{route:?}");
            }
        }
        tries == 10
    });
}

#[test]
fn a_datagram_that_waited_through_a_pause_is_stored_despite_a_conflict() {
    let server = Server::start(&[]);
    let (mut rival, udp, memcached) =
        (server.open((Text, Transport::Tcp)), server.udp(), server.memcached_udp().unwrap());
    server.daemon.process.signal("STOP");
    udp.send("SET k ducky\n");
    memcached.send(framed(Text.set("k", b"memcached")));
    sleep(TOO_LONG);
    rival.send(Text.set("k", b"rival"));
    server.daemon.process.signal("CONT");
    assert_eq!((udp.read(), rival.line()), ("201 STATUS_CREATED\n".into(), "STORED\r\n".into()));
    assert_eq!(memcached.receive(), framed("STORED\r\n"));
    assert_eq!((server.stat("sets"), server.stat("items")), (3, 1));
}

fn saturated_streams_of_quiet_sets_on_shared_keys_lose_nothing(mode: &str) {
    let server = Server::start(&["--max-value=4M", mode]);
    let (routes, sets) = (server.memcached_routes(), AtomicU64::new(1));
    server.set("costly", &letters(1, 200_000));
    at_once(routes, |route @ (protocol, _)| {
        let mut tcp = server.open(route);
        // It bounds the work that is left when the clients stop.
        socket2::SockRef::from(tcp.stream()).set_send_buffer_size(64 * 1024).unwrap();
        // Each prepend moves the whole value, so the daemon falls far behind and the sockets stay full.
        let costly = match protocol {
            Binary => binary_request(0x1a, 0, [b"", b"costly", b"x"]),
            _ => b"prepend costly 0 0 1 noreply\r\nx\r\n".into(),
        };
        let round = Vec::from_iter(
            (0..50).flat_map(|key| [protocol.quiet_set(&key.to_string(), b"v"), costly.clone()].concat()),
        );
        let start = Instant::now();
        while start.elapsed() < TOO_LONG {
            tcp.send(&round);
            sets.fetch_add(100, SeqCst);
        }
        tcp.stream().set_read_timeout(Some(3 * PATIENCE)).unwrap();
        protocol.sync(&mut tcp);
    });
    assert_eq!((server.stat("sets"), server.stat("items")), (sets.into_inner(), 51));
    assert_eq!(server.stat("connections_abandoned"), 0);
}

in_every_mode_and_with_passwords! {
    an_overtaken_write_is_refused_in_its_protocols_words_and_counted
    sets_and_deletes_overtake_but_reads_counters_and_appends_do_not
    a_flush_or_a_prefix_delete_overtakes_the_keys_that_it_covers
    neither_other_keys_nor_earlier_changes_are_blamed
    a_client_that_still_waits_is_stored_despite_a_conflict
    saturated_streams_of_quiet_sets_on_shared_keys_lose_nothing
}
