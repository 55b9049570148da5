//! Stops, crashes and starts, with clients at work before, between and after.

use crate::client::{Client, Ending};
use crate::commands::{Command, Protocol, SMALL_KEYS, Verb};
use crate::events::{any, is_a_stream, prepare, send_unread};
use crate::holdups::wait_too_long;
use crate::load;
use crate::run::Run;
use crate::support::eventually;
use crate::system::Listener;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::sleep;
use std::time::Duration;

/// A client that streams writes its keys in turn, each with the number of the write.
const STREAMED_KEYS: usize = 500;
const BYSTANDERS: usize = 5_000;

/// Returns once the daemon has gone.
pub fn stop(run: &mut Run, signal: &str) {
    run.system.addresses.restarts.fetch_add(1, Ordering::SeqCst);
    let crash = run.history.begin_stop(signal == "KILL");
    if signal == "KILL" {
        run.system.addresses.crashes.fetch_add(1, Ordering::SeqCst);
        // A crash forgets the writers, so a late copy of an answered write would rightly be run again.
        run.system.addresses.clone().without_the_link(|| {
            run.signal(signal);
            run.system.daemon.process.0.wait().unwrap();
        });
        run.system.addresses.crashes.fetch_add(1, Ordering::SeqCst);
    } else {
        run.signal(signal);
        // It may be paused.
        run.system.daemon.process.signal("CONT");
        let log = run.wait_for_exit();
        assert!(log.iter().any(|line| line.contains(" items to ")), "it saved nothing: {log:?}");
    }
    run.history.end_stop(crash);
}

/// What clients send from now on is for the next daemon.
pub fn note_start(run: &mut Run) {
    run.history.note_start();
    run.system.addresses.restarts.fetch_add(1, Ordering::SeqCst);
}

pub fn start(run: &mut Run) {
    run.history.note_start();
    run.system.launch();
    run.system.daemon.wait_until_ready();
    run.system.addresses.restarts.fetch_add(1, Ordering::SeqCst);
}

pub fn replace_daemon(run: &mut Run, signal: &str) {
    stop(run, signal);
    start(run);
}

pub fn with_waiting_clients(run: &mut Run, signal: &str) {
    prepare(run);
    run.fill(50_000, 10);
    if run.random.bool() {
        run.signal("STOP");
    }
    send_unread(run, any);
    run.deliver_all();
    stop(run, signal);
    if signal == "TERM" {
        run.history.expect_delivered_to_run();
    }
    run.clients.clear();
    note_start(run);

    let never_reads = run.system.settings.inherits.then(|| {
        run.note("in the gap, beside a client that never reads");
        send_unread(run, any);
        let (listener, count) = (Listener::MemcachedUnix, run.random.usize(20_000..30_000));
        load::send_what_fits(&run.system.addresses, listener, "get no\r\n".repeat(count).as_bytes()).unwrap()
    });
    run.note("the next daemon starts");
    run.system.launch();
    run.signal("STOP");
    if run.system.is_loading() {
        run.note("during the load");
        send_unread(run, any);
        if run.random.u8(..3) == 0 {
            wait_too_long(run);
        }
    }
    run.deliver_all();
    run.resume();
    run.system.daemon.wait_until_ready();
    run.note("it is ready");
    run.history.expect_delivered_to_run();
    run.get_every_key();
    run.collect_replies();
    drop(never_reads);
    run.settle();
}

pub fn under_load(run: &mut Run) {
    let signal = if run.random.u8(..4) == 0 { "KILL" } else { "TERM" };
    load::during(run, |run| {
        sleep(Duration::from_millis(100));
        replace_daemon(run, signal);
        sleep(Duration::from_millis(100));
    });
}

/// One client never stops sending, and another never reads. The stop must end, and save what both had sent.
pub fn with_busy_clients(run: &mut Run) {
    run.settle();
    run.fill(BYSTANDERS, 10);
    run.set_every_key();
    let mut blocked = run.connect_behind_replies();
    let write = Command::new(Verb::Set, SMALL_KEYS[0], 50);
    run.note(format!("{blocked} sends {write:?}, and stays"));
    blocked.send(&[write]).unwrap();
    blocked.deliver();
    if run.random.u8(..3) == 0 {
        wait_too_long(run);
    }

    let (streamer, sent) = (run.connect(|route| is_a_stream(route) && route.1 == Protocol::Text), AtomicUsize::new(0));
    run.note(format!("{streamer} streams noreply sets"));
    let arrived = std::thread::scope(|scope| {
        scope.spawn(|| stream(&streamer, &sent));
        // If this thread panics, the scope still has to end.
        let _hang_up = HangUpOnDrop(&streamer);
        let count_arrived = || {
            let sent = sent.load(Ordering::SeqCst);
            sent.saturating_sub(streamer.undelivered().div_ceil(streamed_set(0).len()))
        };
        eventually("the stream is under way", || count_arrived() > 10 * STREAMED_KEYS);
        let arrived = count_arrived();
        stop(run, "TERM");
        arrived
    });
    run.history.expect_delivered_to_run();
    drop(streamer);
    blocked.end(Ending::Close);
    start(run);
    expect_streamed(run, arrived);
    run.settle();
}

struct HangUpOnDrop<'a>(&'a Client);

impl Drop for HangUpOnDrop<'_> {
    fn drop(&mut self) {
        self.0.cut_off();
    }
}

fn streamed_key(number: usize) -> String {
    format!("w{:03}", number % STREAMED_KEYS)
}

fn streamed_set(number: usize) -> String {
    format!("set {} 0 0 12 noreply\r\n{number:012}\r\n", streamed_key(number))
}

/// Goes on until the connection ends.
fn stream(client: &Client, sent: &AtomicUsize) {
    for first in (0..).step_by(STREAMED_KEYS) {
        let round = String::from_iter((first..first + STREAMED_KEYS).map(streamed_set));
        if client.write(round.as_bytes()).is_err() {
            return;
        }
        sent.store(first + STREAMED_KEYS, Ordering::SeqCst);
    }
}

/// The first `arrived` writes were in the daemon's socket at the signal.
fn expect_streamed(run: &Run, arrived: usize) {
    let (mut observer, numbers) = (run.system.library(), arrived.saturating_sub(STREAMED_KEYS)..arrived);
    let values = observer.get_many(&Vec::from_iter(numbers.clone().map(streamed_key))).unwrap();
    for (number, value) in numbers.zip(&values) {
        let found = value.as_ref().map(|value| String::from_utf8_lossy(value).parse::<usize>().unwrap());
        assert!(found.is_none_or(|found| found >= number), "a lost write: {found:?} was saved, and not {number}");
    }
    // The stop may have cut the last value short, which removes its key.
    let missing = values.iter().filter(|value| value.is_none()).count();
    assert!(missing <= 1, "a lost write: {missing} streamed keys are missing after a restart");
    // So they are the newest items each time, which even a full cache keeps.
    observer.delete_prefix("w").unwrap();
    if run.system.settings.is_roomy() {
        let bystanders = observer.get_many(&Vec::from_iter((0..BYSTANDERS).map(|number| format!("f{number}"))));
        assert!(bystanders.unwrap().iter().all(Option::is_some), "a lost write: a restart has not kept everything");
    }
}
