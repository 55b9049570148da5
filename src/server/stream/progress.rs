//! When a connection's bytes last moved, which tells whether it is idle or stalled, and whether its input is late.

use crate::cache::stall::StallTimer;
use crate::store::Time;
use crate::sys::stream::{Stream, undelivered};
use std::time::Duration;

/// A client whose request has waited this long, and who has hung up, is taken to have given up on it.
pub const ABANDON_AFTER: Duration = Duration::from_secs(1);

pub struct Progress {
    /// When any byte last moved.
    pub active_at: Time,
    pub stall_timer: StallTimer,
    /// When its input was last read.
    pub read_at: Time,
    /// How many bytes it has read and has run, in all.
    pub bytes_processed: u64,
    pub bytes_read: u64,
    written: u64,
    /// What the peer had taken of that when the kernel was last asked.
    delivered: u64,
}

impl Progress {
    pub fn new(now: Time) -> Progress {
        Progress {
            active_at: now,
            stall_timer: StallTimer::new(now),
            read_at: now,
            bytes_processed: 0,
            bytes_read: 0,
            written: 0,
            delivered: 0,
        }
    }

    /// It has finished a command, holds nothing, or is kept waiting through no fault of its own.
    pub fn reset_stall_timer(&mut self, now: Time) {
        self.stall_timer = StallTimer::new(now);
    }

    pub fn note_read(&mut self, bytes: usize, now: Time) {
        self.read_at = now;
        self.bytes_read += bytes as u64;
        self.bytes_processed += bytes as u64;
        self.note_moved(bytes as u64, now);
    }

    #[inline]
    pub fn note_run(&mut self, bytes: usize, now: Time) {
        if bytes > 0 {
            self.bytes_processed += bytes as u64;
            self.active_at = now;
            self.reset_stall_timer(now);
        }
    }

    pub fn note_written(&mut self, bytes: usize, now: Time) {
        self.written += bytes as u64;
        self.note_moved(bytes as u64, now);
    }

    /// Counts what the peer has taken from the kernel's buffer, which can last it for many seconds.
    pub fn note_delivered(&mut self, stream: &Stream, now: Time) {
        let delivered = self.written.saturating_sub(undelivered(stream) as u64).max(self.delivered);
        let ago = stream.idle_times().map_or(Duration::ZERO, |idle_times| idle_times.since_sent);
        let bytes = delivered - self.delivered;
        self.delivered = delivered;
        self.note_moved(bytes, now - ago);
    }

    /// Whether the input that is about to be read, which came after `quiet_at`, is late.
    /// Where the kernel does not say, it is enough that it may have.
    pub fn has_stale_input(&self, stream: &Stream, quiet_at: Time, now: Time) -> bool {
        now.since(self.read_at.max(quiet_at)) > ABANDON_AFTER
            && stream.idle_times().is_none_or(|idle_times| idle_times.since_received > ABANDON_AFTER)
    }

    fn note_moved(&mut self, bytes: u64, when: Time) {
        if bytes > 0 {
            self.stall_timer.note_moved(bytes, when);
            self.active_at = self.active_at.max(when);
        }
    }
}
