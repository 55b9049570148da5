//! One connection. It reads and writes through buffers that its loop owns, and keeps
//! only what is left over: part of a request, or replies that the client has yet to take.
//!
//! However it ends, the commands that the kernel has received are run, since they may be invalidations.

use super::budget::{ALLOWANCE, BufferBudget};
use super::buffers::{Buffer, LoopBuffers, MAX_READ_AHEAD, READ_BYTES};
use super::progress::{ABANDON_AFTER, Progress};
use super::state::State;
use crate::cache::counters::Count;
use crate::cache::sender::Sender;
use crate::cache::{Cache, CommandStatus};
use crate::protocol::stream::{Output, Session, Step};
use crate::protocol::text::Lookahead;
use crate::store::{MAX_VALUE, Time};
use crate::sys::select::Interest;
use crate::sys::stream::{Hangup, Stream, undelivered};
use std::io::ErrorKind;
use std::time::Duration;

/// One turn runs commands until they have taken, sent or stored this much.
const TURN_BYTES: usize = 64 * 1024;
/// How long the rest of a client's input may take to come from its own machine's buffer.
pub const LINGER: Duration = Duration::from_millis(200);
/// Less unread input than this does not fill a TCP window, so nothing is held back behind it.
const MIN_WINDOW: usize = 16 * 1024;
/// No event says that a reply has been acknowledged, so that is looked at this often.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(10);

pub struct Connection {
    pub stream: Stream,
    pub sender: Sender,
    session: Box<dyn Session + Send>,
    input: Buffer,
    output: Buffer,
    state: State,
    command_status: CommandStatus,
    /// From when the commands that have yet to run count as late.
    late_at: Time,
    /// How many bytes it has read and has run, in all.
    pub bytes_processed: u64,
    pub progress: Progress,
}

impl Connection {
    /// One that has been in the listen backlog for as long as `waited`.
    pub fn new(
        stream: Stream,
        sender: Sender,
        session: Box<dyn Session + Send>,
        waited: Duration,
        now: Time,
    ) -> Connection {
        let mut connection = Connection {
            stream,
            sender,
            session,
            input: Buffer::default(),
            output: Buffer::default(),
            state: State::Reading { needed: 1 },
            command_status: CommandStatus::Prompt,
            late_at: now + ABANDON_AFTER - waited,
            bytes_processed: 0,
            progress: Progress::new(now),
        };
        if connection.is_late(now) {
            connection.begin_check(now);
        }
        connection
    }

    /// What it takes from the budget.
    pub fn charged_bytes(&self) -> usize {
        BufferBudget::charge_for(self.input.bytes.capacity()) + BufferBudget::charge_for(self.output.bytes.capacity())
    }

    /// Whether it is up to the client how soon anything happens.
    pub fn waits_for_its_client(&self) -> bool {
        !matches!(self.state, State::WaitingForMemory { .. } | State::Checking { .. } | State::Draining { .. })
    }

    pub fn is_draining(&self) -> bool {
        matches!(self.state, State::Draining { .. })
    }

    /// When it needs a turn, even if its socket is not ready.
    pub fn turn_due(&self) -> Time {
        match self.state {
            State::Checking { until, .. } | State::Confirming { until } => until,
            State::Draining { until, .. } => until.min(self.progress.read_at + LINGER),
            _ => Time::NEVER,
        }
    }

    /// What its socket is to be watched for, and whether it is held up for want of shared memory.
    pub fn update_interest(&mut self, budget: &BufferBudget, now: Time) -> (Interest, bool) {
        let can_read = self.read_quota(budget) > 0;
        let has_output = !self.output.get().is_empty();
        if let State::WaitingForMemory { .. } = self.state {
            self.progress.active_at = now;
            self.progress.reset_stall_timer(now);
        }
        self.state = match self.state {
            State::Reading { needed } | State::WaitingForMemory { needed: Some(needed) } => {
                if can_read || has_output {
                    State::Reading { needed }
                } else {
                    State::WaitingForMemory { needed: Some(needed) }
                }
            }
            State::WaitingForMemory { needed: None } if has_output || budget.free() >= MAX_VALUE => State::Running,
            state => state,
        };
        match self.state {
            // A socket that has been shut down is always ready for one of the two.
            State::Draining { needed, .. } => (Interest { read: true, write: needed == 0 }, false),
            State::WaitingForMemory { .. } => (Interest { read: can_read, write: false }, true),
            state => {
                let write = has_output || state == State::Running;
                // A socket that is nearly full is not writable, so this holds even with no output left over.
                let is_writing_ahead =
                    write && !self.input.has_ended && (ALLOWANCE..MAX_READ_AHEAD).contains(&self.input.get().len());
                (Interest { read: can_read, write }, is_writing_ahead && !can_read)
            }
        }
    }

