//! One connection's state machine. It has no socket and no clock: bytes and the time go in, and bytes come out.
//!
//! [`turn`](super::turn) calls it in the order in which its methods stand here. Commands run straight from buffers that
//! the loop owns. However a connection ends, the commands that have arrived are run, since they may be invalidations.
//! `timeouts` says when it needs a turn unasked, and when it is to be ended.

#[cfg(test)]
mod tests;
mod timeouts;

pub use timeouts::Overdue;

use super::budget::{BufferAccount, MAX_READ_AHEAD};
use super::buffers::{LoopBuffers, MAX_READ, Unsent};
use super::input::PendingInput;
use super::lateness::{Cutoff, Lateness, Presence, ReadOutcome};
use crate::cache::counters::Count;
use crate::cache::late_writes::{ClientId, Origin};
use crate::cache::log::Sender;
use crate::cache::uploads::NoPlace;
use crate::cache::{Context, Handle, Loss};
use crate::protocol::stream::{Admission, Input, MAX_LINE, MAX_NEEDED, Output, Received, Session, Sharing, Step};
use crate::server::clock::Clock;
use crate::store::Time;
use crate::sys::select::Interest;
use crate::sys::stream::{Hangup, StreamStatus};
use timeouts::Progress;

/// What a turn usually reads. It runs all of that as a rule, so little has to be copied and kept.
const USUAL_READ: usize = 64 * 1024;
/// One turn runs commands until they have taken this much...
const TURN_INPUT: usize = MAX_NEEDED + USUAL_READ;
/// ...or have this much to send...
const TURN_OUTPUT: usize = 64 * 1024;
/// ...or have stored and evicted this much.
const TURN_WORK: u64 = 2 * TURN_INPUT as u64;
/// What is read after a large value. Another tends to follow, and what is read of that here has to be copied again.
const SHORT_READ: usize = 2048;
/// What one turn reads of a client that has yet to log in. It is more than the gate lets such a client send.
const LOGIN_BYTES: usize = 32 * 1024;

/// What a connection is waiting for. Each turn leaves it in the state that its next command calls for.
///
/// No wait for memory can last for ever. A reply never waits. An upload has all of its quota or none, and is stored
/// whether or not its client reads. One connection can always read ahead. Whoever holds memory and stalls is ended.
#[derive(Clone, Copy, Debug, PartialEq)]
enum ConnectionState {
    /// For its input to be `needed` bytes long.
    Reading { needed: usize },
    /// For its next turn, or for its replies to leave. It has a whole command.
    Running,
    /// For shared buffers: the client writes on without reading.
    WaitingToReadAhead,
    /// For the rest of a large value.
    Uploading,
    /// For memory for that value. Its client was last looked at `since` then.
    WaitingToUpload { since: Time },
    /// For the end of this turn's read. The system has refused the memory for that value.
    RefusingUpload,
    /// For other clients' queued writes, at a start. Its next command would read a value.
    ReadDeferred,
    /// For its last replies to leave, after `quit` or the end of its input.
    Closing,
}

/// What the loop tells a connection about its turn.
#[derive(Clone, Copy)]
pub struct Turn {
    pub ready: Interest,
    /// When the loop polled before it found the socket ready. Whatever has made it so came after this.
    pub previous_poll_at: Time,
    /// The connection is to stop at its first read that would find a value.
    pub defers_reads: bool,
}

pub struct Connection {
    pub sender: Sender,
    client: ClientId,
    session: Box<dyn Session + Send>,
    state: ConnectionState,
    pending: PendingInput,
    unsent: Unsent,
    account: BufferAccount,
    pub progress: Progress,
    lateness: Lateness,
    /// Once there is one, no replies are sent, and the input ends there.
    ending: Option<Cutoff>,
    /// How many bytes the last read left in the socket.
    unread: usize,
    has_been_overtaken: bool,
    /// Kept back while a close may be hidden behind the login. A client that has closed would answer it with a reset,
    /// and its machine would drop the commands that it has yet to send.
    login_reply: Vec<u8>,
}

