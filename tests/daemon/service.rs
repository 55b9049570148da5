//! The daemon's side of systemd's interfaces. The suite of outside programs boots the real one.

use crate::support::*;
use std::net::{TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::process::Command;

#[test]
fn readiness_watchdog_and_stopping_reach_both_kinds_of_socket() {
    let scratch = Scratch::new();
    let path = scratch.path().join("notify").display().to_string();
    let kinds =
        [(path.clone(), SocketAddr::from_pathname(&path)), (format!("@{path}"), SocketAddr::from_abstract_name(&path))];
    for (name, address) in kinds {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        let daemon = Daemon::spawn(Command::new(BINARY).env("NOTIFY_SOCKET", name).env("WATCHDOG_USEC", "600000"));
        let mut notices = std::iter::repeat_with(|| {
            let mut buffer = [0; 64];
            let length = manager.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..length]).into_owned()
        });
        assert_eq!(notices.by_ref().take(3).collect::<Vec<_>>(), ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
        daemon.stop("TERM");
        assert_eq!(notices.find(|notice| notice != "WATCHDOG=1").unwrap(), "STOPPING=1");
    }
}

#[test]
fn readiness_is_sent_again_until_a_full_socket_takes_it() {
    let scratch = Scratch::new();
    let path = scratch.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let fill = || {
        let sender = UnixDatagram::unbound().unwrap();
        sender.set_nonblocking(true).unwrap();
        (0..).take_while(|_| sender.send_to(b"-", &path).is_ok()).count()
    };
    let queued: usize = std::iter::repeat_with(fill).take_while(|&count| count > 0).sum();
    let daemon = Daemon::spawn(Command::new(BINARY).env("NOTIFY_SOCKET", &path));
    daemon.udp().expect_silence();
    let lengths: Vec<_> = (0..=queued).map(|_| manager.recv(&mut [0; 64]).unwrap()).collect();
    assert_eq!(lengths[queued], "READY=1".len());
}

/// A command that passes two sockets as systemd does. They travel as the shell's standard input and output.
pub fn activated(first: impl Into<OwnedFd>, second: impl Into<OwnedFd>, names: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", "LISTEN_PID=$$ LISTEN_FDS=2 exec \"$0\" 3<&0 4<&1 </dev/null >/dev/null", BINARY]);
    command.env("LISTEN_FDNAMES", names).stdin(first.into()).stdout(second.into());
    command
}

#[test]
fn inherited_sockets_are_adopted_as_they_are() {
    let (udp, tcp) = (UdpSocket::bind("[::1]:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (udp_address, tcp_address) = (udp.local_addr().unwrap(), tcp.local_addr().unwrap());
    let early = Udp::connect(udp_address);
    early.send("SET k v\n");
    let daemon = Daemon::spawn(&mut activated(udp, tcp, "ducky.socket:memcached"));
    assert_eq!(daemon.addresses("ducky"), [udp_address]);
    assert_eq!(early.read(), "201 STATUS_CREATED\n");
    Tcp::connect(tcp_address).check("mg k v\r\n", "VA 1\r\nv\r\n");
}

#[test]
fn a_value_that_overflowed_the_socket_before_the_daemon_ran_is_not_stored_cut() {
    for portable in ["false", "true"] {
        let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (early, value) = (Udp::connect(udp.local_addr().unwrap()), letters(1, 491_520));
        format!("SET k {value}").as_bytes().chunks(16_384).for_each(|piece| early.send(piece));
        let daemon = Daemon::spawn(activated(udp, tcp, ":memcached").env("DUCKY_PORTABLE_IO", portable));
        let reply = early.ask("\n");
        let stored = daemon.client().get("k").unwrap();
        assert!(stored == reply.starts_with("201").then(|| value.into()), "{reply}");
        assert!(reply.starts_with("201") || reply.starts_with("501"));
    }
}

#[test]
fn threads_that_an_inherited_socket_leaves_out_are_named_and_still_take_connections() {
    let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let daemon = Daemon::spawn(activated(udp, tcp, ":memcached").env("DUCKY_THREADS", "3"));
    assert!(daemon.greeting.concat().contains("2 of 3 threads get no UDP traffic"), "{:?}", daemon.greeting);
    daemon.udp().ask("SET k v");
    [(); 6].map(|()| daemon.tcp("memcached")).iter_mut().for_each(|tcp| tcp.check("mg k v\r\n", "VA 1\r\nv\r\n"));
}

#[test]
fn an_inherited_unix_socket_is_served_and_left_in_place() {
    let scratch = Scratch::new();
    let path = scratch.path().join("socket");
    let (udp, unix) = (UdpSocket::bind("127.0.0.1:0").unwrap(), UnixListener::bind(&path).unwrap());
    let daemon = Daemon::spawn(&mut activated(udp, unix, ":memcached"));
    assert_eq!(crate::unix_sockets::ask(&path, "mn\r\n"), "MN\r\n");
    daemon.stop("TERM");
    assert!(path.exists());
}

#[test]
fn names_select_the_other_listeners() {
    let sockets = || (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (udp, tcp) = sockets();
    let daemon = Daemon::spawn(&mut activated(udp, tcp, "memcached-udp:weensydb"));
    assert!(Udp::connect(daemon.addresses("memcached-udp")[0]).ask("\0\0\0\0\0\x01\0\0mn\r\n").ends_with("MN\r\n"));
    daemon.tcp("weensydb").check("DELETE k\r\n", "NOT_FOUND\r\n");
    daemon.udp().expect_silence();

    let (udp, tcp) = sockets();
    let output = activated(udp, tcp, "").output().unwrap();
    assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("must be named"));
}

#[test]
fn under_the_journal_lines_carry_a_priority_and_no_time() {
    let daemon = Daemon::after("export JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2)", &[]);
    assert!(daemon.greeting.last().unwrap().starts_with("<6>ducky "), "{:?}", daemon.greeting);
    let elsewhere = Daemon::after("export JOURNAL_STREAM=1:1", &[]);
    assert!(elsewhere.greeting[0].starts_with("[20"), "{:?}", elsewhere.greeting);
}
