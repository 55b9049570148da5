//! Ducky is a UDP cache daemon. This library has its [`Client`], a [`Pool`] for threads to share, an [`AsyncClient`]
//! for tasks, and a [`Server`] to run in-process.
//! With `default-features = false` it depends on `libc` and `log` alone. It is for Unix systems only.
//!
//! ```
//! use ducky::{Client, Server};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // To use a running `ducky` instead, connect to "localhost:20017".
//!     let server = Server::start("127.0.0.1:0".parse()?, 64 << 20)?;
//!     let mut client = Client::connect(server.address())?;
//!
//!     client.set("greeting", "hello")?;
//!     assert_eq!(client.get("greeting")?, Some(b"hello".to_vec()));
//!     Ok(())
//! }
//! ```
//!
//! # How the daemon is built
//!
//! Each thread runs one select(2) loop, and by default there is one thread. On Linux, connections are gathered behind
//! one epoll descriptor, which select(2) watches. Each `mod.rs` says where to look in its directory.
//!
//! A request travels one way: socket, loop, protocol, cache, store. With passwords, `server/gate.rs` stands before
//! every protocol. A reply is written into a buffer that the loop owns.
//! A stop travels from `sys/signals.rs`, which `cli/` sets up, to the loop and `state/`.
//!
//! ```text
//! cli/          flags, environment, signals, logging, exit codes; the subcommands are in subcommands/
//! server/       start-up and stop, the select(2) loop, the threads, who may ask, systemd
//!   datagram/   UDP: reading a batch, handing it to a protocol, sending and pacing the replies
//!   stream/     TCP and Unix sockets: accepting, a connection's states, buffers, timers
//!  │
//! parser/       the Ducky protocol: parsing lines, running them, packing replies
//! memcached/    memcached's text, meta and binary protocols, and their UDP framing
//! weensydb.rs   that protocol's three commands
//! protocol/     only the contract between a loop and those three: datagrams, streams, lines
//!  │
//! cache/        what all loops share: the shards and their locks, shared operations, users, statistics
//! store/        one shard: table, items, memory, eviction, expiry, scans, leases
//!
//! state/        the state file and all of its format; the server saves the cache there at stop, and loads it at start
//! client/       the library, which the subcommands use too: handles, calls, an engine without I/O, its socket
//! wire/         the Ducky protocol's vocabulary: statuses, limits, parts, credentials
//! sys/          safe wrappers over libc, and all of the `unsafe`
//! ```
//!
//! - `store`, `wire` and `sys` import no other directory. `client` imports only `wire` and `sys`.
//! - A protocol sees no socket, no clock, no lock and no other protocol. Bytes and the time go in and bytes
//!   come out, so its tests need no network and no sleep.
//! - Every limit is a named constant, beside the reason for its size.
//! - Work that grows with the cache (resizing, eviction, expiry, flushing) is done a step at a time.
//! - A turn of a loop gives each ready socket about a millisecond, and spends nothing on idle connections.
//! - With several threads the cache is split into shards by key. A loop holds one shard's lock at a time.
//! - The only global state is the signal flags, the counts of forks and of dropped log lines, and the allocator's mode.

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

#[cfg(feature = "cli")]
pub(crate) use client::ParsedLine;
pub use client::{AsyncClient, Client, Error, KeyInfo, Lifetime, Pool, Stats};
pub use server::Server;

/// For this package's own binary, tests and benchmarks. Anything here may change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::{Context, Executor, Handle, Shared, log::Sender, statistics::Count, users::Users};
    #[cfg(feature = "cli")]
    pub use crate::cli::{command as cli_command, main as cli_main};
    pub use crate::client::engine::{Datagrams, Deadline, Engine, PathLimits, Request as ClientRequest};
    pub use crate::memcached::{Memcached, udp::serve as serve_memcached_datagram};
    pub use crate::parser::Parser;
    pub use crate::protocol::datagram::{Peer, Replies, Request};
    pub use crate::protocol::stream::{Input, Output, Session, Step};
    pub use crate::server::datagram::socket::{IoMode, Outgoing, RecvBatch, Socket};
    pub use crate::server::gate::{admits_datagram, guard as guard_session};
    pub use crate::state::{age::Timestamp, format::block_head, format::load as load_state};
    pub use crate::store::{Meta, Store, Time, Value};
    pub use crate::sys::select::{FdSet, select};
    pub use crate::sys::stream::undelivered;
    pub use crate::sys::udp::BATCH;
    pub use crate::sys::{Allocator, elapsed, process::raise_descriptor_limit};
    pub use crate::weensydb::WeensyDb;
    pub use crate::wire::{Dialect, auth::Credentials};
}
