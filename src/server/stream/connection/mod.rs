//! One connection's turns, and its passage from state to state. Commands run straight from buffers that its loop owns.
//!
//! However it ends, the commands that the kernel has received are run, since they may be invalidations.

mod abandonment;

use super::budget::Reserve;
use super::buffers::{LoopBuffers, Unsent};
use super::channel::{Channel, UploadStatus};
use super::progress::ABANDON_AFTER;
use super::queue_delay::QueueDelay;
use super::state::State;
use crate::cache::large_upload::NoMemory;
use crate::cache::sender::Sender;
use crate::cache::{Cache, CommandStatus};
use crate::protocol::stream::{Input, MAX_LINE, Output, Received, Session, Sharing, Step};
use crate::protocol::text::Lookahead;
use crate::store::{LargeValue, Time};
use crate::sys::select::{Interest, is_readable};
use crate::sys::stream::Hangup;
use std::time::Duration;

/// One turn runs commands until they have taken, sent or stored this much.
const TURN_BYTES: usize = 64 * 1024;
/// What one turn reads of a client that has yet to log in. It is more than the gate lets such a client send.
const LOGIN_BYTES: usize = 32 * 1024;
/// How long the rest of a client's input may take to come from its own machine's buffer.
pub const LINGER: Duration = Duration::from_millis(200);
/// An upload that waits is checked for a close this often.
const HANGUP_INTERVAL: Duration = Duration::from_millis(100);
/// A client that has written ahead may rest this much longer before it counts as stalled, since it has yet to read.
const READ_AHEAD_GRACE: Duration = Duration::from_secs(2);

pub struct Connection {
    pub channel: Channel,
    pub sender: Sender,
    session: Box<dyn Session + Send>,
    state: State,
    command_status: CommandStatus,
    /// From when the commands that have yet to run count as late.
    late_at: Time,
    delay: QueueDelay,
    /// Kept back while the commands behind the login are checked. A client that has closed would answer it with a
    /// reset, and its machine would drop the commands that it has yet to send.
    login_reply: Vec<u8>,
}

impl Connection {
    /// One that has been in the listen backlog for as long as `waited`.
    pub fn new(
        channel: Channel,
        sender: Sender,
        session: Box<dyn Session + Send>,
        waited: Duration,
        now: Time,
    ) -> Connection {
        let mut connection = Connection {
            channel,
            sender,
            session,
            state: State::Reading { needed: 1 },
            command_status: CommandStatus::Prompt,
            late_at: now + ABANDON_AFTER - waited,
            delay: QueueDelay::default(),
            login_reply: Vec::new(),
        };
        if connection.is_late(now) {
            connection.begin_check(now);
        }
        connection
    }

    /// Whether it is up to the client how soon anything happens.
    pub fn waits_for_its_client(&self) -> bool {
        !matches!(
            self.state,
            State::WaitingToUpload { .. }
                | State::Checking { .. }
                | State::WaitingToCheck { .. }
                | State::Draining { .. }
        )
    }

    pub fn waits_for_memory(&self) -> bool {
        matches!(self.state, State::WaitingToUpload { .. } | State::WaitingToReadAhead | State::WaitingToCheck { .. })
    }

    /// Whether it has been given the memory that it waits for.
    pub fn find_memory(&mut self) -> bool {
        match self.state {
            State::WaitingToReadAhead => self.channel.account.find_room(Reserve::Held),
            State::WaitingToCheck { .. } => self.may_check(),
            _ => self.channel.is_upload_granted(),
        }
    }

    pub fn is_draining(&self) -> bool {
        matches!(self.state, State::Draining { .. })
    }

    #[inline]
    pub fn needs_login(&self, cache: &Cache) -> bool {
        cache.users().is_some() && self.session.needs_login()
    }

    /// See [`Session::expires_at`].
    #[inline]
    pub fn expires_at(&self, cache: &Cache) -> Time {
        if cache.users().is_none() || self.is_draining() { Time::NEVER } else { self.session.expires_at(cache) }
    }

    /// When it needs a turn, even if its socket is not ready.
    pub fn turn_due(&self) -> Time {
        match self.state {
            State::Checking { until, .. } => self.check_ends_at(until),
            State::WaitingToCheck { until, .. } | State::Confirming { until } => until,
            State::WaitingToUpload { since } => since + HANGUP_INTERVAL,
            State::Draining { until, .. } => until.min(self.channel.progress.read_at + LINGER),
            _ => Time::NEVER,
        }
    }

    /// From when it may be holding memory without progress.
    pub fn stalled_at(&self) -> Time {
        let holds_memory = self.holds_quota()
            || self.channel.output.shared_value().is_some()
            || self.channel.account.holds_shared_memory();
        if holds_memory && self.waits_for_its_client() {
            self.channel.progress.stall_timer.stalled_at
        } else {
            Time::NEVER
        }
    }

