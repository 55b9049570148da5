//! Connections, over TCP or a Unix socket.
//!
//! | file | job |
//! |---|---|
//! | `acceptor` | accepts connections, and gives each the `Session` of its protocol |
//! | `connections` | gives a loop's connections their turns, and keeps their timers |
//! | `connection` | takes one turn, in which the session runs commands; its `abandonment` tells who has given up |
//! | `channel` | reads and writes for it, and receives large values |
//! | `state` | a connection's states and their transitions |
//! | `buffers`, `budget` | the buffers, and the memory that all of them may take |
//! | `progress` | tells when a connection is idle or stalled, and when its input is late |
//! | `queue_delay` | adds up the waits of the commands behind its uploads |
//! | `sweep` | bounds how long a ready socket has waited to be found |

pub mod acceptor;
pub mod budget;
pub mod buffers;
mod channel;
pub mod connection;
pub mod connections;
mod progress;
mod queue_delay;
mod state;
mod sweep;
