//! `get_or_compute`: one caller computes, whatever the others do and however it ends.

use crate::handle::{async_client, pool};
use crate::polling::poll_once;
use crate::support::*;
use ducky::Error;
use futures_lite::future::{block_on, pending};
use std::error::Error as AnyError;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use tokio::runtime::Runtime;

/// Longer than a lease lasts unless it is renewed.
const SLOW: Duration = Duration::from_secs(7);

#[test]
fn of_a_thousand_tasks_and_threads_one_computes() {
    let daemon = Daemon::start(&["--threads=2"]);
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 20, duplicate: 5, reorder: 5 });
    let (client, pool, runs) = (async_client(relay.address), pool(daemon.address()), Arc::new(AtomicUsize::new(0)));
    let compute = move || {
        std::thread::sleep(Duration::from_millis(300));
        Ok::<_, Error>(noise(runs.fetch_add(1, SeqCst) as u64, 3_000))
    };
    let runtime = Runtime::new().unwrap();
    let tasks = Vec::from_iter((0..1_000).map(|_| {
        let (client, compute) = (client.clone(), compute.clone());
        runtime.spawn(async move { client.get_or_compute("k", None, || async { compute() }).await })
    }));
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| assert!(pool.get_or_compute("k", None, &compute).unwrap() == noise(0, 3_000)));
        }
    });
    assert!(tasks.into_iter().all(|task| runtime.block_on(task).unwrap().unwrap() == noise(0, 3_000)));
}

#[test]
fn a_slow_computation_keeps_its_lease_even_if_it_blocks_its_executor() {
    let daemon = Daemon::start(&[]);
    let slowly = || {
        std::thread::sleep(SLOW);
        Ok::<_, Error>("slow")
    };
    std::thread::scope(|scope| {
        scope.spawn(|| daemon.client().get_or_compute("client", None, slowly).unwrap());
        scope.spawn(|| {
            block_on(async_client(daemon.address()).get_or_compute("async", None, || async { slowly() })).unwrap()
        });
        eventually("both have their leases", || daemon.stat("leases") == 2);
        // The wait is longer than this handle's timeout.
        let waiter = pool(daemon.address()).with_timeout(SLOW / 2);
        for key in ["client", "async"] {
            assert_eq!(waiter.get_or_compute(key, None, || Ok::<_, Error>("again")).unwrap(), b"slow");
        }
    });
}

#[test]
fn what_is_not_stored_is_still_returned_and_leaves_no_lease() {
    let daemon = Daemon::start(&["--max-value=1K"]);
    let pool = pool(daemon.address());
    let failure = pool.get_or_compute("k", None, || Err::<&str, Box<dyn AnyError>>("no database".into()));
    assert_eq!((failure.unwrap_err().to_string(), daemon.stat("leases")), ("no database".into(), 0));

    let too_large = pool.get_or_compute("k", None, || Ok::<_, Error>(vec![1; 2_000]));
    assert_eq!((too_large.unwrap().len(), daemon.stat("leases")), (2_000, 0));

    let outdated = pool.get_or_compute("k", None, || pool.delete("k").map(|_| "outdated"));
    assert_eq!((outdated.unwrap(), pool.get("k").unwrap()), ("outdated".into(), None));

    let compared = pool.get_or_compute("k", None, || pool.compare_and_delete("k", "old").map(|_| "outdated"));
    assert_eq!((compared.unwrap(), pool.get("k").unwrap()), ("outdated".into(), None));

    let without_a_daemon = pool.get_or_compute("k", None, || {
        daemon.stop("TERM");
        Ok::<_, Error>("kept")
    });
    assert_eq!(without_a_daemon.unwrap(), b"kept");
    let refusal = pool.get_or_compute("k", None, || -> Result<&str, Error> { panic!("it computed") });
    assert!(matches!(refusal, Err(Error::NothingListening)));
}

#[test]
fn memcacheds_stale_items_and_placeholders_are_computed_anew() {
    let daemon = Daemon::with_all_listeners(&[]);
    let marks = "ms stale 3 q\r\nold\r\nmd stale I q\r\nmg stub N30\r\n";
    daemon.tcp("memcached").check(marks, "HD W\r\n");
    for key in ["stale", "stub"] {
        assert_eq!(daemon.client().get_or_compute(key, None, || Ok::<_, Error>("new")).unwrap(), b"new");
        assert_eq!(daemon.client().get(key).unwrap().unwrap(), b"new");
    }
}

#[test]
fn a_dropped_future_gives_up_its_lease_and_the_renewing_thread_ends() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let client = async_client(daemon.address());
        let is_renewing = || {
            let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
            threads
                .filter_map(|thread| std::fs::read(thread.path().join("comm")).ok())
                .any(|name| name == b"ducky-leases\n")
        };
        let mut call = Box::pin(client.get_or_compute("k", None, pending::<Result<&str, Error>>));
        eventually("it computes", || poll_once(&mut call).is_pending() && is_renewing());
        drop(call);
        assert_eq!(block_on(client.get_or_compute("k", None, || async { Ok::<_, Error>("next") })).unwrap(), b"next");
        eventually("the thread has ended", || !is_renewing());
    });
}

#[test]
fn a_child_that_is_forked_in_a_computation_has_leases_of_its_own() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let pool = pool(daemon.address());
        let outer = pool.get_or_compute("parent", None, || {
            join(fork(|| {
                let slowly = || {
                    std::thread::sleep(SLOW);
                    Ok::<_, Error>("inner")
                };
                pool.get_or_compute("child", None, slowly).unwrap();
            }));
            Ok::<_, Error>("outer")
        });
        assert_eq!(pool.get_many(&["parent", "child"]).unwrap(), [Some(outer.unwrap()), Some("inner".into())]);
    });
}
