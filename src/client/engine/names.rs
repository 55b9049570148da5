//! The names and numbers that a handle's writes go under.
//!
//! Small writes share one name, and form the *run*: many may be in progress, and the daemon keeps their results until
//! a later write confirms them. A write takes a name of its own if it is large, since it would hold up that
//! confirmation for long. So does one that overlaps another, until a probe has shown that the daemon knows runs, or
//! while the run is full.

use super::path::OLD_DAEMON_PERIOD;
use super::task::WriteId;
use crate::wire::numbering::{MAX_OPEN_WRITES, Numbering};
use std::collections::VecDeque;
use std::time::Duration;

/// How many large writes may be in progress: a quarter of what the daemon takes.
const MAX_LARGE_WRITES: usize = 64;
/// How many small ones may have a name of their own: while the probe is unanswered, and after that.
const NAMES_BEFORE_PROBE: usize = 32;
const MAX_SMALL_NAMES: usize = 256;
/// A run that falls idle confirms its results if the daemon holds more than this many.
const MAX_IDLE_RESULTS: u64 = 8;
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

/// Requests are counted in the order of their submission.
pub type Sequence = u64;

pub struct Names {
    /// That of the run. The others follow it.
    first_name: u64,
    /// The run's writes from the oldest in progress on, with `None` for those that have ended.
    run: VecDeque<Option<Sequence>>,
    oldest_number: u64,
    is_run_closed: bool,
    /// The daemon has been told to forget the run's writes before this one.
    confirmed: u64,
    /// The own names that are not in use, each with its last number.
    free: Vec<WriteId>,
    /// How many are in use, by small and by large writes.
    in_use: [usize; 2],
    /// Whether the daemon takes a write of the run that is not its oldest. `None` until a probe has been answered.
    knows_runs: Option<bool>,
    wants_probe: bool,
    next_probe_at: Duration,
}

impl Names {
    pub fn new(first_name: u64) -> Names {
        Names {
            first_name,
            run: VecDeque::new(),
            oldest_number: 1,
            is_run_closed: false,
            confirmed: 1,
            free: Vec::new(),
            in_use: [0; 2],
            knows_runs: None,
            wants_probe: false,
            next_probe_at: Duration::ZERO,
        }
    }

    pub fn knows_runs(&self) -> bool {
        self.knows_runs == Some(true)
    }

    /// Whether a small write that starts now joins the run.
    pub fn is_run_open(&self) -> bool {
        self.run.is_empty() || (self.knows_runs() && !self.is_run_closed && self.run.len() < MAX_OPEN_WRITES)
    }

    /// Has new writes take names of their own, until those in the run have ended.
    pub fn close_run(&mut self) {
        self.is_run_closed = true;
    }

    /// Whether a write may start now.
    pub fn has_room(&self, is_large: bool) -> bool {
        let most_small = if self.knows_runs.is_none() { NAMES_BEFORE_PROBE } else { MAX_SMALL_NAMES };
        if is_large { self.in_use[1] < MAX_LARGE_WRITES } else { self.is_run_open() || self.in_use[0] < most_small }
    }

    /// Returns the write's number.
    pub fn join_run(&mut self, write: Sequence) -> u64 {
        self.run.push_back(Some(write));
        self.oldest_number + self.run.len() as u64 - 1
    }

    pub fn leave_run(&mut self, number: u64) {
        self.run[(number - self.oldest_number) as usize] = None;
        while self.run.pop_front_if(|write| write.is_none()).is_some() {
            self.oldest_number += 1;
        }
        self.is_run_closed &= !self.run.is_empty();
    }

    /// The last write in progress before `number`.
    pub fn previous_in_run(&self, number: u64) -> Option<Sequence> {
        self.run.range(..(number - self.oldest_number) as usize).rev().find_map(|&write| write)
    }

    /// What the next sending of a write of the run goes under.
    pub fn id_in_run(&mut self, number: u64, predecessor: Option<u64>) -> WriteId {
        self.confirmed = self.oldest_number;
        let [oldest, after] = [self.oldest_number, predecessor.unwrap_or(number)].map(|other| (number - other) as u16);
        WriteId { name: self.first_name, numbering: Numbering { number, oldest, after, is_long: oldest > 0 } }
    }

    pub fn take_own(&mut self, is_large: bool) -> WriteId {
        self.in_use[usize::from(is_large)] += 1;
        let unused = self.first_name.wrapping_add((self.in_use[0] + self.in_use[1]) as u64);
        let last = self.free.pop().unwrap_or(WriteId { name: unused, numbering: Numbering::default() });
        WriteId { numbering: Numbering::plain(last.numbering.number + 1), ..last }
    }

    /// What the next sending of a write under its own name goes under. With the long form, acknowledgements share
    /// datagrams.
    pub fn own_id(&mut self, id: WriteId) -> WriteId {
        self.ask_for_probe();
        WriteId { numbering: Numbering { is_long: self.knows_runs(), ..id.numbering }, ..id }
    }

    pub fn give_back(&mut self, id: WriteId, is_large: bool) {
        self.in_use[usize::from(is_large)] -= 1;
        self.free.push(id);
    }

    /// Notes that a write would gain if the daemon knew runs.
    pub fn ask_for_probe(&mut self) {
        self.wants_probe = true;
    }

    /// The id for an empty write that asks whether the daemon knows runs, if it is time for one.
    pub fn take_probe(&mut self, now: Duration) -> Option<WriteId> {
        let is_due = std::mem::take(&mut self.wants_probe) && now >= self.next_probe_at;
        if !is_due || self.knows_runs() || self.run.len() >= MAX_OPEN_WRITES {
            return None;
        }
        self.next_probe_at = now + PROBE_INTERVAL;
        let id = self.id_for_empty_write();
        Some(WriteId { numbering: Numbering { is_long: true, ..id.numbering }, ..id })
    }

    /// The id for an empty write that lets the daemon forget the results of an idle run, if it holds many.
    pub fn take_confirmation(&mut self) -> Option<WriteId> {
        let is_due = self.run.is_empty() && self.oldest_number - self.confirmed > MAX_IDLE_RESULTS;
        is_due.then(|| self.id_for_empty_write())
    }

    /// Nothing waits for such a write, so it leaves the run at once.
    fn id_for_empty_write(&mut self) -> WriteId {
        let number = self.join_run(0);
        let id = self.id_in_run(number, None);
        self.leave_run(number);
        id
    }

    pub fn note_daemon(&mut self, knows_runs: bool, now: Duration) {
        (self.knows_runs, self.next_probe_at) = (Some(knows_runs), now + OLD_DAEMON_PERIOD);
    }

    pub fn forget_daemon(&mut self) {
        (self.knows_runs, self.next_probe_at) = (None, Duration::ZERO);
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        self.run.is_empty() && self.in_use == [0; 2]
    }
}
