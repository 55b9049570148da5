//! One connection. It reads and writes through buffers that its loop owns, and keeps
//! only what is left over: part of a request, or replies that the client has yet to take.

use super::budget::{ALLOWANCE, Budget};
use super::conduct::{CLIENT_PATIENCE, Conduct};
use crate::protocol::cache::Cache;
use crate::protocol::counters::Count;
use crate::protocol::diagnosis::Sender;
use crate::protocol::stream::{Output, Session, Step};
use crate::protocol::text::Lookahead;
use crate::store::{MAX_VALUE, Time};
use crate::sys::poll::Interest;
use crate::sys::stream::{Activity, Stream};
use std::io::{self, ErrorKind};

/// One turn runs commands until they have taken, sent or stored this much.
const TURN_BYTES: usize = 64 * 1024;
/// The most that one read takes. A value that arrives whole within it needs no buffer of its own.
const READ_BYTES: usize = 256 * 1024;
/// How far a client may write ahead of the replies it has read.
pub const MAX_READ_AHEAD: usize = 8 << 20;

/// What a loop lends to the connection whose turn it is.
pub struct Buffers {
    input: Vec<u8>,
    output: Vec<u8>,
    pub budget: Budget,
}

impl Buffers {
    pub fn new(budget: Budget) -> Buffers {
        Buffers { input: vec![0; READ_BYTES], output: Vec::new(), budget }
    }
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
    session: Box<dyn Session + Send>,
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
    pub fn new(
        stream: Stream,
        sender: Sender,
        session: Box<dyn Session + Send>,
        is_late: bool,
        now: Time,
    ) -> Connection {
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

    /// What it takes from the budget.
    pub fn held(&self) -> usize {
        Budget::charge_for(self.input.bytes.capacity()) + Budget::charge_for(self.output.bytes.capacity())
    }

    /// What its socket is to be watched for, and whether it is held up for want of shared memory.
    pub fn needs(&mut self, budget: &Budget, now: Time) -> (Interest, bool) {
        if self.is_starved {
            self.conduct.active_at = now;
            self.conduct.excuse(now);
        }
        let (can_read, has_output) = (self.read_quota(budget) > 0, !self.output.get().is_empty());
        self.is_starved = match self.waiting {
            _ if has_output => false,
            Waiting::Input(_) => !can_read,
            Waiting::Room => budget.free() < MAX_VALUE,
            Waiting::Turn | Waiting::Close => false,
        };
        let write = has_output || (matches!(self.waiting, Waiting::Turn | Waiting::Room) && !self.is_starved);
        // A socket that is nearly full is not writable, so this holds even with no output left over.
        let is_writing_ahead =
            write && !self.input_has_ended && (ALLOWANCE..MAX_READ_AHEAD).contains(&self.input.get().len());
        (Interest { read: can_read, write }, self.is_starved || (is_writing_ahead && !can_read))
    }

    /// Whether its client has gone while it waited for memory. Its socket is not watched meanwhile.
    pub fn has_given_up(&self) -> bool {
        let is_gone = |activity: Activity| {
            activity.is_dead || (activity.has_hung_up && activity.since_received > CLIENT_PATIENCE)
        };
        self.is_starved && self.session.hanging_up_is_giving_up() && self.stream.activity().is_some_and(is_gone)
    }

    /// Takes one turn. Returns whether the connection stays open.
    pub fn serve(&mut self, ready: Interest, buffers: &mut Buffers, cache: &mut Cache) -> io::Result<bool> {
        if self.held() == 0 {
            self.conduct.excuse(cache.now());
        }
        if !self.output.get().is_empty() {
            let written = self.write(None, cache)?;
            self.output.consume(written);
        }
        cache.sender = self.sender;
        if matches!(self.waiting, Waiting::Input(_)) && self.output.get().is_empty() {
            self.is_late |=
                self.conduct.has_stale_input(&self.stream, cache.now()) && self.session.hanging_up_is_giving_up();
        }
        if self.is_late {
            let has_hung_up = self.has_hung_up(buffers, cache);
            // With nothing sent so far, there is nothing that could be out of date.
            self.is_late = !self.input.get().is_empty();
            if has_hung_up && self.is_late {
                cache.count(Count::ConnectionsAbandoned);
                log::debug!("{}: gave up waiting, so its commands are not run", self.sender);
                return Ok(false);
            }
        }
        // While replies are flowing, further commands are better left in the kernel's buffer.
        let quota = if ready.read && !ready.write && !self.is_late { self.read_quota(&buffers.budget) } else { 0 };
        let fresh = self.read(quota, buffers, cache)?;
        // Usually nothing is left over, and the commands run straight from the shared buffer.
        let mut kept = std::mem::take(&mut self.input);
        if kept.bytes.capacity() == 0 {
            let taken = self.run(&buffers.input[..fresh], &mut buffers.output, buffers.budget.free(), cache);
            kept.bytes = buffers.input[taken..fresh].to_vec();
        } else {
            let taken = self.run(kept.get(), &mut buffers.output, buffers.budget.free(), cache);
            kept.consume(taken);
        }
        self.input = kept;
        if !buffers.output.is_empty() {
            let written = self.write(Some(&buffers.output), cache);
            self.output.bytes = buffers.output[*written.as_ref().unwrap_or(&0)..].to_vec();
            buffers.output.clear();
            written?;
        }
        let is_done =
            self.waiting == Waiting::Close || (self.input_has_ended && matches!(self.waiting, Waiting::Input(_)));
        Ok(!is_done || !self.output.get().is_empty())
    }

    /// How many bytes may be read now.
    fn read_quota(&self, budget: &Budget) -> usize {
        let (length, spare) = (self.input.get().len(), self.input.bytes.capacity() - self.input.bytes.len());
        match self.waiting {
            _ if self.input_has_ended => 0,
            Waiting::Close => 0,
            // A long request gets all of its room or none, so that half-read ones cannot block each other.
            Waiting::Input(needed) if needed > ALLOWANCE && length > 0 => {
                let missing = needed.saturating_sub(length).max(1);
                if spare >= missing || budget.free() >= missing { missing } else { 0 }
            }
            // The client may be writing everything before it reads anything.
            _ if budget.free_to_read_ahead() > 0 => READ_BYTES.min(MAX_READ_AHEAD.saturating_sub(length)),
            _ => ALLOWANCE.saturating_sub(length),
        }
    }

    /// Whether the client has hung up. That news comes behind all that it wrote, so this reads as far as it may.
    #[cold]
    fn has_hung_up(&mut self, buffers: &mut Buffers, cache: &mut Cache) -> bool {
        let mut room = buffers.budget.free_to_read_ahead().min(MAX_READ_AHEAD.saturating_sub(self.input.get().len()));
        loop {
            let (is_first, quota) = (self.input.bytes.is_empty(), room.max(self.read_quota(&buffers.budget)));
            match self.read(quota, buffers, cache) {
                Ok(0) => {
                    return self.input_has_ended || self.stream.activity().is_some_and(|activity| activity.has_hung_up);
                }
                Ok(length) if is_first => self.input.bytes = buffers.input[..length].to_vec(),
                Ok(length) if length < room => room -= length,
                Ok(_) => return self.stream.activity().is_some_and(|activity| activity.has_hung_up),
                Err(_) => return true,
            }
        }
    }

    /// Reads up to `quota` into the shared buffer, and returns how much. It is added to any input that is left over.
    fn read(&mut self, quota: usize, buffers: &mut Buffers, cache: &mut Cache) -> io::Result<usize> {
        if quota == 0 {
            return Ok(0);
        }
        let result = self.stream.read(&mut buffers.input[..quota.min(READ_BYTES)]);
        self.input_has_ended = matches!(result, Ok(0));
        let length = moved(result)?;
        self.conduct.note_read(length, cache.now());
        cache.counters.add(Count::BytesRead, length);
        let missing = match self.waiting {
            Waiting::Input(needed) if needed > ALLOWANCE => needed.saturating_sub(self.input.get().len()),
            _ => 0,
        };
        let kept = &mut self.input.bytes;
        if !kept.is_empty() {
            kept.reserve_exact(missing.min(quota).max(length));
            kept.extend_from_slice(&buffers.input[..length]);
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
        let (mut taken, written_before) = (0, cache.work());
        let mut lookahead = Lookahead::new(input.len(), 0);
        let mut out = Output { bytes: output, limit };
        self.waiting = loop {
            if taken == input.len() {
                break Waiting::Input(1);
            }
            let stored = (cache.work() - written_before) as usize;
            if out.bytes.len() >= allowed_work || taken.max(stored) >= TURN_BYTES {
                break Waiting::Turn;
            }
            lookahead.advance(&input[taken..], cache);
            match self.session.step(&input[taken..], cache, &mut out) {
                Step::Took(length) => taken += length,
                Step::Needs(length) => break Waiting::Input(length),
                Step::NoRoom => break Waiting::Room,
                Step::Close => break Waiting::Close,
            }
        };
        cache.release();
        if taken > 0 {
            (self.conduct.active_at, self.is_late) = (cache.now(), false);
            self.conduct.excuse(cache.now());
        }
        taken
    }

    /// Writes as much of `bytes` as the socket takes, or of the left-over output if none are given.
    fn write(&mut self, bytes: Option<&[u8]>, cache: &mut Cache) -> io::Result<usize> {
        let result = self.stream.write(bytes.unwrap_or(self.output.get()));
        let length = moved(result)?;
        self.conduct.note_written(length, cache.now());
        cache.counters.add(Count::BytesWritten, length);
        Ok(length)
    }
}

fn moved(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        result => result,
    }
}
