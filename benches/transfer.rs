//! Large values in and out through `ducky::Client`, on clean loopback and under loss.

mod common;

use common::summary::Summary;
use common::support::{Daemon, Faults, Relay, noise};
use std::time::Instant;

const ROUNDS: u64 = 51;

fn main() {
    let daemon = Daemon::start(&[]);
    println!("| value | loss each way | set and get |\n|--:|--:|--:|");
    for (kibibytes, loss) in [(1, 0), (100, 0), (1024, 0), (1024, 5), (1024, 20)] {
        let relay = (loss > 0).then(|| Relay::start(daemon.address(), 1, Faults { drop: loss, ..Faults::default() }));
        let mut client =
            ducky::Client::connect(relay.as_ref().map_or(daemon.address(), |relay| relay.address)).unwrap();
        let round = |seed| {
            let (value, start) = (noise(seed, kibibytes << 10), Instant::now());
            client.set("key", &value).unwrap();
            assert!(client.get("key").unwrap() == Some(value));
            start.elapsed().as_secs_f64()
        };
        println!("| {kibibytes} KiB | {loss} % | {} |", Summary::of((0..ROUNDS).map(round)).format_time());
    }
}
