//! Ducky is a UDP cache daemon. This library is its [`Client`], and a [`Server`] to run in-process.
//!
//! # How the daemon is built
//!
//! One thread runs one select(2) loop. A request travels one way: socket, loop, protocol, store.
//! Its reply is written into a buffer that the loop owns.
//!
//! ```text
//! cli          flags, logging, exit codes, the subcommands' output
//! server       the loop: UDP batches, TCP connections, who may ask, systemd
//!  │
//!  ├ datagram    what the loop and a datagram protocol hand each other
//!  ├ stream      the same for a stream protocol
//!  │
//! parser       the Ducky protocol: lines, open lines, replies, tagged verbs
//! memcached    text, meta and binary commands, and their UDP framing
//! weensydb     that protocol's three commands
//!  │
//!  ├ cache       what all protocols share: the store, counters, settings
//!  ├ text        lines and decimal numbers
//!  │
//! store        table, items, memory, eviction, expiry
//!
//! client       retries and transfers in parts, behind `Client`
//! sys          safe wrappers over libc, and all of the `unsafe`
//! ```
//!
//! - `store` and `sys` import no other module.
//! - A protocol sees no socket, no clock and no other protocol. Bytes and the time go in and bytes
//!   come out, so its tests need no network and no sleep.
//! - Every limit is a named constant, beside the reason for its size.
//! - Work that grows with the cache (resizing, eviction, expiry, flushing) is done a step at a time.
//! - All state hangs off the loop. Only the signal flags and the count of dropped log lines are global.

mod cache;
mod cli;
mod client;
mod datagram;
mod diagnosis;
mod memcached;
mod parser;
mod server;
mod store;
mod stream;
mod sys;
mod text;
mod throttle;
mod weensydb;

pub use client::{Client, Error, Lifetime, Stats};
pub use server::Server;

/// For this package's own binary, tests and benchmarks. Anything here may change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::Cache;
    pub use crate::cli::main as cli_main;
    pub use crate::client::{calls::Calls as ClientCalls, link::Link};
    pub use crate::datagram::{Peer, Replies, Request};
    pub use crate::memcached::{Memcached, udp::serve as serve_memcached_datagram};
    pub use crate::parser::{Dialect, Parser};
    pub use crate::store::{Meta, Store, Time};
    pub use crate::stream::{Output, Session, Step};
    pub use crate::sys::select::{FdSet, select};
    pub use crate::sys::udp::{BATCH, Calls, Inbox, Outgoing, Socket};
    pub use crate::sys::{Allocator, elapsed, process::raise_descriptor_limit};
    pub use crate::weensydb::WeensyDb;
}

/// An unpredictable number: the standard library keys each `RandomState` from the system's randomness.
fn random() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::process::id())
}
