//! The command line, and the environment variables that stand in for it.

use crate::protocol::cache::Listing;
use crate::server::listen::Place;
use crate::server::{Cidr, MAX_THREADS};
use crate::store::{MAX_MEMORY, MIN_MEMORY};
use crate::wire::Dialect;
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, Parser, Subcommand, value_parser};
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

pub const DEFAULT_PORT: u16 = 20017;

/// A small, fast UDP cache.
///
/// With no command it runs the daemon. Try `nc -u localhost 20017`, then `SET key data` and `GET key`.
#[derive(Parser)]
#[command(name = "ducky", version, args_conflicts_with_subcommands = true)]
pub struct Flags {
    #[command(flatten)]
    pub daemon: DaemonFlags,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Args)]
pub struct DaemonFlags {
    /// Where to serve the Ducky protocol, or none; repeatable [default: 127.0.0.1 and ::1]
    #[arg(short, long, env = "DUCKY_LISTEN", value_name = "ADDR[:PORT]", value_delimiter = ',', value_parser = parse_udp_place)]
    pub listen: Vec<Place>,
    /// The port of addresses that name none; 0 picks a free one
    #[arg(short, long, env = "DUCKY_PORT", default_value_t = DEFAULT_PORT)]
    pub port: u16,
    /// The memory limit, such as 64M or 2G; a bare number is MiB
    #[arg(short, long, env = "DUCKY_MEMORY", value_name = "SIZE", default_value = "64M", value_parser = parse_memory)]
    pub memory: usize,
    /// How many threads serve the cache; auto is one for each core that may be used
    #[arg(short, long, env = "DUCKY_THREADS", value_name = "N|auto", default_value = "1", value_parser = parse_threads)]
    pub threads: usize,
    /// Save the cache to this file at stop, and load it at start
    #[arg(long, env = "DUCKY_STATE", value_name = "FILE")]
    pub state: Option<PathBuf>,
    /// Discard a state file that is older than this; 0 is no limit
    #[arg(long, env = "DUCKY_STATE_MAX_AGE", value_name = "SECONDS", default_value = "300", value_parser = parse_seconds)]
    pub state_max_age: Duration,
    /// The wording of replies to plain lines
    #[arg(long, env = "DUCKY_DIALECT", value_enum, default_value_t, ignore_case = true)]
    pub dialect: Dialect,
    /// Who is served besides loopback; repeatable [default: the private and link-local ranges]
    #[arg(long, env = "DUCKY_ALLOW", value_name = "CIDR", value_delimiter = ',')]
    pub allow: Vec<Cidr>,
    /// Also serve memcached's protocols over TCP, or on a Unix socket; repeatable
    #[arg(long, env = "DUCKY_MEMCACHED", value_name = "ADDR:PORT|PATH", value_delimiter = ',')]
    pub memcached: Vec<Place>,
    /// Also serve memcached's protocols over UDP; repeatable
    #[arg(long, env = "DUCKY_MEMCACHED_UDP", value_name = "ADDR:PORT", value_delimiter = ',', value_parser = parse_udp_place)]
    pub memcached_udp: Vec<Place>,
    /// Also serve the WeensyDB protocol over TCP; repeatable
    #[arg(long, env = "DUCKY_WEENSYDB", value_name = "ADDR:PORT", value_delimiter = ',')]
    pub weensydb: Vec<Place>,
    /// The permissions of Unix sockets, in octal
    #[arg(long, env = "DUCKY_SOCKET_MODE", value_name = "MODE", default_value = "660", value_parser = parse_mode)]
    pub socket_mode: u32,
    /// Who may list the keys
    #[arg(long, env = "DUCKY_LISTING", value_name = "WHO", value_enum, default_value_t, ignore_case = true)]
    pub listing: Listing,
    /// The most connections at once; further clients wait for a place
    #[arg(long, env = "DUCKY_MAX_CONNECTIONS", value_name = "COUNT", default_value_t = 1024, value_parser = value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// Close a TCP connection that has been idle this long; 0 is never
    #[arg(long, env = "DUCKY_IDLE_TIMEOUT", value_name = "SECONDS", default_value = "0", value_parser = parse_seconds)]
    pub idle_timeout: Duration,
    /// Keep polling this long after a request, trading CPU time for latency
    #[arg(long, env = "DUCKY_BUSY_POLL", value_name = "MICROSECONDS", default_value_t = 0)]
    pub busy_poll: u32,
    /// Move datagrams and watch connections with POSIX calls alone, as on systems other than Linux
    #[arg(long, env = "DUCKY_PORTABLE_IO", value_parser = BoolishValueParser::new())]
    pub portable_io: bool,
    /// Log more: -v for connections and refusals, -vv for every command
    #[arg(short, long, env = "DUCKY_VERBOSE", action = ArgAction::Count, value_parser = parse_count)]
    pub verbose: u8,
    /// Log less: -q for warnings and errors, -qq for errors
    #[arg(short, long, env = "DUCKY_QUIET", action = ArgAction::Count, value_parser = parse_count)]
    pub quiet: u8,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a value to standard output; exit 1 on a miss
    Get(Keyed),
    /// Store a value
    Set {
        #[command(flatten)]
        target: Keyed,
        /// The value [default: standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Let it expire after this long
        #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
        ttl: Option<u32>,
    },
    /// Remove a key, and exit 1 on a miss; or remove all keys with a prefix, and print their number
    Del {
        /// The key to remove
        #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
        key: Option<OsString>,
        /// Remove every key that starts with this
        #[arg(long)]
        prefix: Option<OsString>,
        #[command(flatten)]
        daemon: ClientFlags,
    },
    /// Print the seconds that a key has left, or -1 for no limit; exit 1 on a miss
    Ttl(Keyed),
    /// List the keys, one a line
    Keys {
        /// List only those that start with this
        prefix: Option<OsString>,
        /// Add each value's size and its seconds left, or -1 for no limit
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        daemon: ClientFlags,
    },
    /// Remove every key
    Flush(ClientFlags),
    /// Store the `SET key data` and `SETEX key seconds data` lines of a file
    Load {
        /// The file [default: standard input]
        file: Option<PathBuf>,
        #[command(flatten)]
        daemon: ClientFlags,
    },
    /// Print the daemon's statistics
    Stats {
        #[command(flatten)]
        daemon: ClientFlags,
        /// As one JSON object
        #[arg(long, group = "form")]
        json: bool,
        /// In Prometheus's text format
        #[arg(long, group = "form")]
        prometheus: bool,
        /// Keep showing rates, this often [default: 1]
        #[arg(long, group = "form", value_name = "SECONDS", num_args = 0..=1, default_missing_value = "1", value_parser = parse_timeout)]
        watch: Option<Duration>,
    },
}

