//! One TCP connection. It reads and writes through buffers that all connections share, and keeps
//! only what is left over: part of a request, or replies that the client has yet to take.

use super::conduct::Conduct;
use crate::protocol::cache::Cache;
use crate::protocol::diagnosis::Sender;
use crate::protocol::stream::{MAX_LINE, Output, Session, Step};
use crate::protocol::text::likely_keys;
use crate::store::{MAX_VALUE, Time};
use crate::sys::prefetch;
use crate::sys::select::FdSet;
use crate::sys::stream::Stream;
use std::io::{self, ErrorKind};

/// One turn runs commands until they have taken, sent or stored this much.
const TURN_BYTES: usize = 64 * 1024;
/// The most that one read takes. A value that arrives whole within it needs no buffer of its own.
pub const READ_BYTES: usize = 256 * 1024;
/// How much input is searched for keys to prefetch: a few hundred small commands.
const LOOKAHEAD: usize = 16 * 1024;
/// What every connection may hold in each direction however little is free, so small requests never wait.
const ALLOWANCE: usize = MAX_LINE;
/// How far a client may write ahead of the replies it has read.
pub const MAX_READ_AHEAD: usize = 8 << 20;

/// What all connections share.
pub struct Shared {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    /// How much more all connections together may hold.
    pub free: usize,
    /// Reading ahead stops when no more than this is free, so that begun requests can always finish.
    pub reserved: usize,
}

/// Why a connection's commands are not running.
#[derive(Clone, Copy, PartialEq)]
enum Waiting {
    /// For its input to be this long.
    Input(usize),
    /// For its next turn.
    Turn,
    /// For room to hold a large reply.
    Room,
    /// For its last replies to leave.
    Close,
}

/// Bytes that are used up from the front.
#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    used: usize,
}

impl Backlog {
    fn get(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    fn consume(&mut self, length: usize) {
        self.used += length;
        if self.used * 2 >= self.bytes.len() && length > 0 {
            *self = Backlog { bytes: self.get().to_vec(), used: 0 };
        }
    }
}

pub struct Connection {
    pub stream: Stream,
    pub sender: Sender,
    session: Box<dyn Session>,
    input: Backlog,
    output: Backlog,
    waiting: Waiting,
    input_has_ended: bool,
    pub conduct: Conduct,
    /// Its next command has waited so long that its client may have given up, and written a newer value elsewhere.
    is_late: bool,
    /// It can go no further until other connections give up memory.
    pub is_starved: bool,
}

impl Connection {
    pub fn new(stream: Stream, sender: Sender, session: Box<dyn Session>, is_late: bool, now: Time) -> Connection {
        Connection {
            stream,
            sender,
            is_late: is_late && session.hanging_up_is_giving_up(),
            session,
            input: Backlog::default(),
            output: Backlog::default(),
            waiting: Waiting::Input(1),
            input_has_ended: false,
            conduct: Conduct::new(now),
            is_starved: false,
        }
    }

    /// The memory that it holds beyond its allowance.
    pub fn held(&self) -> usize {
        self.input.bytes.capacity().saturating_sub(ALLOWANCE) + self.output.bytes.capacity().saturating_sub(ALLOWANCE)
    }

    /// Adds its socket to the sets. Returns whether it is held up for want of shared memory.
    pub fn watch(&mut self, shared: &Shared, readable: &mut FdSet, writable: &mut FdSet) -> bool {
        let (can_read, has_output) = (self.read_quota(shared) > 0, !self.output.get().is_empty());
        self.is_starved = match self.waiting {
            _ if has_output => false,
            Waiting::Input(_) => !can_read,
            Waiting::Room => shared.free < MAX_VALUE,
            Waiting::Turn | Waiting::Close => false,
        };
        if can_read {
            readable.insert(&self.stream);
        }
        if has_output || (matches!(self.waiting, Waiting::Turn | Waiting::Room) && !self.is_starved) {
            writable.insert(&self.stream);
        }
        let is_writing_ahead =
            has_output && !self.input_has_ended && (ALLOWANCE..MAX_READ_AHEAD).contains(&self.input.get().len());
        self.is_starved || (is_writing_ahead && !can_read)
    }

    /// Takes one turn, if its socket is ready. Returns whether the connection stays open.
    pub fn serve(
        &mut self,
        readable: &FdSet,
        writable: &FdSet,
        shared: &mut Shared,
        cache: &mut Cache,
    ) -> io::Result<bool> {
        if self.is_starved || self.held() == 0 {
            self.conduct.excuse(cache.store.now());
        }
        let (is_readable, is_writable) = (readable.contains(&self.stream), writable.contains(&self.stream));
        if !is_readable && !is_writable {
            return Ok(true);
        }
        if !self.output.get().is_empty() {
            let written = self.write(None, cache)?;
            self.output.consume(written);
        }
        cache.sender = self.sender;
        if matches!(self.waiting, Waiting::Input(_)) && self.output.get().is_empty() {
            self.is_late |=
                self.conduct.has_stale_input(&self.stream, cache.store.now()) && self.session.hanging_up_is_giving_up();
        }
        if self.is_late && self.is_abandoned(shared, cache) {
            cache.traffic.connections_abandoned += 1;
            log::debug!("{}: gave up waiting, so its commands are not run", self.sender);
            return Ok(false);
        }
        // While replies are flowing, further commands are better left in the kernel's buffer.
        let quota = if is_readable && !is_writable && !self.is_late { self.read_quota(shared) } else { 0 };
        let fresh = self.read(quota, shared, cache)?;
        // Usually nothing is left over, and the commands run straight from the shared buffer.
        let mut kept = std::mem::take(&mut self.input);
        if kept.bytes.capacity() == 0 {
            let taken = self.run(&shared.input[..fresh], &mut shared.output, shared.free, cache);
            kept.bytes = shared.input[taken..fresh].to_vec();
        } else {
            let taken = self.run(kept.get(), &mut shared.output, shared.free, cache);
            kept.consume(taken);
        }
        self.input = kept;
        if !shared.output.is_empty() {
            let written = self.write(Some(&shared.output), cache);
            self.output.bytes = shared.output[*written.as_ref().unwrap_or(&0)..].to_vec();
            shared.output.clear();
            written?;
        }
        let is_done =
            self.waiting == Waiting::Close || (self.input_has_ended && matches!(self.waiting, Waiting::Input(_)));
        Ok(!is_done || !self.output.get().is_empty())
    }

