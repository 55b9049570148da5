//! A stop with `--state` runs what had arrived, and then saves, whatever its clients are doing.

use crate::protocols::Protocol::*;
use crate::server::*;
use crate::support::*;
use std::io::Write;
use std::sync::Arc;
use std::thread::{scope, sleep};

/// Stops the daemon, and starts another on the file that it saved. What is left in the unit's sockets stays there.
#[track_caller]
fn stop_and_load(mut server: Server) -> Daemon {
    server.daemon.process.signal("TERM");
    server.daemon.process.expect_exit();
    let log = server.daemon.wait_for_exit().concat();
    assert!(server.state_file().exists(), "{log}");
    Daemon::start(&[&format!("--state={}", server.state_file().display())])
}

fn it_saves_while_clients_stream_sets(mode: &str) {
    let unit = Unit::new(&[mode]);
    let server = unit.start();
    server.set("kept", "v");
    let streams = Vec::from_iter(server.routes().into_iter().map(|route| (route, server.open(route))));
    // Each stream sets a key of its own once. The shared key is removed if a stream is cut off within a value.
    let keys = streams.len() as u64 + 3;
    scope(|scope| {
        for ((protocol, transport), tcp) in streams {
            tcp.send(protocol.quiet_set(&format!("{protocol:?}{transport:?}"), b"v"));
            let sets = protocol.quiet_set("shared", &[b'v'; 100]).repeat(500);
            let mut replies = tcp.stream().try_clone().unwrap();
            scope.spawn(move || std::io::copy(&mut replies, &mut std::io::sink()));
            scope.spawn(move || while tcp.stream().write_all(&sets).is_ok() {});
        }
        // The datagrams flow until this is dropped, as it is by a failure too.
        let flowing = Arc::new(());
        let (flow, udp, sets) = (Arc::downgrade(&flowing), unit.udp(), unit.datagram("SET datagram v\n".repeat(500)));
        scope.spawn(move || {
            while flow.strong_count() > 0 {
                udp.send(&sets);
                sleep(std::time::Duration::from_micros(200));
            }
        });
        // The datagrams may crowd out a request for statistics.
        eventually("all have begun", || server.client().stats().unwrap().get("items") == Some(&keys.to_string()));
        let loaded = stop_and_load(server);
        drop(flowing);
        loaded.udp().ask("#t DEL shared\n");
        assert_eq!(loaded.stat("items"), keys - 1);
    });
}

fn a_set_behind_replies_that_are_not_read_is_stored(mode: &str) {
    let server = Unit::new(&[mode]).start();
    server.set("large", &letters(1, 1_000_000));
    let keys = Vec::from_iter((0..server.routes().len()).map(|number| format!("k{number}")));
    keys.iter().for_each(|key| server.set(key, "old"));
    server.settle();
    let ask_and_set = |(route @ (protocol, _), key): (Route, &String)| {
        server.send(route, [protocol.get("large").repeat(20), protocol.set(key, b"new")].concat())
    };
    let _clients = Vec::from_iter(server.routes().into_iter().zip(&keys).map(ask_and_set));
    sleep(TOO_LONG);
    let loaded = stop_and_load(server);
    keys.iter().for_each(|key| assert_eq!(loaded.udp().ask(format!("GET {key}")), "200 OK new\n", "{key}"));
}

fn an_upload_that_has_arrived_and_waits_for_memory_is_stored(mode: &str) {
    at_once([false, true], |are_puts| stop_beside_unfinished_uploads(mode, are_puts));
}

fn stop_beside_unfinished_uploads(mode: &str, are_puts: bool) {
    let server = Unit::new(&["-m16", "--max-value=4M", mode]).start();
    let (unfinished, value) = (Text.set("unfinished", &noise(1, 4 * MIB)), letters(2, 50_000));
    server.set("unfinished", "old");
    // These take all that uploads may have.
    let _holders = TRANSPORTS.map(|transport| {
        let tcp = server.open((Text, transport));
        if are_puts {
            let put = format!("#t PUT {transport:?} 1 unfinished 0 {} 0\n{}\n", 4 * MIB, letters(1, 1024));
            assert_eq!(server.ask(put), "#t 204 RECEIVED 0\n");
        } else {
            tcp.send(&unfinished[..MIB]);
        }
        tcp
    });
    let routes = server.routes();
    let begin = |(key, route): (usize, &Route)| {
        let (tcp, mut request) = (server.open(*route), route.0.set(&key.to_string(), value.as_bytes()));
        let rest = request.split_off(40_000);
        tcp.send(request);
        (tcp, rest)
    };
    let mut clients = Vec::from_iter(routes.iter().chain(&routes).enumerate().map(begin));
    // A value that came whole in one read would need no share of the memory.
    server.daemon.process.expect_idle();
    clients.iter().for_each(|(tcp, rest)| tcp.send(rest));
    // On each route one client stays, and one closes.
    clients.truncate(routes.len());
    let loaded = stop_and_load(server);
    for key in 0..2 * routes.len() {
        assert!(loaded.client().get(key.to_string()).unwrap().as_deref() == Some(value.as_bytes()), "upload {key}");
    }
    // Only a connection that ends within a value removes its key.
    assert_eq!(loaded.client().get("unfinished").unwrap(), are_puts.then(|| b"old".into()));
}

#[test]
fn one_that_takes_long_lets_no_late_write_undo_a_delete() {
    const CLIENTS: usize = 400;
    allow_many_descriptors();
    let server = Unit::new(&["-m256", "--max-value=32M", "--max-connections=1"]).start();
    let mut holder = server.open((Text, Transport::Tcp));
    holder.check(Text.set("costly", &vec![b'v'; 30 * MIB]), "STORED\r\n");
    server.settle();
    for (key, transport) in (0..CLIENTS).zip(TRANSPORTS.into_iter().cycle()) {
        // Each prepend moves the whole value, which takes milliseconds.
        server.send((Text, transport), [Text.prepend("costly", b"x"), Text.set(&key.to_string(), b"late")].concat());
    }
    sleep(TOO_LONG);
    holder.send(String::from_iter((0..CLIENTS).map(|key| format!("delete {key} noreply\r\n"))));
    Text.sync(&mut holder);
    let loaded = stop_and_load(server);
    let mut client = loaded.client();
    assert_eq!((0..CLIENTS).filter(|key| client.get(key.to_string()).unwrap().is_some()).count(), 0);
}

#[test]
fn one_that_saves_nothing_exits_one() {
    let spoilers: [fn(&Scratch) -> Daemon; 2] = [
        |directory| Daemon::start(&[&format!("--state={}", directory.write("state", "some other file").display())]),
        |directory| {
            let daemon = Daemon::start(&[&format!("--state={}", directory.path().join("state").display())]);
            std::fs::remove_dir_all(directory.path()).unwrap();
            daemon
        },
    ];
    for spoil in spoilers {
        let directory = Scratch::new();
        let mut daemon = spoil(&directory);
        daemon.client().set("k", "v").unwrap();
        daemon.process.signal("TERM");
        assert_eq!(daemon.process.0.wait().unwrap().code(), Some(1));
    }
}

in_every_mode_and_with_passwords! {
    it_saves_while_clients_stream_sets
    a_set_behind_replies_that_are_not_read_is_stored
    an_upload_that_has_arrived_and_waits_for_memory_is_stored
}
