//! Finding out whether a connection's commands are late, and whether its client has given up on them.

use super::{Connection, LINGER};
use crate::cache::counters::Count;
use crate::cache::{Cache, CommandStatus};
use crate::server::stream::budget::MAX_READ_AHEAD;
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
/// A large value does fill it. What was held back then follows within two round trips and this time.
const MIN_PAUSE: Duration = Duration::from_millis(10);
/// No event says that a reply has been acknowledged, so that is looked at this often.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(10);

impl Connection {
    /// Has its next turn read all that has been sent before it runs any.
    pub fn begin_check(&mut self, now: Time) {
        if let State::Reading { needed } = self.state {
            self.state = State::Checking { needed, pause: Duration::ZERO, until: now + LINGER };
        }
    }

    /// Only once a late value is whole can it be checked whether the client has given up.
    pub(super) fn begin_check_after_upload(&mut self, now: Time) {
        let pause = MIN_PAUSE + 2 * self.channel.stream.round_trip();
        self.state = State::Checking { needed: 1, pause, until: now + LINGER };
    }

    pub(super) fn check_ends_at(&self, pause: Duration, until: Time) -> Time {
        let ends_with_a_pause = !pause.is_zero() && self.channel.input.get().len() < MIN_WINDOW;
        if ends_with_a_pause { until.min(self.channel.progress.read_at + pause) } else { until }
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
    pub(super) fn check(&mut self, needed: usize, pause: Duration, buffers: &mut LoopBuffers, cache: &mut Cache) {
        let now = cache.now();
        while let length @ 1.. = self.channel.read(&mut buffers.input[..self.channel.read_quota(needed)], cache) {
            self.channel.input.push(&buffers.input[..length]);
            self.update_account();
        }
        let hangup = self.hangup();
        let length = self.channel.input.get().len();
        let has_hung_up = hangup != Hangup::None || self.channel.input.has_ended;
        let is_tcp = self.channel.stream.is_tcp();
        let was_window_full = length >= MIN_WINDOW || !pause.is_zero();
        if !has_hung_up && is_tcp && was_window_full && length < MAX_READ_AHEAD && now < self.turn_due() {
            return;
        }
        self.state = State::Reading { needed };
        if !has_hung_up && self.is_late(now) && is_readable(&self.channel.stream) {
            // A hang-up may be behind what is unread, so the next upload ends in another check.
            if self.delay.total() < ABANDON_AFTER {
                self.delay.add(ABANDON_AFTER, self.channel.input_end());
            }
        } else if !has_hung_up || !self.is_late(now) || length == 0 {
            self.delay = QueueDelay::default();
            self.late_at = now + ABANDON_AFTER;
        } else if hangup == Hangup::Closed || !self.session.reads_after_shutdown() {
            self.abandon(cache);
        } else if is_tcp {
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
