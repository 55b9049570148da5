//! Servers that are silent, absent or restarted.

use crate::handle::{Handle, async_client, pool};
use crate::polling::{poll_once, poll_until};
use crate::proxy::{Proxy, Verdict};
use crate::support::*;
use ducky::{AsyncClient, Error};
use futures_lite::future::block_on;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake};
use std::time::Duration;

const SHORT: Duration = Duration::from_millis(30);

/// No other test takes it, so it stays closed once its socket is.
fn unused_address() -> SocketAddr {
    ([127, 0, 0, 1], free_port()).into()
}

#[test]
fn the_timeout_of_a_task_covers_the_wait_for_a_turn() {
    let silent = UdpSocket::bind(unused_address()).unwrap();
    let client = async_client(silent.local_addr().unwrap());
    // More than may be in flight, and none gives up its place.
    let mut reads: Vec<_> = (0..5_000).map(|number| Box::pin(client.get(number.to_string()))).collect();
    let mut writes: Vec<_> = (0..5_000).map(|number| Box::pin(client.set(number.to_string(), "v"))).collect();
    let mut all_are_pending = || {
        reads.iter_mut().all(|read| poll_once(read).is_pending())
            && writes.iter_mut().all(|write| poll_once(write).is_pending())
    };
    assert!(all_are_pending());
    for hasty in [SHORT, Duration::ZERO].map(|timeout| client.with_timeout(timeout)) {
        assert!(matches!(block_on(hasty.get("k")), Err(Error::TimedOut)));
        assert!(matches!(block_on(hasty.set("0", "v")), Err(Error::TimedOut)));
        assert!(matches!(block_on(hasty.set("k", noise(1, 1 << 20))), Err(Error::TimedOut)));
        assert!(matches!(block_on(hasty.flush()), Err(Error::TimedOut)));
        assert!(matches!(block_on(hasty.keys("")), Err(Error::TimedOut)));
    }
    assert!(all_are_pending());
    // Those that never had a turn learn of the closed port too.
    drop(silent);
    assert!(reads.into_iter().all(|read| matches!(block_on(read), Err(Error::NothingListening))));
    assert!(writes.into_iter().all(|write| matches!(block_on(write), Err(Error::NothingListening))));
}

#[test]
fn the_timeout_of_a_thread_covers_the_wait_for_a_turn() {
    let silent = UdpSocket::bind(unused_address()).unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    let pool = pool(silent.local_addr().unwrap());
    let keys: Vec<_> = (0..5_000).map(|number| number.to_string()).collect();
    std::thread::scope(|scope| {
        let stuck = [scope.spawn(|| pool.get_many(&keys).map(drop)), scope.spawn(|| pool.set("k", "first"))];
        eventually("a request has come", || silent.recv(&mut [0]).is_ok());
        let hasty = pool.with_timeout(SHORT);
        assert!(matches!(hasty.get("k"), Err(Error::TimedOut)));
        assert!(matches!(hasty.set("k", "second"), Err(Error::TimedOut)));
        assert!(!stuck.iter().any(|thread| thread.is_finished()));
        drop(silent);
        assert!(stuck.into_iter().all(|thread| matches!(thread.join().unwrap(), Err(Error::NothingListening))));
    });
}

#[test]
fn a_handle_says_when_nothing_listens_and_works_once_something_does() {
    let address = unused_address();
    let handles = Handle::both(address);
    for _ in 0..2 {
        for handle in &handles {
            assert!(matches!(handle.get("k"), Err(Error::NothingListening)));
            assert!(matches!(handle.set("k", "v"), Err(Error::NothingListening)));
            assert!(matches!(handle.set("k", noise(1, 1 << 20)), Err(Error::NothingListening)));
        }
        let _daemon = Daemon::start(&[&format!("--listen={address}")]);
        for handle in &handles {
            handle.write_and_read("k", 2);
        }
    }
}

#[test]
fn a_handle_works_again_after_a_timeout() {
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    block_on(client.set("first", "1")).unwrap();
    daemon.process.signal("STOP");
    assert!(matches!(block_on(client.with_timeout(SHORT).get("first")), Err(Error::TimedOut)));
    daemon.process.signal("CONT");
    assert_eq!(block_on(client.get("second")).unwrap(), None);
}

#[test]
fn each_address_is_tried() {
    let (daemon, silent) = (Daemon::start(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
    let addresses = [unused_address(), silent.local_addr().unwrap(), daemon.address()];
    Handle::Async(AsyncClient::connect(&addresses[..]).unwrap()).write_and_read("k", 2);
    let unserved = AsyncClient::connect(&[unused_address(), unused_address()][..]).unwrap();
    assert!(matches!(block_on(unserved.get("k")), Err(Error::NothingListening)));
}

#[test]
fn a_write_that_is_tried_at_two_addresses_of_one_daemon_runs_once() {
    let daemon = Daemon::start(&[]);
    daemon.client().set("k", "v").unwrap();
    let proxies = [(); 2].map(|()| Proxy::start(daemon.address()));
    for proxy in &proxies {
        // The request passes, and its replies are held.
        proxy.set_rule(
            |bytes| if bytes.windows(5).any(|word| word == b"ERASE") { Verdict::Pass } else { Verdict::Hold },
        );
    }
    let client = AsyncClient::connect(&proxies.each_ref().map(|proxy| proxy.address)[..]).unwrap();
    let client = client.with_timeout(PATIENCE);
    let mut delete = Box::pin(client.delete("k"));
    assert!(poll_until(&mut delete, || proxies.iter().all(Proxy::is_holding)).is_pending());
    for proxy in &proxies {
        proxy.release();
    }
    assert!(block_on(delete).unwrap());
}

#[test]
fn a_reply_counts_though_another_address_was_tried_meanwhile() {
    let daemon = Daemon::start(&[]);
    let [slow, silent] = [(); 2].map(|()| Proxy::start(daemon.address()));
    slow.hold_after(1);
    silent.hold_after(0);
    let client = AsyncClient::connect(&[slow.address, silent.address][..]).unwrap().with_timeout(PATIENCE);
    let mut get = Box::pin(client.get("k"));
    assert!(poll_until(&mut get, || slow.is_holding() && silent.is_holding()).is_pending());
    slow.set_rule(|_| Verdict::Drop);
    slow.send_held();
    assert_eq!(block_on(get).unwrap(), None);
}

#[test]
fn a_waker_that_panics_stops_no_other_call() {
    struct Panicking(AtomicBool);
    impl Wake for Panicking {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
            panic!("on purpose");
        }
    }
    let daemon = Daemon::start(&[]);
    let (client, waker) = (async_client(daemon.address()), Arc::new(Panicking(false.into())));
    let mut first = Box::pin(client.get("k"));
    assert!(first.as_mut().poll(&mut Context::from_waker(&waker.clone().into())).is_pending());
    eventually("it has been woken", || waker.0.load(Relaxed));
    assert!(matches!(poll_until(&mut Box::pin(client.get("k")), || false), Poll::Ready(Ok(None))));
}

#[test]
fn an_address_without_a_port_fails_at_once() {
    assert!(matches!(AsyncClient::connect("127.0.0.1"), Err(Error::Io(_))));
}