/// The steps of a turn.
impl Connection {
    pub fn new(
        session: Box<dyn Session + Send>,
        (sender, client): (Sender, ClientId),
        account: BufferAccount,
        connected_at: Time,
        now: Time,
    ) -> Connection {
        Connection {
            sender,
            client,
            session,
            state: ConnectionState::Reading { needed: 1 },
            pending: PendingInput::default(),
            unsent: Unsent::default(),
            account,
            progress: Progress::new(now),
            lateness: Lateness::new(connected_at),
            ending: None,
            unread: 0,
            has_been_overtaken: false,
            login_reply: Vec::new(),
        }
    }

    #[inline]
    pub fn begin_turn(&mut self, turn: Turn, now: Time) {
        self.lateness.note_poll(turn.previous_poll_at);
        if matches!(self.state, ConnectionState::WaitingToUpload { .. } | ConnectionState::ReadDeferred) {
            self.progress.restart(now);
        } else if !self.holds_memory() {
            self.progress.restart_stall_timer(now);
        }
    }

    /// The left-over replies that are to be written next.
    #[inline]
    pub fn unsent(&self) -> [&[u8]; 3] {
        self.unsent.next_slices()
    }

    /// Notes that the socket has taken `length` bytes: of `fresh` replies if there are any, or else of the left-over.
    #[inline]
    pub fn note_sent(&mut self, length: usize, fresh: &[u8], now: Time, cache: &Handle) {
        if fresh.is_empty() {
            self.unsent.consume(length);
        } else {
            self.unsent = Unsent::new(&fresh[length..], None);
        }
        self.progress.note_written(length, now);
        cache.counters.add(Count::BytesWritten, length);
    }

