//! Three classic ways to tell the time, and a check of a cache's clock: `cargo run --example clock -- --help`.

mod serve;
mod sntp;
mod timestamp;

use clap::Parser;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::process::ExitCode;
use std::time::Duration;
use timestamp::Timestamp;

const NTP_PORT: u16 = 123;
const MEMCACHED_PORT: u16 = 11211;
/// How long each request waits for its reply.
const PATIENCE: Duration = Duration::from_secs(2);
const TOLERANCE_SECONDS: f64 = 2.0;

/// Tells the time by DAYTIME, TIME and SNTP. It exits 2 on any error.
#[derive(Parser)]
#[command(name = "clock")]
enum Command {
    /// Serve DAYTIME and TIME
    Serve {
        /// Where to serve DAYTIME, over TCP
        #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:1300")]
        daytime: SocketAddr,
        /// Where to serve TIME, over UDP
        #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:3700")]
        time: SocketAddr,
    },
    /// Ask an NTP server, and print its reply
    Ntp {
        #[arg(value_name = "HOST[:PORT]")]
        server: String,
    },
    /// Compare a cache's clock with an NTP server's; exit 1 if they are more than two seconds apart
    Check {
        /// The cache's memcached listener
        #[arg(long, value_name = "HOST:PORT")]
        memcached: String,
        /// The NTP server
        #[arg(long, value_name = "HOST[:PORT]")]
        ntp: String,
    },
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Serve { daytime, time } => serve::run(daytime, time).map(|()| (String::new(), true)),
        Command::Ntp { server } => ask_ntp(&server).map(|reply| (reply.to_string(), true)),
        Command::Check { memcached, ntp } => check(&memcached, &ntp),
    };
    match result {
        Ok((report, is_right)) => {
            // The exit code has the verdict, even if nobody reads this.
            let _ = io::stdout().write_all(report.as_bytes());
            u8::from(!is_right).into()
        }
        Err(message) => {
            eprintln!("clock: {message}");
            2.into()
        }
    }
}

/// The report, and whether the clock is right.
fn check(memcached: &str, ntp: &str) -> Result<(String, bool), String> {
    let offset = ask_ntp(ntp)?.offset();
    let cache =
        ask_each(memcached, MEMCACHED_PORT, |address| cache_offset(address).map_err(|error| error.to_string()))?;
    let (error, direction) = ((cache - offset).abs(), if cache > offset { "ahead of" } else { "behind" });
    let is_right = error <= TOLERANCE_SECONDS;
    let verdict = if is_right { "right" } else { "wrong" };
    Ok((
        format!("the cache's clock is {verdict}: {error:.1} s {direction} {ntp}, give or take half a second\n"),
        is_right,
    ))
}

fn ask_ntp(server: &str) -> Result<sntp::Reply, String> {
    ask_each(server, NTP_PORT, |address| sntp::ask(address, PATIENCE))
}

/// Tries each address of `HOST[:PORT]` until one answers.
fn ask_each<T>(server: &str, port: u16, ask: impl Fn(SocketAddr) -> Result<T, String>) -> Result<T, String> {
    let addresses = server.to_socket_addrs().or_else(|_| (server.trim_matches(['[', ']']), port).to_socket_addrs());
    let mut errors = Vec::new();
    for address in
        addresses.map_err(|_| format!("{server}: expected a known host, as in 192.0.2.1 or 192.0.2.1:{port}"))?
    {
        match ask(address) {
            Ok(answer) => return Ok(answer),
            Err(error) => errors.push(format!("{address}: {error}")),
        }
    }
    Err(errors.join("; "))
}

/// How many seconds the `time` in a cache's `stats` is ahead of this machine's clock.
fn cache_offset(address: SocketAddr) -> io::Result<f64> {
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"stats\r\n")?;
    let lines = BufReader::new(stream.take(1 << 16)).lines().map_while(Result::ok);
    let time = lines
        .take_while(|line| line.starts_with("STAT "))
        .find_map(|line| line.strip_prefix("STAT time ")?.parse().ok());
    let time = time.ok_or_else(|| io::Error::other("it did not answer `stats` with its time"))?;
    // The cache rounds down to whole seconds.
    Ok(Timestamp::from_unix(time).seconds_after(Timestamp::now()) + 0.5)
}
