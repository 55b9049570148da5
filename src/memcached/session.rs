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
mod stats;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

use crate::cache::Cache;
use crate::protocol::stream::{Discard, Output, Session, Step};

/// The release whose behaviour is matched. Clients refuse anything but three bare numbers.
const VERSION: &str = "1.6.45";

/// One memcached connection.
#[derive(Default)]
pub struct Memcached {
    /// The first byte decides, for good.
    is_binary: Option<bool>,
    discard: Discard,
    /// The `get` whose keys are being read.
    retrieval: Option<text::Retrieval>,
    /// The scan whose results are being sent.
    dump: Option<Box<dump::Dump>>,
}

impl Session for Memcached {
    #[inline]
    fn step(&mut self, input: &[u8], cache: &mut Cache, out: &mut Output) -> Step {
        if let Some(step) = self.discard.step(input) {
            step
        } else if *self.is_binary.get_or_insert(input[0] == binary::REQUEST_MAGIC) {
            binary::step(input, &mut self.discard, cache, out)
        } else {
            text::step(self, input, cache, out)
        }
    }
}