    /// Finds memory for this turn's read, and returns it: a large value's own, or the start of the loop's buffer.
    /// Empty if nothing is to be read.
    #[inline]
    pub fn prepare_read<'a>(
        &'a mut self,
        ready: Interest,
        lent: &'a mut [u8],
        now: Time,
        cache: &mut Handle,
    ) -> &'a mut [u8] {
        if self.pending.is_uploading() {
            return self.prepare_upload(ready, now, cache);
        }
        let may_read = match self.state {
            ConnectionState::Closing | ConnectionState::ReadDeferred => false,
            // A login's read is short. What it has left in the socket would look like a queue with a close behind it.
            ConnectionState::Running
                if !self.login_reply.is_empty() && self.pending.buffer.get().len() < LOGIN_BYTES =>
            {
                ready.read && self.wants_input()
            }
            // While commands can run or replies are flowing, further commands are better left in the kernel's buffer.
            ConnectionState::Running if self.unsent.is_empty() => false,
            _ => ready.read && !ready.write && self.wants_input(),
        };
        if !may_read {
            return &mut [];
        }
        // The client may be writing everything before it reads anything.
        let mut has_room = self.input_room() > 0;
        if !has_room {
            self.account.try_take_reserve();
            has_room = self.account.has_room();
        }
        self.state = match self.state {
            ConnectionState::Running | ConnectionState::WaitingToReadAhead if has_room => ConnectionState::Running,
            state if has_room => state,
            _ => ConnectionState::WaitingToReadAhead,
        };
        let most = if self.needs_login(cache) {
            LOGIN_BYTES
        } else if self.lateness.needs_whole_input(now) || cache.shared.upload_quota.is_busy() {
            // A value that comes whole in one read needs no quota, and so waits for no slow upload.
            MAX_READ
        } else if self.pending.has_value_apart() || self.pending.follows_upload {
            SHORT_READ
        } else {
            USUAL_READ
        };
        &mut lent[..self.input_room().min(most)]
    }

    /// How many more bytes of input the connection may buffer.
    fn input_room(&self) -> usize {
        let allowed = match self.state {
            _ if self.account.has_room() => MAX_READ_AHEAD,
            ConnectionState::Reading { needed: needed @ MAX_LINE.. } if self.unsent.is_empty() => needed,
            _ => MAX_LINE,
        };
        allowed.saturating_sub(self.pending.buffer.get().len())
    }

    /// Moves the part of the value that has been read already, or else says where the next part goes.
    fn prepare_upload(&mut self, ready: Interest, now: Time, cache: &mut Handle) -> &mut [u8] {
        let may_read = ready.read && self.pending.buffer.get().is_empty() && !self.pending.has_ended;
        let place = if may_read {
            self.pending.upload_place(now, cache)
        } else {
            self.pending.upload_buffered(now, cache).map(|_| &mut [][..])
        };
        self.state = match place {
            Ok(_) => ConnectionState::Uploading,
            Err(NoPlace::Yet) => ConnectionState::WaitingToUpload { since: now },
            Err(NoPlace::AtAll) => ConnectionState::RefusingUpload,
        };
        place.unwrap_or_default()
    }

    /// `now` must be a time from before the read.
    #[inline]
    pub fn note_read(&mut self, read: ReadOutcome, unread: usize, has_ended: bool, now: Time, cache: &Handle) {
        cache.counters.add(Count::BytesRead, read.length());
        self.progress.note_moved(read.length(), now);
        self.lateness.note_read(read, now);
        if read != ReadOutcome::Skipped {
            self.unread = unread;
        }
        self.pending.has_ended |=
            has_ended || self.ending.is_some_and(|cutoff| self.lateness.has_reached(cutoff, read, now));
    }

    #[inline]
    pub fn needs_status(&self, now: Time) -> bool {
        self.lateness.needs_status(now) || matches!(self.state, ConnectionState::WaitingToUpload { .. })
    }

    /// Runs a turn's worth of commands, and leaves their replies in the loop's buffer.
    /// `status` is the socket's, from after the read, if the connection has asked for that.
    #[inline]
    pub fn run(
        &mut self,
        read: ReadOutcome,
        status: Option<StreamStatus>,
        defers_reads: bool,
        buffers: &mut LoopBuffers,
        clock: Clock,
        cache: &mut Handle,
    ) {
        let now = clock.now;
        // With no status the input is not late, unless the daemon is paused in the middle of this turn.
        let mut presence = Presence::Unknown;
        if let Some(status) = status {
            let can_wait = !self.pending.is_uploading() && self.unsent.is_empty();
            self.lateness.note_status(status, read, self.progress.written, can_wait, now);
            if !self.is_ending() {
                presence = self.lateness.presence(status);
            }
        }
        let mut fresh = read.length();
        if self.pending.is_uploading() {
            self.pending.note_uploaded(std::mem::take(&mut fresh));
            self.continue_upload(status, presence, clock, cache);
        }
        let needed_login = self.needs_login(cache);
        let kept_back = self.login_reply.len();
        buffers.output.append(&mut self.login_reply);
        if matches!(
            self.state,
            ConnectionState::Reading { .. } | ConnectionState::Running | ConnectionState::WaitingToReadAhead
        ) {
            let fresh = buffers.join(&mut self.pending.buffer, fresh);
            self.run_input(&buffers.input[fresh], presence, defers_reads, &mut buffers.output, clock, cache);
        }
        let needs_input = match self.state {
            ConnectionState::Uploading => self.pending.buffer.get().is_empty(),
            state => matches!(state, ConnectionState::Reading { .. }),
        };
        self.lateness.end_turn(self.pending.unrun(), needs_input, self.interest().read);
        if self.ending.is_some() {
            buffers.output.clear();
        } else if self.lateness.may_hide_a_close() && self.state != ConnectionState::Closing {
            let has_logged_in = needed_login && !self.needs_login(cache);
            if has_logged_in || buffers.output.len() == kept_back {
                self.login_reply.append(&mut buffers.output);
            }
        }
    }

    /// What the command layer is told of the commands that are about to run.
    #[inline]
    fn context(&self, presence: Presence, Clock { now, unix_time }: Clock) -> Context {
        let is_known_to_wait = presence == Presence::Waiting;
        let origin = Origin { client: self.client, since: self.lateness.since, is_known_to_wait };
        Context { now, unix_time, sender: self.sender, origin }
    }

    fn continue_upload(&mut self, status: Option<StreamStatus>, presence: Presence, clock: Clock, cache: &mut Handle) {
        let (now, lacks) = (clock.now, self.pending.upload_lacks());
        let is_cut_short = match status {
            _ if self.pending.has_ended => lacks > 0,
            Some(status) => status.hangup == Hangup::Seen && status.unread < lacks,
            None => false,
        };
        if self.state == ConnectionState::RefusingUpload {
            self.pending.value = Received::Lost(Loss::NoMemory, self.pending.drop_value());
            self.state = ConnectionState::Running;
        } else if self.pending.is_upload_whole() {
            self.pending.finish_upload(now);
            self.state = ConnectionState::Running;
            self.progress.restart(now);
        } else if is_cut_short {
            self.truncate(self.context(presence, clock), cache);
        } else if self.state == ConnectionState::Uploading {
            self.lateness.note_served(now);
        } else if let Some(status) = status {
            self.pending.note_unread(status.unread);
        }
    }

    /// Runs the input, which ends with the `fresh` bytes just read, and enters the state that the rest calls for.
    #[inline]
    fn run_input(
        &mut self,
        fresh: &[u8],
        mut presence: Presence,
        defers_reads: bool,
        replies: &mut Vec<u8>,
        clock: Clock,
        cache: &mut Handle,
    ) {
        let (now, had_value_apart) = (clock.now, self.pending.has_value_apart());
        let (limit, sharing) = match self.ending {
            Some(_) => (usize::MAX, Sharing::Discarded),
            None => (if defers_reads { 0 } else { usize::MAX }, Sharing::On),
        };
        let mut out = Output { limit, sharing, ..Output::new(replies) };
        let mut kept = std::mem::take(&mut self.pending.buffer);
        // Usually nothing is left over, and the commands run straight from the loop's buffer.
        let is_all_fresh = kept.get().is_empty();
        if !is_all_fresh {
            kept.push(fresh);
        }
        let input = if is_all_fresh { fresh } else { kept.get() };
        // A silence in the middle of a command comes from the network, and so says nothing about the client.
        if presence == Presence::Undecided && self.is_cut_in_a_command(input) {
            self.lateness.disregard_silence();
            presence = Presence::WaitingForLast;
        }
        let mut context = self.context(presence, clock);
        let (mut taken, step) = self.run_commands(input, presence, &mut context, &mut out, cache);
        if let Step::NeedsValue { at, length } = step {
            taken += self.pending.begin_upload(&input[taken..], at, length, now, cache);
        }
        if is_all_fresh {
            kept.push(&fresh[taken..]);
        } else {
            kept.consume(taken);
        }
        self.pending.buffer = kept;
        self.pending.follows_upload = had_value_apart && self.pending.buffer.get().is_empty();
        if taken > 0 {
            self.progress.restart(now);
        }
        if taken > 0 || matches!(step, Step::Needs(_)) {
            self.lateness.note_served(now);
        }
        if let Sharing::Shared(at, value) = out.sharing {
            self.unsent = Unsent::new(replies, Some((at, value)));
            replies.clear();
        } else if !self.unsent.is_empty() {
            self.unsent.push(replies);
            replies.clear();
        }
        if self.pending.is_upload_whole() {
            self.pending.finish_upload(now);
            self.state = ConnectionState::Running;
            return;
        }
        self.state = match step {
            _ if self.pending.is_uploading() => ConnectionState::Uploading,
            Step::Needs(_) if self.pending.has_ended => return self.truncate(context, cache),
            Step::Needs(needed) => ConnectionState::Reading { needed },
            Step::Took(_) if self.state == ConnectionState::WaitingToReadAhead && !self.unsent.is_empty() => self.state,
            Step::Took(_) | Step::NeedsValue { .. } => ConnectionState::Running,
            // Only deferred reads limit the output.
            Step::NoRoom => ConnectionState::ReadDeferred,
            Step::Close => ConnectionState::Closing,
        };
    }

    fn is_cut_in_a_command(&self, bytes: &[u8]) -> bool {
        !bytes.is_empty() && self.session.is_unfinished(Input { value: &self.pending.value, ..Input::new(bytes) })
    }

    /// Runs commands, once earlier replies have left. Returns how much input they took, and the last step, which is
    /// `Took` if the turn has run its share. `context` is left as it stands for the command after those.
    #[inline]
    fn run_commands(
        &mut self,
        input: &[u8],
        presence: Presence,
        context: &mut Context,
        out: &mut Output,
        cache: &mut Handle,
    ) -> (usize, Step) {
        out.is_short_of_buffers = !self.account.allows_copies();
        out.full_at = match self.account.has_room() {
            _ if !self.unsent.is_empty() => 0,
            // The first reply goes out at once, since its acknowledgement shows that the client is there.
            _ if self.lateness.may_hide_a_close() && !self.is_ending() => out.bytes.len() + 1,
            true => TURN_OUTPUT,
            false => MAX_LINE,
        };
        out.work_limit = cache.work() + TURN_WORK;
        let admission = Admission::for_turn(cache.shared.large_memory());
        let overtaken_before = cache.counters.lifetime(Count::SetsOvertaken);
        let needed_login = self.needs_login(cache);
        // Without its last byte, the input stops the session just before its last command.
        let mut end = if presence == Presence::WaitingForLast { input.len().saturating_sub(1) } else { input.len() };
        let mut taken = 0;
        let step = loop {
            if taken == input.len() || presence == Presence::Undecided {
                break Step::Needs(input.len() - taken + 1);
            }
            let has_logged_in = needed_login && !self.needs_login(cache);
            let executor = &mut cache.executor(*context);
            // A value that has been received apart holds its quota until it is stored, so it waits for no reply.
            let is_full = out.is_full(executor) && !self.pending.has_value_apart();
            if is_full || has_logged_in || taken >= TURN_INPUT {
                break Step::Took(0);
            }
            let rest = Input { bytes: &input[taken..end], value: &self.pending.value, admission, unread: self.unread };
            match if rest.bytes.is_empty() { Step::Needs(1) } else { self.session.step(rest, executor, out) } {
                Step::Took(length) => {
                    taken += length;
                    self.pending.value = Received::InPlace;
                }
                Step::Needs(_) if end < input.len() => {
                    end = input.len();
                    context.origin.is_known_to_wait = true;
                }
                step => break step,
            }
        };
        if cache.counters.lifetime(Count::SetsOvertaken) != overtaken_before && !self.has_been_overtaken {
            self.has_been_overtaken = true;
            cache.counters.count(Count::ConnectionsAbandoned);
            log::debug!("{}: a write came too late, after another client had changed its key", self.sender);
        }
        (taken, step)
    }

    /// Gives up the command that has come only in part, and with it the connection.
    #[cold]
    fn truncate(&mut self, context: Context, cache: &mut Handle) {
        let taken = self.pending.drop_value();
        if !self.pending.buffer.get().is_empty() {
            self.session.truncate(self.pending.buffer.get(), taken, &mut cache.executor(context));
        }
        self.pending.buffer = Default::default();
        self.state = ConnectionState::Closing;
    }

    /// Charges the budget for the buffers that the connection keeps until its next turn.
    #[inline]
    pub fn end_turn(&mut self) {
        debug_assert_eq!(
            self.pending.is_uploading(),
            matches!(self.state, ConnectionState::Uploading | ConnectionState::WaitingToUpload { .. })
        );
        let is_waiting = self.state == ConnectionState::WaitingToReadAhead;
        self.account.update(self.pending.buffer.capacity(), self.unsent.capacity(), is_waiting);
        self.progress.stall_timer.is_reading = !self.unsent.is_empty();
    }
}

