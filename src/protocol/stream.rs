//! What passes between the loop and a stream protocol: bytes in, bytes out, one command at a time.

use crate::cache::large_upload::Uploaded;
use crate::cache::{Cache, operations};
use crate::store::{LargeValue, MAX_SMALL_VALUE, Mode, Time, Value};
use crate::sys::find_newline;
use std::sync::Arc;

/// The longest command line. Only memcached's retrievals, which are read key by key, may be longer.
pub const MAX_LINE: usize = 8192;
/// The most that [`Step::Needs`] asks for: a line, a small value and its line end.
pub const MAX_NEEDED: usize = MAX_LINE + MAX_SMALL_VALUE + 2;
/// A value up to this long is copied if it has come whole. Copying a longer one at once would hold up others.
const MAX_COPIED: usize = 256 * 1024;

/// What one step came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// It dealt with this many bytes.
    Took(usize),
    /// It can do nothing until the input is this long.
    Needs(usize),
    /// It needs the large value that starts at byte `at` to be taken out of the input, and received apart.
    NeedsValue {
        /// Where the value starts.
        at: usize,
        /// How long it is.
        length: usize,
    },
    /// The value to be sent is larger than the output has room for. Nothing has changed.
    NoRoom,
    /// The connection ends once the output has been sent.
    Close,
}

/// What a client has sent, from the start of a command on.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    /// Not empty.
    pub bytes: &'a [u8],
    /// Where the first command's value is, if it has one.
    pub value: &'a Received,
}

/// How a command's value has been received.
#[derive(Default)]
pub enum Received {
    /// Like all other bytes, as far as it has come.
    #[default]
    InPlace,
    /// Not yet. Memory is short, so any large value is to be received apart, which can wait for some.
    Postponed,
    /// Whole, and taken out of the input.
    Apart(Uploaded),
    /// It will not be received. This much of it has been taken out of the input.
    Lost(Loss, usize),
}

/// Why a value cannot be stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Loss {
    /// The input has ended in the middle of it.
    Truncated,
    NoMemory,
}

impl Loss {
    /// Refuses the write that the value was for.
    #[cold]
    pub fn refuse(self, cache: &mut Cache, mode: Mode, key: &[u8]) {
        match self {
            Loss::Truncated => operations::refuse(cache, mode, key),
            Loss::NoMemory => operations::refuse_for_memory(cache, mode, key),
        }
    }
}

/// The value behind a command's line.
pub enum Body<'a> {
    /// The value, and where in the input it ends.
    Whole(Value<'a>, usize),
    /// The step that asks for it.
    Incomplete(Step),
    /// It cannot be stored. This much of it is yet to be discarded, after the line.
    Lost(Loss, u64),
}

impl<'a> Input<'a> {
    /// Input that no value has been taken out of.
    pub fn new(bytes: &'a [u8]) -> Input<'a> {
        Input { bytes, value: &Received::InPlace }
    }

    /// The value of `length` bytes at byte `at`. If it is whole, the `line_end` bytes after it need no large buffer.
    #[inline]
    pub fn body(&self, at: usize, length: usize, line_end: usize) -> Body<'a> {
        // With 32 bits, a length that a client announces can overflow.
        let end = at.saturating_add(length);
        // An upload claims memory for its whole value. Its client must first show that it is sending.
        let start_end = at + length.min(MAX_SMALL_VALUE);
        match self.value {
            Received::Apart(upload) => Body::Whole(Value::Large(&upload.value), at),
            Received::Lost(loss, taken) => Body::Lost(*loss, length.saturating_sub(*taken) as u64),
            _ if start_end > self.bytes.len() => Body::Incomplete(Step::Needs(start_end)),
            _ if length <= MAX_SMALL_VALUE => Body::Whole(Value::Bytes(&self.bytes[at..end]), end),
            Received::InPlace if length <= MAX_COPIED && end + line_end <= self.bytes.len() => {
                Body::Whole(Value::Bytes(&self.bytes[at..end]), end)
            }
            Received::InPlace | Received::Postponed => Body::Incomplete(Step::NeedsValue { at, length }),
        }
    }
}

/// What an [`Output`] does with a large value.
pub enum Sharing {
    /// It copies it, like any other.
    Off,
    /// It takes a reference to it.
    On,
    /// It has done so. The value goes at this byte of the replies, and they must be sent before another step.
    Shared(usize, Arc<LargeValue>),
    /// Nobody will read the replies, so it leaves out every value.
    Discarded,
}

/// Where replies go.
pub struct Output<'a> {
    /// The replies so far.
    pub bytes: &'a mut Vec<u8>,
    /// The length that no value may take `bytes` past.
    pub limit: usize,
    /// What becomes of large values.
    pub sharing: Sharing,
}

impl<'a> Output<'a> {
    /// One that copies values of any length.
    pub fn new(bytes: &'a mut Vec<u8>) -> Output<'a> {
        Output { bytes, limit: usize::MAX, sharing: Sharing::Off }
    }

    /// Whether nobody will read the replies.
    pub fn is_discarded(&self) -> bool {
        matches!(self.sharing, Sharing::Discarded)
    }

    /// Adds a value.
    #[inline]
    pub fn push_value(&mut self, value: Value) {
        match (&self.sharing, value) {
            (Sharing::Discarded, _) => {}
            (Sharing::On, Value::Large(value)) => self.sharing = Sharing::Shared(self.bytes.len(), value.clone()),
            _ => self.bytes.extend_from_slice(value.bytes()),
        }
    }

    /// Whether the value of `key`, if it has one, may be sent now.
    #[inline]
    pub fn has_room_for(&self, cache: &mut Cache, key: &[u8]) -> bool {
        let room = self.limit.saturating_sub(self.bytes.len());
        self.limit == usize::MAX || cache.peek(key).is_none_or(|item| item.value.len() <= room)
    }
}

/// One client's conversation.
pub trait Session {
    /// Runs one command from the start of `input`, or one bounded piece of a long command.
    fn step(&mut self, input: Input, cache: &mut Cache, out: &mut Output) -> Step;

    /// Gives up the command that `bytes` holds only the start of, of whose value `taken` bytes have been taken out.
    /// Returns how much of `bytes` that took.
    fn truncate(&mut self, bytes: &[u8], taken: usize, cache: &mut Cache) -> usize {
        let mut out = Output { bytes: &mut Vec::new(), limit: usize::MAX, sharing: Sharing::Discarded };
        let step = self.step(Input { bytes, value: &Received::Lost(Loss::Truncated, taken) }, cache, &mut out);
        if let Step::Took(length) = step { length } else { 0 }
    }

    /// Whether `input` is seen to stop in the middle of a command. A cut after a newline in a value goes unseen.
    fn is_unfinished(&self, input: Input) -> bool {
        !input.bytes.ends_with(b"\n")
    }

    /// Whether the next input may start a text login: it is no part of a command that has begun, or of another protocol.
    fn may_meet_a_login(&self) -> bool {
        false
    }

    /// Whether it runs nothing until its client has logged in.
    fn needs_login(&self) -> bool {
        false
    }

    /// When the connection has to end for want of a valid login, or when to ask that again.
    fn expires_at(&self, _now: Time, _cache: &Cache) -> Time {
        Time::NEVER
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
