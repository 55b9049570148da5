//! The ways in which a connection ends, and what becomes of the commands that it leaves.

use crate::service::activated;
use crate::support::*;
use std::net::{Shutdown, UdpSocket};
use std::os::unix::net::UnixListener;
use std::thread::sleep;
use std::time::Duration;

/// Longer than a waiting client's write stays good for.
pub const TOO_LONG: Duration = Duration::from_millis(1_300);

#[derive(Clone, Copy)]
pub enum Transport {
    Tcp,
    Unix,
}

pub const TRANSPORTS: [Transport; 2] = [Transport::Tcp, Transport::Unix];

/// A daemon with every listener, and a Unix socket beside each of the TCP ones.
pub struct Server {
    pub daemon: Daemon,
    directory: Scratch,
}

impl Server {
    pub fn start(arguments: &[&str]) -> Server {
        let directory = Scratch::new();
        let sockets =
            ["memcached", "weensydb"].map(|name| format!("--{name}={}", directory.path().join(name).display()));
        Server { daemon: Daemon::with_all_listeners(&[&[&sockets[0][..], &sockets[1]], arguments].concat()), directory }
    }

    pub fn connect(&self, service: &str, transport: Transport) -> Tcp {
        match transport {
            Transport::Tcp => self.daemon.tcp(service),
            Transport::Unix => Tcp::unix(&self.directory.path().join(service)),
        }
    }

    fn get(&self, key: &str) -> Option<String> {
        self.daemon.client().get(key).unwrap().map(|value| String::from_utf8(value).unwrap())
    }

    fn set(&self, key: &str, value: &str) {
        self.daemon.client().set(key, value).unwrap();
    }

    /// Waits until it has accepted and closed every client so far.
    fn expect_all_closed(&self) {
        for (service, transport) in ["memcached", "weensydb"].into_iter().flat_map(|name| TRANSPORTS.map(|t| (name, t)))
        {
            self.connect(service, transport).check("get nothing\r\n", "END\r\n");
        }
        self.daemon.expect_idle();
    }
}

fn reset(client: Tcp) {
    eventually("it has been delivered", || {
        client.stream().local_addr().is_err() || ducky::internals::undelivered(client.stream()) == 0
    });
    socket2::SockRef::from(client.stream()).set_linger(Some(Duration::ZERO)).unwrap();
}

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
    let server = Server::start(&[mode]);
    server.set("large", &letters(1, 1_000_000));
    for (transport, wait) in TRANSPORTS.into_iter().flat_map(|t| [(t, Duration::ZERO), (t, TOO_LONG)]) {
        server.daemon.client().set_many(&[("a", "old"), ("b", "old")]).unwrap();
        let mut client = server.connect("memcached", transport);
        // Copying all these replies would take minutes.
        client.send("get large\r\n".repeat(300_000) + "delete a\r\nset b 0 0 4\r\nlate\r\n");
        client.line();
        sleep(wait);
        reset(client);
        server.expect_all_closed();
        assert!(server.get("a").is_none() && server.get("b").is_none_or(|value| value == "late" && wait.is_zero()));
    }
}

/// Each command for a key that holds `5`, and what the key holds afterwards.
fn abandoned_commands(key: &str, cas: u64) -> Vec<(&'static str, Vec<u8>, Option<&'static str>)> {
    let text = |line: &str, after| ("memcached", line.replace('K', key).replace('#', &cas.to_string()).into(), after);
    let binary = |opcode, cas, extras: &[u8], value: &[u8], after| {
        ("memcached", binary_request(opcode, cas, [extras, key.as_bytes(), value]), after)
    };
    vec![
        text("delete K\r\n", None),
        text("md K\r\n", None),
        text("touch K -1\r\n", None),
        text("gat -1 K\r\n", None),
        text("incr K 2\r\n", Some("7")),
        text("ma K\r\n", Some("6")),
        text("cas K 0 0 1 #\r\nv\r\n", Some("v")),
        text("ms K 1 C#\r\nv\r\n", Some("v")),
        text("ms K 1 C1 I\r\nv\r\n", None),
        text("set K 0 0 1\r\nv\r\n", None),
        text("replace K 0 0 1\r\nv\r\n", None),
        text("append K 0 0 1\r\nv\r\n", None),
        text("prepend K 0 0 1 noreply\r\nv\r\n", None),
        text("ms K 1\r\nv\r\n", None),
        text("ms K 1 MA\r\nv\r\n", None),
        text("add K 0 0 1\r\nv\r\n", Some("5")),
        text("delete K\r\nadd K 0 0 1\r\nv\r\nms K 1 ME\r\nv\r\nms K 1 MA N0\r\nv\r\nmg K N30\r\n", None),
        text("add K 0 0 5\r\nv", Some("5")),
        binary(0x04, 0, b"", b"", None),
        binary(0x05, 0, &[&1_u64.to_be_bytes()[..], &[0; 12]].concat(), b"", Some("6")),
        binary(0x01, cas, &[0; 8], b"v", Some("v")),
        binary(0x11, 0, &[0; 8], b"v", None),
        binary(0x0e, 0, b"", b"v", None),
        binary(0x02, 0, &[0; 8], b"v", Some("5")),
        ("weensydb", format!("delete {key}\r\n").into(), None),
        ("weensydb", format!("set {key} 1\r\nv\r\n").into(), None),
    ]
}

