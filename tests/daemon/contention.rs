//! Many `ducky` processes after one key, with two threads and a fifth of the datagrams lost each way.

use crate::cli::*;
use crate::support::*;
use std::sync::Barrier;

fn over_a_lossy_path(daemon: &Daemon, seed: u64, arguments: &[&str]) -> Outcome {
    let relay = Relay::start(daemon.address(), seed, Faults { drop: 20, ..Faults::default() });
    outcome(&mut subcommand(relay.address, arguments), b"")
}

fn together<T: Send>(count: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let start = Barrier::new(count as usize);
    let wait_and_work = &|number| {
        start.wait();
        work(number)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || wait_and_work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn increments_see_every_number_once() {
    let daemon = Daemon::start(&["--threads=2"]);
    let increment = |seed| {
        let (code, output, message) = over_a_lossy_path(&daemon, seed, &["incr", "n"]);
        assert_eq!((code, &message[..]), (0, ""));
        output.trim_end().parse::<u64>().unwrap()
    };
    let mut seen = together(16, |worker| Vec::from_iter((0..20).map(|turn| increment(worker * 20 + turn)))).concat();
    seen.sort();
    assert_eq!(seen, Vec::from_iter(1..=320));
    assert!(daemon.stat("datagrams_in") > 340, "too few increments arrived twice");
    assert_eq!(typed(daemon.address(), "get n"), quiet(0, "320"));
}

#[test]
fn exactly_one_add_wins() {
    let daemon = Daemon::start(&["--threads=2"]);
    let round = |round| {
        let key = format!("lock{round}");
        let add = |racer: u64| over_a_lossy_path(&daemon, round * 8 + racer, &["add", &key, &racer.to_string()]);
        let outcomes = together(8, add);
        let winner: u64 = typed(daemon.address(), &format!("get {key}")).1.parse().unwrap();
        assert_eq!(outcomes, Vec::from_iter((0..8).map(|racer| quiet((racer != winner).into(), ""))));
    };
    together(8, round);
}

#[test]
fn cold_callers_run_the_command_once() {
    let (daemon, scratch) = (Daemon::start(&["--threads=2"]), Scratch::new());
    let runs = scratch.write("runs", "");
    // It lasts long enough for others to find the lease taken, and prints what no second run would.
    let script = format!("echo $$ >>{}; sleep 1; echo $$", runs.display());
    let call = |seed| over_a_lossy_path(&daemon, seed, &["cached", "k", "--ttl=1h", "--", "sh", "-c", &script]);
    let outcomes = together(50, call);
    let runs = std::fs::read_to_string(runs).unwrap();
    assert_eq!(runs.lines().count(), 1);
    assert_eq!(outcomes, vec![quiet(0, &runs); 50]);
}
