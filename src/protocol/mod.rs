//! The contract between a loop and a protocol: what goes in, and what comes out.
//!
//! `datagram` is for the protocols over UDP, and `stream` for those over connections. `text` has lines and numbers.

pub mod datagram;
pub mod stream;
pub mod text;
