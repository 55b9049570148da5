//! How long a ready socket may have waited to be found.
//!
//! One poll reports only so many sockets, in turn. A sweep is the polls that it takes to find all that were ready when
//! it began. So what one sweep finds came after the one before it began.

use crate::store::Time;

pub struct Sweep {
    number: u64,
    began_at: Time,
    previous_began_at: Time,
    is_over: bool,
    /// For each token, the number of the sweep that last found it.
    found_in: Vec<u64>,
}

impl Sweep {
    pub fn new() -> Sweep {
        Sweep { number: 0, began_at: Time(0), previous_began_at: Time(0), is_over: true, found_in: Vec::new() }
    }

    pub fn began_at(&self) -> Time {
        self.began_at
    }

    /// What it finds came after this.
    pub fn quiet_at(&self) -> Time {
        self.previous_began_at
    }

    /// Adds a socket that no sweep has covered `since` then.
    pub fn add(&mut self, token: usize, since: Time) {
        self.found_in.resize(self.found_in.len().max(token + 1), 0);
        self.began_at = self.began_at.min(since);
        self.previous_began_at = self.previous_began_at.min(since);
    }

    pub fn begin_if_over(&mut self, now: Time) {
        if std::mem::take(&mut self.is_over) {
            self.number += 1;
            self.previous_began_at = std::mem::replace(&mut self.began_at, now);
        }
    }

    /// Notes what a poll has found, and whether that was all that is ready.
    pub fn note_poll(&mut self, tokens: impl Iterator<Item = usize>, is_all: bool) {
        self.is_over = is_all;
        if !is_all {
            for token in tokens {
                // A second turn comes only after every other socket has had its first.
                self.is_over |= std::mem::replace(&mut self.found_in[token], self.number) == self.number;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_ends_when_the_busy_sockets_have_all_had_a_turn_however_many_are_idle() {
        let mut sweep = Sweep::new();
        (0..1_000).for_each(|token| sweep.add(token, Time(0)));
        let mut busy = (0..25).cycle();
        let quiet_at = [1, 2, 3, 4, 5, 6, 7].map(|now| {
            sweep.begin_if_over(Time(now));
            sweep.note_poll(busy.by_ref().take(10), false);
            sweep.quiet_at().0
        });
        assert_eq!(quiet_at, [0, 0, 0, 1, 1, 1, 4]);
    }
}
