//! An axum service that computes a value once, serves the old one while it is refreshed, and runs a job under a lock.
//!
//! With `ducky` running: `cargo run --example axum_service [HOST:PORT]`, and then `curl` the address that it prints.
//! `GET /primes/N` counts the primes below N. `POST /backup` starts a job that only one instance may run at a time.

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use ducky::{AsyncClient, ComputeOptions};
use std::time::Duration;
use tokio::net::TcpListener;

const LARGEST: u32 = 10_000_000;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = std::env::args().nth(1).unwrap_or_else(|| "localhost:20017".into());
    // Waiting for a cache should never take longer than doing without it.
    let cache = AsyncClient::connect(server)?.with_timeout(Duration::from_millis(500));
    // Each request gets a clone, and the calls of all clones share datagrams.
    let app = Router::new().route("/primes/{limit}", get(primes)).route("/backup", post(backup)).with_state(cache);

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/primes/1000000", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

async fn primes(State(cache): State<AsyncClient>, Path(limit): Path<u32>) -> (StatusCode, String) {
    if limit > LARGEST {
        return (StatusCode::NOT_FOUND, format!("ask for a number up to {LARGEST}\n"));
    }
    // A count is fresh for a minute. For ten more, one request counts again while the others get the old one.
    let options = ComputeOptions::new(Duration::from_secs(60))
        .stale(Duration::from_secs(600))
        .wait(Duration::from_secs(5))
        .compute_when_down();
    let mut source = "cached";
    let count = cache.get_or_compute_with(format!("primes:{limit}"), options, || {
        source = "computed";
        async { Ok::<_, ducky::Error>(count_primes(limit).await) }
    });
    match count.await {
        Ok(count) => (StatusCode::OK, format!("{} ({source})\n", String::from_utf8_lossy(&count))),
        // The daemon has refused the request, as it does for a wrong password.
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
    }
}

async fn backup(State(cache): State<AsyncClient>) -> (StatusCode, String) {
    let lock = match cache.lock("backup", Duration::ZERO).await {
        Ok(Some(lock)) => lock,
        Ok(None) => return (StatusCode::CONFLICT, "another backup is running\n".into()),
        Err(error) => return (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    };
    // The lock is released when it is dropped, also if the request is cancelled.
    tokio::select! {
        report = make_backup(lock.token()) => (StatusCode::OK, report),
        () = lock.lost() => (StatusCode::SERVICE_UNAVAILABLE, "the lock was lost, so the backup was stopped\n".into()),
    }
}

/// Stands for any slow source, such as a database.
async fn count_primes(limit: u32) -> String {
    let count = move || (2..limit).filter(|number| (2..=number.isqrt()).all(|divisor| number % divisor != 0)).count();
    tokio::task::spawn_blocking(count).await.expect("counting does not panic").to_string()
}

/// Stands for writes to a store, which should refuse a lower fencing token than the highest that it has seen.
async fn make_backup(token: u64) -> String {
    tokio::time::sleep(Duration::from_secs(2)).await;
    format!("backed up with token {token}\n")
}
