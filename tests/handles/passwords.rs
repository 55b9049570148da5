//! Every handle, with a right password, a wrong one and none.

use crate::handle::Handle;
use crate::support::*;
use ducky::{AsyncClient, Client, Error, Pool};
use std::net::SocketAddr;
use std::time::Duration;

const PASSWORD: &str = "open: sesame";

fn daemon_with_a_password(scratch: &Scratch) -> Daemon {
    Daemon::start(&["--auth-file", scratch.write("users", format!("ali:{PASSWORD}\n")).to_str().unwrap()])
}

/// Their timeout is so long that only a refusal ends a call in time.
fn both(server: SocketAddr, user: &str, password: &str) -> [Handle; 2] {
    let client = AsyncClient::connect_with_password(server, user, password).unwrap();
    [Handle::Async(client), Handle::Pool(Pool::connect_with_password(server, user, password).unwrap())]
        .map(|handle| handle.with_timeout(Duration::MAX))
}

#[test]
fn the_right_password_works_whether_or_not_it_is_asked_for_and_is_never_shown() {
    let scratch = Scratch::new();
    for daemon in [daemon_with_a_password(&scratch), Daemon::start(&[])] {
        let mut client = Client::connect_with_password(daemon.address(), "ali", PASSWORD).unwrap();
        client.set_timeout(PATIENCE);
        for handle in both(daemon.address(), "ali", PASSWORD) {
            handle.set("k", noise(1, 300_000)).unwrap();
            assert!(client.get("k").unwrap() == Some(noise(1, 300_000)));
            let shown = format!("{handle:?} {client:?}");
            assert!(!shown.contains("sesame") && !shown.contains("115, 101"), "{shown}");
        }
        assert_eq!(client.stats().unwrap().get("errors_command"), Some("0"));
    }
}

#[test]
fn every_call_with_a_wrong_or_missing_password_gets_its_own_error() {
    let scratch = Scratch::new();
    let daemon = daemon_with_a_password(&scratch);
    let server = daemon.address();
    for handle in [both(server, "ali", "open"), both(server, "baba", PASSWORD), Handle::both(server)].concat() {
        std::thread::scope(|scope| {
            for size in (0..40).map(|thread| thread * 5_000) {
                let handle = &handle;
                scope.spawn(move || {
                    assert!(matches!(handle.set("k", vec![0; size]), Err(Error::Unauthorized)));
                    assert!(matches!(handle.get("k"), Err(Error::Unauthorized)));
                });
            }
        });
    }
    for (user, password) in [("", "p"), ("a b", "p"), ("a", ""), ("a", "p\nFLUSH"), ("a", &"p".repeat(254))] {
        assert!(matches!(Client::connect_with_password(server, user, password), Err(Error::InvalidCredentials(_))));
    }
}

#[test]
fn a_forked_child_keeps_the_password() {
    alone(|| {
        let scratch = Scratch::new();
        let daemon = daemon_with_a_password(&scratch);
        for handle in both(daemon.address(), "ali", PASSWORD) {
            handle.write_and_read("parent", 1);
            join(fork(|| handle.write_and_read("child", 1)));
        }
    });
}