impl Command {
    pub fn daemon(&self) -> &ClientFlags {
        match self {
            Command::Get(target) | Command::Ttl(target) | Command::Set { target, .. } => &target.daemon,
            Command::Flush(daemon)
            | Command::Del { daemon, .. }
            | Command::Keys { daemon, .. }
            | Command::Load { daemon, .. }
            | Command::Stats { daemon, .. } => daemon,
        }
    }
}

impl DaemonFlags {
    pub fn listens_nowhere(&self) -> bool {
        let mut places = [&self.listen, &self.memcached, &self.memcached_udp, &self.weensydb].into_iter().flatten();
        !self.listen.is_empty() && places.all(|place| matches!(place, Place::Nowhere))
    }
}

#[derive(Args)]
pub struct Keyed {
    /// 1 to 100 bytes, with no blank or newline
    pub key: OsString,
    #[command(flatten)]
    pub daemon: ClientFlags,
}

#[derive(Args)]
pub struct ClientFlags {
    /// The daemon to ask
    #[arg(short, long, env = "DUCKY_SERVER", value_name = "HOST:PORT", default_value = "localhost:20017")]
    pub server: String,
    /// How long to keep trying, such as 2, 0.5 or 200ms
    #[arg(long, env = "DUCKY_TIMEOUT", value_name = "SECONDS", default_value = "5", value_parser = parse_timeout)]
    pub timeout: Duration,
}

/// Splits `64M` into the number and the unit, in lower case.
fn split_unit(text: &str) -> Option<(f64, String)> {
    let number = text.trim().trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    Some((number.trim().parse().ok()?, text.trim()[number.len()..].to_ascii_lowercase()))
}

fn parse_memory(text: &str) -> Result<usize, String> {
    const EXPECTED: &str = "expected a size such as 64M or 2G";
    let (number, unit) = split_unit(text).ok_or(EXPECTED)?;
    let power = match unit.as_str() {
        "k" | "kb" | "kib" => 1,
        "" | "m" | "mb" | "mib" => 2,
        "g" | "gb" | "gib" => 3,
        _ => return Err(EXPECTED.into()),
    };
    match (number * 1024_f64.powi(power)) as u64 {
        bytes if bytes < MIN_MEMORY as u64 => Err(format!("the minimum is {}M", MIN_MEMORY >> 20)),
        bytes if bytes > MAX_MEMORY => Err(format!("the maximum is {}G, and a bare number is MiB", MAX_MEMORY >> 30)),
        bytes => usize::try_from(bytes).map_err(|_| "this machine cannot address that much".into()),
    }
}

fn parse_udp_place(text: &str) -> Result<Place, String> {
    match text.parse()? {
        Place::Unix(_) => {
            Err("expected an address such as 127.0.0.1:20017; only --memcached and --weensydb take a path".into())
        }
        place => Ok(place),
    }
}

fn parse_mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|&mode| mode <= 0o777)
        .ok_or("expected octal permissions, such as 600 or 666")
}

fn parse_threads(text: &str) -> Result<usize, String> {
    if text.eq_ignore_ascii_case("auto") {
        // This honours CPU affinity and cgroup quotas.
        return Ok(std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS));
    }
    text.parse()
        .ok()
        .filter(|count| (1..=MAX_THREADS).contains(count))
        .ok_or(format!("expected 1 to {MAX_THREADS}, or auto"))
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = split_unit(text).and_then(|(number, unit)| match unit.as_str() {
        "" | "s" => Some(number),
        "ms" => Some(number / 1000.0),
        _ => None,
    });
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected seconds, such as 2, 0.5 or 200ms")
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    Some(parse_seconds(text)?).filter(|timeout| !timeout.is_zero()).ok_or("it must be more than zero")
}

/// How often a flag was given, or what its variable says instead.
fn parse_count(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(1),
        "false" | "no" | "off" | "" => Ok(0),
        number => number.parse().map_err(|_| "expected a count, true or false"),
    }
}
