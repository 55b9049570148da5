//! memcached's protocols, as memcached 1.6 speaks them.
//!
//! `text`, `meta` and `binary` each parse and answer; what they do alike is in `operations`.
//! `dump` has the commands that visit every item, and `udp` runs the same conversation inside one datagram.

mod base64;
mod binary;
mod dump;
mod meta;
mod meta_flags;
mod operations;
mod session;
mod stats;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

pub use session::Memcached;
