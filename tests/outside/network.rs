//! Wildcard addresses and senders from elsewhere. Each test has a network namespace to itself, with no way out.

use crate::shell;
use crate::support::*;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

const PRIVATE: [&str; 2] = ["10.9.0.2", "fd09::2"];
/// From the ranges set aside for documentation.
const STRANGERS: [&str; 2] = ["203.0.113.2", "2001:db8::2"];
const MISS: &str = "508 ERR_NO_DATA\n";

pub fn in_own_network(test: impl FnOnce()) {
    in_namespaces(&["--net"], || {
        assert_eq!(shell("ip route show table all; ip -o address"), "", "this is not a new namespace");
        shell("ip link set lo up");
        for address in PRIVATE.iter().chain(&STRANGERS) {
            shell(&format!("ip address add {address} dev lo {}", if address.contains(':') { "nodad" } else { "" }));
        }
        test();
    });
}

fn at(host: &str, listener: SocketAddr) -> SocketAddr {
    SocketAddr::new(host.parse().unwrap(), listener.port())
}

/// A sender at `host` that asks the same address, which is where its connections come from too.
fn sender(host: &str, listener: SocketAddr) -> Udp {
    Udp::from(host, at(host, listener))
}

fn on_every_address(arguments: &[&str]) -> Daemon {
    Daemon::start(
        &[&["--listen=::", "--memcached=[::]:0", "--memcached-udp=[::]:0", "--weensydb=[::]:0"], arguments].concat(),
    )
}

fn check_access(daemon: Daemon, served: &[&str], refused: &[&str]) {
    let address = |service| daemon.addresses(service)[0];
    let local = sender("127.0.0.1", daemon.address());
    for host in served.iter().chain(&["127.0.0.1", "::1"]) {
        assert_eq!(sender(host, daemon.address()).ask("GET k"), MISS);
        assert!(sender(host, address("memcached-udp")).ask("\0\0\0\0\0\x01\0\0mn\r\n").ends_with("MN\r\n"));
        ["memcached", "weensydb"]
            .iter()
            .for_each(|service| Tcp::connect(at(host, address(service))).check("get k\r\n", "END\r\n"));
    }
    for host in refused {
        let (ducky, memcached) = (sender(host, daemon.address()), sender(host, address("memcached-udp")));
        (0..50).for_each(|_| ducky.send("SET k v\n"));
        memcached.send("\0\0\0\0\0\x01\0\0set k 0 0 1\r\nv\r\n");
        ["memcached", "weensydb"]
            .iter()
            .for_each(|service| assert_eq!(Tcp::connect(at(host, address(service))).rest(), b""));
        assert_eq!(local.ask("GET k"), MISS);
        assert!(ducky.has_nothing_waiting() && memcached.has_nothing_waiting());
    }
    let stats = local.ask("#s STATS");
    assert!(stats.contains(&format!(" datagrams_refused={} ", 51 * refused.len())), "{stats}");
    assert!(stats.contains(&format!(" connections_refused={} ", 2 * refused.len())), "{stats}");
    assert_eq!(daemon.stop("TERM").iter().filter(|line| line.contains("--allow")).count(), 1);
}

#[test]
fn strangers_get_nothing_from_any_listener() {
    in_own_network(|| check_access(on_every_address(&[]), &PRIVATE, &STRANGERS));
}

#[test]
fn allow_replaces_the_default() {
    in_own_network(|| {
        check_access(on_every_address(&["--allow=203.0.113.0/24", "--allow=2001:db8::/32"]), &STRANGERS, &PRIVATE)
    });
}

#[test]
fn a_reply_leaves_from_the_address_that_was_asked() {
    in_own_network(|| {
        for arguments in [&["-l0.0.0.0", "-l::"][..], &["-l::"], &["-l0.0.0.0", "-l::", "--portable-io"]] {
            let daemon = Daemon::start(arguments);
            let value = noise(1, 100_000);
            for (source, asked) in [("127.0.0.1", "127.0.0.2"), ("127.0.0.1", PRIVATE[0]), ("::1", PRIVATE[1])] {
                let udp = Udp::from(source, at(asked, daemon.address()));
                assert_eq!(udp.ask("GET k"), MISS);
                udp.pipe(&format!("SET paced {}\n", "x".repeat(50_000)));
                assert_eq!(udp.read().len() + udp.ask("GET paced").len(), 19 + 50_008);
                let mut client = ducky::Client::connect(at(asked, daemon.address())).unwrap();
                client.set("segmented", &value).unwrap();
                assert!(client.get("segmented").unwrap().as_ref() == Some(&value));
            }
        }
    });
}

#[test]
fn a_wildcard_covers_what_is_listed_beside_it() {
    in_own_network(|| {
        for (wildcard, other) in [("::", "127.0.0.1"), ("::", "[::1]"), ("0.0.0.0", "127.0.0.1"), ("::", "0.0.0.0")] {
            let daemon = Daemon::start(&["-l", wildcard, "-l", other, "--memcached", &format!("{wildcard},{other}")]);
            assert_eq!(sender(PRIVATE[0], daemon.address()).ask("GET k"), MISS);
            Tcp::connect(at(PRIVATE[0], daemon.addresses("memcached")[0])).check("mn\r\n", "MN\r\n");
        }
    });
}

