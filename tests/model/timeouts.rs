//! Clients that time out and write again, while their first write still waits.

use crate::client::{Client, Ending};
use crate::commands::{Command, SMALL_KEYS, SUFFIX, Verb};
use crate::events::is_a_stream;
use crate::holdups::{Cause, HoldUp, can_send_ahead, wait_too_long};
use crate::order::{Route, Sent};
use crate::run::Run;
use crate::support::eventually;

const OLD_WRITES: [Verb; 6] = [Verb::Set, Verb::Set, Verb::Set, Verb::Add, Verb::Replace, Verb::Append];
const NEWER_WRITES: [Verb; 5] = [Verb::Set, Verb::Set, Verb::Set, Verb::Delete, Verb::Delete];
const HANG_UPS: [Ending; 4] = [Ending::Quit, Ending::Close, Ending::HalfClose, Ending::Reset];

/// Each key gets a write whose client gives up. Most then get a newer one, which the old one must not undo. The others
/// have no conflict, so the history expects their old writes to be stored.
pub fn during_a_hold_up(run: &mut Run) {
    run.settle();
    run.set_every_key();
    // An add can undo a delete only by running after it, and can show that it was lost only on a missing key.
    let mut remover = run.connect(|route| route.1.has(Verb::Delete));
    run.ask(&mut remover, &[0, 9].map(|index| Command::new(Verb::Delete, SMALL_KEYS[index], 0)));
    drop(remover);

    let cause = Cause::draw(run, &[Cause::Pause, Cause::Backlog, Cause::Stop, Cause::Start]);
    let mut hold_up = HoldUp::begin(run, cause);
    // A datagram's sender cannot hang up. Only one that was queued at a start is taken to have given up.
    let is_queued_at_start = cause == Cause::Start && run.system.settings.inherits;
    let old_writes = SMALL_KEYS.map(|key| {
        let verb = run.random.choice(OLD_WRITES).unwrap();
        let can_give_up = |route: &Route| is_a_stream(route) || (is_queued_at_start && can_send_ahead(route));
        let client = run.connect(|route| can_give_up(route) && route.1.has(verb));
        send_old_write(run, client, verb, key)
    });
    wait_too_long(run);
    let mut closed = Vec::new();
    let old_writes = old_writes.map(|(client, sent)| {
        closed.extend(hang_up(run, client));
        sent
    });
    wait_until_closed(&closed);

    let overtaken = &old_writes[..7];
    let flushes = run.random.u8(..6) == 0;
    for old in &overtaken[..if flushes { 1 } else { overtaken.len() }] {
        let verb = if flushes { Verb::Flush } else { run.random.choice(NEWER_WRITES).unwrap() };
        send_newer_write(run, &mut hold_up, Command::new(verb, old.command.key, 40));
    }
    overtaken.iter().for_each(|&old| run.history.forbid(old));
    hold_up.end(run);
    run.dismiss_clients();
    run.settle();
    expect_no_appends(run, overtaken);
}

/// The old write waits behind replies that its client does not read, so the newer one is sure to be run first.
pub fn behind_replies(run: &mut Run) {
    run.settle();
    run.set_every_key();
    let mut keys = SMALL_KEYS;
    run.random.shuffle(&mut keys);
    let clients = [(); 4].map(|()| run.connect_behind_replies());
    run.fall_quiet();
    let old_writes = Vec::from_iter(clients.into_iter().zip(keys).map(|(client, key)| {
        let verbs = Vec::from_iter(OLD_WRITES.into_iter().filter(|&verb| client.route.1.has(verb)));
        let verb = run.random.choice(verbs).unwrap();
        send_old_write(run, client, verb, key)
    }));
    wait_too_long(run);

    // The last has no conflict.
    let overtaken = Vec::from_iter(old_writes[..3].iter().map(|&(_, sent)| sent));
    for &old in &overtaken {
        let verb = run.random.choice(NEWER_WRITES).unwrap();
        let mut client = run.connect(|route| route.1.has(verb));
        run.ask(&mut client, &[Command::new(verb, old.command.key, 40)]);
        run.history.forbid(old);
    }
    for (client, _) in old_writes {
        let ending = run.random.choice([Ending::Close, Ending::Reset]).unwrap();
        run.note(format!("{client} ends by {ending:?}"));
        client.end(ending);
    }
    run.settle();
    expect_no_appends(run, &overtaken);
}

fn send_old_write(run: &mut Run, mut client: Client, verb: Verb, key: &'static str) -> (Client, Sent) {
    let command = Command::new(verb, key, 30).with_options(&mut run.random, client.route.1).for_ever();
    run.note(format!("{client} sends {command:?}"));
    client.send(&[command]).unwrap();
    let sent = *client.deliver().last().unwrap();
    (client, sent)
}

/// Returns the inode of the client's socket, if it has closed that.
fn hang_up(run: &mut Run, client: Client) -> Option<u64> {
    let (ending, inode) = (run.random.choice(HANG_UPS).unwrap(), client.inode());
    run.note(format!("{client} ends by {ending:?}"));
    let half_closed = client.end(ending);
    let closed = half_closed.is_none().then_some(inode);
    run.clients.extend(half_closed);
    closed
}

/// A process that another run is starting has a copy of every socket until it executes its program. Meanwhile a close
/// does not reach the daemon, for which the client is still waiting.
fn wait_until_closed(inodes: &[u64]) {
    for (table, column) in [("/proc/net/unix", 6), ("/proc/net/tcp", 9)] {
        eventually("the sockets are closed", || {
            let rows = std::fs::read_to_string(table).unwrap();
            let mut open = rows.lines().filter_map(|row| row.split_whitespace().nth(column)?.parse().ok());
            !open.any(|inode| inodes.contains(&inode))
        });
    }
}

/// Its client waits for the answer.
fn send_newer_write(run: &mut Run, hold_up: &mut HoldUp, command: Command) {
    let occupant = hold_up.occupants.iter_mut().find(|client| client.route.1.has(command.verb));
    if let Some(client) = occupant.filter(|_| run.random.bool()) {
        return run.ask(client, &[command]);
    }
    let mut client = run.connect(|route| can_send_ahead(route) && route.1.has(command.verb));
    run.note(format!("{client} sends {command:?}"));
    client.send(&[command]).unwrap();
    client.deliver();
    run.clients.push(client);
}

/// The history sets no upper limit on a value's appends.
fn expect_no_appends(run: &Run, overtaken: &[Sent]) {
    for Sent { command, .. } in overtaken {
        let value = run.system.library().get(command.key).unwrap().unwrap_or_default();
        assert!(!value.ends_with(&[SUFFIX as u8]), "a late write has won: {command:?} has extended a newer value");
    }
}
