//! What passes between the loop and a stream protocol: bytes in, bytes out, a window of commands at a time.

use super::{WINDOW, window_for};
use crate::cache::uploads::Uploaded;
use crate::cache::users::Users;
use crate::cache::{Executor, Loss};
use crate::store::{Key, LargeMemory, LargeValue, MAX_SMALL_VALUE, Time, Value};
use crate::sys::find_newline;
use std::sync::Arc;

/// The longest command line. Only memcached's retrievals, which are read key by key, may be longer.
pub const MAX_LINE: usize = 8192;
/// The most that [`Step::Needs`] asks for: a line, a small value and its line end.
pub const MAX_NEEDED: usize = MAX_LINE + MAX_SMALL_VALUE + 2;
/// A value up to this long is copied if all of it has been read. Copying a longer one would hold up others.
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
    /// What becomes of a large value that has come whole.
    pub admission: Admission,
    /// At least this many further bytes have arrived in the socket.
    pub unread: usize,
}

/// Whether a large value is copied at once, or waits for memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Admission {
    /// It cannot wait, so the store refuses it if readers hold the memory.
    Unchecked,
    /// It is copied, whatever readers hold by then.
    Granted,
    /// It is received apart, which can wait.
    Deferred,
}

impl Admission {
    /// For one turn of a connection. Nothing is evicted for a copy once too many values are pinned, so the margin is
    /// more than a turn copies: readers must then free at least that much before another turn is granted.
    #[inline]
    pub fn for_turn(memory: &LargeMemory) -> Admission {
        if memory.would_have_too_many_pinned(2 * MAX_COPIED) { Admission::Deferred } else { Admission::Granted }
    }
}

/// How a command's value has been received.
#[derive(Default)]
pub enum Received {
    /// Like all other bytes, as far as it has come.
    #[default]
    InPlace,
    /// Whole, and taken out of the input.
    Apart(Uploaded),
    /// It will not be received. This much of it has been taken out of the input.
    Lost(Loss, usize),
}

/// The value behind a command's line.
pub enum Body<'a> {
    /// The value, and where in the input it ends.
    Whole(Value<'a>, usize),
    /// It cannot be stored. This much of it is yet to be discarded, after the line.
    Lost(Loss, u64),
}