#[test]
fn the_request_that_starts_the_daemon_is_answered_from_the_address_asked() {
    in_own_network(|| {
        for (port, listen) in [(20_017, "0.0.0.0:20017"), (20_018, "[::]:20018")] {
            let _manager = Process::spawn(Command::new("systemd-socket-activate").args(["-d", "-l", listen, BINARY]));
            eventually("it listens", || shell("ss -Huln").contains(&format!(":{port}")));
            assert_eq!(Udp::from("127.0.0.1", ([127, 0, 0, 2], port).into()).ask("GET k"), MISS);
        }
    });
}

#[test]
fn broadcast_multicast_and_link_local_requests_are_answered() {
    in_own_network(|| {
        shell(
            "ip link add near type veth peer name far; ip link set near up; ip link set far up
             ip address add 10.8.0.1/24 brd + dev near
             ip address add fe80::1/64 dev near nodad; ip address add fd08::1/64 dev near nodad",
        );
        let near = shell("ip -o link show near | cut -d: -f1");
        eventually("the link is up", || shell("ip -6 route show table local dev near").contains("ff00::/8"));
        for flags in [&["-l::"][..], &["-l::", "--portable-io"], &["-l::", "--threads=4"]] {
            let daemon = Daemon::start(flags);
            for (source, asked) in [
                ("10.8.0.1:0", "10.8.0.255".to_owned()),
                ("10.8.0.1:0", "255.255.255.255".to_owned()),
                ("[fd08::1]:0", format!("[fe80::1%{}]", near.trim())),
                ("[fd08::1]:0", format!("[ff02::1%{}]", near.trim())),
            ] {
                let udp = Udp(UdpSocket::bind(source).unwrap());
                udp.0.set_broadcast(true).and_then(|()| udp.0.set_read_timeout(Some(PATIENCE))).unwrap();
                udp.0.send_to(b"GET k", format!("{asked}:{}", daemon.address().port())).unwrap();
                assert_eq!(udp.read(), MISS, "{asked}");
            }
            assert!(daemon.stat("misses") <= 7, "each is run once, or twice if it also came in by `far`");
        }
    });
}

#[test]
fn a_remote_sender_draws_little_and_opens_no_line() {
    in_own_network(|| {
        let daemon = on_every_address(&[]);
        let udp = sender(PRIVATE[0], daemon.address());
        let mut client = ducky::Client::connect(at(PRIVATE[0], daemon.address())).unwrap();
        client.set("large", letters(1, 1 << 20)).unwrap();
        assert_eq!(udp.ask("GET large"), "502 ERR_CANNOT_SEND\n");
        assert_eq!(udp.ask(format!("SET k {}", letters(1, 2_000))), "501 ERR_CANNOT_RECV\n");
        assert_eq!(udp.ask(format!("the rest\nSET k {}\n", letters(1, 5_000))), "201 STATUS_CREATED\n");
        udp.send("GET k\n".repeat(100));
        assert_eq!([(); 14].map(|()| udp.receive().len()).iter().sum::<usize>(), 13 * 5_008 + 20);
        udp.expect_silence();
        let memcached = sender(PRIVATE[0], daemon.addresses("memcached-udp")[0]);
        assert!(
            memcached.ask("\0\0\0\0\0\x01\0\0get large\r\n").ends_with("\0SERVER_ERROR too much for one datagram\r\n")
        );
    });
}

#[test]
fn a_remote_sender_lists_keys_only_if_that_is_allowed() {
    in_own_network(|| {
        for (flags, may) in [(&[][..], false), (&["--listing=allowed"], true)] {
            let daemon = on_every_address(flags);
            assert_eq!(sender(PRIVATE[0], daemon.address()).ask("#t KEYS 0").starts_with("#t 200"), may);
            assert!(sender("127.0.0.1", daemon.address()).ask("#t KEYS 0").starts_with("#t 200"));
            let mut tcp = Tcp::connect(at(PRIVATE[0], daemon.addresses("memcached")[0]));
            tcp.send("stats cachedump 1 0\r\n");
            assert_eq!(tcp.line() == "END\r\n", may);
        }
    });
}

#[test]
fn segments_larger_than_the_mtu_are_sent_again_unsegmented() {
    in_own_network(|| {
        shell("ip link set lo mtu 1280");
        let daemon = Daemon::start(&[]);
        let udp = daemon.udp();
        udp.ask(format!("SET k {}\n", letters(1, 8_000)));
        udp.send("GET k\n".repeat(4));
        assert_eq!([(); 4].map(|()| udp.receive().len()), [8_008; 4]);
    });
}

#[test]
fn without_ipv6_it_starts_on_ipv4() {
    in_own_network(|| {
        std::fs::write("/proc/sys/net/ipv6/conf/all/disable_ipv6", "1").unwrap();
        let daemon = Daemon::start(&[]);
        assert_eq!(daemon.addresses("ducky").len(), 1);
        assert_eq!(
            shell(&format!(
                "{BINARY} set k v -s localhost:{0}; {BINARY} get k -s localhost:{0}",
                daemon.address().port()
            )),
            "v"
        );
    });
}
