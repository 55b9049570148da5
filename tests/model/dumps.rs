//! `ducky keys`, `ducky dump` and `ducky load`, on what the run has stored.

use crate::commands::{LARGE_KEYS, SMALL_KEYS};
use crate::run::Run;
use crate::support::{BINARY, PATIENCE, succeed};
use crate::system::Listener;
use std::process::Command;

fn subcommand(run: &Run, arguments: &[&str], input: &str) -> String {
    let (addresses, mut command) = (&run.system.addresses, Command::new(BINARY));
    command.args(arguments).arg(format!("--server={}", addresses.network(Listener::Ducky)));
    command.arg(format!("--timeout={}s", PATIENCE.as_secs()));
    command.envs(addresses.login.iter().map(|login| ("DUCKY_AUTH", login.entry())));
    succeed(&mut command, input.as_bytes())
}

/// The history expects the same values to come back, with their flags.
pub fn round_trip(run: &mut Run) {
    run.settle();
    // Large values may push each other out, so only the history checks them.
    move_out_and_in(run, "l");
    run.set_every_key();
    let before = run.snapshot();
    let mut listed: Vec<_> = subcommand(run, &["keys", "s"], "").lines().map(String::from).collect();
    listed.sort();
    let stored = SMALL_KEYS.into_iter().zip(&before).filter(|(_, value)| value.is_some());
    assert_eq!(listed, Vec::from_iter(stored.map(|(key, _)| key)));
    move_out_and_in(run, "s");
    assert_eq!(run.snapshot()[..SMALL_KEYS.len()], before[..SMALL_KEYS.len()]);
    run.get_every_key();
}

fn move_out_and_in(run: &Run, prefix: &str) {
    let keys = SMALL_KEYS.into_iter().chain(LARGE_KEYS);
    keys.filter(|key| key.starts_with(prefix)).for_each(|key| run.history.note_reload(key));
    let dump = subcommand(run, &["dump", prefix], "");
    run.system.library().delete_prefix(prefix).unwrap();
    subcommand(run, &["load"], &dump);
}