    /// Whether it is stalled, and holds memory that another client needs.
    pub fn is_in_the_way(&self, cache: &Cache) -> bool {
        let Channel { output, account, .. } = &self.channel;
        let holds_an_orphan = output.shared_value().is_some_and(LargeValue::is_orphan);
        let has_read_ahead = account.holds_shared_memory() && self.state != State::WaitingToReadAhead;
        self.stalled_at() <= cache.now()
            && ((self.holds_quota() && cache.shared.upload_quota.has_waiters())
                || (holds_an_orphan && cache.shared.shards.large_memory.are_orphans_wanted())
                || (has_read_ahead && account.has_waiters() && self.stalled_at() + READ_AHEAD_GRACE <= cache.now()))
    }

    /// What its socket is to be watched for. One that can go on by itself waits to be writable, which it usually is.
    pub fn interest(&self) -> Interest {
        let has_output = !self.channel.output.is_empty();
        match self.state {
            State::Reading { .. } => Interest { read: self.channel.wants_input(), write: has_output },
            State::Running => Interest { read: self.channel.wants_input(), write: true },
            State::WaitingToReadAhead => Interest { read: false, write: true },
            State::Uploading => Interest { read: true, write: !self.channel.input.get().is_empty() },
            State::WaitingToUpload { .. } => Interest::NONE,
            State::Checking { needed, .. } => Interest { read: self.channel.read_quota(needed) > 0, write: has_output },
            State::WaitingToCheck { .. } | State::Confirming { .. } | State::Closing => {
                Interest { read: false, write: has_output }
            }
            // A socket that has been shut down is always ready for one of the two.
            State::Draining { needed, .. } => Interest { read: true, write: needed == 0 },
        }
    }

    /// Sends no more replies, and has its next turns run the rest of its input, waiting for that up to `until`.
    pub fn shut_down(&mut self, until: Time, now: Time) {
        self.channel.output = Unsent::default();
        if !matches!(self.state, State::Closing | State::Draining { .. }) {
            if self.is_late(now) || self.command_status == CommandStatus::Unconfirmed {
                self.command_status = CommandStatus::Abandoned;
            }
            self.channel.stream.shut_down();
            self.state = State::Draining { needed: 0, until };
        }
    }

    /// Takes one turn. Returns whether the connection stays open.
    ///
    /// Whatever has made the socket ready came after `quiet_at`.
    pub fn serve(&mut self, ready: Interest, quiet_at: Time, buffers: &mut LoopBuffers, cache: &mut Cache) -> bool {
        let now = cache.now();
        cache.sender = self.sender;
        // While an upload waits, what its client sends lies in the socket, and counts once it is read.
        if self.stalled_at() == Time::NEVER && !self.channel.is_uploading() {
            self.channel.progress.reset_stall_timer(now);
        }
        if !self.channel.output.is_empty() && self.channel.flush(cache).is_err() {
            self.lose_client(cache);
        }
        if let State::Reading { .. } | State::Uploading = self.state {
            self.note_wait(quiet_at, now);
        }
        if let State::Uploading | State::WaitingToUpload { .. } = self.state {
            self.upload(ready.read, cache);
        }
        match self.state {
            State::Checking { needed, until } => self.check(needed, until, buffers, cache),
            State::WaitingToCheck { .. } => self.wait_to_check(buffers, cache),
            State::Confirming { .. } => self.confirm(cache),
            State::Running | State::WaitingToReadAhead if self.is_late(now) && self.hangup() == Hangup::Closed => {
                self.lose_client(cache)
            }
            _ => {}
        }
        if let State::Reading { .. } | State::Running | State::WaitingToReadAhead = self.state {
            // While replies are flowing, further commands are better left in the kernel's buffer.
            self.run_and_reply(ready.read && !ready.write, buffers, cache);
        }
        let stays = match self.state {
            State::Draining { needed, until } => self.drain(needed, until, buffers, cache),
            state => state != State::Closing || !self.channel.output.is_empty(),
        };
        self.update_account();
        stays
    }

    pub fn hangup(&self) -> Hangup {
        self.channel.stream.hangup()
    }

    fn holds_quota(&self) -> bool {
        self.state == State::Uploading || matches!(self.channel.value, Received::Apart(_))
    }

    fn update_account(&mut self) {
        let hold = match self.state {
            State::Checking { .. } | State::Draining { .. } => Reserve::HeldBriefly,
            State::WaitingToUpload { .. } => Reserve::Held,
            _ if self.command_status == CommandStatus::Prompt => Reserve::Held,
            _ => Reserve::HeldBriefly,
        };
        let is_waiting = matches!(self.state, State::WaitingToReadAhead | State::WaitingToCheck { .. });
        let Channel { account, input, output, .. } = &mut self.channel;
        account.update(input.capacity(), output.capacity(), is_waiting, hold);
    }

