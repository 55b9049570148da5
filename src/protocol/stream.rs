//! What passes between the loop and a stream protocol: bytes in, bytes out, one command at a time.

use crate::cache::{Cache, CommandStatus};
use crate::store::MAX_VALUE;
use crate::sys::find_newline;

/// The longest command line. Only memcached's retrievals, which are read key by key, may be longer.
pub const MAX_LINE: usize = 8192;

/// What one step came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// It dealt with this many bytes.
    Took(usize),
    /// It can do nothing until the input is this long.
    Needs(usize),
    /// The value to be sent is larger than the output has room for. Nothing has changed.
    NoRoom,
    /// It goes on once the output is known to have reached the client, or never to reach it.
    Confirm,
    /// The connection ends once the output has been sent.
    Close,
}

/// Where replies go.
pub struct Output<'a> {
    /// The replies so far.
    pub bytes: &'a mut Vec<u8>,
    /// The length that no value may take `bytes` past.
    pub limit: usize,
    /// Nobody will read them.
    pub is_discarded: bool,
}

impl Output<'_> {
    /// What is worth copying of a value into a reply.
    #[inline]
    pub fn needed_of<'v>(&self, value: &'v [u8]) -> &'v [u8] {
        if self.is_discarded { b"" } else { value }
    }

    /// Whether the value of `key`, if it has one, may be sent now.
    #[inline]
    pub fn has_room_for(&self, cache: &mut Cache, key: &[u8]) -> bool {
        let room = self.limit.saturating_sub(self.bytes.len());
        room >= MAX_VALUE || cache.peek(key).is_none_or(|item| item.value.len() <= room)
    }
}

/// One client's conversation.
pub trait Session {
    /// Runs one command from the start of `input`, which is not empty, or one bounded piece of a long command.
    fn step(&mut self, input: &[u8], cache: &mut Cache, out: &mut Output) -> Step;

    /// Gives up the command that `input` holds only the start of. Returns how much of it that took.
    fn truncate(&mut self, input: &[u8], cache: &mut Cache) -> usize {
        let command_status = std::mem::replace(&mut cache.command_status, CommandStatus::Truncated);
        let step =
            self.step(input, cache, &mut Output { bytes: &mut Vec::new(), limit: usize::MAX, is_discarded: true });
        cache.command_status = command_status;
        if let Step::Took(length) = step { length } else { 0 }
    }

    /// Whether clients end their input before they read. Otherwise one that does so after a long wait has given up.
    fn reads_after_shutdown(&self) -> bool {
        false
    }
}

/// Input that has been refused, and must pass without being run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Discard {
    bytes: u64,
    then_line: bool,
}

impl Discard {
    /// Everything up to and including the next newline.
    pub const LINE: Discard = Discard { bytes: 0, then_line: true };

    /// Exactly this many bytes.
    pub fn bytes(bytes: u64) -> Discard {
        Discard { bytes, then_line: false }
    }

    /// A value of this many bytes, and its line end.
    pub fn value(bytes: u64) -> Discard {
        Discard { bytes, then_line: true }
    }

    /// Takes what is to be discarded from `input`. `None` once nothing is.
    #[inline]
    pub fn step(&mut self, input: &[u8]) -> Option<Step> {
        if self.bytes > 0 {
            let taken = self.bytes.min(input.len() as u64);
            self.bytes -= taken;
            return Some(Step::Took(taken as usize));
        }
        if !self.then_line {
            return None;
        }
        let end = find_newline(input);
        self.then_line = end.is_none();
        Some(Step::Took(end.map_or(input.len(), |end| end + 1)))
    }
}

/// The first line of `input` without its line end, and its length with it, unless that passes [`MAX_LINE`].
#[inline]
pub fn first_line(input: &[u8]) -> Option<(&[u8], usize)> {
    let end = find_newline(&input[..input.len().min(MAX_LINE)])?;
    Some((crate::protocol::text::without_return(&input[..end]), end + 1))
}
