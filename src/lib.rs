//! Ducky is a UDP cache daemon. This library is its [`Client`], a [`Pool`] of clients for threads to share,
//! and a [`Server`] to run in-process. With `default-features = false` it depends on `libc` and `log` alone.
//!
//! # How the daemon is built
//!
//! Each thread runs one select(2) loop, and by default there is one thread. A request travels one way:
//! socket, loop, protocol, store. Its reply is written into a buffer that the loop owns.
//!
//! ```text
//! cli          flags, logging, exit codes, the subcommands' output
//! server       the loops: UDP batches, connections and their buffers, who may ask, systemd, the state file
//!  │
//! parser       the Ducky protocol: lines, open lines, replies, tagged verbs
//! memcached    text, meta and binary commands, and their UDP framing
//! weensydb     that protocol's three commands
//!  │
//! protocol     what each of those is given and gives back: the cache and its counters, datagrams, streams, lines
//!  │
//! store        table, items, memory, eviction, expiry, scans, the saved form
//!
//! client       retries and transfers in parts, behind `Client`
//! wire         the Ducky protocol's vocabulary: statuses, limits, parts
//! sys          safe wrappers over libc, and all of the `unsafe`
//! ```
//!
//! - `store`, `wire` and `sys` import no other module. `client` imports only `wire` and `sys`.
//! - A protocol sees no socket, no clock, no lock and no other protocol. Bytes and the time go in and bytes
//!   come out, so its tests need no network and no sleep.
//! - Every limit is a named constant, beside the reason for its size.
//! - Work that grows with the cache (resizing, eviction, expiry, flushing) is done a step at a time.
//! - A turn of a loop gives each ready socket about a millisecond, and spends nothing on idle connections.
//! - With several threads the store is split into parts by key. A loop holds one part's lock at a time.
//! - All state hangs off the loops. Only the signal flags, the count of forks and the count of dropped log lines are global.

mod cache;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod memcached;
mod parser;
mod protocol;
mod server;
mod state;
mod store;
mod sys;
mod weensydb;
mod wire;

pub use client::{Client, Error, KeyInfo, Lifetime, Pool, Stats};
pub use server::Server;

/// For this package's own binary, tests and benchmarks. Anything here may change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::{Cache, Shared};
    #[cfg(feature = "cli")]
    pub use crate::cli::{command as cli_command, main as cli_main};
    pub use crate::client::{link::Link, operations::Operations as ClientOperations};
    pub use crate::memcached::{Memcached, udp::serve as serve_memcached_datagram};
    pub use crate::parser::Parser;
    pub use crate::protocol::datagram::{Peer, Replies, Request};
    pub use crate::protocol::stream::{Output, Session, Step};
    pub use crate::state::{age::Timestamp, blocks::head as block_head, format::load as load_state};
    pub use crate::store::{Meta, Store, Time};
    pub use crate::sys::select::{FdSet, select};
    pub use crate::sys::stream::undelivered;
    pub use crate::sys::udp::{BATCH, IoMode, Outgoing, RecvBatch, Socket};
    pub use crate::sys::{Allocator, elapsed, process::raise_descriptor_limit};
    pub use crate::weensydb::WeensyDb;
    pub use crate::wire::Dialect;
}
