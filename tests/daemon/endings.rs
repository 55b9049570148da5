//! The ways in which a connection ends, and what becomes of the commands that it leaves.

use crate::server::*;
use crate::service::activated;
use crate::support::*;
use std::net::{Shutdown, UdpSocket};
use std::os::unix::net::UnixListener;
use std::thread::sleep;
use std::time::Duration;

fn a_close_or_a_reset_frees_the_place_and_its_commands_are_run(mode: &str) {
    let server = Server::start(&["--max-connections=4", mode]);
    let endings: [fn(Tcp); 2] = [drop, reset];
    for (transport, end) in TRANSPORTS.into_iter().flat_map(|transport| endings.map(|end| (transport, end))) {
        for (service, delete) in [("memcached", " noreply\r\n"), ("memcached", "\r\n"), ("weensydb", "\r\n")] {
            (0..10).for_each(|key| server.set(&key.to_string(), "old"));
            server.daemon.process.signal("STOP");
            for key in 0..10 {
                let client = server.connect(service, transport);
                client.send(format!("delete {key}{delete}"));
                end(client);
            }
            server.daemon.process.signal("CONT");
            server.expect_all_closed();
            assert_eq!(server.daemon.stat("items"), 0);
        }
    }
}

fn commands_behind_unread_replies_are_run_when_the_client_goes(mode: &str) {
    at_once(TRANSPORTS.into_iter().flat_map(|t| [(t, Duration::ZERO), (t, TOO_LONG)]), |(transport, wait)| {
        let server = Server::start(&[mode]);
        server.set("large", &letters(1, 1_000_000));
        server.daemon.client().set_many(&[("a", "old"), ("b", "old")]).unwrap();
        let mut client = server.connect("memcached", transport);
        // Copying all these replies would take minutes.
        client.send("get large\r\n".repeat(300_000) + "delete a\r\nset b 0 0 4\r\nlate\r\n");
        client.send(set_request("alone", b"late"));
        client.line();
        sleep(wait);
        server.set("b", "new");
        reset(client);
        server.expect_all_closed();
        assert_eq!((server.get("a"), server.get("alone").as_deref()), (None, Some("late")));
        assert!(server.get("b").is_none_or(|value| value == "late" && wait.is_zero()));
    });
}

fn every_client_of_a_crowd_is_found_to_have_given_up(mode: &str) {
    allow_many_descriptors();
    at_once(TRANSPORTS, |transport| {
        [false, true].into_iter().for_each(|is_stopped| check_crowd(mode, transport, is_stopped))
    });
}

fn check_crowd(mode: &str, transport: Transport, is_stopped: bool) {
    // Several times what one epoll_wait(2) reports.
    const CLIENTS: usize = 600;
    let directory = Scratch::new();
    let arguments = [mode, &format!("--state={}", directory.path().join("state").display())];
    let mut server = Server::start(&arguments);
    let clients: Vec<_> = (0..CLIENTS).map(|_| server.connect("memcached", transport)).collect();
    eventually("all are in", || server.daemon.stat("connections") == CLIENTS as u64);
    server.daemon.process.signal("STOP");
    for (key, client) in clients.into_iter().enumerate() {
        client.send(format!("set {key} 0 0 1\r\nv\r\nset alone{key} 0 0 1\r\nv\r\n"));
    }
    sleep(TOO_LONG);
    server.udp().send(String::from_iter((0..CLIENTS).map(|key| format!("#t DEL {key}\n"))));
    server.daemon.process.signal("CONT");
    if is_stopped {
        server.daemon.stop("TERM");
        server = Server::start(&arguments);
    }
    server.expect_all_closed();
    let mut client = server.client();
    let stored = Vec::from_iter((0..CLIENTS).filter(|key| client.get(key.to_string()).unwrap().is_some()));
    assert!(stored.is_empty(), "{transport:?}, stopped: {is_stopped}: the deletes of {stored:?} were undone");
    assert_eq!(server.daemon.stat("items"), CLIENTS as u64);
}

fn a_client_that_shut_down_to_read_is_answered_however_long_it_waited(mode: &str) {
    let server = Server::start(&[mode]);
    server.set("k", "v");
    server.daemon.process.signal("STOP");
    let exchanges = [
        ("memcached", "get k\r\nset m@ 0 0 1\r\nv\r\n", "VALUE k 0 1\r\nv\r\nEND\r\nSTORED\r\n"),
        ("weensydb", "set w@ 1\r\nv\r\nget w@\r\n", "STORED ducky\r\nVALUE w@ 1 ducky\r\nv\r\nEND\r\n"),
    ];
    let clients = TRANSPORTS.map(|transport| {
        exchanges.map(|(service, request, reply)| {
            let [request, reply] = [request, reply].map(|text| text.replace('@', &format!("{transport:?}")));
            let client = server.connect(service, transport);
            client.send(request);
            client.stream().shutdown(Shutdown::Write).unwrap();
            (client, reply)
        })
    });
    sleep(TOO_LONG);
    server.daemon.process.signal("CONT");
    for (mut client, reply) in clients.into_iter().flatten() {
        assert_eq!(String::from_utf8(client.rest()).unwrap(), reply);
    }
}

