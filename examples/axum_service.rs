//! An axum service with cache-aside. It counts the primes below the number in the path.
//!
//! With `ducky` running: `cargo run --example axum_service [HOST:PORT]`, and then `curl` the address that it prints.

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use ducky::AsyncClient;
use std::time::Duration;
use tokio::net::TcpListener;

const LARGEST: u32 = 10_000_000;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = std::env::args().nth(1).unwrap_or_else(|| "localhost:20017".into());
    // Waiting for a cache should never take longer than doing without it.
    let cache = AsyncClient::connect(server)?.with_timeout(Duration::from_millis(500));
    // Each request gets a clone, and the calls of all clones share datagrams.
    let app = Router::new().route("/primes/{limit}", get(primes)).with_state(cache);

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/primes/1000000", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

async fn primes(State(cache): State<AsyncClient>, Path(limit): Path<u32>) -> (StatusCode, String) {
    if limit > LARGEST {
        return (StatusCode::NOT_FOUND, format!("ask for a number up to {LARGEST}\n"));
    }
    let (count, source) = cached(&cache, &format!("primes:{limit}"), count_primes(limit)).await;
    (StatusCode::OK, format!("{count} ({source})\n"))
}

/// The value of `key`, and where it came from. A cache that fails makes this slower, and never wrong.
async fn cached(cache: &AsyncClient, key: &str, compute: impl Future<Output = String>) -> (String, &'static str) {
    match cache.get(key).await {
        Ok(Some(value)) => (String::from_utf8_lossy(&value).into(), "cached"),
        Ok(None) => {
            let value = compute.await;
            if let Err(error) = cache.set_with_lifetime(key, &value, Duration::from_secs(60)).await {
                eprintln!("cannot store {key}: {error}");
            }
            (value, "computed")
        }
        Err(error) => {
            eprintln!("cannot read {key}: {error}");
            (compute.await, "computed")
        }
    }
}

/// Stands for any slow source, such as a database.
async fn count_primes(limit: u32) -> String {
    let count = move || (2..limit).filter(|number| (2..=number.isqrt()).all(|divisor| number % divisor != 0)).count();
    tokio::task::spawn_blocking(count).await.expect("counting does not panic").to_string()
}
