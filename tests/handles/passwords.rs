//! Every handle, with a right password, a wrong one and none.

use crate::handle::Handle;
use crate::polling::poll_once;
use crate::support::*;
use ducky::{AsyncClient, Client, Error, Pool, Server, ServerOptions};
use futures_lite::future::block_on;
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

#[test]
fn a_new_password_reaches_clones_children_locks_and_calls_in_progress() {
    alone(|| {
        let scratch = Scratch::new();
        let daemon = daemon_with_a_password(&scratch);
        let pool = Pool::connect_with_password(daemon.address(), "ali", PASSWORD).unwrap().with_timeout(PATIENCE);
        let (clone, lock) = (pool.clone(), pool.lock_with_ttl("k", Duration::ZERO, Duration::from_secs(60)).unwrap());
        let tasks =
            AsyncClient::connect_with_password(daemon.address(), "ali", PASSWORD).unwrap().with_timeout(PATIENCE);
        let (longer, value) = ("p".repeat(250), noise(1, 300_000));
        scratch.write("users", format!("ali:{longer}\n"));
        daemon.process.signal("HUP");
        eventually("the old one is refused", || matches!(clone.get("k"), Err(Error::Unauthorized)));

        // This write leaves with the old password, and is refused after the change.
        daemon.process.signal("STOP");
        let mut write = Box::pin(tasks.set("k", &value));
        assert!(poll_once(&mut write).is_pending());
        std::thread::sleep(Duration::from_millis(50));
        tasks.set_password("ali", &longer).unwrap();
        daemon.process.signal("CONT");
        block_on(write).unwrap();

        pool.set_password("ali", &longer).unwrap();
        assert!(matches!(pool.set_password("a b", "p"), Err(Error::InvalidCredentials(_))));
        assert!(clone.get("k").unwrap() == Some(value));
        join(fork(|| clone.set_many(&[("a", [0; 2_000]), ("b", [1; 2_000])]).unwrap()));
        assert!(!lock.unwrap().is_lost());
        assert_eq!(clone.stats().unwrap().get("locks"), Some("0"));
    });
}

#[test]
fn a_server_in_the_process_takes_passwords_threads_and_a_value_limit() {
    let start = |options| Server::start_with(([127, 0, 0, 1], 0).into(), 64 * MIB, options);
    let options = ServerOptions::default();
    let server = start(options.clone().threads(3).max_value(2 * MIB).password("ali", PASSWORD).password("baba", "b"));
    let server = server.unwrap();
    assert!(matches!(Client::connect(server.address()).unwrap().get("k"), Err(Error::Unauthorized)));
    for handle in [both(server.address(), "ali", PASSWORD), both(server.address(), "baba", "b")].concat() {
        handle.set("k", vec![0; 2 * MIB]).unwrap();
        assert!(matches!(handle.set("k", vec![0; 2 * MIB + 1]), Err(Error::ValueTooLarge)));
    }
    let stats = Client::connect_with_password(server.address(), "baba", "b").unwrap().stats().unwrap();
    assert_eq!(stats.get("threads"), Some("3"));
    assert!(!format!("{:?}", options.clone().password("ali", PASSWORD)).contains("sesame"));
    for (options, cause) in [
        (options.clone().threads(0), "threads"),
        (options.clone().threads(257), "threads"),
        (options.clone().max_value(1), "max_value"),
        (options.clone().max_value(16 * MIB + 1), "max_value"),
        (options.password("a b", "p"), "blank"),
    ] {
        assert!(start(options).unwrap_err().to_string().contains(cause), "{cause}");
    }
}
