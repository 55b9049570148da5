//! Finding out whether a connection's commands are late, and whether its client has given up on them.

use super::{Connection, LINGER};
use crate::cache::counters::Count;
use crate::cache::{Cache, CommandStatus};
use crate::server::stream::budget::Reserve;
use crate::server::stream::buffers::LoopBuffers;
use crate::server::stream::channel::Channel;
use crate::server::stream::progress::ABANDON_AFTER;
use crate::server::stream::queue_delay::QueueDelay;
use crate::server::stream::state::State;
use crate::store::Time;
use crate::sys::select::is_readable;
use crate::sys::stream::{Hangup, undelivered};
use std::time::Duration;

/// Less unread input than this does not fill a TCP window, so nothing is held back behind it.
const MIN_WINDOW: usize = 16 * 1024;
/// Behind a large value, the input is taken to be complete after a pause of this time and two round trips.
/// A longer one would keep the value's memory from the uploads that wait.
const MIN_PAUSE: Duration = Duration::from_millis(10);
/// A check waits for room to read ahead for this many rounds of `LINGER`, which is five seconds.
const ROOM_WAIT_ROUNDS: u8 = 25;
/// No event says that a reply has been acknowledged, so that is looked at this often.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(10);

impl Connection {
    /// Has its next turn read all that has been sent before it runs any.
    pub fn begin_check(&mut self, now: Time) {
        if let State::Reading { needed } = self.state {
            self.state = State::Checking { needed, until: now + LINGER };
        }
    }

    /// When a check stops waiting for more input, which is `until` at the latest.
    pub(super) fn check_ends_at(&self, until: Time) -> Time {
        if self.channel.input_after_value().is_none() {
            return until;
        }
        until.min(self.channel.progress.read_at + MIN_PAUSE + 2 * self.channel.stream.round_trip())
    }

    pub(super) fn is_late(&self, now: Time) -> bool {
        self.late_at <= now
    }

    /// Finds out whether the input that is about to be read is late.
    #[inline]
    pub(super) fn note_wait(&mut self, quiet_at: Time, now: Time) {
        let Channel { output, progress, stream, .. } = &self.channel;
        if output.is_empty() && progress.has_stale_input(stream, quiet_at, now) {
            self.late_at = now;
            self.delay.add(ABANDON_AFTER, self.channel.input_end());
            self.begin_check(now);
        } else {
            self.reset_late_at(now);
        }
    }

    #[inline]
    pub(super) fn reset_late_at(&mut self, now: Time) {
        self.delay.advance(self.channel.input_position());
        self.late_at = now + ABANDON_AFTER - self.delay.total();
    }

    /// Decides whether the commands that have waited are abandoned, unless more of them may be on their way.
    #[cold]
    pub(super) fn check(&mut self, mut needed: usize, until: Time, buffers: &mut LoopBuffers, cache: &mut Cache) {
        let now = cache.now();
        // Only a client that has logged in is worth the memory and the wait.
        if self.needs_login(cache) {
            self.run_and_reply(true, buffers, cache);
            if self.needs_login(cache) || !matches!(self.state, State::Reading { .. } | State::Running) {
                return;
            }
            needed = self.state.needed();
            self.state = State::Checking { needed, until };
        }
        loop {
            self.channel.account.find_room(Reserve::HeldBriefly);
            let length = self.channel.read(&mut buffers.input[..self.channel.read_quota(needed)], cache);
            if length == 0 {
                break;
            }
            self.channel.input.push(&buffers.input[..length]);
            self.update_account();
        }
        let was_window_full = match self.channel.input_after_value() {
            // A close would have come with the end of the last command.
            Some(length) => length > "\r\n".len(),
            None => self.channel.input.get().len() >= MIN_WINDOW,
        };
        let Channel { stream, account, .. } = &self.channel;
        if stream.is_tcp() && self.channel.wants_input() && self.hangup() == Hangup::None {
            if account.has_room() || !is_readable(stream) {
                if was_window_full && now < self.check_ends_at(until) {
                    return;
                }
            } else if !account.is_reserve_held_long() {
                self.state = State::WaitingToCheck { needed, until: now + LINGER, rounds_left: ROOM_WAIT_ROUNDS - 1 };
                return;
            }
        }
        self.end_check(needed, cache);
    }

    /// Whether there is room for a check, or no sense in waiting for any.
    pub(super) fn may_check(&mut self) -> bool {
        self.channel.account.find_room(Reserve::HeldBriefly) || self.channel.account.is_reserve_held_long()
    }

    #[cold]
    pub(super) fn wait_to_check(&mut self, buffers: &mut LoopBuffers, cache: &mut Cache) {
        let State::WaitingToCheck { needed, until, rounds_left } = self.state else { return };
        let now = cache.now();
        if self.may_check() {
            self.state = State::Checking { needed, until: now + LINGER };
            self.check(needed, now + LINGER, buffers, cache);
        } else if until <= now && rounds_left > 0 {
            self.state = State::WaitingToCheck { needed, until: now + LINGER, rounds_left: rounds_left - 1 };
        } else if until <= now {
            self.end_check(needed, cache);
        }
    }

    fn end_check(&mut self, needed: usize, cache: &Cache) {
        let (now, hangup) = (cache.now(), self.hangup());
        let has_hung_up = hangup != Hangup::None || self.channel.input.has_ended;
        self.state = State::Reading { needed };
        if !has_hung_up && self.is_late(now) && is_readable(&self.channel.stream) {
            // A hang-up may be behind what is unread, so the next upload ends in another check.
            if self.delay.total() < ABANDON_AFTER {
                self.delay.add(ABANDON_AFTER, self.channel.input_end());
            }
        } else if !has_hung_up || !self.is_late(now) || self.channel.input.get().is_empty() {
            self.delay = QueueDelay::default();
            self.late_at = now + ABANDON_AFTER;
        } else if hangup == Hangup::Closed || !self.session.reads_after_shutdown() {
            self.abandon(cache);
        } else if self.channel.stream.is_tcp() {
            // Until something is sent to it, a client that has closed looks like one that has shut down to read.
            self.command_status = CommandStatus::Unconfirmed;
        }
    }

    #[cold]
    pub(super) fn confirm(&mut self, cache: &Cache) {
        if self.hangup() == Hangup::Closed {
            self.abandon(cache);
            self.state = State::Running;
        } else if self.channel.output.is_empty() && undelivered(&self.channel.stream) == 0 {
            self.command_status = CommandStatus::Prompt;
            self.state = State::Running;
        } else {
            self.state = State::Confirming { until: cache.now() + CONFIRM_INTERVAL };
        }
    }

    pub(super) fn abandon(&mut self, cache: &Cache) {
        if self.command_status != CommandStatus::Abandoned {
            self.command_status = CommandStatus::Abandoned;
            cache.count(Count::ConnectionsAbandoned);
            log::debug!("{}: gave up waiting, so its values are not stored", self.sender);
        }
    }
}
