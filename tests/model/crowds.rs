//! Several hundred clients that write and hang up at once. Each has a key of its own, so none has a conflict.

use crate::client::{Client, Ending};
use crate::commands::{Command, Protocol, Verb};
use crate::events::is_a_stream;
use crate::holdups::{Cause, HoldUp, can_send_ahead, wait_too_long};
use crate::run::Run;
use fastrand::Rng;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

const FEWEST: usize = 200;
const MOST: usize = 400;
const STREAMS: usize = 50;
const LONGEST_STREAMED: usize = 30_000;
/// More datagrams might not fit a receive buffer of the usual size.
const MOST_DATAGRAM_SENDERS: usize = 40;
const LONGEST_LOADED: usize = 200_000;
/// The history knows nothing of this key.
const VISITS: &str = "visits";

static KEYS: LazyLock<Vec<String>> = LazyLock::new(|| Vec::from_iter((0..MOST).map(|number| format!("c{number}"))));

/// Each stores a small value, counts its visit, and hangs up without waiting.
pub fn visit(run: &mut Run) {
    run.settle();
    let count = run.random.usize(FEWEST..=MOST);
    let cause = Cause::draw(run, &[Cause::Nothing, Cause::Pause, Cause::Backlog, Cause::Stop, Cause::Start]);
    let hold_up = HoldUp::begin(run, cause);
    run.note(format!("{count} clients write, count and hang up"));
    run.history.begin_other_writes();
    let mut visits = 0;
    for (number, key) in KEYS[..count].iter().enumerate() {
        let mut client =
            run.connect(|route| can_send_ahead(route) && (is_a_stream(route) || number < MOST_DATAGRAM_SENDERS));
        let protocol = client.route.1;
        let verb = if protocol.has(Verb::Add) && run.random.u8(..4) == 0 { Verb::Add } else { Verb::Set };
        let write = Command::new(verb, key, run.random.usize(..300)).with_options(&mut run.random, protocol);
        client.send(&[write.for_ever()]).unwrap();
        if protocol.has(Verb::Increment) {
            client.write(&count_a_visit(&client)).unwrap();
            visits += 1;
        }
        client.deliver();
        let ending = run.random.choice([Ending::Close, Ending::Close, Ending::HalfClose, Ending::Reset]).unwrap();
        run.clients.extend(client.end(ending));
    }
    if cause != Cause::Nothing && run.random.u8(..4) > 0 {
        wait_too_long(run);
    }
    hold_up.end(run);
    run.dismiss_clients();
    run.settle();

    let mut observer = run.system.library();
    let counted = observer.get(VISITS).unwrap().map(|digits| String::from_utf8(digits).unwrap());
    assert_eq!(counted, Some(visits.to_string()), "a lost write: the count of visits");
    observer.delete(VISITS).unwrap();
    read_and_delete(run, count);
}

/// memcached's `incr` creates no counter, so its clients add one first.
fn count_a_visit(client: &Client) -> Vec<u8> {
    match client.route.1 {
        Protocol::Text => format!("add {VISITS} 0 0 1 noreply\r\n0\r\nincr {VISITS} 1 noreply\r\n").into(),
        protocol => Command::new(Verb::Increment, VISITS, 0).with(1).encode(protocol, client.id).unwrap(),
    }
}

/// Each uploads a few values, so they queue for slots and for memory. Some read their replies, as `nc -N` does.
pub fn load(run: &mut Run) {
    let (count, longest) = (run.random.usize(FEWEST..=MOST), LONGEST_LOADED.min(run.system.settings.max_value / 2));
    send_together(run, count, 1..=3, longest);
}

/// Each sends more short values than one turn takes, so they wait behind each other.
pub fn stream(run: &mut Run) {
    send_together(run, STREAMS, 8..=14, LONGEST_STREAMED.min(run.system.settings.max_value / 2));
}

fn send_together(run: &mut Run, count: usize, writes: RangeInclusive<u8>, longest: usize) {
    run.settle();
    run.fall_quiet();
    let pauses = run.random.u8(..3) == 0;
    run.note(format!("{count} clients send {writes:?} values each, and hang up"));
    if pauses {
        run.signal("STOP");
    }
    std::thread::scope(|scope| {
        for key in &KEYS[..count] {
            let (client, writes, random) = (run.connect(is_a_stream), run.random.u8(writes.clone()), run.random.fork());
            scope.spawn(move || upload(client, key, writes, longest, random));
        }
        if pauses {
            wait_too_long(run);
            run.resume();
        }
    });
    run.settle();
    read_and_delete(run, count);
}

fn upload(mut client: Client, key: &'static str, writes: u8, longest: usize, mut random: Rng) {
    let (protocol, name) = (client.route.1, client.to_string());
    // A close with unread replies would reset the connection, and so drop what had yet to be sent.
    let forgets = protocol == Protocol::Text && random.bool();
    let writes = Vec::from_iter((0..writes).map(|_| {
        let write = Command::new(Verb::Set, key, random.usize(..longest) >> random.u8(..3));
        Command { noreply: forgets, ..write.with_options(&mut random, protocol).for_ever() }
    }));
    client.send(&writes).unwrap_or_else(|error| panic!("{name} could not send: {error}"));
    if forgets {
        client.deliver();
    } else {
        let result = client.end(Ending::HalfClose).unwrap().receive();
        result.unwrap_or_else(|error| panic!("{name} was not answered: {error}"));
    }
}

/// The history checks what is found, and what is not.
fn read_and_delete(run: &mut Run, count: usize) {
    run.note("a client reads and deletes the crowd's keys");
    let mut client = run.connect(is_a_stream);
    for keys in KEYS[..count].chunks(50) {
        let commands = keys.iter().flat_map(|key| [Verb::Get, Verb::Delete].map(|verb| Command::new(verb, key, 0)));
        let result = client.send(&Vec::from_iter(commands)).and_then(|()| client.receive());
        result.unwrap_or_else(|error| panic!("{client} was not answered: {error}"));
    }
}
