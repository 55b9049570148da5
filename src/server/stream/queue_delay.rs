//! How long a connection's commands may have waited, unread, behind its uploads.
//!
//! A wait counts only for the input that could be queued during it. Input is measured from the connection's start.

use std::time::Duration;

/// Some waits, added up, and where the input ends that was behind any of them.
#[derive(Clone, Copy, Default)]
struct Waits {
    time: Duration,
    input_end: u64,
}

/// New waits join `recent`, so that `earlier` is passed even while waits go on.
#[derive(Default)]
pub struct QueueDelay {
    earlier: Waits,
    recent: Waits,
}

impl QueueDelay {
    /// Notes a wait, which the input before `input_end` may have shared.
    pub fn add(&mut self, time: Duration, input_end: u64) {
        self.recent = Waits { time: self.recent.time + time, input_end: self.recent.input_end.max(input_end) };
    }

    /// Forgets the waits that the input from `position` on had no part in.
    #[inline]
    pub fn advance(&mut self, position: u64) {
        while self.earlier.input_end <= position && !self.total().is_zero() {
            self.earlier = std::mem::take(&mut self.recent);
        }
    }

    #[inline]
    pub fn total(&self) -> Duration {
        self.earlier.time + self.recent.time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_counts_for_all_input_behind_it_and_for_at_most_as_much_again() {
        let mut delay = QueueDelay::default();
        for position in 0..1_000 {
            if position < 900 {
                delay.add(Duration::from_secs(1), position + 10);
            }
            delay.advance(position);
            let waits_within = |distance| (0..900).filter(|at| (*at..at + distance).contains(&position)).count() as u64;
            assert!((waits_within(10)..=waits_within(20)).contains(&delay.total().as_secs()), "at {position}");
        }
    }
}