impl<'a> Input<'a> {
    /// Input that no value has been taken out of.
    pub fn new(bytes: &'a [u8]) -> Input<'a> {
        Input { bytes, value: &Received::InPlace, admission: Admission::Unchecked, unread: 0 }
    }

    /// The value of `length` bytes at byte `at`, or the step that asks for it.
    /// If it is whole, the `line_end` bytes after it need no large buffer.
    #[inline]
    pub fn body(&self, at: usize, length: usize, line_end: usize) -> Result<Body<'a>, Step> {
        // With 32 bits, a length that a client announces can overflow.
        let end = at.saturating_add(length);
        // An upload claims memory for its whole value. Its client must first show that it is sending.
        let start_end = at + length.min(MAX_SMALL_VALUE);
        let arrived = self.bytes.len() + if length > MAX_SMALL_VALUE { self.unread } else { 0 };
        let may_copy = || length <= MAX_COPIED && end + line_end <= self.bytes.len();
        match self.value {
            Received::Apart(upload) => Ok(Body::Whole(Value::Large(&upload.value), at)),
            Received::Lost(loss, taken) => Ok(Body::Lost(*loss, length.saturating_sub(*taken) as u64)),
            Received::InPlace if start_end > arrived => Err(Step::Needs(start_end)),
            Received::InPlace if length <= MAX_SMALL_VALUE => Ok(Body::Whole(Value::Bytes(&self.bytes[at..end]), end)),
            Received::InPlace => match self.admission {
                Admission::Unchecked if may_copy() => Ok(Body::Whole(Value::Bytes(&self.bytes[at..end]), end)),
                Admission::Granted if may_copy() => Ok(Body::Whole(Value::Admitted(&self.bytes[at..end]), end)),
                _ => Err(Step::NeedsValue { at, length }),
            },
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
    /// No further command runs once `bytes` is this long, or the executor has done `work_limit` of work.
    pub full_at: usize,
    /// See `full_at`.
    pub work_limit: u64,
    /// What becomes of large values.
    pub sharing: Sharing,
    /// Connections hold so much already that only a small value may be copied.
    pub is_short_of_buffers: bool,
}

impl<'a> Output<'a> {
    /// One with no limits, which copies every value.
    pub fn new(bytes: &'a mut Vec<u8>) -> Output<'a> {
        let (limit, full_at, work_limit) = (usize::MAX, usize::MAX, u64::MAX);
        Output { bytes, limit, full_at, work_limit, sharing: Sharing::Off, is_short_of_buffers: false }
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

    /// Gets ready to send the value of `key`, if it has one. Returns whether there is room for that now.
    #[inline]
    pub fn prepare_for(&self, key: &Key, executor: &mut Executor) -> bool {
        if self.is_short_of_buffers {
            executor.make_shareable(key);
        }
        let room = self.limit.saturating_sub(self.bytes.len());
        self.limit == usize::MAX || executor.peek(key).is_none_or(|item| item.value.len() <= room)
    }

    /// Whether no further command may run for now.
    #[inline]
    pub fn is_full(&self, executor: &Executor) -> bool {
        self.bytes.len() >= self.full_at
            || executor.work() >= self.work_limit
            || matches!(self.sharing, Sharing::Shared(..))
    }
}

/// One client's conversation.
pub trait Session {
    /// Runs the first command of `input`, or one bounded piece of it. It may run further ones until `out` is full.
    fn step(&mut self, input: Input, executor: &mut Executor, out: &mut Output) -> Step;

    /// Gives up the command that `bytes` holds only the start of, of whose value `taken` bytes have been taken out.
    fn truncate(&mut self, bytes: &[u8], taken: usize, executor: &mut Executor) {
        let (mut replies, value) = (Vec::new(), &Received::Lost(Loss::Truncated, taken));
        let mut out = Output { sharing: Sharing::Discarded, full_at: 0, ..Output::new(&mut replies) };
        self.step(Input { value, ..Input::new(bytes) }, executor, &mut out);
    }

    /// Whether `input` is seen to stop in the middle of a command. A cut after a newline in a value goes unseen.
    fn is_unfinished(&self, input: Input) -> bool {
        !input.bytes.ends_with(b"\n")
    }

    /// Tells it that its client has logged in, with the key of the login if that was a text one.
    fn note_login(&mut self, _key: Vec<u8>) {}

    /// Whether it runs nothing until its client has logged in.
    fn needs_login(&self) -> bool {
        false
    }

    /// When the connection has to end for want of a valid login, or when to ask that again.
    fn expires_at(&self, _now: Time, _users: &Users) -> Time {
        Time::NEVER
    }
}

/// A parsed command.
pub struct Command<'a, Operation> {
    /// Empty if it has none.
    pub key: Key<'a>,
    pub operation: Operation,
    /// How much of the input it takes.
    pub length: usize,
}

/// What running a command came to.
#[derive(Clone, Copy, PartialEq)]
pub enum Ran {
    Whole,
    /// It needs further steps. Its last byte stays in the input until then, since a session with no input gets none.
    InPart,
    /// See [`Step::NoRoom`].
    NoRoom,
    /// See [`Step::Close`].
    Close,
}

/// Runs a connection's commands a window at a time.
pub struct Pipeline {
    /// What has to pass before the next command.
    pub discard: Discard,
    /// How many commands to parse ahead. It follows how many have lately run in one step, so that a client with long
    /// replies does not have a whole window parsed again for each of them.
    window_length: usize,
}

impl Default for Pipeline {
    fn default() -> Pipeline {
        Pipeline { discard: Discard::default(), window_length: WINDOW }
    }
}

impl Pipeline {
    /// Takes a [step](Session::step): parses a window of commands, prefetches their items, and runs them.
    ///
    /// `parse` adds the next command to the window, or else returns the step that asks for the rest of it. It may set
    /// what is to be discarded after that command, and changes nothing else. So if `out` fills up, the commands that
    /// are left can be dropped, and parsed again later.
    #[inline(always)]
    pub fn step<'a, Operation>(
        &mut self,
        input: Input<'a>,
        executor: &mut Executor,
        out: &mut Output,
        mut parse: impl FnMut(&Input<'a>, &mut Vec<Command<'a, Operation>>, &mut Discard, &Executor) -> Result<(), Step>,
        mut run: impl FnMut(&Key, &Operation, &mut Executor, &mut Output) -> Ran,
    ) -> Step {
        if let Some(step) = self.discard.step(input.bytes) {
            return step;
        }
        let (mut window, mut rest, mut after_window) = (window_for(input.bytes.len()), input, Discard::default());
        while !rest.bytes.is_empty() && window.len() < self.window_length && after_window == Discard::default() {
            match (parse(&rest, &mut window, &mut after_window, executor), window.last()) {
                (Ok(()), Some(command)) => {
                    debug_assert!(command.length > 0, "a command that takes no input would be parsed for ever");
                    rest.bytes = &rest.bytes[command.length..];
                    rest.value = &Received::InPlace;
                }
                (Err(step), None) => return step,
                _ => break,
            }
        }
        executor.prefetch(window.iter().map(|command| command.key.hash()));
        let mut taken = 0;
        for (index, command) in window.iter().enumerate() {
            let is_full = index > 0 && out.is_full(executor);
            match if is_full { Ran::NoRoom } else { run(&command.key, &command.operation, executor, out) } {
                Ran::Whole => taken += command.length,
                Ran::InPart => {
                    self.window_length = index + 1;
                    return Step::Took(taken + command.length - 1);
                }
                Ran::NoRoom if index == 0 => return Step::NoRoom,
                Ran::NoRoom => {
                    self.window_length = index;
                    return Step::Took(taken);
                }
                Ran::Close => return Step::Close,
            }
        }
        *self = Pipeline { discard: after_window, window_length: WINDOW.min(2 * self.window_length) };
        Step::Took(taken)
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
