//! What the benchmarks share: starting each server alike, and speaking its protocol.
#![allow(dead_code, reason = "each benchmark uses its own part of this")]

#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::net::SocketAddr;
use std::process::Command;
use support::{Daemon, Peer, Process, Tcp, succeed};

/// The benchmark's own arguments, without the flag that cargo adds.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| argument != "--bench").collect()
}

/// Keeps every thread of a process on one core.
pub fn pin(process: u32, core: u8) {
    succeed(Command::new("taskset").args(["-apc", &core.to_string(), &process.to_string()]), b"");
}

/// The value that `share` of the samples do not exceed.
pub fn quantile<T: Copy + PartialOrd>(samples: &mut [T], share: f64) -> T {
    samples.sort_unstable_by(|one, other| one.partial_cmp(other).unwrap());
    samples[((samples.len() - 1) as f64 * share) as usize]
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
    /// Ducky, memcached, and Redis with each of its two policies. Each is started when it is reached.
    pub fn each(mebibytes: usize) -> impl Iterator<Item = Limited> {
        ["Ducky", "memcached", "Redis, LRU", "Redis, LFU"].into_iter().map(move |name| {
            let limit = mebibytes.to_string();
            let (process, address): (Process, SocketAddr) = if name == "Ducky" {
                let daemon = Daemon::start(&["--memory", &limit, "--memcached=127.0.0.1:0"]);
                let address = daemon.addresses("memcached")[0];
                (daemon.process, address)
            } else {
                let policy = name.strip_prefix("Redis, ").map(|policy| format!("allkeys-{}", policy.to_lowercase()));
                let redis = |policy: String| {
                    Peer::redis(&["--maxmemory", &format!("{limit}mb"), "--maxmemory-policy", &policy])
                };
                let peer = policy.map_or_else(|| Peer::memcached(&["-m", &limit]), redis);
                (peer.process, peer.address)
            };
            Limited { name: name.into(), process, tcp: Tcp::connect(address), is_redis: name.starts_with("Redis") }
        })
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
