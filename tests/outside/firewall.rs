//! The Rust client behind its own machine's NAT and firewall.

use crate::handle::Handle;
use crate::shell;
use crate::support::*;
use ducky::{Client, Error};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

/// Runs `test` with a loopback of its own, whose datagrams pass the empty chains `nat` and `filter`.
fn behind_a_firewall(test: impl FnOnce()) {
    in_namespaces(&["--net"], || {
        shell(
            "ip link set lo up
            nft add table t
            nft 'add chain t nat { type nat hook output priority -100; }'
            nft 'add chain t filter { type filter hook output priority 0; }'",
        );
        test();
    });
}

fn set_rule(chain: &str, rule: &str) {
    shell(&format!("nft 'flush chain t {chain}; add rule t {chain} {rule}'"));
}

#[test]
fn a_handle_follows_an_address_that_is_pointed_at_a_new_daemon() {
    behind_a_firewall(|| {
        let service = SocketAddr::from(([127, 0, 0, 9], 9));
        let start = || {
            let daemon = Daemon::start(&[]);
            daemon.client().set("home", daemon.address().to_string()).unwrap();
            set_rule("nat", &format!("ip daddr {} udp dport 9 dnat to {}", service.ip(), daemon.address()));
            daemon
        };
        let is_at = |handle: &Handle, daemon: &Daemon| {
            handle.get("home").is_ok_and(|home| home == Some(daemon.address().to_string().into()))
        };
        let (first, handles) = (start(), Handle::both(service));
        assert!(handles.iter().all(|handle| is_at(handle, &first)));

        // A single call outlasts a daemon that has fallen silent.
        first.process.signal("STOP");
        let second = start();
        assert!(handles.iter().all(|handle| is_at(handle, &second)));

        // A closed port fails one call.
        let third = start();
        drop(second);
        assert!(handles.iter().all(|handle| is_at(handle, &third) || is_at(handle, &third)));
        first.process.signal("CONT");
    });
}

#[test]
fn a_datagram_that_the_firewall_drops_is_merely_lost() {
    behind_a_firewall(|| {
        let daemon = Daemon::start(&[]);
        let port = daemon.address().port();
        set_rule("filter", &format!("udp dport {port} numgen inc mod 10 0 drop"));
        let mut client = daemon.client();
        assert!((1..=200).all(|count| client.increment("n", 1, None).unwrap() == count));
        for handle in Handle::both(daemon.address()) {
            handle.set("k", noise(1, 1 << 20)).unwrap();
            assert!(handle.get("k").unwrap() == Some(noise(1, 1 << 20)));
        }

        set_rule("filter", &format!("udp dport {port} drop"));
        let mut client = Client::connect(daemon.address()).unwrap();
        client.set_timeout(Duration::from_millis(100));
        assert!(matches!(client.get("k"), Err(Error::Io(error)) if error.kind() == ErrorKind::PermissionDenied));
    });
}
