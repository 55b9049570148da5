//! The callers of `get_or_compute` that do not compute: they wait as one, for a bounded time, or take the old value.

use crate::handle::{async_client, pool};
use crate::polling::{poll_once, poll_until};
use crate::support::*;
use ducky::{AsyncClient, ComputeOptions, Error};
use futures_lite::future::{block_on, pending};
use std::cell::Cell;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

const HOUR: Duration = Duration::from_secs(3600);

type Call<'a> = Pin<Box<dyn Future<Output = Result<Vec<u8>, Error>> + 'a>>;

/// A call that computes `value` at once, and counts that.
fn call<'a>(client: &'a AsyncClient, options: ComputeOptions, value: &'a [u8], runs: &'a AtomicUsize) -> Call<'a> {
    Box::pin(client.get_or_compute_with("k", options, move || async move {
        runs.fetch_add(1, SeqCst);
        Ok(value)
    }))
}

/// A call that is computing, and goes on to do so until it is polled with `result` set.
fn computing<'a>(client: &'a AsyncClient, options: ComputeOptions, result: &'a Cell<Option<Vec<u8>>>) -> Call<'a> {
    let has_begun = std::rc::Rc::new(Cell::new(false));
    let in_call = has_begun.clone();
    let mut call: Call = Box::pin(client.get_or_compute_with("k", options, move || {
        in_call.set(true);
        std::future::poll_fn(|_| result.take().map_or(Poll::Pending, |value| Poll::Ready(Ok(value))))
    }));
    assert!(poll_until(&mut call, || has_begun.get()).is_pending());
    call
}

/// Polls the calls until they have all missed, and are waiting.
fn let_wait(daemon: &Daemon, client: &AsyncClient, calls: &mut [Call]) {
    let misses = daemon.stat("misses") + calls.len() as u64;
    assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
    eventually("all have missed", || daemon.stat("misses") >= misses);
    block_on(client.get("other")).unwrap();
    assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
}

fn finish_all(calls: Vec<Call>) -> Vec<Result<Vec<u8>, Error>> {
    let (mut calls, mut results) = (calls, Vec::new());
    eventually("all have ended", || {
        calls.retain_mut(|call| poll_once(call).map(|result| results.push(result)).is_pending());
        calls.is_empty()
    });
    results
}

