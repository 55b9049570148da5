//! Commands that are sent around a restart with `--state`.

use crate::server::{Server, TOO_LONG, TRANSPORTS, Transport};
use crate::service::activated;
use crate::support::*;
use std::io::Write;
use std::net::{Shutdown, TcpListener, UdpSocket};
use std::time::Duration;

const KEYS: usize = 50_000;

fn state_flag(directory: &Scratch) -> String {
    format!("--state={}", directory.path().join("state").display())
}

fn fill(daemon: &Daemon) {
    daemon.client().set_many(&Vec::from_iter((0..KEYS).map(|key| (key.to_string(), "old")))).unwrap();
    daemon.client().set("kept", "v").unwrap();
}

fn deletes(keys: std::ops::Range<usize>) -> String {
    keys.map(|key| format!("delete {key} noreply\r\n")).collect()
}

fn a_stop_runs_what_a_connection_has_sent(mode: &str) {
    for (transport, closes) in TRANSPORTS.into_iter().flat_map(|transport| [(transport, false), (transport, true)]) {
        let directory = Scratch::new();
        let server = Server::start(&[&state_flag(&directory), mode]);
        fill(&server.daemon);
        let client = server.connect("memcached", transport);
        client.send(deletes(0..KEYS));
        let _open = (!closes).then_some(client);
        server.daemon.stop("TERM");
        assert_eq!(Daemon::start(&[&state_flag(&directory)]).stat("items"), 1);
    }
}

fn a_stop_runs_every_backlog_and_queue(mode: &str) {
    let directory = Scratch::new();
    let mut server = Server::start(&[&state_flag(&directory), "--max-connections=2", mode]);
    fill(&server.daemon);
    let mut holders = TRANSPORTS.map(|transport| server.connect("memcached", transport));
    holders.iter_mut().for_each(|holder| holder.check("mn\r\n", "MN\r\n"));
    server.daemon.process.signal("STOP");
    let (udp, framed) = (server.daemon.udp(), Udp::connect(server.daemon.addresses("memcached-udp")[0]));
    holders[0].send("set 0 0 0 9\r\ncut");
    for key in 1..100 {
        server.connect(["memcached", "weensydb"][key % 2], TRANSPORTS[key / 50]).send(format!("delete {key}\r\n"));
        udp.send(format!("#t DEL {}\n", 100 + key));
        framed.send(format!("\0\0\0\0\0\x01\0\0{}", deletes(200 + key..201 + key)));
    }
    let mut waiting = server.connect("memcached", Transport::Tcp);
    waiting.send("delete 100\r\ndelete 200\r\n");
    server.daemon.process.signal("TERM");
    server.daemon.process.signal("CONT");
    assert_eq!(waiting.rest(), b"DELETED\r\nDELETED\r\n");
    server.daemon.wait_for_exit();
    assert_eq!(Daemon::start(&[&state_flag(&directory)]).stat("items"), 1 + KEYS as u64 - 300);
}

#[test]
fn a_client_that_keeps_writing_and_never_reads_does_not_cost_the_cache() {
    let directory = Scratch::new();
    let daemon = Daemon::with_all_listeners(&[&state_flag(&directory)]);
    let mut client = daemon.tcp("memcached");
    client.check("mn\r\n", "MN\r\n");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while client.stream().write_all(b"set k 0 0 1 noreply\r\nv\r\n").is_ok() {
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        eventually("it has begun", || daemon.stat("items") == 1);
        assert!(daemon.stop("TERM").concat().contains("saved 1 items"));
    });
}

#[test]
fn a_stop_saves_though_a_client_sends_faster_than_its_commands_run() {
    let directory = Scratch::new();
    let daemon = Daemon::with_all_listeners(&[&state_flag(&directory)]);
    fill(&daemon);
    let mut client = daemon.tcp("memcached");
    client.check("mn\r\n", "MN\r\n");
    // Each of these takes the daemon far longer to run than to receive.
    let costly = format!("set k 0 0 1000000\r\n{}\r\n", letters(1, 1_000_000))
        + &"prepend k 0 0 1 noreply\r\nx\r\n".repeat(1_000);
    client.send("delete 0 noreply\r\n".to_string() + &costly);
    std::thread::scope(|scope| {
        scope.spawn(|| while client.stream().write_all(costly.as_bytes()).is_ok() {});
        daemon.stop("TERM");
    });
    let daemon = Daemon::start(&[&state_flag(&directory)]);
    assert_eq!(daemon.udp().ask("GET 0\nGET kept\n"), "508 ERR_NO_DATA\n200 OK v\n");
    assert!(daemon.stat("items") >= KEYS as u64);
}

