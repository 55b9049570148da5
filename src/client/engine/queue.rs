//! Which job sends next.
//!
//! Jobs fall into classes. Small calls go first, and transfers get what is left. In each of those two groups the
//! classes share equally, so a read never waits for a backlog of writes, nor a value of 100 KB for one of 100 MB.
//! Within a class the oldest goes first: if all shared the window, all would end late, and hold their memory longer.

use super::path::SMALL_BYTES;
use crate::wire::MAX_VALUE;
use crate::wire::parts::PART_SIZE;
use std::collections::VecDeque;
use std::ops::Range;

/// The sizes within one class differ by up to this factor.
const CLASS_RATIO: usize = 4;
const CLASSES: usize = Class::of(MAX_VALUE, false, None).0 + 1;

/// Names a request from its submission until its answer is taken, or it is cancelled. It is an index, and is reused.
pub type JobId = usize;

/// A job, until it ends or starts over. That shuts out the replies that are still on their way.
#[derive(Clone, Copy, PartialEq)]
pub struct Attempt {
    pub job: JobId,
    /// No two attempts have the same, and an older one has a lower.
    pub serial: u64,
}

/// The step of a call on many keys that a request belongs to.
#[derive(Clone, Copy)]
pub struct Many {
    /// How many requests share its deadline.
    pub count: u32,
    pub is_first_step: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Class(usize);

impl Class {
    /// The classes before this are the small reads and writes, of one part and of several.
    pub const RENEWALS: Class = Class(4);
    /// The classes from this one on are not small.
    const FIRST_STEPS: Class = Class(5);
    /// These go before first steps, so that under overload the calls that have begun also end.
    const LATER_STEPS: Class = Class(6);

    pub const fn of(size: usize, is_write: bool, many: Option<Many>) -> Class {
        match ((size.saturating_sub(1) / SMALL_BYTES).checked_ilog(CLASS_RATIO), many) {
            (Some(step), _) => Class(Class::LATER_STEPS.0 + 1 + step as usize),
            (None, Some(Many { is_first_step: true, .. })) => Class::FIRST_STEPS,
            (None, Some(_)) => Class::LATER_STEPS,
            (None, None) => Class(2 * is_write as usize + (size > PART_SIZE) as usize),
        }
    }

    pub fn is_small(self) -> bool {
        self.0 < Class::FIRST_STEPS.0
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
    /// How many bytes each class has had. One that was idle catches up to its group's turn, so it saves up nothing.
    served: [u64; CLASSES],
    /// Of transfers, and of small calls.
    turns: [u64; 2],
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

    /// The class of small calls whose turn it is.
    pub fn next_small(&self) -> Option<Class> {
        self.next_of(0..Class::FIRST_STEPS.0)
    }

    /// The class of transfers whose turn it is.
    pub fn next_transfer(&self) -> Option<Class> {
        let first = if self.jobs[Class::LATER_STEPS.0].is_empty() { Class::FIRST_STEPS } else { Class::LATER_STEPS };
        self.next_of(first.0..CLASSES)
    }

    fn next_of(&self, classes: Range<usize>) -> Option<Class> {
        classes.filter(|&class| !self.jobs[class].is_empty()).min_by_key(|&class| self.served[class]).map(Class)
    }

    pub fn pop(&mut self, class: Class) -> Option<JobId> {
        self.jobs[class.0].take(0)
    }

    pub fn note_sent(&mut self, class: Class, bytes: usize) {
        let turn = &mut self.turns[usize::from(class.is_small())];
        *turn = self.served[class.0].max(*turn);
        self.served[class.0] = *turn + bytes as u64;
    }
}
