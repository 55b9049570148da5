//! Many tasks of one `AsyncClient` write one key at once. Each write must take effect once, in the order begun.

use crate::restarts::replace_daemon;
use crate::run::Run;
use crate::support::noise;
use ducky::{AsyncClient, Error};
use fastrand::Rng;
use futures_lite::future::{block_on, poll_once};

/// The history knows nothing of this key.
const KEY: &str = "turns";
const THREADS: usize = 3;
const INCREMENTS_EACH: usize = 12;
const WRITES: usize = 30;

#[derive(Debug)]
enum Write {
    Set(u64),
    /// Of this many bytes, which take several datagrams and are no number.
    SetLarge(usize),
    Add(u64),
    Increment(u64),
    Delete,
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Done(bool),
    Number(u64),
    NotANumber,
}

impl Write {
    fn draw(random: &mut Rng) -> Write {
        let number = random.u64(1..1_000_000);
        match random.u8(..10) {
            0..2 => Write::Set(number),
            2 => Write::SetLarge(random.usize(2_000..100_000)),
            3 => Write::Add(number),
            4 => Write::Delete,
            _ => Write::Increment(number),
        }
    }

    /// What it must return and leave, if the key has `value`.
    fn predict(&self, value: &mut Option<Vec<u8>>) -> Outcome {
        match *self {
            Write::Set(number) => *value = Some(number.to_string().into()),
            Write::SetLarge(length) => *value = Some(noise(0, length)),
            Write::Add(_) if value.is_some() => return Outcome::Done(false),
            Write::Add(number) => *value = Some(number.to_string().into()),
            Write::Delete => return Outcome::Done(value.take().is_some()),
            Write::Increment(by) => {
                let old = String::from_utf8_lossy(value.as_deref().unwrap_or(b"0")).parse::<u64>();
                let Ok(old) = old else { return Outcome::NotANumber };
                *value = Some((old + by).to_string().into());
                return Outcome::Number(old + by);
            }
        }
        Outcome::Done(true)
    }

    async fn call(&self, client: &AsyncClient) -> Outcome {
        let result = match *self {
            Write::Set(number) => client.set(KEY, number.to_string()).await.map(|()| Outcome::Done(true)),
            Write::SetLarge(length) => client.set(KEY, noise(0, length)).await.map(|()| Outcome::Done(true)),
            Write::Add(number) => client.add(KEY, number.to_string(), None).await.map(Outcome::Done),
            Write::Increment(by) => client.increment(KEY, by, None).await.map(Outcome::Number),
            Write::Delete => client.delete(KEY).await.map(Outcome::Done),
        };
        match result {
            Err(Error::NotANumber) => Outcome::NotANumber,
            result => result.unwrap_or_else(|error| panic!("{self:?} was not answered: {error}")),
        }
    }
}

pub fn share_a_key(run: &mut Run) {
    write_at_once(run, |_| {});
}

pub fn share_a_key_across_a_restart(run: &mut Run) {
    // Otherwise the port is closed for a moment, which fails the calls.
    if run.system.settings.inherits || run.system.settings.link.is_some() {
        write_at_once(run, |run| replace_daemon(run, "TERM"));
    }
}

/// `meanwhile` happens once all the writes in a known order have begun.
fn write_at_once(run: &mut Run, meanwhile: impl FnOnce(&mut Run)) {
    run.settle();
    run.history.note_other_writes();
    let client = run.system.addresses.shared_handles().tasks.clone();
    count(&client);

    let writes = Vec::from_iter((0..WRITES).map(|_| Write::draw(&mut run.random)));
    run.note(format!("the tasks of one client begin {writes:?}"));
    let mut value = Some((THREADS * INCREMENTS_EACH).to_string().into_bytes());
    let expected = Vec::from_iter(writes.iter().map(|write| write.predict(&mut value)));
    assert_eq!(in_order(&client, &writes, || meanwhile(run)), expected);
    assert!(block_on(client.get(KEY)).unwrap() == value, "the last write has not won");
    block_on(client.delete(KEY)).unwrap();
}

/// Every number comes once, and each thread's numbers rise.
fn count(client: &AsyncClient) {
    let increment = || {
        let outcomes = in_order(client, &[const { Write::Increment(1) }; INCREMENTS_EACH], || {});
        Vec::from_iter(outcomes.into_iter().map(|outcome| match outcome {
            Outcome::Number(number) => number as usize,
            outcome => panic!("an increment got {outcome:?}"),
        }))
    };
    let numbers =
        std::thread::scope(|scope| [(); THREADS].map(|()| scope.spawn(increment)).map(|thread| thread.join().unwrap()));
    assert!(numbers.iter().all(|numbers| numbers.is_sorted()), "increments are out of order: {numbers:?}");
    let mut numbers = numbers.concat();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(1..=THREADS * INCREMENTS_EACH));
}

/// Begins each write in turn, and only then waits for them.
fn in_order(client: &AsyncClient, writes: &[Write], meanwhile: impl FnOnce()) -> Vec<Outcome> {
    let mut calls = Vec::from_iter(writes.iter().map(|write| Box::pin(write.call(client))));
    let early = Vec::from_iter(calls.iter_mut().map(|call| block_on(poll_once(call))));
    meanwhile();
    early.into_iter().zip(calls).map(|(outcome, call)| outcome.unwrap_or_else(|| block_on(call))).collect()
}
