//! Cache-aside: ask the cache, and on a miss do the work and store the result.
//!
//! With `ducky` running: `cargo run --example cache_aside [HOST:PORT]`

use ducky::{Client, Error};
use std::time::Duration;

fn main() -> Result<(), Error> {
    let server = std::env::args().nth(1).unwrap_or_else(|| "localhost:20017".into());
    let mut cache = Client::connect(server)?;
    // Waiting for a cache should never take longer than doing without it.
    cache.set_timeout(Duration::from_millis(500));

    for limit in [1_000_000, 2_000_000, 1_000_000] {
        let (count, source) = cached(&mut cache, &format!("primes:{limit}"), || count_primes(limit).to_string().into());
        println!("{} primes below {limit} ({source})", String::from_utf8_lossy(&count));
    }
    Ok(())
}

/// The value of `key`, and where it came from. A cache that fails makes this slower, and never wrong.
fn cached(cache: &mut Client, key: &str, compute: impl FnOnce() -> Vec<u8>) -> (Vec<u8>, &'static str) {
    match cache.get(key) {
        Ok(Some(value)) => (value, "cached"),
        Ok(None) => {
            let value = compute();
            if let Err(error) = cache.set_with_lifetime(key, &value, Duration::from_secs(60)) {
                eprintln!("cannot store {key}: {error}");
            }
            (value, "computed")
        }
        Err(error) => {
            eprintln!("cannot read {key}: {error}");
            (compute(), "computed")
        }
    }
}

fn count_primes(limit: u32) -> usize {
    (2..limit).filter(|number| (2..=number.isqrt()).all(|divisor| number % divisor != 0)).count()
}
