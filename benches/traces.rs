//! Misses on an access trace: `cargo bench --bench traces -- FILE VALUE_BYTES`.
//!
//! The file has one key number a line, and may be compressed with xz.

mod common;

use common::support::succeed;
use common::{Limited, arguments, key};
use std::process::Command;

fn main() {
    let [path, value_length] = &arguments()[..] else {
        return println!("traces: not run; it takes a trace: cargo bench --bench traces -- FILE VALUE_BYTES");
    };
    let trace = succeed(Command::new("xz").args(["--decompress", "--force", "--stdout", path]), b"");
    let trace: Vec<_> = trace.lines().map(|line| key(line.trim().parse().expect("a key number"), 36)).collect();
    let value = "v".repeat(value_length.parse().expect("a number of bytes"));

    println!("| server | misses |\n|---|--:|");
    for mut cache in Limited::each(8) {
        let mut misses = 0;
        for requests in trace.chunks(32) {
            let firsts = requests.iter().enumerate().filter(|(index, key)| !requests[..*index].contains(key));
            let mut keys: Vec<_> = firsts.map(|(_, key)| key.clone()).collect();
            let mut found = cache.has(&keys, &value).into_iter();
            keys.retain(|_| found.next() == Some(false));
            misses += keys.len();
            cache.set(&keys, &value);
        }
        println!("| {} | {:.1} % |", cache.name, 100.0 * misses as f64 / trace.len() as f64);
    }
}
