//! When a connection's bytes last moved, which tells whether it is idle or stalled.

use crate::cache::stall::StallTimer;
use crate::store::Time;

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

    /// It has finished a command, or has been kept waiting through no fault of its own.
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
