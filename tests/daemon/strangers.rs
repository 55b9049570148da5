//! Connections that never log in, beside those that do: in a backlog, over a pause and at a restart.

use crate::cli::*;
use crate::endings::TOO_LONG;
use crate::service::activated;
use crate::support::*;
use std::io::Write;
use std::net::{TcpListener, UdpSocket};

/// Sends as much of 256 KiB as its socket takes.
fn noisy(tcp: Tcp) -> Tcp {
    tcp.stream().set_nonblocking(true).unwrap();
    assert!(tcp.stream().write(&[b'x'; 256 * 1024]).unwrap() > 0);
    tcp
}

#[test]
fn they_cost_a_restart_neither_its_items_nor_its_deletes() {
    let directory = Scratch::new();
    let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let start = || {
        let mut command = activated(udp.try_clone().unwrap(), tcp.try_clone().unwrap(), ":memcached");
        command.env("DUCKY_AUTH_FILE", directory.write("users", ADA_ENTRY)).env("DUCKY_MAX_CONNECTIONS", "2");
        Daemon::spawn(command.env("DUCKY_STATE", directory.path().join("state")))
    };
    let daemon = start();
    daemon.udp().ask(format!("AUTH {ADA}\nSET kept v\nSET deleted old\nSET replaced old\n"));
    daemon.stop("TERM");

    let connect = || Tcp::connect(tcp.local_addr().unwrap());
    let _strangers: Vec<_> = (0..50).flat_map(|_| [noisy(connect()), connect()]).collect();
    connect().send([text_login(ADA), b"delete deleted\r\n".into(), set_request("replaced", b"late")].concat());
    std::thread::sleep(TOO_LONG);
    let replies = start().udp().ask(format!("AUTH {ADA}\nGET kept\nGET deleted\nGET replaced\n"));
    assert_eq!(replies, "200 OK v\n508 ERR_NO_DATA\n508 ERR_NO_DATA\n");
}

#[test]
fn their_input_is_not_read_ahead_after_a_pause() {
    let guarded = Guarded::start(ADA_ENTRY, &[]);
    let process = &guarded.daemon.process;
    let before = process.status("VmHWM");
    process.signal("STOP");
    let _strangers: Vec<_> = (0..100).map(|_| noisy(guarded.daemon.tcp("memcached"))).collect();
    let mut last = guarded.daemon.tcp("memcached");
    last.send([text_login(ADA), set_request("k", b"v")].concat());
    std::thread::sleep(TOO_LONG);
    process.signal("CONT");
    last.expect(b"STORED\r\nSTORED\r\n");
    assert!(process.status("VmHWM") - before < 4_096, "{before} KiB became {}", process.status("VmHWM"));
}

#[test]
fn they_give_up_their_slots_to_a_client_that_waits() {
    let guarded = Guarded::start(ADA_ENTRY, &["--max-connections=2"]);
    // At ten seconds a pair, they would outlast the test's patience.
    let _strangers: Vec<_> = (0..6).map(|_| guarded.daemon.tcp("memcached")).collect();
    guarded.daemon.tcp("memcached").check(text_login(ADA), "STORED\r\n");
}
