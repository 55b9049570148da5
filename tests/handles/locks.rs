//! The guard of a lock, on every handle.

use crate::handle::{async_client, pool};
use crate::polling::{poll_once, run_tasks};
use crate::support::*;
use ducky::{Error, Lock};
use futures_lite::future::block_on;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

const NOW: Duration = Duration::ZERO;
/// With it, a lock that is not released fails its test.
const LONG_TTL: Duration = Duration::from_secs(60);

#[test]
fn a_guard_excludes_every_handle_until_it_is_dropped() {
    let daemon = Daemon::start(&["--threads=2"]);
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 20, duplicate: 10, reorder: 20 });
    let (mut client, pool, tasks) = (daemon.client(), pool(relay.address), async_client(relay.address));
    let mut take = |kind: u32, wait| match kind % 3 {
        0 => client.lock_with_ttl("k", wait, LONG_TTL).unwrap(),
        1 => pool.lock_with_ttl("k", wait, LONG_TTL).unwrap(),
        _ => block_on(tasks.lock_with_ttl("k", wait, LONG_TTL)).unwrap(),
    };
    let mut last_token = 0;
    for kind in 0..30 {
        let first = take(kind, PATIENCE).unwrap();
        assert!((0..3).all(|other| take(other, NOW).is_none()) && first.token() > last_token && !first.is_lost());
        drop(first);
        // Its release comes before its handle's next attempt, even if that is not waited for.
        let second = take(kind, NOW).unwrap();
        last_token = second.token();
        block_on(second.release()).unwrap();
        assert_eq!(daemon.stat("locks"), 0);
    }
    for ttl in [0, 4, 61].map(Duration::from_secs) {
        assert!(matches!(pool.lock_with_ttl("k", NOW, ttl), Err(Error::InvalidLifetime)));
    }
    assert!(matches!(pool.lock("a b", NOW), Err(Error::InvalidKey)));
}

#[test]
fn a_thousand_tasks_take_one_lock_in_turn_and_only_one_of_them_asks() {
    let daemon = Daemon::start(&[]);
    let (client, last_token) = (async_client(daemon.address()), Arc::new(AtomicU64::new(0)));
    run_tasks(1_000, |_| {
        let (client, last_token) = (client.clone(), last_token.clone());
        async move {
            let lock = client.lock("k", Duration::MAX).await.unwrap().unwrap();
            assert!(last_token.swap(u64::MAX, SeqCst) < lock.token());
            tokio::task::yield_now().await;
            last_token.store(lock.token(), SeqCst);
        }
    });
    assert!(daemon.stat("datagrams_in") < 20_000);
}

#[test]
fn a_lock_is_renewed_while_its_holder_is_busy_and_lost_in_a_crash_or_a_silence() {
    let [kept, crashed, paused] = [(); 3].map(|()| Daemon::start(&[]));
    let relay = Relay::start(crashed.address(), 1, Faults::default());
    let lock = kept.client().lock_with_ttl("k", NOW, Duration::from_secs(8)).unwrap().unwrap();
    let in_a_crash = pool(relay.address).lock_with_ttl("k", NOW, LONG_TTL).unwrap().unwrap();
    let in_silence = block_on(async_client(paused.address()).lock_with_ttl("k", NOW, Duration::from_secs(12)));
    let (in_silence, address) = (in_silence.unwrap().unwrap(), crashed.address());
    drop(crashed);
    let _restarted = Daemon::start(&[&format!("--listen={address}")]);
    paused.process.signal("STOP");
    eventually("it knows of the crash", || in_a_crash.is_lost());
    block_on(in_silence.lost());
    paused.process.signal("CONT");
    assert!(!lock.is_lost() && kept.client().lock("k", NOW).unwrap().is_none());
    assert!(in_silence.is_lost(), "a lock that was lost stays so");
}

#[test]
fn a_grant_that_comes_after_its_future_was_dropped_is_ended() {
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    daemon.process.signal("STOP");
    assert!(poll_once(&mut Box::pin(client.lock_with_ttl("k", NOW, LONG_TTL))).is_pending());
    drop(client);
    daemon.process.signal("CONT");
    assert!(daemon.client().lock("k", PATIENCE).unwrap().is_some());
}

#[test]
fn past_the_limit_a_lock_is_refused_with_the_reason() {
    let daemon = Daemon::start(&["--threads=2"]);
    let udp = daemon.udp();
    for first in (0..16_384).step_by(16) {
        udp.ask(String::from_iter((first..first + 16).map(|key| format!("#t LOCK c {key} {key} 60\n"))));
    }
    assert!(matches!(pool(daemon.address()).lock("k", Duration::MAX), Err(Error::TooManyLocks)));
    daemon.logs("a lock was refused");
}

#[test]
fn a_forked_child_neither_holds_nor_releases_its_parents_lock() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let pool = pool(daemon.address());
        let mut lock: Option<Lock> = pool.lock_with_ttl("k", NOW, LONG_TTL).unwrap();
        join(fork(|| {
            assert!(lock.take().unwrap().is_lost());
            assert!(pool.lock("k", NOW).unwrap().is_none() && pool.lock("child", NOW).unwrap().is_some());
        }));
        assert!(!lock.as_ref().unwrap().is_lost() && daemon.stat("locks") == 1);
    });
}

#[test]
fn a_release_and_those_who_wait_outlast_a_restart() {
    let (scratch, port) = (Scratch::new(), free_port());
    let flags = [format!("--state={}", scratch.path().display()), format!("--listen=127.0.0.1:{port}")];
    let daemon = Daemon::start(&[&flags[0], &flags[1]]);
    let client = async_client(daemon.address());
    let lock = block_on(client.lock_with_ttl("k", NOW, LONG_TTL)).unwrap().unwrap();
    let mut waiters = [(); 2].map(|()| Box::pin(client.lock("k", PATIENCE)));
    assert!(waiters.iter_mut().all(|waiter| poll_once(waiter).is_pending()));
    assert!(block_on(client.lock("k", Duration::from_millis(1))).unwrap().is_none());
    assert!(waiters.iter_mut().all(|waiter| poll_once(waiter).is_pending()));
    daemon.stop("TERM");
    drop(lock);
    assert!(matches!(block_on(client.lock("k", NOW)), Err(Error::NothingListening)));
    for _ in 0..10 {
        assert!(waiters.iter_mut().all(|waiter| poll_once(waiter).is_pending()));
        std::thread::sleep(Duration::from_millis(20));
    }
    let _daemon = Daemon::start(&[&flags[0], &flags[1]]);
    assert!(waiters.into_iter().all(|waiter| block_on(waiter).unwrap().is_some()));
}

#[test]
fn guards_and_futures_can_be_sent_and_shared() {
    fn check<T: Send + Sync>(_: &T) {}
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    check(&client.get_or_compute("k", None, || async { Ok::<_, Error>("v") }));
    check(&client.lock("k", NOW));
    let lock = block_on(client.lock("k", NOW)).unwrap().unwrap();
    check(&lock.lost());
    check(&lock.release());
}
