//! Writes to a cache that is full, while readers hold on to values that have left it.

use crate::client::Client;
use crate::commands::{Command, LARGE_KEYS, MARGIN, Protocol, SMALL_KEYS, Verb};
use crate::order::Route;
use crate::run::Run;
use crate::support::MIB;
use crate::system::Listener;

const MOST_READERS: usize = 24;
/// Connection slots that the readers leave to the writers.
const SLOTS_LEFT: usize = 2;
const FILLER_LENGTH: usize = 4_000;

/// Nothing else is written meanwhile, so the history expects each value to be read back.
pub fn write_and_read_back(run: &mut Run) {
    run.settle();
    let settings = run.system.settings;
    let memory = if settings.is_roomy() { 4 } else { settings.memory_mib as usize } * MIB;
    let longest = settings.max_value - MARGIN;
    // Together the readers' values take well over a quarter of the memory, yet leave room for any upload below.
    let count = if run.random.u8(..4) == 0 { 0 } else { MOST_READERS.min(settings.max_connections - SLOTS_LEFT) };
    let readers = Vec::from_iter((0..count).map(|_| hold_a_value(run, (memory / 12 * 5 / count).min(longest))));
    run.fill(memory / FILLER_LENGTH, FILLER_LENGTH);

    // Such a value arrives in one piece, so it is past waiting for memory.
    write_and_read(run, |route| route.0.is_unix(), LARGE_KEYS[1], 40_000);
    for _ in 0..12 {
        let (key, length) = match run.random.u8(..4) {
            0 => (run.random.choice(SMALL_KEYS).unwrap(), run.random.usize(..600)),
            1 => (LARGE_KEYS[0], run.random.usize(..(memory / 8).min(longest))),
            _ => (run.random.choice(LARGE_KEYS).unwrap(), run.random.usize(30_000..100_000)),
        };
        let takes_it = |route: &Route| SMALL_KEYS.contains(&key) || !route.0.is_udp() || route.1 == Protocol::Transfers;
        write_and_read(run, takes_it, key, length);
    }
    drop(readers);
    run.settle();
}

/// Its value leaves the cache when the next reader stores its own.
fn hold_a_value(run: &mut Run, length: usize) -> Client {
    let mut reader = run.connect(|&route| route == (Listener::MemcachedUnix, Protocol::Text));
    run.ask(&mut reader, &[Command::new(Verb::Set, LARGE_KEYS[0], length)]);
    run.note(format!("{reader} begins to read it"));
    // More than its socket holds, however short the value is.
    reader.write(format!("get{}\r\n", format!(" {}", LARGE_KEYS[0]).repeat(20)).as_bytes()).unwrap();
    reader.wait_for_a_reply();
    reader
}

fn write_and_read(run: &mut Run, accept: impl Fn(&Route) -> bool, key: &'static str, length: usize) {
    let mut client = run.connect(accept);
    let write = Command::new(Verb::Set, key, length).with_options(&mut run.random, client.route.1);
    run.ask(&mut client, &[Command { noreply: false, ..write }]);
    run.ask(&mut client, &[Command::new(Verb::Get, key, 0)]);
    if client.route.1.has(Verb::Append) {
        run.ask(&mut client, &[Command::new(Verb::Append, key, 0)]);
        run.ask(&mut client, &[Command::new(Verb::Get, key, 0)]);
    }
}
