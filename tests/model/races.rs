//! Writes that depend on an earlier request, with other clients' writes in between: compares, and values under a lease.

use crate::answers::Answer;
use crate::client::Client;
use crate::commands::{Command, SMALL_KEYS, Verb};
use crate::run::Run;
use std::io;

const LENGTH: usize = 100;
/// Each of these ends a lease, even though it finds no value.
pub const INVALIDATIONS: [Verb; 9] = {
    use Verb::*;
    [Set, Add, Replace, Append, SetTooLarge, Delete, Expire, Purge, Flush]
};

/// Runs one command, and tells the history.
fn ask(client: &mut Client, command: Command) -> io::Result<Answer> {
    let sent = client.history.send(command, client.sender());
    client.exchange(command).inspect(|answer| client.history.answer(sent, answer))
}

/// Reads `key`, and then replaces or deletes it if it has not changed. Returns whether it did.
pub fn compare(client: &mut Client, verb: Verb, key: &'static str, meanwhile: impl FnOnce()) -> io::Result<bool> {
    let Answer::Value(expected, version, _) = ask(client, Command::new(Verb::GetVersion, key, 0))? else {
        return Ok(false);
    };
    meanwhile();
    let command = Command::new(verb, key, LENGTH).with(version);
    let sent = client.history.send(command, client.sender());
    let answer = match &mut client.library {
        Some(library) => library.compare(command, &expected).map_err(io::Error::other)?,
        None => client.exchange(command)?,
    };
    if answer == Answer::Done {
        client.history.confirm(sent, &expected);
    }
    client.history.answer(sent, &answer);
    Ok(answer == Answer::Done)
}

/// Deletes `key`, and computes it anew under a lease. Returns the value, unless another client came first.
pub fn compute(
    client: &mut Client,
    key: &'static str,
    seconds: u64,
    meanwhile: impl FnOnce(),
) -> io::Result<Option<String>> {
    ask(client, Command::new(Verb::Delete, key, 0))?;
    if client.library.is_some() {
        return get_or_compute(client, key, meanwhile);
    }
    let token = match client.exchange(Command::new(Verb::Lease, key, 0).with(seconds))? {
        Answer::Number(token) => token,
        Answer::Declined => return Ok(None),
        answer => panic!("{client} got {answer:?} for a lease"),
    };
    let fill = Command::new(Verb::Fill, key, LENGTH).with(token);
    let sent = client.history.send(fill, client.sender());
    meanwhile();
    let renewal = client.exchange(Command::new(Verb::Renew, key, 0).with(token))?;
    let answer = client.exchange(fill)?;
    assert!(renewal == Answer::Done || answer == Answer::Declined, "{fill:?} was stored after its lease had ended");
    client.history.answer(sent, &answer);
    Ok(Some(fill.value()))
}

fn get_or_compute(client: &mut Client, key: &'static str, meanwhile: impl FnOnce()) -> io::Result<Option<String>> {
    let (history, sender, fill) = (&client.history, client.sender(), Command::new(Verb::Fill, key, LENGTH));
    let (read, mut filled) = (history.send(Command::new(Verb::Get, key, 0), sender), None);
    let result = client.library.as_mut().unwrap().get_or_compute(key, || {
        filled = Some(history.send(fill, sender));
        meanwhile();
        fill.value()
    });
    let found = result.map_err(io::Error::other)?;
    match filled {
        Some(sent) => {
            assert_eq!(found, fill.value().as_bytes(), "the caller did not get what it computed");
            history.answer(sent, &Answer::Untold);
        }
        None => history.answer(read, &Answer::Value(found, 0, None)),
    }
    Ok(filled.map(|_| fill.value()))
}

/// Another client runs `verb` on `key`, in any protocol that has it.
pub fn interfere(run: &mut Run, verb: Verb, key: &'static str) {
    let is_too_large = verb == Verb::SetTooLarge;
    let mut other = run.connect(|route| route.1.has(verb) && !(is_too_large && route.0.is_udp()));
    let length = if is_too_large { run.system.settings.max_value + 1 } else { LENGTH };
    run.ask(&mut other, &[Command::new(verb, key, length)]);
}

fn value_of(run: &Run, key: &str) -> Option<Vec<u8>> {
    run.system.library().get(key).unwrap()
}

/// With nothing else under way, a computed value is stored exactly if its key was left alone.
pub fn disturb_leases(run: &mut Run) {
    run.settle();
    for _ in 0..8 {
        let key = run.random.choice(SMALL_KEYS).unwrap();
        let verb = if run.random.u8(..5) == 0 { Verb::Get } else { run.random.choice(INVALIDATIONS).unwrap() };
        let mut client = run.connect(|route| route.1.has(Verb::Fill));
        run.note(format!("{client} computes {key}"));
        let computed = compute(&mut client, key, 60, || {
            assert_eq!(value_of(run, key), None, "a lease was read");
            interfere(run, verb, key);
        });
        let computed = computed.unwrap().expect("a missing key got no lease");
        let is_stored = value_of(run, key).is_some_and(|value| value.starts_with(computed.as_bytes()));
        assert_eq!(is_stored, verb == Verb::Get, "whether {client} stored {key} after {verb:?}");
    }
    run.get_every_key();
}

/// With nothing else under way, a compare succeeds exactly if the value was left alone.
pub fn disturb_compares(run: &mut Run) {
    run.settle();
    for _ in 0..8 {
        let key = run.random.choice(SMALL_KEYS).unwrap();
        let verb = run.random.choice([Verb::CompareAndSet, Verb::CompareAndDelete]).unwrap();
        let between = run.random.choice([&INVALIDATIONS[..], &[Verb::Get, Verb::Touch]].concat()).unwrap();
        interfere(run, Verb::Set, key);
        let mut client = run.connect(|route| route.1.has(verb));
        run.note(format!("{client} reads {key} for {verb:?}"));
        let is_done = compare(&mut client, verb, key, || interfere(run, between, key)).unwrap();
        let is_unchanged = matches!(between, Verb::Get | Verb::Touch | Verb::Add);
        assert_eq!(is_done, is_unchanged, "whether {client} could {verb:?} {key} after {between:?}");
        interfere(run, Verb::Get, key);
    }
}
