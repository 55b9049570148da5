//! The daemon: its sockets shared out among one loop for each thread.
//!
//! `event_loop` is the loop, and `workers` is how loops reach each other. `udp` and `pacer` move datagrams.
//! `acceptor` accepts connections, `connections` gives them turns, and `connection` takes one, within a `budget`.

mod access;
#[cfg(feature = "cli")]
pub mod activation;
mod catch_up;
mod config;
mod daemon;
mod datagram;
mod embedded;
mod event_loop;
pub mod listen;
mod stream;
pub mod systemd;
mod time_budget;
mod workers;

#[cfg(feature = "cli")]
pub use access::Cidr;
#[cfg(feature = "cli")]
pub use daemon::{Config, Daemon};
pub use embedded::Server;
