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
//! Each thread runs one select(2) loop, and by default there is one thread. A request travels one way: socket, loop,
//! protocol, command layer, store. Each `mod.rs` says where to look in its directory.
//!
//! ```text
//! cli/          flags, environment, signals, logging and exit codes; the subcommands
//! server/       start and stop, the select(2) loop, the threads, passwords, systemd
//!   datagram/   UDP: reads a batch, hands it to a protocol, and sends the replies
//!   stream/     TCP and Unix sockets: accepting, and a connection's state machine
//!   metrics/    with `--metrics`, a thread for Prometheus and for probes
//!  │
//! parser/       the Ducky protocol: bytes to commands, and results to replies
//! memcached/    memcached's text, meta and binary protocols
//! weensydb.rs   that protocol's three commands
//! protocol/     the contract between a loop and those three
//!  │
//! cache/        the command layer: every operation on a key, once; leases and locks, numbered writes, statistics
//! store/        one shard: the table, items, memory, eviction, expiry and scans
//!
//! state/        the state file, which keeps the cache across a restart
//! http/         the requests and responses of `--metrics`
//! client/       the library: handles, calls, lists of daemons, an engine without I/O, and its sockets
//! wire/         the Ducky protocol's vocabulary: statuses, limits, parts and credentials
//! sys/          safe wrappers over libc, and all of the `unsafe`
//! ```
//!
//! - `store`, `wire` and `sys` import no other directory. `client` imports only `wire` and `sys`.
//! - A protocol only translates. It sees no socket, no clock, no lock and no other protocol, so its tests need no
//!   network and no sleep. It parses a command once, and hashes its key once.
//! - Every limit is a named constant, beside the reason for its size.
//! - Work that grows with the cache (resizing, eviction, expiry, flushing) is done a step at a time.
//! - A turn of a loop gives each ready socket about a millisecond, and spends nothing on idle connections. Those that
//!   stream commands wait behind each other. On Linux, select(2) watches all connections through one epoll descriptor.
//! - With several threads the cache is split into shards by key. A loop holds one shard's lock at a time.
//! - The only global state is the signal flags, the counts of forks and of dropped log lines, and the allocator's mode.
//!
//! # What to read first
//!
//! These files follow `GET key` from the socket to the store and back. They are about 5,000 lines.
//!
//! | | file | start at | what happens |
//! |--:|---|---|---|
//! | 1 | `server/event_loop.rs` | `serve` | select(2) finds the socket readable |
//! | 2 | `server/datagram/mod.rs` | `serve` | a batch of datagrams is read, and each goes to its protocol |
//! | 3 | `parser/command.rs` | `Command` | what a line can ask for |
//! | 4 | `parser/mod.rs` | `Window` | datagrams are parsed, and then run in order |
//! | 5 | `parser/line.rs` | `parse_lines` | the line becomes a command, and its key is hashed |
//! | 6 | `parser/dispatch.rs` | `run` | the command becomes a call to the command layer |
//! | 7 | `cache/executor.rs` | `get` | the read is carried out and counted |
//! | 8 | `cache/shards.rs` | `index_of` | the hash picks a shard |
//! | 9 | `cache/handle.rs` | `lock` | that shard is locked |
//! | 10 | `store/mod.rs` | `get` | the store finds the item, unless it has expired |
//! | 11 | `store/table.rs` | `Table` | double hashing leads to the item's location |
//! | 12 | `store/heap.rs` | `item` | the location leads to its bytes |
//! | 13 | `store/item.rs` | `decode` | those are read as a key and a value |
//! | 14 | `parser/reply.rs` | `data` | the reply is packed into a datagram |
//! | 15 | `server/datagram/send_queue.rs` | `flush` | the replies to the whole batch are sent |

mod cache;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod http;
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
pub use client::{AsyncClient, Client, ComputeOptions, Error, KeyInfo, Lifetime, Lock, Pool, Stats};
pub use server::{Server, ServerOptions};

/// For this package's own binary, tests and benchmarks. Anything here may change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::{Context, Executor, Handle, Shared, counters::Count, log::Sender, users::Users};
    #[cfg(feature = "cli")]
    pub use crate::cli::config_file::{Assignment, parse as parse_config_file};
    #[cfg(feature = "cli")]
    pub use crate::cli::{command as cli_command, main as cli_main};
    pub use crate::client::engine::{Datagrams, Deadline, Engine, PathLimits, Request as ClientRequest};
    pub use crate::http::{MAX_REQUEST as MAX_HTTP_REQUEST, Request as HttpRequest, Response as HttpResponse};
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
