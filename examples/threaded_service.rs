//! A web service whose threads share one pool. It counts the primes below the number in the path.
//!
//! With `ducky` running: `cargo run --example threaded_service [HOST:PORT]`, and then `curl` the address that it prints.

use ducky::Pool;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

const WORKERS: usize = 16;
const LARGEST: u32 = 10_000_000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = std::env::args().nth(1).unwrap_or_else(|| "localhost:20017".into());
    // The calls of all threads share one socket, and share datagrams when they meet.
    let cache = Pool::connect(server, 4)?.with_timeout(Duration::from_millis(500));
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("http://{}/1000000", listener.local_addr()?);
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| {
                let results = listener.incoming().map(|stream| answer(&stream?, &cache));
                results.filter_map(Result::err).for_each(|error| eprintln!("cannot answer: {error}"));
            });
        }
    });
    Ok(())
}

fn answer(mut stream: &TcpStream, cache: &Pool) -> io::Result<()> {
    stream.set_read_timeout(Some(Duration::from_secs(5)))?;
    let lines = BufReader::new(stream.take(8192)).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let limit = head.first().and_then(|line| line.strip_prefix("GET /")?.split(' ').next()?.parse().ok());
    let Some(limit) = limit.filter(|&limit: &u32| limit <= LARGEST) else {
        return write!(stream, "HTTP/1.0 404 Not Found\r\n\r\nask for a number up to {LARGEST}\n");
    };
    let key = format!("primes:{limit}");
    // A cache that fails makes the answer slower, and never wrong.
    if let Ok(Some(count)) = cache.get(&key) {
        return write!(stream, "HTTP/1.0 200 OK\r\n\r\n{} (cached)\n", count.escape_ascii());
    }
    let count = (2..limit).filter(|number| (2..=number.isqrt()).all(|divisor| number % divisor != 0)).count();
    if let Err(error) = cache.set_with_lifetime(&key, count.to_string(), Duration::from_secs(60)) {
        eprintln!("cannot store {key}: {error}");
    }
    write!(stream, "HTTP/1.0 200 OK\r\n\r\n{count} (computed)\n")
}