/// The clients send and close between `hold_up` and what that returns.
fn check_abandoned(server: &Server, are_connected_first: bool, hold_up: impl FnOnce() -> Box<dyn FnOnce()>) {
    let (mut clients, mut setup) = (Vec::new(), server.daemon.tcp("memcached"));
    for (transport, prefix) in TRANSPORTS.into_iter().zip(["t", "u"]) {
        for index in 0..abandoned_commands("", 0).len() {
            let key = format!("{prefix}{index}");
            // The second cas number is above 1.
            setup.send(format!("ms {key} 1 c\r\n5\r\nms {key} 1 c\r\n5\r\n"));
            setup.line();
            let cas = setup.line().trim()["HD c".len()..].parse().unwrap();
            let (service, request, after) = abandoned_commands(&key, cas).remove(index);
            let client = are_connected_first.then(|| server.connect(service, transport));
            clients.push((client, service, transport, request, key, after));
        }
    }
    drop(setup);
    eventually("all are in", || {
        server.daemon.stat("connections") == u64::from(are_connected_first) * clients.len() as u64
    });
    let release = hold_up();
    for (client, service, transport, request, ..) in &mut clients {
        client.take().unwrap_or_else(|| server.connect(service, *transport)).send(request);
    }
    sleep(TOO_LONG);
    release();
    server.expect_all_closed();
    for (_, _, _, request, key, after) in clients {
        assert_eq!(server.get(&key).as_deref(), after, "{}", request.escape_ascii());
    }
}

fn abandoned_commands_remove_what_they_may_not_store(mode: &str) {
    for are_connected_first in [false, true] {
        let server = std::rc::Rc::new(Server::start(&[mode]));
        check_abandoned(&server, are_connected_first, || {
            let server = server.clone();
            server.daemon.process.signal("STOP");
            Box::new(move || server.daemon.process.signal("CONT"))
        });
    }
    let server = Server::start(&["--max-connections=1", mode]);
    check_abandoned(&server, false, || {
        let mut first = server.daemon.tcp("memcached");
        first.check("mn\r\n", "MN\r\n");
        Box::new(move || drop(first))
    });
}

fn every_client_of_a_crowd_is_found_to_have_given_up(mode: &str) {
    // Several times what one epoll_wait(2) reports.
    const CLIENTS: usize = 600;
    assert!(ducky::internals::raise_descriptor_limit(4096).unwrap() >= 4096, "this test needs 4,096 descriptors");
    for (transport, is_stopped) in TRANSPORTS.into_iter().flat_map(|t| [(t, false), (t, true)]) {
        let directory = Scratch::new();
        let arguments = [mode, &format!("--state={}", directory.path().join("state").display())];
        let mut server = Server::start(&arguments);
        let clients: Vec<_> = (0..CLIENTS).map(|_| server.connect("memcached", transport)).collect();
        eventually("all are in", || server.daemon.stat("connections") == CLIENTS as u64);
        server.daemon.process.signal("STOP");
        for (key, client) in clients.into_iter().enumerate() {
            client.send(format!("set {key} 0 0 1\r\nv\r\n"));
        }
        sleep(TOO_LONG);
        server.daemon.process.signal("CONT");
        if is_stopped {
            server.daemon.stop("TERM");
            server = Server::start(&arguments);
        }
        server.expect_all_closed();
        assert_eq!(server.daemon.stat("items"), 0);
    }
}

fn a_client_that_shut_down_to_read_is_answered_however_long_it_waited(mode: &str) {
    let server = Server::start(&[mode]);
    server.set("k", "v");
    server.daemon.process.signal("STOP");
    let exchanges = [
        ("memcached", "get k\r\nset m 0 0 1\r\nv\r\n", "VALUE k 0 1\r\nv\r\nEND\r\nNOT_STORED\r\n"),
        ("weensydb", "set w 1\r\nv\r\nget w\r\n", "STORED ducky\r\nVALUE w 1 ducky\r\nv\r\nEND\r\n"),
    ];
    let clients = TRANSPORTS.map(|transport| {
        exchanges.map(|(service, request, reply)| {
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
fn the_client_that_starts_the_daemon_through_a_unix_socket_is_not_late() {
    let directory = Scratch::new();
    let path = directory.path().join("socket");
    let (udp, unix) = (UdpSocket::bind("127.0.0.1:0").unwrap(), UnixListener::bind(&path).unwrap());
    Tcp::unix(&path).send("set gone 0 0 1\r\nv\r\n");
    let mut client = Tcp::unix(&path);
    client.send("set k 0 0 1\r\nv\r\nget gone\r\n");
    client.stream().shutdown(Shutdown::Write).unwrap();
    let _daemon = Daemon::spawn(&mut activated(udp, unix, ":memcached"));
    assert_eq!(client.rest(), b"STORED\r\nEND\r\n");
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
    abandoned_commands_remove_what_they_may_not_store
    every_client_of_a_crowd_is_found_to_have_given_up
    a_client_that_shut_down_to_read_is_answered_however_long_it_waited
    a_write_after_a_long_silence_is_not_abandoned
    a_value_that_is_cut_short_removes_the_old_one
    a_connection_that_the_daemon_ends_has_its_deletes_run
}
