//! What the benchmarks share: starting each server alike, and speaking its protocol.
#![allow(dead_code, reason = "each benchmark uses its own part of this")]

pub mod summary;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::LazyLock;
use support::{BINARY, Daemon, Peer, Process, Tcp, free_port, program, succeed};

/// The benchmark's own arguments, without the flag that cargo adds.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| argument != "--bench").collect()
}

/// memcached and Redis or Valkey, each by its name and version. `MEMCACHED` and `REDIS` name other binaries.
pub fn peer_names() -> [String; 2] {
    [version("MEMCACHED", "memcached").trim().into(), redis_name()]
}

pub fn redis_name() -> String {
    let version = version("REDIS", "redis-server");
    let words: Vec<_> = version.split(' ').collect();
    format!("{} {}", words[0], words[2].trim_start_matches("v="))
}

fn version(variable: &str, usual: &str) -> String {
    succeed(Command::new(program(variable, usual)).arg("--version"), b"")
}

/// Pogocache's name and version. Debian has no package of it, so it takes part only if `POGOCACHE` names it.
pub fn pogocache_name() -> Option<String> {
    static NAME: LazyLock<Option<String>> = LazyLock::new(|| {
        let Some(path) = std::env::var_os("POGOCACHE") else {
            println!("Pogocache is left out; set POGOCACHE to its binary");
            return None;
        };
        let version = succeed(Command::new(path).arg("--version"), b"");
        // A build from git adds its commit behind a hyphen.
        Some(version.trim().split('-').next()?.replacen("pogocache", "Pogocache", 1))
    });
    NAME.clone()
}

/// Starts Pogocache, with one thread unless `flags` say otherwise.
pub fn pogocache(flags: &[&str]) -> Peer {
    let (port, mut command) = (free_port(), Command::new(program("POGOCACHE", "pogocache")));
    command.args(["-h", "127.0.0.1", "-p", &port.to_string(), "--threads", "1"]).args(flags);
    Peer::start(&mut command, port)
}

/// Which Ducky.
#[derive(Clone, Copy, PartialEq)]
pub enum Build {
    Current,
    /// The one that `BASELINE` names.
    Baseline,
}

impl Build {
    /// This one, and any baseline.
    pub fn each() -> impl Iterator<Item = Build> {
        [Some(Build::Current), std::env::var_os("BASELINE").map(|_| Build::Baseline)].into_iter().flatten()
    }

    pub fn name(self) -> &'static str {
        if self == Build::Current { "Ducky" } else { "baseline" }
    }

    pub fn command(self) -> Command {
        Command::new(if self == Build::Current { BINARY.into() } else { program("BASELINE", BINARY) })
    }

    pub fn start(self, flags: &[&str]) -> Daemon {
        Daemon::spawn(self.command().args(flags))
    }
}

/// Whether the command line asks for this case. Naming none asks for all.
pub fn is_wanted(case: &str, cases: &[&str]) -> bool {
    let wanted = arguments();
    assert!(wanted.iter().all(|name| cases.contains(&name.as_str())), "the cases are {cases:?}");
    wanted.is_empty() || wanted.iter().any(|name| name == case)
}

/// Keeps every thread of a process on these cores.
pub fn pin(process: u32, cores: &str) {
    succeed(Command::new("taskset").args(["-apc", cores, &process.to_string()]), b"");
}

/// Has the calling thread, and what it starts, run only when no other wants its core.
pub fn give_way() {
    let thread = std::fs::read_link("/proc/thread-self").unwrap();
    succeed(Command::new("chrt").args(["--idle", "--pid", "0"]).arg(thread.file_name().unwrap()), b"");
}

/// A key of `length` bytes.
pub fn key(number: usize, length: usize) -> String {
    format!("key:{number:0digits$}", digits = length - 4)
}

/// A cache with a memory limit, reached over TCP. Ducky is reached by memcached's protocol.
pub struct Limited {
    pub name: String,
    pub process: Process,
    pub address: SocketAddr,
    pub tcp: Tcp,
    pub is_redis: bool,
}

impl Limited {
    fn new(name: String, Peer { process, address }: Peer, is_redis: bool) -> Limited {
        Limited { name, process, address, tcp: Tcp::connect(address), is_redis }
    }

    pub fn ducky(build: Build, mebibytes: usize, flags: &[&str]) -> Limited {
        let daemon = build.start(&[&["--memory", &mebibytes.to_string(), "--memcached=127.0.0.1:0"], flags].concat());
        let name =
            if flags.is_empty() { build.name().into() } else { format!("{}, `{}`", build.name(), flags.join(" ")) };
        Limited::new(name, Peer { address: daemon.addresses("memcached")[0], process: daemon.process }, false)
    }

    pub fn pogocache(mebibytes: usize) -> Option<Limited> {
        Some(Limited::new(pogocache_name()?, pogocache(&["--maxmemory", &format!("{mebibytes}mb")]), false))
    }

    /// Ducky, any baseline, memcached, and Redis with each of its two policies. Each is started when it is reached.
    pub fn each(mebibytes: usize) -> impl Iterator<Item = Limited> {
        let peers = [None, Some("lru"), Some("lfu")].into_iter().map(move |policy| {
            let ([memcached, redis], limit) = (peer_names(), mebibytes.to_string());
            let (name, peer) = match policy {
                None => (memcached, Peer::memcached(&["-m", &limit])),
                Some(policy) => (
                    format!("{redis}, {}", policy.to_uppercase()),
                    Peer::redis(&[
                        "--maxmemory",
                        &format!("{limit}mb"),
                        "--maxmemory-policy",
                        &format!("allkeys-{policy}"),
                    ]),
                ),
            };
            Limited::new(name, peer, policy.is_some())
        });
        Build::each().map(move |build| Limited::ducky(build, mebibytes, &[])).chain(peers)
    }

    /// Adds a set to `request`.
    pub fn add_set(&self, key: &str, value: &str, request: &mut Vec<u8>) {
        match self.is_redis {
            true => write!(request, "*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n{value}\r\n", key.len(), value.len()),
            false => write!(request, "set {key} 0 0 {}\r\n{value}\r\n", value.len()),
        }
        .unwrap();
    }

    /// Asks on `tcp` for a key that nobody sets. Returns whether the reply is a miss.
    pub fn misses(&self, tcp: &mut Tcp) -> bool {
        tcp.send("get nothing\r\n");
        tcp.line() == if self.is_redis { "$-1\r\n" } else { "END\r\n" }
    }

    /// Stores `value` under every key. A refusal will show as a miss.
    pub fn set(&mut self, keys: &[String], value: &str) {
        let mut request = Vec::new();
        keys.iter().for_each(|key| self.add_set(key, value, &mut request));
        self.tcp.send(request);
        keys.iter().for_each(|_| drop(self.tcp.line()));
    }

    /// Which of the keys are there. A hit must be `value`.
    pub fn has(&mut self, keys: &[String], value: &str) -> Vec<bool> {
        self.tcp.send(keys.iter().map(|key| format!("get {key}\r\n")).collect::<String>());
        let mut read = |_| {
            let is_hit = !matches!(self.tcp.line().as_str(), "END\r\n" | "$-1\r\n");
            assert!(
                !is_hit || (self.tcp.line().trim_end() == value && (self.is_redis || self.tcp.line() == "END\r\n"))
            );
            is_hit
        };
        keys.iter().map(&mut read).collect()
    }
}