fn a_write_after_a_long_silence_is_not_abandoned(mode: &str) {
    let server = Server::start(&[mode]);
    let silent = TRANSPORTS.map(|transport| server.connect("memcached", transport));
    sleep(TOO_LONG);
    server.daemon.process.signal("STOP");
    let new = TRANSPORTS.map(|transport| server.connect("memcached", transport));
    for (key, client) in silent.into_iter().chain(new).enumerate() {
        client.send(format!("set {key} 0 0 1 noreply\r\nv\r\n"));
    }
    server.daemon.process.signal("CONT");
    server.expect_all_closed();
    assert_eq!((server.daemon.stat("items"), server.daemon.stat("connections_abandoned")), (4, 0));
}

fn a_value_that_is_cut_short_removes_the_old_one(mode: &str) {
    let server = Server::start(&[mode]);
    for (transport, length) in TRANSPORTS.into_iter().flat_map(|transport| [(transport, 10), (transport, 500_000)]) {
        let value = letters(1, length);
        for (service, request) in [
            ("memcached", format!("set k 0 0 {length}\r\n{value}\r\n").into_bytes()),
            ("memcached", format!("ms k {length} MR\r\n{value}\r\n").into()),
            ("memcached", binary_request(0x01, 0, [&[0; 8], b"k", value.as_bytes()])),
            ("weensydb", format!("set k {length}\r\n{value}\r\n").into()),
        ] {
            server.set("k", "old");
            server.connect(service, transport).send(&request[..request.len() - 5]);
            eventually("the old value has gone", || server.get("k").is_none());
        }
    }
}

#[test]
fn so_does_one_that_is_cut_short_in_a_datagram() {
    let server = Server::start(&[]);
    server.set("k", "old");
    let udp = Udp::connect(server.daemon.addresses("memcached-udp")[0]);
    assert!(udp.ask("\0\0\0\0\0\x01\0\0set k 0 0 9 noreply\r\ncut").ends_with("incomplete request\r\n"));
    assert_eq!(server.get("k"), None);
}

#[test]
fn the_client_that_starts_the_daemon_through_a_unix_socket_is_stored_and_overtakes_an_older_one() {
    let directory = Scratch::new();
    let path = directory.path().join("socket");
    let (udp, unix) = (UdpSocket::bind("127.0.0.1:0").unwrap(), UnixListener::bind(&path).unwrap());
    let mut client = Tcp::unix(&path);
    Tcp::unix(&path).send("set gone 0 0 1\r\nv\r\nset alone 0 0 1\r\nv\r\n");
    sleep(TOO_LONG);
    client.send("set k 0 0 1\r\nv\r\ndelete gone noreply\r\n");
    client.stream().shutdown(Shutdown::Write).unwrap();
    let daemon = Daemon::spawn(&mut activated(udp, unix, ":memcached"));
    assert_eq!(client.rest(), b"STORED\r\n");
    eventually("both writes have run", || daemon.client().get("alone").unwrap().is_some());
    assert_eq!(daemon.udp().ask("GET k\nGET gone\n"), "200 OK v\n508 ERR_NO_DATA\n");
}

fn a_connection_that_the_daemon_ends_has_its_deletes_run(mode: &str) {
    let server = Server::start(&["--idle-timeout=300ms", mode]);
    server.set("large", &letters(1, 1_000_000));
    for transport in TRANSPORTS {
        server.set("k", "old");
        let client = server.connect("memcached", transport);
        client.send("get large\r\n".repeat(100) + "delete k\r\n");
        eventually("the old value has gone", || server.get("k").is_none());
        server.daemon.expect_idle();
    }
    assert_eq!(server.daemon.stat("connections_timed_out"), 2);
}

in_every_mode! {
    a_close_or_a_reset_frees_the_place_and_its_commands_are_run
    commands_behind_unread_replies_are_run_when_the_client_goes
    every_client_of_a_crowd_is_found_to_have_given_up
    a_client_that_shut_down_to_read_is_answered_however_long_it_waited
    a_write_after_a_long_silence_is_not_abandoned
    a_value_that_is_cut_short_removes_the_old_one
    a_connection_that_the_daemon_ends_has_its_deletes_run
}
