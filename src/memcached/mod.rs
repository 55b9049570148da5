//! memcached's protocols, as memcached 1.6 speaks them.
//!
//! `session` gives a connection's input to `text`, `meta` or `binary`, which parse and answer. Their writes are in
//! `cache::operations`. `dump` has the commands that visit every item, and `udp` runs a session inside one datagram.
//! `login` is all that a connection reaches while it owes a password.

mod base64;
mod binary;
mod dump;
mod expiry;
pub mod login;
mod meta;
mod meta_flags;
mod session;
mod stats;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

pub use session::Memcached;