    /// Whether its client has gone while it waited for memory. Its socket is not watched meanwhile.
    pub fn has_given_up(&self, now: Time) -> bool {
        matches!(self.state, State::WaitingForMemory { .. })
            && match self.stream.hangup() {
                Hangup::None => false,
                Hangup::Closed => true,
                Hangup::Shutdown => self.is_late(now) && !self.session.reads_after_shutdown(),
            }
    }

    /// Has its next turn read all that has been sent before it runs any.
    pub fn begin_check(&mut self, now: Time) {
        if let State::Reading { needed } | State::WaitingForMemory { needed: Some(needed) } = self.state {
            self.state = State::Checking { needed, until: now + LINGER };
        }
    }

    /// Sends no more replies, and has its next turns run the rest of its input, waiting for that up to `until`.
    pub fn shut_down(&mut self, until: Time, now: Time) {
        self.output = Buffer::default();
        if !matches!(self.state, State::Closing | State::Draining { .. }) {
            if self.is_late(now) || self.command_status == CommandStatus::Unconfirmed {
                self.command_status = CommandStatus::Abandoned;
            }
            self.stream.shut_down();
            self.state = State::Draining { needed: 0, until };
        }
    }

    /// Takes one turn. Returns whether the connection stays open.
    ///
    /// Whatever has made the socket ready came after `quiet_at`.
    pub fn serve(&mut self, ready: Interest, quiet_at: Time, buffers: &mut LoopBuffers, cache: &mut Cache) -> bool {
        let now = cache.now();
        cache.sender = self.sender;
        if self.charged_bytes() == 0 {
            self.progress.reset_stall_timer(now);
        }
        if !self.output.get().is_empty() {
            let written = self.write(None, cache);
            self.output.consume(written);
        }
        if let State::Reading { .. } | State::WaitingForMemory { needed: Some(_) } = self.state {
            if self.output.get().is_empty() && self.progress.has_stale_input(&self.stream, quiet_at, now) {
                self.late_at = now;
                self.begin_check(now);
            } else {
                self.late_at = now + ABANDON_AFTER;
            }
        }
        match self.state {
            State::Checking { needed, until } => self.check(needed, until, buffers, cache),
            State::Confirming { .. } => self.confirm(cache),
            State::Running | State::WaitingForMemory { .. }
                if self.is_late(now) && self.stream.hangup() == Hangup::Closed =>
            {
                self.lose_client(cache)
            }
            _ => {}
        }
        if let State::Reading { .. } | State::Running | State::WaitingForMemory { .. } = self.state {
            // While replies are flowing, further commands are better left in the kernel's buffer.
            let quota = if ready.read && !ready.write { self.read_quota(&buffers.budget) } else { 0 };
            self.run_and_reply(quota, buffers, cache);
        }
        match self.state {
            State::Draining { needed, until } => self.drain(needed, until, buffers, cache),
            state => state != State::Closing || !self.output.get().is_empty(),
        }
    }

    fn is_late(&self, now: Time) -> bool {
        self.late_at <= now
    }

