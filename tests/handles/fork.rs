//! Shared handles that a child process inherits.

use crate::handle::{Handle, async_client};
use crate::polling::poll_until;
use crate::proxy::Proxy;
use crate::support::*;
use futures_lite::future::block_on;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[test]
fn children_and_grandchildren_each_get_their_own_answers() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let handle = Handle::Async(async_client(daemon.address()));
        handle.set("k", "v").unwrap();
        let children = ["a", "b"].map(|name| {
            fork(|| {
                handle.write_and_read(name, 100);
                let grandchild = fork(|| handle.write_and_read(&name.repeat(2), 100));
                handle.write_and_read(name, 100);
                join(grandchild);
            })
        });
        handle.write_and_read("parent", 100);
        children.into_iter().for_each(join);
    });
}

#[test]
fn a_pending_future_fails_in_the_child_and_finishes_in_the_parent() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let proxy = Proxy::start(daemon.address());
        // With no timeout, only the fork can fail it.
        let client = async_client(proxy.address).with_timeout(std::time::Duration::MAX);
        proxy.hold_those_with(b"pending");
        let mut write = Box::pin(client.set("pending", "v"));
        assert!(poll_until(&mut write, || proxy.is_holding()).is_pending());
        for is_first_call in [true, false] {
            join(fork(|| {
                if !is_first_call {
                    block_on(client.set("child", "v")).unwrap();
                }
                assert!(block_on(&mut write).is_err());
                Handle::Async(client.clone()).write_and_read("child", 2);
            }));
        }
        proxy.release();
        block_on(write).unwrap();
        assert_eq!(block_on(client.get("pending")).unwrap(), Some("v".into()));
    });
}

#[test]
fn a_future_that_was_never_polled_works_in_both_processes() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let client = async_client(daemon.address());
        let mut write = Box::pin(client.set("k", "v"));
        join(fork(|| block_on(&mut write).unwrap()));
        block_on(write).unwrap();
        assert_eq!(daemon.stat("sets"), 2);
    });
}

#[test]
fn dropping_a_handle_and_its_future_in_a_child_leaves_the_parents_working() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let proxy = Proxy::start(daemon.address());
        let client = async_client(proxy.address);
        proxy.hold_after(0);
        // It owns the only handle.
        let mut task = Some(Box::pin(async move {
            client.set("k", "v").await.unwrap();
            client.get("k").await.unwrap()
        }));
        assert!(poll_until(task.as_mut().unwrap(), || proxy.is_holding()).is_pending());
        join(fork(|| drop(task.take())));
        proxy.release();
        assert_eq!(block_on(task.unwrap()), Some("v".into()));
    });
}

#[test]
fn a_child_can_use_a_handle_whatever_other_threads_were_doing() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        for handle in &Handle::both(daemon.address()) {
            let is_done = &AtomicBool::new(false);
            let children = std::thread::scope(|scope| {
                for name in ["a", "b", "c", "d"] {
                    scope.spawn(move || {
                        while !is_done.load(Relaxed) {
                            handle.write_and_read(name, 10);
                        }
                    });
                }
                let children: Vec<_> =
                    (0..30).map(|number| fork(|| handle.write_and_read(&number.to_string(), 10))).collect();
                is_done.store(true, Relaxed);
                children
            });
            children.into_iter().for_each(join);
        }
    });
}
