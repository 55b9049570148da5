//! One conversation, in whichever protocol its first byte picks.

use super::{binary, text};
use crate::cache::Cache;
use crate::protocol::stream::{Discard, Input, Output, Session, Step};

/// One memcached connection.
#[derive(Default)]
pub struct Memcached {
    /// The first byte decides, for good.
    pub(super) is_binary: Option<bool>,
    discard: Discard,
    text: text::State,
}

impl Session for Memcached {
    #[inline]
    fn step(&mut self, input: Input, cache: &mut Cache, out: &mut Output) -> Step {
        if let Some(step) = self.discard.step(input.bytes) {
            step
        } else if *self.is_binary.get_or_insert(input.bytes[0] == binary::REQUEST_MAGIC) {
            binary::step(input, &mut self.discard, cache, out)
        } else {
            text::step(&mut self.text, input, &mut self.discard, cache, out)
        }
    }

    fn is_unfinished(&self, input: Input) -> bool {
        if self.is_binary.unwrap_or(input.bytes[0] == binary::REQUEST_MAGIC) {
            let mut discard = self.discard;
            let skipped = if let Some(Step::Took(length)) = discard.step(input.bytes) { length } else { 0 };
            discard != Discard::default() || binary::is_unfinished(Input { bytes: &input.bytes[skipped..], ..input })
        } else {
            !input.bytes.ends_with(b"\n")
        }
    }

    fn may_meet_a_login(&self) -> bool {
        self.is_binary != Some(true) && self.discard == Discard::default() && self.text.is_between_commands()
    }
}