    /// Decides whether the commands that have waited are abandoned, unless more of them may be on their way.
    #[cold]
    fn check(&mut self, needed: usize, until: Time, buffers: &mut LoopBuffers, cache: &mut Cache) {
        let now = cache.now();
        let mut room = buffers.budget.free_to_read_ahead();
        // The budget is updated after the turn, so it does not yet count what these reads take.
        while let length @ 1.. = self.read(self.read_quota(&buffers.budget), buffers, cache) {
            if self.input.bytes.is_empty() {
                self.input.bytes = buffers.input[..length].to_vec();
            }
            match room.checked_sub(length) {
                Some(left @ 1..) => room = left,
                _ => break,
            }
        }
        let hangup = self.stream.hangup();
        let length = self.input.get().len();
        let has_hung_up = hangup != Hangup::None || self.input.has_ended;
        if !has_hung_up && self.stream.is_tcp() && (MIN_WINDOW..MAX_READ_AHEAD).contains(&length) && now < until {
            return;
        }
        self.state = State::Reading { needed };
        if !has_hung_up || !self.is_late(now) || length == 0 {
            self.late_at = now + ABANDON_AFTER;
        } else if hangup == Hangup::Closed || !self.session.reads_after_shutdown() {
            self.abandon(cache);
        } else if self.stream.is_tcp() {
            // Until something is sent to it, a client that has closed looks like one that has shut down to read.
            self.command_status = CommandStatus::Unconfirmed;
        }
    }

    #[cold]
    fn confirm(&mut self, cache: &Cache) {
        if self.stream.hangup() == Hangup::Closed {
            self.abandon(cache);
            self.state = State::Running;
        } else if self.output.get().is_empty() && undelivered(&self.stream) == 0 {
            self.command_status = CommandStatus::Prompt;
            self.state = State::Running;
        } else {
            self.state = State::Confirming { until: cache.now() + CONFIRM_INTERVAL };
        }
    }

    fn abandon(&mut self, cache: &Cache) {
        if self.command_status != CommandStatus::Abandoned {
            self.command_status = CommandStatus::Abandoned;
            cache.count(Count::ConnectionsAbandoned);
            log::debug!("{}: gave up waiting, so its values are not stored", self.sender);
        }
    }

    #[inline]
    fn run_and_reply(&mut self, quota: usize, buffers: &mut LoopBuffers, cache: &mut Cache) {
        let fresh = self.read(quota, buffers, cache);
        self.state = match self.run_input(fresh, buffers, cache) {
            Step::Needs(_) if self.input.has_ended => {
                self.truncate(cache);
                State::Closing
            }
            Step::Needs(needed) => State::Reading { needed },
            Step::Took(_) => State::Running,
            Step::NoRoom => State::WaitingForMemory { needed: None },
            Step::Confirm => State::Confirming { until: cache.now() },
            Step::Close => State::Closing,
        };
        if !buffers.output.is_empty() {
            let written = self.write(Some(&buffers.output), cache);
            self.output.bytes = buffers.output[written..].to_vec();
            buffers.output.clear();
        }
    }

    /// Runs a turn's worth of the last input. Returns whether there may be more.
    #[cold]
    fn drain(&mut self, needed: usize, until: Time, buffers: &mut LoopBuffers, cache: &mut Cache) -> bool {
        let mut quota = self.read_quota(&buffers.budget);
        // It waits for no memory, and keeps none from others.
        if needed > ALLOWANCE && (quota == 0 || buffers.budget.has_waiters()) {
            self.truncate(cache);
            quota = ALLOWANCE.saturating_sub(self.input.get().len());
        }
        let fresh = self.read(quota, buffers, cache);
        let is_quiet = quota > 0 && fresh == 0 && self.turn_due() <= cache.now();
        let needed = match self.run_input(fresh, buffers, cache) {
            Step::Close => return false,
            Step::Needs(_) if self.input.has_ended || is_quiet => {
                self.truncate(cache);
                return false;
            }
            Step::Needs(needed) => needed,
            _ => 0,
        };
        self.state = State::Draining { needed, until };
        true
    }

    /// Gives up the command that the input holds only the start of.
    #[cold]
    fn truncate(&mut self, cache: &mut Cache) {
        if !self.input.get().is_empty() {
            let taken = self.session.truncate(self.input.get(), cache);
            self.input.consume(taken);
            cache.unlock_if_shared();
        }
    }

    /// How many bytes may be read now.
    fn read_quota(&self, budget: &BufferBudget) -> usize {
        match self.state {
            State::Closing | State::Draining { needed: 0, .. } => 0,
            state => self.input.read_quota(state.needed(), budget),
        }
    }

