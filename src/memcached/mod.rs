//! memcached's protocols, as memcached 1.6 speaks them.
//!
//! This file gives a connection's input to the protocol that its first byte picks.
//!
//! | file | job |
//! |---|---|
//! | `text` | the classic text commands |
//! | `meta`, `meta_flags`, `base64` | the meta commands, which may be mixed with those |
//! | `binary` | the binary protocol |
//! | `words` | what several of them parse alike: words, numbers, expiries and data blocks |
//! | `stats`, `dump` | the statistics; the commands that visit every item |
//! | `login` | all that a connection reaches while it owes a password |
//! | `udp` | runs a session inside one datagram |

mod base64;
mod binary;
mod dump;
pub mod login;
mod meta;
mod meta_flags;
mod stats;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

use crate::cache::Executor;
use crate::protocol::stream::{Input, Output, Pipeline, Session, Step};

/// One memcached connection.
#[derive(Default)]
pub struct Memcached {
    /// The first byte decides, for good.
    is_binary: Option<bool>,
    pipeline: Pipeline,
    text: text::TextSession,
}

impl Session for Memcached {
    fn step(&mut self, input: Input, executor: &mut Executor, out: &mut Output) -> Step {
        if *self.is_binary.get_or_insert(input.bytes[0] == binary::REQUEST_MAGIC) {
            self.pipeline.step(input, executor, out, binary::parse, binary::run)
        } else {
            self.text.step(input, &mut self.pipeline, executor, out)
        }
    }

    fn is_unfinished(&self, input: Input) -> bool {
        if self.is_binary.unwrap_or(input.bytes[0] == binary::REQUEST_MAGIC) {
            binary::is_unfinished(input, self.pipeline.discard)
        } else {
            !input.bytes.ends_with(b"\n")
        }
    }

    fn note_login(&mut self, key: Vec<u8>) {
        self.text.login_key = Some(key);
    }
}
