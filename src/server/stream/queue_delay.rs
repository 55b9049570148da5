//! How long a connection's commands may have waited, unread, behind its uploads.
//!
//! A wait counts only for the input that could be queued during it. Input is measured from the connection's start.

use std::collections::VecDeque;
use std::time::Duration;

/// Positions are rounded up to this. Little input can be queued, so that keeps the list of waits short.
const GRAIN: u64 = 512 * 1024;

struct Wait {
    time: Duration,
    input_end: u64,
}

#[derive(Default)]
pub struct QueueDelay {
    waits: VecDeque<Wait>,
    total: Duration,
}

impl QueueDelay {
    /// Notes a wait, which the input up to `input_end` may have shared.
    pub fn add(&mut self, time: Duration, input_end: u64) {
        let input_end = input_end.next_multiple_of(GRAIN);
        match self.waits.back_mut() {
            Some(last) if last.input_end >= input_end => last.time += time,
            _ => self.waits.push_back(Wait { time, input_end }),
        }
        self.total += time;
    }

    /// Forgets the waits that the input from `position` on had no part in.
    #[inline]
    pub fn advance(&mut self, position: u64) {
        while let Some(wait) = self.waits.pop_front_if(|wait| wait.input_end < position) {
            self.total -= wait.time;
        }
    }

    #[inline]
    pub fn total(&self) -> Duration {
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_counts_for_the_input_behind_it_and_no_further() {
        let mut delay = QueueDelay::default();
        for position in 0..100 {
            if position < 80 {
                delay.add(Duration::from_secs(1), (position + 10) * GRAIN - 1);
                delay.add(Duration::from_secs(1), (position + 10) * GRAIN);
            }
            delay.advance(position * GRAIN);
            let shared = (0..80).filter(|&at| (at..=at + 10).contains(&position)).count();
            assert_eq!((delay.total().as_secs(), delay.waits.len()), (2 * shared as u64, shared), "at {position}");
        }
    }
}