    /// Reads up to `quota` into the shared buffer, and returns how much. It is added to any input that is left over.
    fn read(&mut self, quota: usize, buffers: &mut LoopBuffers, cache: &mut Cache) -> usize {
        if quota == 0 {
            return 0;
        }
        let length = match self.stream.read(&mut buffers.input[..quota.min(READ_BYTES)]) {
            Ok(length @ 1..) => length,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => return 0,
            // A reset is reported only after all that came before it.
            Ok(0) | Err(_) => {
                self.input.has_ended = true;
                return 0;
            }
        };
        self.bytes_processed += length as u64;
        self.progress.note_read(length, cache.now());
        cache.counters.add(Count::BytesRead, length);
        if !self.input.bytes.is_empty() {
            let room = self.input.missing(self.state.needed()).min(quota).max(length);
            self.input.bytes.reserve_exact(room);
            self.input.bytes.extend_from_slice(&buffers.input[..length]);
        }
        length
    }

    /// Runs a turn's worth of the input, which ends with the `fresh` bytes just read. Returns the last step.
    #[inline]
    fn run_input(&mut self, fresh: usize, buffers: &mut LoopBuffers, cache: &mut Cache) -> Step {
        let is_discarded = self.is_draining();
        let limit = if is_discarded {
            usize::MAX
        } else if buffers.holds_reads {
            0
        } else {
            ALLOWANCE + buffers.budget.free()
        };
        let mut out = Output { bytes: &mut buffers.output, limit, is_discarded };
        let mut kept = std::mem::take(&mut self.input);
        // Usually nothing is left over, and the commands run straight from the shared buffer.
        let is_shared = kept.bytes.is_empty();
        let (taken, step) = self.run(if is_shared { &buffers.input[..fresh] } else { kept.get() }, &mut out, cache);
        if is_shared {
            kept.bytes = buffers.input[taken..fresh].to_vec();
        } else {
            kept.consume(taken);
        }
        self.input = kept;
        if is_discarded {
            buffers.output.clear();
        }
        step
    }

    /// Runs commands, once earlier replies have left. Returns how much input they took, and the last step.
    fn run(&mut self, input: &[u8], out: &mut Output, cache: &mut Cache) -> (usize, Step) {
        let allowed_output = if self.output.get().is_empty() { out.limit.clamp(ALLOWANCE, TURN_BYTES) } else { 0 };
        let (mut taken, written_before) = (0, cache.work());
        let mut lookahead = Lookahead::new(input.len(), 0);
        cache.command_status = self.command_status;
        let step = loop {
            if taken == input.len() {
                break Step::Needs(1);
            }
            let stored = (cache.work() - written_before) as usize;
            if out.bytes.len() >= allowed_output || taken.max(stored) >= TURN_BYTES {
                break Step::Took(0);
            }
            lookahead.advance(&input[taken..], cache);
            match self.session.step(&input[taken..], cache, out) {
                Step::Took(length) => taken += length,
                step => break step,
            }
        };
        cache.command_status = CommandStatus::Prompt;
        cache.unlock_if_shared();
        if taken > 0 {
            self.bytes_processed += taken as u64;
            self.progress.active_at = cache.now();
            self.progress.reset_stall_timer(cache.now());
        }
        (taken, step)
    }

    /// Writes as much of `bytes` as the socket takes, or of the left-over output if none are given.
    /// Returns how much is done with, which is all of it if the client has gone.
    fn write(&mut self, bytes: Option<&[u8]>, cache: &mut Cache) -> usize {
        let now = cache.now();
        match self.stream.write(bytes.unwrap_or(self.output.get())) {
            Ok(length) => {
                self.progress.note_written(length, now);
                cache.counters.add(Count::BytesWritten, length);
                length
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
            Err(_) => {
                self.lose_client(cache);
                bytes.unwrap_or_default().len()
            }
        }
    }

    /// Notes that no reply can reach the client.
    #[cold]
    pub fn lose_client(&mut self, cache: &Cache) {
        if self.is_late(cache.now()) && !self.input.get().is_empty() {
            self.abandon(cache);
        }
        self.shut_down(cache.now() + LINGER, cache.now());
    }
}