fn writes_from_the_gap_are_run_before_any_read(mode: &str) {
    let directory = Scratch::new();
    let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let start = || {
        let mut command = activated(udp.try_clone().unwrap(), tcp.try_clone().unwrap(), ":memcached");
        let (name, value) =
            mode.split_once('=').map_or(("DUCKY_PORTABLE_IO", "1"), |(_, count)| ("DUCKY_THREADS", count));
        Daemon::spawn(command.env("DUCKY_STATE", directory.path().join("state")).env(name, value))
    };
    let daemon = start();
    fill(&daemon);
    daemon.stop("TERM");

    let connect = || Tcp::connect(tcp.local_addr().unwrap());
    let (mut reader, datagrams, stays) = (connect(), Udp::connect(udp.local_addr().unwrap()), connect());
    connect().send("delete 0\r\n");
    connect().send("set 1 0 0 4\r\nlate\r\nset 5 0 0 3\r\nnew\r\n");
    connect().send("get kept\r\ndelete 2\r\n");
    connect().send(deletes(10..3_000));
    stays.send("delete 3 noreply\r\ndelete 1 noreply\r\n");
    datagrams.send("#t DEL 4\nGET 0\nGET 1\nGET 2\nGET 3\nGET 2999\nGET 5\n");
    reader.send("get 0 1 2 3 4 2999 5 kept\r\n");
    std::thread::sleep(TOO_LONG);
    let _daemon = start();
    assert_eq!(datagrams.read(), format!("#t 202 STATUS_DELETED\n{}200 OK new\n", "508 ERR_NO_DATA\n".repeat(5)));
    assert_eq!(reader.until("END\r\n"), "VALUE 5 0 3\r\nnew\r\nVALUE kept 0 1\r\nv\r\nEND\r\n");
}

#[test]
fn an_older_datagram_from_the_gap_does_not_undo_a_connections_write() {
    let directory = Scratch::new();
    let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (datagrams, mut client) = (Udp::connect(udp.local_addr().unwrap()), Tcp::connect(tcp.local_addr().unwrap()));
    datagrams.send("SET a old\n#t PUT c 1 b 0 3 0\nold\nSET alone v\n");
    client.send("set a 0 0 3\r\nnew\r\ndelete b\r\n");
    let _daemon = Daemon::spawn(activated(udp, tcp, ":memcached").env("DUCKY_STATE", directory.path().join("state")));
    client.check("get a b alone\r\n", "STORED\r\nNOT_FOUND\r\nVALUE alone 0 1\r\nv\r\nEND\r\n");
    assert_eq!(datagrams.read(), "501 ERR_CANNOT_RECV\n#t 501 ERR_CANNOT_RECV\n201 STATUS_CREATED\n");
}

#[test]
fn a_datagram_from_the_gap_does_not_undo_another_sockets_write() {
    let directory = Scratch::new();
    let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let [first, second] = sockets.each_ref().map(|socket| Udp::connect(socket.local_addr().unwrap()));
    second.send("SET a old\nSET b old\nSET read v\nSET twice 1\nSET twice 2\n");
    first.send("SET a new\n#t DEL b\nGET read\n");
    let [one, other] = sockets;
    let daemon = Daemon::spawn(activated(one, other, ":").env("DUCKY_STATE", directory.path().join("state")));
    let values = ["a", "b", "read", "twice"].map(|key| daemon.client().get(key).unwrap());
    assert_eq!(values, [None, None, Some(b"v".to_vec()), Some(b"2".to_vec())]);
}

#[test]
fn a_client_that_is_slow_to_read_does_not_hold_up_the_start() {
    let directory = Scratch::new();
    let daemon = Daemon::start(&[&state_flag(&directory)]);
    daemon.client().set("large", letters(1, 500_000)).unwrap();
    daemon.stop("TERM");
    let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut client = Tcp::connect(tcp.local_addr().unwrap());
    client.send("get large\r\nset k 1\r\nv\r\n");
    client.stream().shutdown(Shutdown::Write).unwrap();
    std::thread::sleep(TOO_LONG);
    let daemon = Daemon::spawn(activated(udp, tcp, ":weensydb").env("DUCKY_STATE", directory.path().join("state")));
    assert!(client.rest().ends_with(b"END\r\nSTORED ducky\r\n"));
    assert_eq!(daemon.stat("items"), 2);
}

in_every_mode! {
    a_stop_runs_what_a_connection_has_sent
    a_stop_runs_every_backlog_and_queue
    writes_from_the_gap_are_run_before_any_read
}
