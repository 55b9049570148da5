//! Which job sends next.
//!
//! Small calls go first. Transfers fall into classes by their size, and the classes share what is left equally, so a
//! value of 100 KB never waits for one of 100 MB. Within a class the oldest goes first: if all shared the window, all
//! would end late, and hold their memory until then.

use super::path::SMALL_BYTES;
use crate::wire::MAX_VALUE;
use std::collections::VecDeque;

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

/// The jobs of one class, by the serials of their attempts. Nearly all join at the back and leave at the front.
#[derive(Default)]
struct OldestFirst {
    /// One that has been removed from the middle is `None`. The first never is.
    jobs: VecDeque<(u64, Option<JobId>)>,
    removed: usize,
}

impl OldestFirst {
    fn position(&self, serial: u64) -> Result<usize, usize> {
        match (self.jobs.front(), self.jobs.back()) {
            (_, Some(&(last, _))) if last < serial => Err(self.jobs.len()),
            (Some(&(first, _)), _) if serial < first => Err(0),
            _ => self.jobs.binary_search_by_key(&serial, |&(serial, _)| serial),
        }
    }

    fn push(&mut self, Attempt { job, serial }: Attempt) {
        match self.position(serial) {
            Ok(index) => self.removed -= usize::from(self.jobs[index].1.replace(job).is_none()),
            Err(index) => self.jobs.insert(index, (serial, Some(job))),
        }
    }

    fn take(&mut self, index: usize) -> Option<JobId> {
        let job = self.jobs.get_mut(index)?.1.take()?;
        self.removed += 1;
        while self.jobs.pop_front_if(|(_, job)| job.is_none()).is_some() {
            self.removed -= 1;
        }
        if self.removed > self.jobs.len() / 2 {
            self.jobs.retain(|(_, job)| job.is_some());
            self.removed = 0;
        }
        Some(job)
    }

    fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }
}

#[derive(Default)]
pub struct Queue {
    jobs: [OldestFirst; CLASSES],
    /// How many bytes each class has had. One that was idle catches up to `turn`, so it saves up nothing.
    served: [u64; CLASSES],
    turn: u64,
}

impl Queue {
    pub fn push(&mut self, class: Class, attempt: Attempt) {
        self.jobs[class.0].push(attempt);
    }

    pub fn remove(&mut self, class: Class, attempt: Attempt) {
        let jobs = &mut self.jobs[class.0];
        if let Ok(index) = jobs.position(attempt.serial) {
            jobs.take(index);
        }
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
        self.jobs[class.0].take(0)
    }

    pub fn note_sent(&mut self, class: Class, bytes: usize) {
        if class != Class::SMALL {
            self.turn = self.turn.max(self.served[class.0]);
            self.served[class.0] = self.turn + bytes as u64;
        }
    }
}