/// What the loop does to a connection between its turns.
impl Connection {
    /// Sends no more replies. Its next turns run what the client has written so far, waiting for that up to `until`.
    pub fn end(&mut self, status: StreamStatus, until: Time) {
        self.unsent = Unsent::default();
        self.ending.get_or_insert(self.lateness.cutoff(status, status.is_tcp, until));
        self.resume_reads();
    }

    /// Notes that the daemon was away while the client sent its first input.
    pub fn note_daemon_was_away(&mut self) {
        self.lateness.note_daemon_was_away();
    }

    pub fn resume_reads(&mut self) {
        if self.state == ConnectionState::ReadDeferred {
            self.state = ConnectionState::Running;
        }
    }

    /// Takes the reserve of buffers, if it waits to read ahead and the reserve is free.
    pub fn try_take_reserve(&mut self) {
        if self.state == ConnectionState::WaitingToReadAhead {
            self.account.try_take_reserve();
        }
    }
}

/// What the loop asks of a connection.
impl Connection {
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.state == ConnectionState::Closing && self.unsent.is_empty()
    }

    /// Whether it has received a large value, and needs the few bytes behind that to store it.
    #[inline]
    pub fn lacks_only_a_line_end(&self) -> bool {
        matches!(self.state, ConnectionState::Reading { .. }) && self.pending.has_value_apart()
    }

    /// Whether this turn should read again: more of a large value has arrived, or the `last` read was a short one and
    /// has left the rest of a command in the socket.
    #[inline]
    pub fn can_read_on(&self, last: ReadOutcome) -> bool {
        match self.state {
            _ if self.unread == 0 => false,
            ConnectionState::Uploading => self.pending.has_quick_upload(),
            ConnectionState::Reading { .. } => last == ReadOutcome::Full(SHORT_READ) && self.unsent.is_empty(),
            _ => false,
        }
    }

    /// Whether it had more input than its last turn took.
    #[inline]
    pub fn is_backlogged(&self) -> bool {
        self.unread > 0 || self.state == ConnectionState::Running
    }

    pub fn is_ending(&self) -> bool {
        self.ending.is_some()
    }

    /// Whether it has to be ended because the system has no memory for its buffers.
    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.account.is_over_limit() && !self.is_ending()
    }

    /// What its socket is to be watched for. One that can go on by itself waits to be writable, which it usually is.
    #[inline]
    pub fn interest(&self) -> Interest {
        let has_output = !self.unsent.is_empty();
        match self.state {
            ConnectionState::Reading { .. } => Interest { read: self.wants_input(), write: has_output },
            // A socket that has been shut down is always ready for one of the two.
            ConnectionState::Running | ConnectionState::RefusingUpload => {
                Interest { read: self.wants_input() || self.is_ending(), write: true }
            }
            ConnectionState::WaitingToReadAhead => Interest { read: false, write: true },
            ConnectionState::Uploading => {
                Interest { read: true, write: has_output || !self.pending.buffer.get().is_empty() }
            }
            ConnectionState::WaitingToUpload { .. } | ConnectionState::ReadDeferred | ConnectionState::Closing => {
                Interest { read: false, write: has_output }
            }
        }
    }

    fn wants_input(&self) -> bool {
        !self.pending.has_ended && self.pending.buffer.get().len() < MAX_READ_AHEAD
    }

    #[inline]
    pub fn waits_for_memory(&self) -> bool {
        matches!(self.state, ConnectionState::WaitingToUpload { .. } | ConnectionState::WaitingToReadAhead)
    }

    /// Whether the memory that it waits for is there now.
    pub fn is_memory_granted(&self) -> bool {
        if self.state == ConnectionState::WaitingToReadAhead {
            self.account.has_room()
        } else {
            self.pending.is_upload_granted()
        }
    }

    /// Whether its input cannot go on by having turns alone.
    fn is_blocked(&self) -> bool {
        self.waits_for_memory() || self.state == ConnectionState::ReadDeferred || !self.unsent.is_empty()
    }

    /// Whether it has input that may become late.
    #[inline]
    pub fn has_waiting_input(&self, now: Time) -> bool {
        !self.lateness.is_caught_up() && (self.is_blocked() || self.lateness.is_delayed(now))
    }

    /// Whether it has run what its client had sent by `time`, or as much of that as it can for now.
    pub fn has_run_all_from_before(&self, time: Time, now: Time) -> bool {
        self.lateness.is_past(time, now) || self.is_blocked()
    }

    #[inline]
    fn needs_login(&self, cache: &Handle) -> bool {
        cache.shared.users().is_some() && self.session.needs_login()
    }
}
