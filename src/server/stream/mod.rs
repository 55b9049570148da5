//! Connections, over TCP or a Unix socket.
//!
//! `acceptor` accepts them, `connections` gives them turns and keeps their timers, and `connection` takes one turn.
//! `budget` bounds their buffers, and `progress` tells when one is idle or stalled.

pub mod acceptor;
pub mod budget;
pub mod connection;
pub mod connections;
mod progress;