    fn upload(&mut self, may_read: bool, cache: &mut Cache) {
        let now = cache.now();
        if let State::WaitingToUpload { since } = self.state {
            self.channel.progress.active_at = now;
            self.delay.add(now.since(since), self.channel.input_end());
        }
        match self.channel.continue_upload(may_read, cache) {
            UploadStatus::Whole => {
                self.state = State::Reading { needed: 1 };
                // Only now can it be checked whether the client has given up.
                if self.is_late(now) {
                    self.begin_check(now);
                }
            }
            UploadStatus::WaitsForItsClient if self.channel.input.has_ended && self.channel.input.get().is_empty() => {
                self.truncate(cache);
                self.state = State::Closing;
            }
            UploadStatus::WaitsForItsClient => self.state = State::Uploading,
            UploadStatus::Lacks(NoMemory::Yet) => self.wait_to_upload(cache),
            UploadStatus::Lacks(NoMemory::AtAll) => self.refuse_upload(),
        }
    }

    /// Waits on, unless the client has given up.
    #[cold]
    fn wait_to_upload(&mut self, cache: &Cache) {
        let is_late = self.is_late(cache.now()) || self.command_status == CommandStatus::Abandoned;
        match self.hangup() {
            Hangup::Closed if is_late => self.lose_client(cache),
            Hangup::Shutdown if is_late && !self.session.reads_after_shutdown() => {
                self.abandon(cache);
                self.refuse_upload();
            }
            _ => self.state = State::WaitingToUpload { since: cache.now() },
        }
    }

    /// Has the command answered as not stored, and the rest of its value discarded.
    #[cold]
    fn refuse_upload(&mut self) {
        self.channel.value = Received::Truncated(self.channel.drop_value());
        self.state = State::Running;
    }

    #[inline]
    fn run_and_reply(&mut self, may_read: bool, buffers: &mut LoopBuffers, cache: &mut Cache) {
        let now = cache.now();
        let mut quota = if may_read { self.channel.read_quota(self.state.needed()) } else { 0 };
        let mut is_short_of_room = false;
        if may_read && quota == 0 && self.channel.wants_input() && is_readable(&self.channel.stream) {
            is_short_of_room = !self.channel.account.find_room(Reserve::Held);
            quota = self.channel.read_quota(self.state.needed());
        }
        if self.needs_login(cache) {
            quota = quota.min(LOGIN_BYTES);
        }
        let fresh = self.channel.read(&mut buffers.input[..quota], cache);
        let is_checking = matches!(self.state, State::Checking { .. });
        buffers.output.append(&mut self.login_reply);
        let (step, sharing) = self.run_input(fresh, buffers, cache);
        self.state = match step {
            _ if self.channel.is_uploading() => {
                self.reset_late_at(now);
                self.channel.progress.reset_stall_timer(now);
                State::Uploading
            }
            Step::Needs(_) if self.channel.input.has_ended => {
                self.truncate(cache);
                State::Closing
            }
            Step::Took(_) if is_short_of_room => State::WaitingToReadAhead,
            Step::Needs(needed) => State::Reading { needed },
            Step::Took(_) | Step::NoRoom | Step::NeedsValue { .. } => State::Running,
            Step::Confirm => State::Confirming { until: now },
            Step::Close => State::Closing,
        };
        if !self.delay.total().is_zero() && self.has_no_input_left() {
            self.delay = QueueDelay::default();
        }
        if is_checking && self.state != State::Closing && !self.needs_login(cache) {
            self.login_reply.append(&mut buffers.output);
        } else if !buffers.output.is_empty() {
            let shared = if let Sharing::Shared(at, value) = sharing { Some((at, value)) } else { None };
            if self.channel.send(&buffers.output, shared, cache).is_err() {
                self.lose_client(cache);
            }
            buffers.output.clear();
        }
        if self.state == State::Uploading {
            self.upload(may_read, cache);
            if let State::Reading { .. } = self.state {
                self.state = State::Running;
            }
        }
    }

    #[cold]
    fn has_no_input_left(&self) -> bool {
        !self.channel.is_uploading() && self.channel.input.get().is_empty() && !is_readable(&self.channel.stream)
    }

