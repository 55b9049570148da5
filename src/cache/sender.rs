//! Who sent a request, and what the log says about it. Keys are escaped, and values never appear.

use std::fmt;
use std::net::SocketAddr;

/// Who sent the request being run.
#[derive(Clone, Copy, Default)]
pub enum Sender {
    Network(SocketAddr),
    /// A process on this machine, with no address.
    #[default]
    Local,
}

impl fmt::Display for Sender {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Sender::Network(address) => SocketAddr::new(address.ip().to_canonical(), address.port()).fmt(out),
            Sender::Local => out.write_str("a local client"),
        }
    }
}

impl Sender {
    /// Whether it is on this machine.
    pub fn is_local(&self) -> bool {
        !matches!(self, Sender::Network(address) if !address.ip().to_canonical().is_loopback())
    }

    /// At `-vv`. `verb` must be one that the protocol knows, since anything else may be part of a value.
    #[inline]
    pub fn log_command(&self, verb: &[u8], key: &[u8]) {
        log::trace!("{self}: {} \"{}\"", verb.escape_ascii(), key.escape_ascii());
    }

    /// At `-v`.
    #[inline]
    pub fn log_refusal(&self, reply: &str) {
        log::debug!("{self}: refused with {reply}");
    }
}
