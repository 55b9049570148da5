//! Which large reads may go on. If all shared the window, all would end late, and hold their memory until then.
//!
//! Reads wait only for those of about their own size, so that a value of 100 KB never waits for one of 100 MB.

use std::collections::BTreeSet;

/// How many of one size go on at once: as many as fit the window, within these counts.
const MIN_RUNNING: usize = 4;
const MAX_RUNNING: usize = 16;
/// The sizes within one class differ by up to this factor.
const CLASS_RATIO: usize = 4;

/// A read's place: first among those that wait, and then among those that run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn {
    class: usize,
    number: u64,
    job: usize,
}

impl Turn {
    pub fn is_for(&self, size: usize) -> bool {
        self.class == class_of(size)
    }
}

fn class_of(size: usize) -> usize {
    size.checked_ilog(CLASS_RATIO).unwrap_or(0) as usize
}

#[derive(Default)]
pub struct ReadTurns {
    /// By class.
    running: Vec<usize>,
    waiting: BTreeSet<Turn>,
    last_number: u64,
}

impl ReadTurns {
    /// A turn for a read of `size` bytes, and whether that has come. The window has room for `fitting` such reads.
    pub fn ask(&mut self, job: usize, size: usize, fitting: usize) -> (Turn, bool) {
        self.last_number += 1;
        let turn = Turn { class: class_of(size), number: self.last_number, job };
        self.running.resize(self.running.len().max(turn.class + 1), 0);
        let has_come = self.running[turn.class] < fitting.clamp(MIN_RUNNING, MAX_RUNNING);
        if has_come {
            self.running[turn.class] += 1;
        } else {
            self.waiting.insert(turn);
        }
        (turn, has_come)
    }

    /// Returns the job whose turn has now come, if any.
    pub fn end(&mut self, turn: Turn) -> Option<usize> {
        if self.waiting.remove(&turn) {
            return None;
        }
        let first = self.waiting.range(Turn { number: 0, ..turn }..).next();
        let Some(&next) = first.filter(|next| next.class == turn.class) else {
            self.running[turn.class] -= 1;
            return None;
        };
        self.waiting.remove(&next);
        Some(next.job)
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.running.iter().all(|&count| count == 0)
    }
}
