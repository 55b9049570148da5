//! A connection's timers: when it needs a turn though its socket is not ready, and when the daemon ends it.
//!
//! A slow client does no harm until it keeps memory from another. So a connection is ended as stalled only if it holds
//! memory, has fallen behind the [least rate](crate::cache::stall), and that memory is wanted. Its timers stand still
//! while it is the daemon that it waits for.

use super::{Connection, ConnectionState};
use crate::cache::Handle;
use crate::cache::stall::StallTimer;
use crate::store::{LargeValue, Time};
use std::time::Duration;

/// An upload that waits is not read. It is looked at this often, in case its client has left it unfinished.
const HANGUP_INTERVAL: Duration = Duration::from_millis(100);
/// A socket stops being writable well before it is full. Commands that could run wait no longer than this for it.
const WRITABLE_TIMEOUT: Duration = Duration::from_millis(10);
/// A stalled connection is left alone until its memory is needed, which is looked at this often.
const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Why the daemon ends a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overdue {
    NoLogin,
    Idle,
    Stalled,
}

impl Connection {
    /// When it needs a turn, even if its socket is not ready.
    #[inline]
    pub fn turn_due(&self) -> Time {
        match self.state {
            ConnectionState::WaitingToUpload { since } => since + HANGUP_INTERVAL,
            ConnectionState::Reading { .. } | ConnectionState::Uploading if self.unsent.is_empty() => {
                self.lateness.next_read_at(self.ending)
            }
            ConnectionState::Running if self.unsent.is_empty() => self.progress.active_at + WRITABLE_TIMEOUT,
            _ => Time::NEVER,
        }
    }

    /// When it next needs a turn, or may be overdue.
    #[inline]
    pub fn next_deadline(&self, now: Time, cache: &Handle) -> Time {
        let stalled_at = self.stalled_at();
        let stall_check = if stalled_at <= now { now + STALL_CHECK_INTERVAL } else { stalled_at };
        self.turn_due().min(stall_check).min(self.idle_at(cache)).min(self.expires_at(now, cache))
    }

    pub fn overdue(&self, now: Time, cache: &Handle) -> Option<Overdue> {
        if self.expires_at(now, cache) <= now {
            Some(Overdue::NoLogin)
        } else if self.idle_at(cache) <= now {
            Some(Overdue::Idle)
        } else {
            (self.stalled_at() <= now && self.holds_wanted_memory(now, cache)).then_some(Overdue::Stalled)
        }
    }

    /// See [`Session::expires_at`](crate::protocol::stream::Session::expires_at).
    fn expires_at(&self, now: Time, cache: &Handle) -> Time {
        match cache.shared.users() {
            Some(users) if !self.is_ending() => self.session.expires_at(now, users),
            _ => Time::NEVER,
        }
    }

    fn idle_at(&self, cache: &Handle) -> Time {
        let timeout = cache.shared.settings.idle_timeout().filter(|_| self.waits_for_its_client());
        timeout.map_or(Time::NEVER, |timeout| self.progress.active_at + timeout)
    }

    pub(super) fn stalled_at(&self) -> Time {
        if self.holds_memory() && self.waits_for_its_client() {
            self.progress.stall_timer.stalled_at()
        } else {
            Time::NEVER
        }
    }

    fn waits_for_its_client(&self) -> bool {
        !self.is_ending()
            && !matches!(self.state, ConnectionState::WaitingToUpload { .. } | ConnectionState::ReadDeferred)
    }

    fn holds_quota(&self) -> bool {
        self.state == ConnectionState::Uploading || self.pending.has_value_apart()
    }

    pub(super) fn holds_memory(&self) -> bool {
        self.holds_quota()
            || self.unsent.shared_value().is_some()
            || self.account.holds_shared_memory()
            || self.account.is_near_limit()
    }

    fn holds_wanted_memory(&self, now: Time, cache: &Handle) -> bool {
        let holds_a_pinned_value = self.unsent.shared_value().is_some_and(LargeValue::is_pinned);
        // One that waits for more buffers cannot give its own back, since its client reads only once it has written.
        let holds_buffers = self.account.holds_shared_memory() && self.state != ConnectionState::WaitingToReadAhead;
        (self.holds_quota() && cache.shared.upload_quota.is_wanted(now))
            || (holds_a_pinned_value && cache.shared.large_memory().are_pinned_wanted())
            || (holds_buffers && self.account.has_waiters())
            || self.account.is_near_limit()
    }
}

/// When a connection's bytes last moved, which tells whether it is idle or stalled.
pub struct Progress {
    /// When any byte last moved.
    pub active_at: Time,
    pub stall_timer: StallTimer,
    /// How many bytes the socket has taken.
    pub written: u64,
    /// What the peer had taken of that when the kernel was last asked.
    delivered: u64,
}

impl Progress {
    pub fn new(now: Time) -> Progress {
        Progress { active_at: now, stall_timer: StallTimer::new(now), written: 0, delivered: 0 }
    }

    /// Starts both timers again: a command has finished, or the daemon has kept the client waiting.
    #[inline]
    pub fn restart(&mut self, now: Time) {
        self.active_at = now;
        self.restart_stall_timer(now);
    }

    #[inline]
    pub fn restart_stall_timer(&mut self, now: Time) {
        self.stall_timer = StallTimer::new(now);
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: usize, when: Time) {
        if bytes > 0 {
            self.stall_timer.note_moved(bytes as u64, when);
            self.active_at = self.active_at.max(when);
        }
    }

    #[inline]
    pub fn note_written(&mut self, bytes: usize, now: Time) {
        self.written += bytes as u64;
        self.note_moved(bytes, now);
    }

    /// Counts what the peer has taken from the kernel's buffer, which can last it for many seconds.
    pub fn note_delivered(&mut self, undelivered: usize, last_sent_at: Time) {
        let delivered = self.written.saturating_sub(undelivered as u64).max(self.delivered);
        self.note_moved((delivered - self.delivered) as usize, last_sent_at);
        self.delivered = delivered;
    }
}
