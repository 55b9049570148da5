//! Writes to a cache that is full, while readers hold on to values that have left it.

use crate::commands::{Command, LARGE_KEYS, MARGIN, Protocol, SMALL_KEYS, Verb};
use crate::run::Run;
use crate::support::MIB;
use crate::system::Listener;

/// With the writer, they stay below the lowest `--max-connections`.
const READERS: usize = 5;
const MOST_FILLED: usize = 20 * MIB;

/// Nothing else is written meanwhile, so the history expects each value to be read back.
pub fn write_and_read_back(run: &mut Run) {
    run.settle();
    let (memory, longest) = (run.system.settings.memory_mib as usize * MIB, run.system.settings.max_value - MARGIN);
    run.fill(memory.min(MOST_FILLED) / 4_000, 4_000);
    // Together their values take more than a quarter of a small memory, yet leave room for any upload below.
    let held_length = (memory / 12).min(longest);
    let readers = Vec::from_iter((0..run.random.usize(..2) * READERS).map(|_| {
        let mut reader = run.connect(|&route| route == (Listener::MemcachedUnix, Protocol::Text));
        run.ask(&mut reader, &[Command::new(Verb::Set, LARGE_KEYS[0], held_length)]);
        run.note(format!("{reader} begins to read it"));
        reader.write(format!("get {}\r\n", LARGE_KEYS[0]).repeat(20).as_bytes()).unwrap();
        reader.wait_for_a_reply();
        reader
    }));

    for _ in 0..12 {
        let (key, length) = match run.random.u8(..4) {
            0 => (run.random.choice(SMALL_KEYS).unwrap(), run.random.usize(..600)),
            1 => (LARGE_KEYS[0], run.random.usize(..(memory / 8).min(longest))),
            _ => (LARGE_KEYS[run.random.usize(..LARGE_KEYS.len())], run.random.usize(30_000..100_000)),
        };
        let mut client = run.connect(|&(listener, protocol)| !listener.is_udp() || protocol == Protocol::Transfers);
        let write = Command::new(Verb::Set, key, length).with_options(&mut run.random, client.route.1);
        run.ask(&mut client, &[Command { noreply: false, ..write }]);
        run.ask(&mut client, &[Command::new(Verb::Get, key, 0)]);
    }
    drop(readers);
    run.settle();
}