    /// Runs a turn's worth of the last input. Returns whether there may be more.
    #[cold]
    fn drain(&mut self, needed: usize, until: Time, buffers: &mut LoopBuffers, cache: &mut Cache) -> bool {
        let read_before = self.channel.progress.bytes_processed;
        let status = self.channel.continue_upload(true, cache);
        // It waits for no memory, and keeps none from others.
        if matches!(status, UploadStatus::Lacks(_))
            || (status == UploadStatus::WaitsForItsClient && cache.shared.upload_quota.has_waiters())
        {
            self.truncate(cache);
        }
        let step = if self.channel.is_uploading() {
            if self.channel.input.get().is_empty() { Step::Needs(1) } else { Step::Took(0) }
        } else {
            let quota = if needed > 0 { self.channel.read_quota(needed) } else { 0 };
            let fresh = self.channel.read(&mut buffers.input[..quota], cache);
            self.run_input(fresh, buffers, cache).0
        };
        buffers.output.clear();
        let is_quiet =
            needed > 0 && self.channel.progress.bytes_processed == read_before && self.turn_due() <= cache.now();
        let needed = match step {
            Step::Close => return false,
            Step::Needs(_) if self.channel.input.has_ended || is_quiet => {
                self.truncate(cache);
                return false;
            }
            Step::Needs(needed) => needed,
            _ => 0,
        };
        self.state = State::Draining { needed, until };
        true
    }

    /// Gives up the command that has come only in part.
    #[cold]
    fn truncate(&mut self, cache: &mut Cache) {
        let taken = self.channel.drop_value();
        if !self.channel.input.get().is_empty() {
            let length = self.session.truncate(self.channel.input.get(), taken, cache);
            self.channel.input.consume(length);
            cache.unlock_if_shared();
        }
    }

    /// Runs a turn's worth of the input, which ends with the `fresh` bytes just read into the loop's buffer.
    /// Returns the last step, and the large value among the replies.
    #[inline]
    fn run_input(&mut self, fresh: usize, buffers: &mut LoopBuffers, cache: &mut Cache) -> (Step, Sharing) {
        let (limit, sharing) = match self.is_draining() {
            true => (usize::MAX, Sharing::Discarded),
            false => (if buffers.holds_reads { 0 } else { usize::MAX }, Sharing::On),
        };
        let mut out = Output { bytes: &mut buffers.output, limit, sharing };
        let fresh = &buffers.input[..fresh];
        let mut kept = std::mem::take(&mut self.channel.input);
        // Usually nothing is left over, and the commands run straight from the loop's buffer.
        let is_all_fresh = kept.get().is_empty();
        if !is_all_fresh {
            kept.push(fresh);
        }
        let input = if is_all_fresh { fresh } else { kept.get() };
        let (mut taken, step) = self.run(input, &mut out, cache);
        if let Step::NeedsValue { at, length } = step
            && out.bytes.is_empty()
        {
            taken += self.channel.begin_upload(&input[taken..], at, length, cache);
        }
        if is_all_fresh {
            kept.push(&fresh[taken..]);
        } else {
            kept.consume(taken);
        }
        self.channel.input = kept;
        self.channel.progress.note_run(taken, cache.now());
        (step, out.sharing)
    }

    /// Runs commands, once earlier replies have left. Returns how much input they took, and the last step.
    fn run(&mut self, input: &[u8], out: &mut Output, cache: &mut Cache) -> (usize, Step) {
        let allowed_output = match self.channel.account.has_room() {
            _ if !self.channel.output.is_empty() => 0,
            true => TURN_BYTES,
            false => MAX_LINE,
        };
        let (mut taken, written_before) = (0, cache.work());
        let mut lookahead = Lookahead::new(input.len(), 0);
        cache.command_status = self.command_status;
        let needed_login = self.needs_login(cache);
        let step = loop {
            if taken == input.len() {
                break Step::Needs(1);
            }
            // The commands behind a login may have to be checked for abandonment first.
            if needed_login && !self.needs_login(cache) {
                break Step::Took(0);
            }
            let stored = (cache.work() - written_before) as usize;
            let has_large_reply = matches!(out.sharing, Sharing::Shared(..));
            if out.bytes.len() >= allowed_output || has_large_reply || taken.max(stored) >= TURN_BYTES {
                break Step::Took(0);
            }
            lookahead.advance(&input[taken..], cache);
            match self.session.step(Input { bytes: &input[taken..], value: &self.channel.value }, cache, out) {
                Step::Took(length) => taken += length,
                step => break step,
            }
            self.channel.value = Received::InPlace;
        };
        cache.command_status = CommandStatus::Prompt;
        cache.unlock_if_shared();
        (taken, step)
    }

    /// Notes that no reply can reach the client.
    #[cold]
    fn lose_client(&mut self, cache: &Cache) {
        if self.is_late(cache.now()) && (!self.channel.input.get().is_empty() || self.channel.is_uploading()) {
            self.abandon(cache);
        }
        self.shut_down(cache.now() + LINGER, cache.now());
    }
}
