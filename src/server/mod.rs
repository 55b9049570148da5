//! The daemon: its sockets, shared out among one select(2) loop for each thread.
//!
//! To follow a UDP request, read `event_loop` and then `datagram/`.
//!
//! | file | job |
//! |---|---|
//! | `event_loop` | the select(2) loop |
//! | `datagram/` | reads a batch of datagrams, gives each to its protocol, and sends the replies |
//! | `stream/` | accepts connections, and moves their bytes to and from their protocols |
//! | `access`, `gate` | check a sender's address and password, before any protocol sees its request |
//! | `worker` | what each thread has at hand, and how the threads reach each other |
//! | `clock` | a loop's time, and how much of it one socket may take |
//! | `trimming` | when to give back the memory of a crowd that has left |
//! | `daemon` | starts the loops, and has the state file loaded before them and saved after them |
//! | `controls` | changes the settings of a running daemon |
//! | `metrics/`, `health` | the thread that serves `/metrics` and `/healthz`; what the loops tell it |
//! | `restart` | runs the input that waits at a start or a stop, so that a saved cache misses no write |
//! | `listen` | turns the addresses that were asked for into bound sockets |
//! | `systemd` | sockets from the service manager, and notices to it |
//! | `embedded` | the public `Server` |

mod access;
mod clock;
#[cfg(feature = "cli")]
mod controls;
mod daemon;
pub mod datagram;
mod embedded;
mod event_loop;
pub mod gate;
mod health;
pub mod listen;
mod metrics;
mod restart;
mod stream;
pub mod systemd;
mod trimming;
mod worker;

#[cfg(feature = "cli")]
pub use access::Cidr;
#[cfg(feature = "cli")]
pub use controls::Controls;
#[cfg(feature = "cli")]
pub use daemon::{Config, Daemon, MAX_THREADS};
pub use embedded::{Server, ServerOptions};
#[cfg(feature = "cli")]
pub use metrics::METRICS_DESCRIPTORS;
#[cfg(feature = "cli")]
pub use systemd::activation;
