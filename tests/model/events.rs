//! What can happen in a run.

use crate::holdups::{Cause, HoldUp, wait_too_long};
use crate::order::Route;
use crate::run::{Reading, Run, weighted};
use crate::{
    contests, crowds, dumps, fleet, lifetimes, load, locks, operating, passwords, pressure, races, restarts, retries,
    stale, tasks, timeouts,
};
use std::thread::sleep;
use std::time::Duration;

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
    ("a key changes while its stale value is refreshed", 4, stale::disturb_refreshes),
    ("a lock is held while its key changes", 4, locks::outlast_writes),
    ("clients contend for a key", 2, contests::hold),
    ("tasks share a key", 3, tasks::share_a_key),
    ("numbered writes are retried", 2, |run| retries::after(run, |_| {})),
    ("one of three daemons is lost", 2, fleet::lose_a_daemon),
    ("a dump is loaded", 1, dumps::round_trip),
    ("clients time out", 3, timeouts::during_a_hold_up),
    ("clients time out behind their replies", 1, timeouts::behind_replies),
    ("a crowd visits", 3, crowds::visit),
    ("a crowd uploads", 1, crowds::load),
    ("a crowd streams", 1, crowds::stream),
    ("lifetimes pass", 2, lifetimes::pass),
    ("writes are read back under pressure", 3, pressure::write_and_read_back),
    ("the memory limit changes", 3, operating::resize),
    ("settings change under load", 2, operating::reload_under_load),
    ("listing and idling are limited", 1, operating::tighten_settings),
    ("the settings file is bad", 1, operating::reload_a_bad_file),
    ("files are replaced", 1, operating::replace_files),
    ("a scrape finds no place free", 1, operating::scrape_with_no_place_free),
    ("an operator watches the load", 1, operating::watch_the_load),
];
const WITH_RESTARTS: &[Event] = &[
    ("load", 3, load),
    ("load beside clients that stall", 1, load::beside_stalled_clients),
    ("a restart", 7, |run| restarts::with_waiting_clients(run, "TERM")),
    ("a crash", 2, |run| restarts::with_waiting_clients(run, "KILL")),
    ("a restart under load", 2, restarts::under_load),
    ("a restart with busy clients", 2, restarts::with_busy_clients),
    ("a lock is held across a restart", 2, locks::outlast_a_restart),
    ("a lock is held across a crash", 1, locks::are_lost_in_a_crash),
    ("tasks share a key across a restart", 2, tasks::share_a_key_across_a_restart),
    ("numbered writes are retried after a restart", 2, |run| {
        retries::after(run, |run| restarts::replace_daemon(run, "TERM"))
    }),
];
const WITHOUT_RESTARTS: &[Event] =
    &[("load", 30, load), ("load beside clients that stall", 4, load::beside_stalled_clients)];
const WITH_PASSWORDS: &[Event] = &[
    ("strangers ask", 4, passwords::refuse_strangers),
    ("a client repeats its login", 3, passwords::repeat_logins),
    ("a reload", 5, passwords::reload),
    ("a reload under load", 1, |run| load::during(run, passwords::reload)),
];

/// One of those that the run's settings allow.
pub fn draw(run: &mut Run) {
    let more = if run.may_restart { WITH_RESTARTS } else { WITHOUT_RESTARTS };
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
pub fn prepare(run: &mut Run) {
    run.settle();
    for _ in 0..run.random.u8(..3) {
        ask(run);
    }
    run.set_every_key();
}

/// Some clients send while the daemon is not reading.
pub fn send_unread(run: &mut Run, accept: fn(&Route) -> bool) {
    for _ in 0..run.random.u8(1..4) {
        run.send_and_end(Reading::Later, accept);
    }
}

fn pause(run: &mut Run) {
    prepare(run);
    let is_long = run.random.bool();
    if is_long {
        run.fall_quiet();
    }
    run.signal("STOP");
    send_unread(run, any);
    if is_long {
        wait_too_long(run);
    }
    run.resume();
    run.collect_replies();
    run.settle();
}

fn fill_every_place(run: &mut Run) {
    run.settle();
    run.set_every_key();
    let mut hold_up = HoldUp::begin(run, Cause::Backlog);
    send_unread(run, is_a_stream);
    wait_too_long(run);
    let commands = hold_up.occupants[0].draw(&mut run.random, false);
    run.ask(&mut hold_up.occupants[0], &commands);
    hold_up.end(run);
    run.collect_replies();
    run.settle();
}
