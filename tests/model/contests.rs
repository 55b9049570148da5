//! Clients of many protocols go for one key at once. The cache is empty, so no eviction blurs the result.

use crate::answers::Answer;
use crate::client::Client;
use crate::commands::{Command, Protocol, Verb};
use crate::library::{self, Library};
use crate::run::Run;
use crate::support::{Faults, Relay};
use crate::system::Listener;
use ducky::Lifetime;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// The history knows nothing of these keys.
const TALLY: &str = "tally";
const LOCK: &str = "lock";
const REPORT: &str = "report";
const MISSING: &str = "missing";
const STEPS_EACH: usize = 5;

pub fn hold(run: &mut Run) {
    run.settle();
    let mut flusher = run.connect(|route| route.1.has(Verb::Flush));
    run.ask(&mut flusher, &[Command::new(Verb::Flush, TALLY, 0)]);
    let mut clients = Vec::from_iter((0..5).map(|_| run.connect(|route| route.1.has(Verb::Increment))));
    clients.extend((0..3).map(|_| run.connect(|route| route.1 == Protocol::Transfers)));

    // The last one has to retry, and its requests may come twice.
    let (addresses, faults) = (&run.system.addresses, Faults { drop: 5, duplicate: 30, reorder: 10 });
    let relay = Relay::start(addresses.network(Listener::Ducky), run.random.u64(..), faults);
    clients[7].library = Some(Library::Own(library::connect(relay.address, addresses.login.as_ref())));
    run.note(Vec::from_iter(clients.iter().map(Client::to_string)).join(", "));

    count(run, &mut clients);
    take_a_lock(run, &mut clients);
    compute_once(&mut clients[5..]);
    decrement_nothing(run, &mut clients[5..]);
    use_long_keys(run, &mut clients[5..]);
    drop(clients);
    relay.stop();
}

fn at_once<T: Send>(clients: &mut [Client], work: impl Fn(&mut Client) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(clients.iter_mut().map(|client| scope.spawn(|| work(client))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Every number comes once on the way up, and once on the way down.
fn count(run: &Run, clients: &mut [Client]) {
    // memcached's `incr` creates no counter.
    assert_eq!(run.system.library().increment(TALLY, 0, None).unwrap(), 0);
    let total = (clients.len() * STEPS_EACH) as u64;
    for (verb, expected) in [(Verb::Increment, 1..total + 1), (Verb::Decrement, 0..total)] {
        let step = |client: &mut Client| match client.exchange(Command::new(verb, TALLY, 0).with(1)) {
            Ok(Answer::Number(number)) => number,
            answer => panic!("{client} got {answer:?} for {verb:?}"),
        };
        let mut numbers = at_once(clients, |client| [(); STEPS_EACH].map(|()| step(client))).concat();
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(expected), "the numbers of {verb:?}");
    }
}

/// One add wins. Its value is no counter, and outlasts both that error and a new lifetime.
fn take_a_lock(run: &Run, clients: &mut [Client]) {
    let add = |client: &mut Client| {
        let command = Command::new(Verb::Add, LOCK, 10);
        (client.exchange(command).unwrap() == Answer::Done).then(|| command.value())
    };
    let winners = Vec::from_iter(at_once(clients, add).into_iter().flatten());
    assert_eq!(winners.len(), 1, "{winners:?}");
    let mut observer = run.system.library();
    for client in clients {
        assert!(observer.touch(LOCK, None).unwrap());
        let answers = [Verb::Increment, Verb::Touch].map(|verb| client.exchange(Command::new(verb, LOCK, 0)).unwrap());
        assert_eq!(answers, [Answer::NotANumber, Answer::Done], "{client}");
        assert!(matches!(observer.ttl(LOCK).unwrap(), Some(Lifetime::Remaining(_))), "{client} gave no lifetime");
    }
    assert!(observer.compare_and_delete(LOCK, &winners[0]).unwrap());
}

fn compute_once(clients: &mut [Client]) {
    let computations = AtomicU64::new(0);
    let compute = || {
        std::thread::sleep(Duration::from_millis(5));
        computations.fetch_add(1, Ordering::Relaxed).to_string()
    };
    let values = at_once(clients, |client| client.library.as_mut().unwrap().get_or_compute(REPORT, compute).unwrap());
    assert!(values.iter().all(|value| value == b"0"), "it was computed {computations:?} times");
}

/// A counter stored here would have no lifetime, and a later increment would give it none.
fn decrement_nothing(run: &Run, clients: &mut [Client]) {
    let decrement = |client: &mut Client| client.exchange(Command::new(Verb::Decrement, MISSING, 0).with(1)).unwrap();
    assert!(at_once(clients, decrement).iter().all(|answer| *answer == Answer::Number(0)));
    assert_eq!(run.system.library().get(MISSING).unwrap(), None);
}

/// They travel percent-encoded, and in no batch. Each client has its own, and all count on one more.
fn use_long_keys(run: &mut Run, clients: &mut [Client]) {
    let length = run.random.usize(101..=250);
    let tally = format!("{TALLY:%<length$}");
    at_once(clients, |client| {
        let keys = Vec::from_iter((0..8).map(|number| format!("{:%<length$}", format!("{}:{number}", client.id))));
        client.library.as_mut().unwrap().rewrite_and_count(&keys, &tally).unwrap();
    });
    assert_eq!(run.system.library().get(&tally).unwrap(), Some(clients.len().to_string().into()));
}
