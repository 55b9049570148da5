//! What the benchmarks share: starting each server alike, and speaking its protocol.
#![allow(dead_code, reason = "each benchmark uses its own part of this")]

pub mod summary;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use support::{BINARY, Daemon, Peer, Process, Tcp, program, succeed};

/// The benchmark's own arguments, without the flag that cargo adds.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| argument != "--bench").collect()
}

/// memcached and Redis or Valkey, each by its name and version. `MEMCACHED` and `REDIS` name other binaries.
pub fn peer_names() -> [String; 2] {
    let version = |variable, usual| succeed(Command::new(program(variable, usual)).arg("--version"), b"");
    let redis = version("REDIS", "redis-server");
    let words: Vec<_> = redis.split(' ').collect();
    [version("MEMCACHED", "memcached").trim().into(), format!("{} {}", words[0], words[2].trim_start_matches("v="))]
}

/// Starts Ducky, or with `is_baseline` the other build of it that `BASELINE` names.
pub fn ducky(is_baseline: bool, flags: &[&str]) -> Daemon {
    Daemon::spawn(Command::new(if is_baseline { program("BASELINE", BINARY) } else { BINARY.into() }).args(flags))
}

pub fn has_baseline() -> bool {
    std::env::var_os("BASELINE").is_some()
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

/// A key of `length` bytes.
pub fn key(number: usize, length: usize) -> String {
    format!("key:{number:0digits$}", digits = length - 4)
}

/// A cache with a memory limit, reached over TCP. Ducky is reached by memcached's protocol.
pub struct Limited {
    pub name: String,
    pub process: Process,
    tcp: Tcp,
    is_redis: bool,
}

impl Limited {
    /// Ducky with `flags`, or the baseline.
    pub fn ducky(is_baseline: bool, mebibytes: usize, flags: &[&str]) -> Limited {
        let daemon =
            ducky(is_baseline, &[&["--memory", &mebibytes.to_string(), "--memcached=127.0.0.1:0"], flags].concat());
        let build = if is_baseline { "baseline" } else { "Ducky" };
        let name = if flags.is_empty() { build.into() } else { format!("{build}, `{}`", flags.join(" ")) };
        Limited { name, tcp: daemon.tcp("memcached"), process: daemon.process, is_redis: false }
    }

    /// Ducky, any baseline, memcached, and Redis with each of its two policies. Each is started when it is reached.
    pub fn each(mebibytes: usize) -> impl Iterator<Item = Limited> {
        let ours = [false, true].into_iter().filter(|&is_baseline| !is_baseline || has_baseline());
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
            Limited { name, process: peer.process, tcp: Tcp::connect(peer.address), is_redis: policy.is_some() }
        });
        ours.map(move |is_baseline| Limited::ducky(is_baseline, mebibytes, &[])).chain(peers)
    }

    /// Stores `value` under every key. A refusal will show as a miss.
    pub fn set(&mut self, keys: &[String], value: &str) {
        let request = |key: &String| match self.is_redis {
            true => format!("SET {key} {value}\r\n"),
            false => format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()),
        };
        self.tcp.send(keys.iter().map(request).collect::<String>());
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
