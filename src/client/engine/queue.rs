//! Which job sends next.
//!
//! Small calls go first. Transfers fall into classes by their size, and the classes share what is left equally, so a
//! value of 100 KB never waits for one of 100 MB. Within a class the oldest goes first: if all shared the window, all
//! would end late, and hold their memory until then.

use super::path::SMALL_BYTES;
use crate::wire::MAX_VALUE;
use std::collections::BTreeMap;

/// The sizes within one class differ by up to this factor.
const CLASS_RATIO: usize = 4;
const CLASSES: usize = Class::of(MAX_VALUE, false).0 + 1;

/// Names a request from its submission until its answer is taken, or it is cancelled. It is an index, and is reused.
pub type JobId = usize;

/// A job, until it ends or starts over. That shuts out the replies that are still on their way.
#[derive(Clone, Copy, PartialEq)]
pub struct Attempt {
    pub job: JobId,
    /// No two attempts have the same, and an older one has a lower.
    pub serial: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Class(usize);

impl Class {
    pub const SMALL: Class = Class(0);
    /// The small requests of calls on many keys.
    const MANY: Class = Class(1);

    pub const fn of(size: usize, is_one_of_many: bool) -> Class {
        match (size.saturating_sub(1) / SMALL_BYTES).checked_ilog(CLASS_RATIO) {
            Some(step) => Class(Class::MANY.0 + 1 + step as usize),
            None if is_one_of_many => Class::MANY,
            None => Class::SMALL,
        }
    }
}

#[derive(Default)]
pub struct Queue {
    /// By class and by age.
    jobs: [BTreeMap<u64, JobId>; CLASSES],
    /// How many bytes each class has had. One that was idle catches up to `turn`, so it saves up nothing.
    served: [u64; CLASSES],
    turn: u64,
}

impl Queue {
    pub fn push(&mut self, class: Class, attempt: Attempt) {
        self.jobs[class.0].insert(attempt.serial, attempt.job);
    }

    pub fn remove(&mut self, class: Class, attempt: Attempt) {
        self.jobs[class.0].remove(&attempt.serial);
    }

    pub fn has_small_call(&self) -> bool {
        !self.jobs[Class::SMALL.0].is_empty()
    }

    /// The class of transfers whose turn it is.
    pub fn next_transfer(&self) -> Option<Class> {
        let waiting = (Class::MANY.0..CLASSES).filter(|&class| !self.jobs[class].is_empty());
        waiting.min_by_key(|&class| self.served[class]).map(Class)
    }

    pub fn pop(&mut self, class: Class) -> Option<JobId> {
        self.jobs[class.0].pop_first().map(|(_, job)| job)
    }

    pub fn note_sent(&mut self, class: Class, bytes: usize) {
        if class != Class::SMALL {
            self.turn = self.turn.max(self.served[class.0]);
            self.served[class.0] = self.turn + bytes as u64;
        }
    }
}
