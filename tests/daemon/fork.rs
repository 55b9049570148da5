//! A `Client`, a `Pool` and a `Server` that a child process inherits.

use crate::support::*;
use ducky::{Client, Error, Pool, Server};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

fn write_and_read(client: &mut Client, key: &str) {
    for round in 0..200 {
        let value = format!("{key} {round}");
        client.set(key, &value).unwrap();
        assert_eq!(client.get(key).unwrap(), Some(value.into()));
    }
}

#[test]
fn children_and_grandchildren_each_get_their_own_answers() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let mut client = daemon.client();
        client.set("k", "v").unwrap();
        let children = ["a", "b"].map(|name| {
            fork(|| {
                write_and_read(&mut client, name);
                let grandchild = fork(|| write_and_read(&mut client, &name.repeat(2)));
                write_and_read(&mut client, name);
                join(grandchild);
            })
        });
        write_and_read(&mut client, "parent");
        children.into_iter().for_each(join);
    });
}

#[test]
fn any_write_may_be_the_first_call_in_a_child() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let mut client = daemon.client();
        let writes: [fn(&mut Client) -> bool; 6] = [
            |client| client.set("k", "new").is_ok(),
            |client| client.delete("k").is_ok(),
            |client| client.delete_many(&["k"]).is_ok(),
            |client| client.delete_prefix("k").is_ok(),
            |client| client.flush().is_ok(),
            |client| client.load(&b"SET k new"[..], |_, _| ()).is_ok(),
        ];
        for write in writes {
            client.set("k", "old").unwrap();
            assert_eq!(client.get("k").unwrap(), Some("old".into()));
            join(fork(|| assert!(write(&mut client))));
            assert_ne!(client.get("k").unwrap(), Some("old".into()));
        }
    });
}

#[test]
fn a_listing_goes_on_in_both_processes() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let mut client = daemon.client();
        client.set_many(&(0..20_000).map(|number| (number.to_string(), "v")).collect::<Vec<_>>()).unwrap();
        let mut keys = client.keys("");
        keys.next().unwrap().unwrap();
        let mut finish = || assert_eq!(keys.by_ref().filter(Result::is_ok).count(), 19_999);
        let child = fork(&mut finish);
        finish();
        join(child);
    });
}

/// Keeps a pool's client until the barrier has been passed twice.
struct SlowKey<'a>(&'a Barrier, AtomicBool);

impl AsRef<[u8]> for SlowKey<'_> {
    fn as_ref(&self) -> &[u8] {
        if !self.1.swap(true, Relaxed) {
            self.0.wait();
            self.0.wait();
        }
        b"k"
    }
}

#[test]
fn a_child_gets_a_whole_pool_whatever_other_threads_hold() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let (pool, is_done) = (Pool::connect(daemon.address(), 2).unwrap(), AtomicBool::new(false));
        let with_both_clients_out = |meanwhile: &dyn Fn()| {
            let barrier = Barrier::new(3);
            std::thread::scope(|scope| {
                for _ in 0..2 {
                    scope.spawn(|| pool.get(SlowKey(&barrier, false.into())).unwrap());
                }
                barrier.wait();
                let result = catch_unwind(AssertUnwindSafe(meanwhile));
                is_done.store(true, Relaxed);
                barrier.wait();
                result.unwrap();
            });
        };
        with_both_clients_out(&|| {
            let pool = pool.with_timeout(Duration::ZERO);
            let mut children = Vec::new();
            std::thread::scope(|scope| {
                // This thread holds the lock and a place in the queue for much of the time.
                scope.spawn(|| {
                    while !is_done.load(Relaxed) {
                        assert!(matches!(pool.get("k"), Err(Error::TimedOut)));
                    }
                });
                children.extend((0..30).map(|_| fork(|| with_both_clients_out(&|| ()))));
                is_done.store(true, Relaxed);
            });
            children.into_iter().for_each(join);
        });
    });
}

#[test]
fn dropping_a_server_in_a_child_leaves_it_running() {
    alone(|| {
        let mut server = Some(Server::start(([127, 0, 0, 1], 0).into(), 4 << 20).unwrap());
        let mut client = Client::connect(server.as_ref().unwrap().address()).unwrap();
        join(fork(|| drop(server.take())));
        write_and_read(&mut client, "k");
    });
}
