//! The daemon: its sockets, shared out among one select(2) loop for each thread.
//!
//! | file | job |
//! |---|---|
//! | `daemon` | starts the loops, and has the state file loaded before them and saved after them |
//! | `event_loop` | the select(2) loop, and its modes for a start and a stop |
//! | `datagram/` | reads a batch of datagrams, gives each to its protocol, and sends the replies |
//! | `stream/` | the same for connections |
//! | `gate` | checks passwords, before any protocol sees a request |
//! | `worker` | what one thread has at hand: the settings, its clock, the cache, the mailboxes |
//! | `mailbox` | how loops reach each other |
//! | `clock`, `access` | a loop's time, and how long a turn may be; `--allow` |
//! | `listen`, `activation`, `systemd` | binding sockets; inheriting them; notices to the service manager |
//! | `embedded` | the public `Server` |

mod access;
#[cfg(feature = "cli")]
pub mod activation;
mod clock;
mod daemon;
pub mod datagram;
mod embedded;
mod event_loop;
pub mod gate;
pub mod listen;
mod mailbox;
mod stream;
pub mod systemd;
mod worker;

#[cfg(feature = "cli")]
pub use access::Cidr;
#[cfg(feature = "cli")]
pub use daemon::{Config, Daemon};
pub use embedded::Server;
