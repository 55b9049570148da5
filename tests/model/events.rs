//! What can happen in a run.

use crate::client::{Client, Route};
use crate::history::Sent;
use crate::run::{Reading, Run, weighted};
use crate::{contests, dumps, load, passwords, races, retries};
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::Duration;

/// Longer than a client that has hung up may have waited for its write to be stored.
const TOO_LONG: Duration = Duration::from_millis(1_300);

/// An event's name, its weight in the draw, and the event.
type Event = (&'static str, usize, fn(&mut Run));

const ANY_RUN: &[Event] = &[
    ("a client asks", 20, ask),
    ("a client leaves", 20, leave),
    ("all settles", 4, Run::settle),
    ("a pause", 4, pause),
    ("no place is free", 2, fill_every_place),
    ("a key changes under a lease", 5, races::disturb_leases),
    ("a key changes before a compare", 4, races::disturb_compares),
    ("clients contend for a key", 2, contests::hold),
    ("numbered writes are retried", 2, |run| retries::after(run, |_| {})),
    ("a dump is loaded", 1, dumps::round_trip),
];
pub const WITH_RESTARTS: &[Event] = &[
    ("load", 3, load),
    ("load beside clients that stall", 1, load::beside_stalled_clients),
    ("a restart", 7, |run| restart(run, "TERM")),
    ("a crash", 2, |run| restart(run, "KILL")),
    ("a restart under load", 2, restart_under_load),
    ("numbered writes are retried after a restart", 2, |run| retries::after(run, |run| replace_daemon(run, "TERM"))),
];
pub const WITHOUT_RESTARTS: &[Event] =
    &[("load", 30, load), ("load beside clients that stall", 4, load::beside_stalled_clients)];
const WITH_PASSWORDS: &[Event] = &[
    ("strangers ask", 4, passwords::refuse_strangers),
    ("a reload", 5, passwords::reload),
    ("a reload under load", 1, |run| load::during(run, passwords::reload)),
];

/// One of `more`, or of those that the run's settings allow.
pub fn draw(run: &mut Run, more: &[Event]) {
    let events = [ANY_RUN, more, if run.system.addresses.login.is_some() { WITH_PASSWORDS } else { &[] }].concat();
    let &(name, _, event) = weighted(&mut run.random, &events, |event| event.1);
    run.note(format!("--- {name}"));
    event(run);
}

pub fn any(_: &Route) -> bool {
    true
}

pub fn is_a_stream(route: &Route) -> bool {
    !route.0.is_udp()
}

fn ask(run: &mut Run) {
    let mut client = run.take_client(any);
    for _ in 0..run.random.u8(1..5) {
        let commands = client.draw(&mut run.random, true);
        run.ask(&mut client, &commands);
    }
    run.keep(client);
}

fn load(run: &mut Run) {
    load::during(run, |_| sleep(Duration::from_millis(400)));
}

fn leave(run: &mut Run) {
    run.send_and_end(Reading::Now, any);
    if run.random.bool() {
        run.collect_replies();
    }
}

/// Starts from a known state, with every key set and perhaps some connections open.
fn prepare(run: &mut Run) {
    run.settle();
    for _ in 0..run.random.u8(..3) {
        ask(run);
    }
    run.set_every_key();
}

/// Some clients send while the daemon is not reading. Returns the commands of those that have gone.
fn send_unread(run: &mut Run, accept: fn(&Route) -> bool) -> Vec<Sent> {
    (0..run.random.u8(1..4)).flat_map(|_| run.send_and_end(Reading::Later, accept)).collect()
}

/// Now and then the wait goes on for so long that those commands count as abandoned.
fn maybe_wait_too_long(run: &mut Run, commands: Vec<Sent>, one_in: u8) {
    if run.random.u8(..one_in) == 0 {
        run.note("over a second passes");
        sleep(TOO_LONG);
        commands.into_iter().for_each(|sent| run.history.abandon(sent));
    }
}

fn pause(run: &mut Run) {
    prepare(run);
    run.signal("STOP");
    let commands = send_unread(run, any);
    maybe_wait_too_long(run, commands, 2);
    run.resume();
    run.collect_replies();
    run.settle();
}

fn fill_every_place(run: &mut Run) {
    run.settle();
    run.set_every_key();
    run.note("other clients take every place");
    let mut crowd: Vec<_> = (0..run.system.settings.max_connections).map(|_| run.connect(is_a_stream)).collect();
    crowd.iter_mut().for_each(Client::expect_an_answer);
    let commands = send_unread(run, is_a_stream);
    maybe_wait_too_long(run, commands, 1);
    let commands = crowd[0].draw(&mut run.random, false);
    run.ask(&mut crowd[0], &commands);
    run.note("they leave");
    drop(crowd);
    run.collect_replies();
    run.settle();
}

/// Returns once the daemon has gone.
fn stop(run: &mut Run, signal: &str) {
    run.system.addresses.restarts.fetch_add(1, Ordering::SeqCst);
    run.signal(signal);
    // It may be paused.
    run.system.daemon.process.signal("CONT");
    if signal == "KILL" {
        run.system.daemon.process.0.wait().unwrap();
    } else {
        let log = run.wait_for_exit();
        assert!(log.iter().any(|line| line.contains(" items to ")), "it saved nothing: {log:?}");
    }
    run.history.note_stop(signal == "KILL");
}

fn restart(run: &mut Run, signal: &str) {
    prepare(run);
    run.system.fill(50_000, 10);
    if run.random.bool() {
        run.signal("STOP");
    }
    send_unread(run, any);
    run.deliver_all();
    stop(run, signal);
    run.clients.clear();
    if signal == "TERM" {
        run.history.expect_delivered_to_run();
    }
    run.system.addresses.restarts.fetch_add(1, Ordering::SeqCst);

    let mut commands = Vec::new();
    if run.system.settings.inherits {
        run.note("in the gap");
        commands = send_unread(run, any);
    }
    run.note("the next daemon starts");
    run.system.launch();
    run.signal("STOP");
    if run.system.is_loading() {
        run.note("during the load");
        commands.extend(send_unread(run, any));
        maybe_wait_too_long(run, commands, 3);
    }
    run.deliver_all();
    run.resume();
    run.system.daemon.wait_until_ready();
    run.note("it is ready");
    run.history.expect_delivered_to_run();
    run.get_every_key();
    run.collect_replies();
    run.settle();
}

fn replace_daemon(run: &mut Run, signal: &str) {
    stop(run, signal);
    run.system.launch();
    run.system.daemon.wait_until_ready();
    run.system.addresses.restarts.fetch_add(1, Ordering::SeqCst);
}

fn restart_under_load(run: &mut Run) {
    let signal = if run.random.u8(..4) == 0 { "KILL" } else { "TERM" };
    load::during(run, |run| {
        sleep(Duration::from_millis(100));
        replace_daemon(run, signal);
        sleep(Duration::from_millis(100));
    });
}