#[test]
fn of_a_crowd_of_waiters_one_asks_the_daemon_and_all_get_its_answer() {
    let daemon = Daemon::start(&[]);
    let (client, runs, options) = (async_client(daemon.address()), AtomicUsize::new(0), ComputeOptions::new(HOUR));
    assert!(daemon.udp().ask("#t LEASE c 1 k 60\n").starts_with("#t 200 "));
    let mut calls = Vec::from_iter((0..2_000).map(|_| call(&client, options, b"own", &runs)));
    let_wait(&daemon, &client, &mut calls);
    let before = daemon.stat("datagrams_in");
    for _ in 0..30 {
        assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(daemon.stat("datagrams_in") < before + 200);
    daemon.client().set("k", "theirs").unwrap();
    assert!(finish_all(calls).into_iter().all(|result| result.unwrap() == b"theirs"));
    assert!(runs.load(SeqCst) == 0 && daemon.stat("hits") < 20);
}

#[test]
fn a_value_that_cannot_be_stored_is_shared_unless_it_has_been_invalidated() {
    for is_invalidated in [false, true] {
        let daemon = Daemon::start(&["--max-value=1K"]);
        let (client, runs, options) = (async_client(daemon.address()), AtomicUsize::new(0), ComputeOptions::new(HOUR));
        let result = Cell::new(None);
        let first = computing(&client, options, &result);
        if is_invalidated {
            daemon.client().delete("k").unwrap();
            // It keeps the others waiting for the first.
            daemon.udp().ask("#t LEASE c 1 k 60\n");
        }
        let mut calls = Vec::from_iter((0..20).map(|_| call(&client, options, b"new", &runs)));
        let_wait(&daemon, &client, &mut calls);
        result.set(Some(vec![1; 2_000]));
        assert_eq!(block_on(first).unwrap().len(), 2_000);
        daemon.client().delete("k").unwrap();
        let length = if is_invalidated { 3 } else { 2_000 };
        assert!(finish_all(calls).into_iter().all(|result| result.unwrap().len() == length));
        assert_eq!(runs.load(SeqCst), usize::from(is_invalidated));
    }
}

#[test]
fn a_call_that_begins_after_a_delete_does_not_get_what_earlier_waiters_share() {
    let daemon = Daemon::start(&[]);
    let (client, runs, options) = (async_client(daemon.address()), AtomicUsize::new(0), ComputeOptions::new(HOUR));
    let result = Cell::new(None);
    let first = computing(&client, options, &result);
    let mut early = [call(&client, options, b"early", &runs)];
    let_wait(&daemon, &client, &mut early);
    result.set(Some(b"old".into()));
    block_on(first).unwrap();
    daemon.client().delete("k").unwrap();
    // The early waiter keeps the queue and its value alive. It is never polled again, though it has the turn.
    assert_eq!(block_on(call(&client, options, b"new", &runs)).unwrap(), b"new");
}

#[test]
fn when_the_daemon_falls_silent_the_waiters_fail_together() {
    let daemon = Daemon::start(&[]);
    let (client, runs) = (async_client(daemon.address()).with_timeout(Duration::from_secs(2)), AtomicUsize::new(0));
    daemon.udp().ask("#t LEASE c 1 k 60\n");
    let mut calls = Vec::from_iter((0..100).map(|_| call(&client, ComputeOptions::new(HOUR), b"own", &runs)));
    let_wait(&daemon, &client, &mut calls);
    daemon.process.signal("STOP");
    assert!(finish_all(calls).iter().all(|result| matches!(result, Err(Error::TimedOut))));
}

#[test]
fn after_a_bounded_wait_the_caller_computes_and_stores_nothing() {
    let daemon = Daemon::start(&[]);
    let (client, result) = (async_client(daemon.address()), Cell::new(None));
    let first = computing(&client, ComputeOptions::new(HOUR), &result);
    for wait in [0, 150].map(Duration::from_millis) {
        let (start, options) = (Instant::now(), ComputeOptions::new(HOUR).wait(wait));
        let own = pool(daemon.address()).get_or_compute_with("k", options, || Ok::<_, Error>("own"));
        assert!(own.unwrap() == b"own" && start.elapsed() >= wait);
        assert_eq!(block_on(call(&client, options, b"own", &AtomicUsize::new(0))).unwrap(), b"own");
        assert_eq!((daemon.stat("items"), daemon.stat("leases")), (0, 1));
    }
    result.set(Some(b"first".into()));
    block_on(first).unwrap();
    assert_eq!(daemon.client().get("k").unwrap().unwrap(), b"first");
}

#[test]
fn a_stale_value_of_any_size_is_served_during_its_refresh_and_within_the_callers_own_time() {
    let daemon = Daemon::start(&[]);
    let (client, runs, result) = (async_client(daemon.address()), AtomicUsize::new(0), Cell::new(None));
    let (options, old) = (ComputeOptions::new(Duration::from_secs(1)).stale(HOUR), noise(1, 700_000));
    block_on(call(&client, options, &old, &runs)).unwrap();
    eventually("it has expired", || daemon.client().ttl("k").unwrap().is_none());
    let refresh = computing(&client, options, &result);
    assert!(block_on(call(&client, options, b"own", &runs)).unwrap() == old && runs.load(SeqCst) == 1);

    let impatient = ComputeOptions::new(HOUR).wait(Duration::ZERO);
    assert_eq!(block_on(call(&client, impatient, b"own", &runs)).unwrap(), b"own");
    let briefly = impatient.stale(Duration::from_secs(1));
    eventually("it is too old", || block_on(call(&client, briefly, b"own", &runs)).unwrap() == b"own");

    drop(refresh);
    let failing = || async { Err::<&str, _>(Error::NotANumber) };
    assert!(block_on(client.get_or_compute_with("k", options, failing)).unwrap() == old);
    eventually("it is refreshed", || block_on(call(&client, options, b"new", &runs)).unwrap() == b"new");
}

#[test]
fn without_a_daemon_those_who_were_waiting_share_the_next_computation() {
    let client = async_client(([127, 0, 0, 1], free_port()).into());
    let (options, runs, result) = (ComputeOptions::new(HOUR).compute_when_down(), AtomicUsize::new(0), Cell::new(None));
    let first = computing(&client, options, &result);
    let mut calls = Vec::from_iter((0..100).map(|_| call(&client, options, b"second", &runs)));
    assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
    assert!(block_on(client.get("other")).is_err());
    assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
    result.set(Some(b"first".into()));
    assert_eq!(block_on(first).unwrap(), b"first");
    assert!(finish_all(calls).into_iter().all(|result| result.unwrap() == b"second"));
    assert_eq!(runs.load(SeqCst), 1);
}

#[test]
fn a_lease_that_is_granted_after_its_call_was_dropped_is_ended() {
    // It stands for the daemon, so that the test sees each request.
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
    let client = async_client(socket.local_addr().unwrap());
    let answer = |request: &str, reply: &str, meanwhile: &mut dyn FnMut(bool)| {
        eventually(request, || {
            let mut buffer = [0; 2_000];
            let (length, from) = socket.recv_from(&mut buffer).unwrap_or((0, socket.local_addr().unwrap()));
            let line = String::from_utf8_lossy(&buffer[..length]).into_owned();
            let tag = line.split_once(' ').filter(|(_, rest)| rest.starts_with(request)).map(|(tag, _)| tag);
            meanwhile(tag.is_some());
            tag.is_some_and(|tag| socket.send_to(format!("{tag} {reply}\n").as_bytes(), from).is_ok())
        })
    };
    let mut call = Some(Box::pin(client.get_or_compute("k", None, pending::<Result<&str, Error>>)));
    answer("FETCH k", "508 ERR_NO_DATA", &mut |_| drop(call.as_mut().map(poll_once)));
    answer("LEASE", "200 OK 42", &mut |has_come| {
        if has_come { call = None } else { drop(call.as_mut().map(poll_once)) }
    });
    answer("RENEW k 42 0", "202 STATUS_DELETED", &mut |_| {});
}

#[test]
fn callers_whose_wait_is_over_share_a_computation_and_if_that_fails_they_wait_for_no_other() {
    for fails in [false, true] {
        let daemon = Daemon::start(&[]);
        let (client, runs, may_end) = (async_client(daemon.address()), Cell::new(0), Cell::new(0));
        daemon.udp().ask("#t LEASE c 1 k 60\n");
        let compute = || {
            let (number, may_end) = (runs.replace(runs.get() + 1), &may_end);
            let result = move || if fails { Err(Error::NotANumber) } else { Ok(number.to_string()) };
            std::future::poll_fn(move |_| if number < may_end.get() { Poll::Ready(result()) } else { Poll::Pending })
        };
        let options = ComputeOptions::new(HOUR).wait(Duration::ZERO);
        let mut calls =
            Vec::from_iter((0..50).map(|_| Box::pin(client.get_or_compute_with("k", options, compute)) as Call));
        assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
        for _ in 0..3 {
            // The reply comes after those to the calls' own requests.
            block_on(client.delete("other")).unwrap();
            assert!(calls.iter_mut().all(|call| poll_once(call).is_pending()));
        }
        assert_eq!(runs.get(), 1);
        may_end.set(1);
        eventually("the first computation has had its effect", || {
            calls.retain_mut(|call| poll_once(call).map(|result| assert_eq!(result.is_err(), fails)).is_pending());
            if fails { runs.get() == 50 } else { calls.is_empty() }
        });
        assert_eq!(daemon.stat("items"), 0);
    }
}