    /// How many bytes may be read now.
    fn read_quota(&self, shared: &Shared) -> usize {
        let (length, spare) = (self.input.get().len(), self.input.bytes.capacity() - self.input.bytes.len());
        let may_read_ahead = shared.free > shared.reserved;
        match self.waiting {
            _ if self.input_has_ended => 0,
            Waiting::Close => 0,
            // A long request gets all of its room or none, so that half-read ones cannot block each other.
            Waiting::Input(needed) if needed > ALLOWANCE && length > 0 => {
                let missing = needed.saturating_sub(length).max(1);
                if spare >= missing || shared.free >= missing { missing } else { 0 }
            }
            // The client may be writing everything before it reads anything.
            _ if may_read_ahead => READ_BYTES.min(MAX_READ_AHEAD.saturating_sub(length)),
            _ => ALLOWANCE.saturating_sub(length),
        }
    }

    /// Whether the client has hung up. That news comes behind all that it wrote, so this reads as far as it may.
    #[cold]
    fn is_abandoned(&mut self, shared: &mut Shared, cache: &mut Cache) -> bool {
        let mut room =
            shared.free.saturating_sub(shared.reserved).min(MAX_READ_AHEAD.saturating_sub(self.input.get().len()));
        loop {
            let (is_first, quota) = (self.input.bytes.is_empty(), room.max(self.read_quota(shared)));
            match self.read(quota, shared, cache) {
                Ok(0) => {
                    return self.input_has_ended || self.stream.activity().is_some_and(|activity| activity.has_hung_up);
                }
                Ok(length) if is_first => self.input.bytes = shared.input[..length].to_vec(),
                Ok(length) if length < room => room -= length,
                Ok(_) => return self.stream.activity().is_some_and(|activity| activity.has_hung_up),
                Err(_) => return true,
            }
        }
    }

    /// Reads up to `quota` into the shared buffer, and returns how much. It is added to any input that is left over.
    fn read(&mut self, quota: usize, shared: &mut Shared, cache: &mut Cache) -> io::Result<usize> {
        if quota == 0 {
            return Ok(0);
        }
        let result = self.stream.read(&mut shared.input[..quota.min(READ_BYTES)]);
        self.input_has_ended = matches!(result, Ok(0));
        let length = moved(result)?;
        self.conduct.note_read(length, cache.store.now());
        cache.traffic.bytes_read += length as u64;
        let missing = match self.waiting {
            Waiting::Input(needed) if needed > ALLOWANCE => needed.saturating_sub(self.input.get().len()),
            _ => 0,
        };
        let kept = &mut self.input.bytes;
        if !kept.is_empty() {
            kept.reserve_exact(missing.min(quota).max(length));
            kept.extend_from_slice(&shared.input[..length]);
        }
        Ok(length)
    }

    /// Runs a turn's worth of commands, once earlier replies have left. Returns how much input they took.
    fn run(&mut self, input: &[u8], output: &mut Vec<u8>, free: usize, cache: &mut Cache) -> usize {
        if self.waiting == Waiting::Close {
            return input.len();
        }
        let limit = ALLOWANCE + free;
        let allowed_work = if self.output.get().is_empty() { TURN_BYTES.min(limit) } else { 0 };
        let (mut taken, written_before) = (0, cache.store.bytes_written());
        cache.store.prefetch(likely_keys(&input[..input.len().min(LOOKAHEAD)]), prefetch);
        let mut out = Output { bytes: output, limit };
        self.waiting = loop {
            if taken == input.len() {
                break Waiting::Input(1);
            }
            let stored = (cache.store.bytes_written() - written_before) as usize;
            if out.bytes.len() >= allowed_work || taken.max(stored) >= TURN_BYTES {
                break Waiting::Turn;
            }
            match self.session.step(&input[taken..], cache, &mut out) {
                Step::Took(length) => taken += length,
                Step::Needs(length) => break Waiting::Input(length),
                Step::NoRoom => break Waiting::Room,
                Step::Close => break Waiting::Close,
            }
        };
        if taken > 0 {
            (self.conduct.active_at, self.is_late) = (cache.store.now(), false);
            self.conduct.excuse(cache.store.now());
        }
        taken
    }

    /// Writes as much of `bytes` as the socket takes, or of the left-over output if none are given.
    fn write(&mut self, bytes: Option<&[u8]>, cache: &mut Cache) -> io::Result<usize> {
        let result = self.stream.write(bytes.unwrap_or(self.output.get()));
        let length = moved(result)?;
        self.conduct.note_written(length, cache.store.now());
        cache.traffic.bytes_written += length as u64;
        Ok(length)
    }
}

fn moved(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        result => result,
    }
}
