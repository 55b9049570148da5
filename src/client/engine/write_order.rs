//! Which write may start, and under what name and number.
//!
//! The daemon keeps one write in progress for each name, so writes that overlap take different names, called lanes.
//! Two rules keep an old value from replacing a newer one:
//!
//! - Writes to the same key go one at a time, in the order in which they were submitted. A write that names
//!   no key, such as a flush, may concern any, and so goes alone.
//! - A write that ends unanswered may still be on its way. No other starts until its answer comes after all, or its
//!   lane has a fence: a write with a higher number that changes nothing, after which the daemon refuses the old one.

use super::task::WriteId;
use std::collections::{BTreeMap, BTreeSet};

/// The most writes in progress, and so the most names that the daemon has to remember.
const MAX_LANES: usize = 256;
/// How many of those may be large: as many as fit the window, within these counts. That leaves lanes for the others.
const MIN_LARGE_WRITES: usize = 8;
const MAX_LARGE_WRITES: usize = 16;

/// Writes are numbered in the order of their submission.
type Sequence = u64;

/// What a write may change, and so which others it is ordered with.
pub enum Scope {
    /// Digests of keys. Writes that share one are carried out in order.
    Keys(Vec<u64>),
    /// It waits for all earlier writes, and all later ones wait for it.
    AnyKey,
    /// A scan's step after the first. Later writes wait for it, but it need not wait for a large write each time.
    LaterStep,
}

/// A write's place in the order.
pub struct Ticket {
    /// `None` for a fence.
    sequence: Option<Sequence>,
    /// `None` until it starts.
    lane: Option<usize>,
}

impl Ticket {
    pub fn is_fence(&self) -> bool {
        self.sequence.is_none()
    }
}

struct Write {
    job: usize,
    keys: Vec<u64>,
    is_large: bool,
    /// For how many of its keys an earlier write has yet to end.
    blocked_keys: usize,
}

/// A write that has been sent and given up, and may still land.
struct Stray {
    lane: usize,
    /// The serial that its answer would carry.
    serial: u32,
    /// The job of the fence that is under way.
    fence: Option<usize>,
}

pub struct WriteOrder {
    first_name: u64,
    /// The latest number of each lane.
    numbers: Vec<u64>,
    free_lanes: Vec<usize>,
    strays: Vec<Stray>,
    large_writes: usize,
    last_sequence: Sequence,
    writes: BTreeMap<Sequence, Write>,
    by_key: BTreeSet<(u64, Sequence)>,
    /// The writes that all later ones wait for, and whether each waits for all earlier ones.
    keyless: BTreeMap<Sequence, bool>,
    /// The small and the large writes that no earlier one shares a key with.
    ready: [BTreeSet<Sequence>; 2],
}

impl WriteOrder {
    pub fn new(first_name: u64) -> WriteOrder {
        WriteOrder {
            first_name,
            numbers: Vec::new(),
            free_lanes: Vec::new(),
            strays: Vec::new(),
            large_writes: 0,
            last_sequence: 0,
            writes: BTreeMap::new(),
            by_key: BTreeSet::new(),
            keyless: BTreeMap::new(),
            ready: Default::default(),
        }
    }

    pub fn add(&mut self, job: usize, scope: Scope, is_large: bool) -> Ticket {
        self.last_sequence += 1;
        let sequence = self.last_sequence;
        let mut keys = match scope {
            Scope::Keys(keys) => keys,
            Scope::AnyKey | Scope::LaterStep => {
                self.keyless.insert(sequence, matches!(scope, Scope::AnyKey));
                Vec::new()
            }
        };
        keys.sort_unstable();
        keys.dedup();
        let blocked_keys = keys.iter().filter(|&&key| self.first_for(key).is_some()).count();
        self.by_key.extend(keys.iter().map(|&key| (key, sequence)));
        self.writes.insert(sequence, Write { job, keys, is_large, blocked_keys });
        if blocked_keys == 0 {
            self.ready[usize::from(is_large)].insert(sequence);
        }
        Ticket { sequence: Some(sequence), lane: None }
    }

    /// Whether a write is waiting for a lane to be fenced.
    pub fn needs_a_fence(&self) -> bool {
        self.strays.iter().any(|stray| stray.fence.is_none()) && self.ready.iter().any(|ready| !ready.is_empty())
    }

    pub fn start_fence(&mut self, job: usize) -> Ticket {
        let stray = self.strays.iter_mut().find(|stray| stray.fence.is_none()).expect("a fence is needed");
        stray.fence = Some(job);
        let ticket = Ticket { sequence: None, lane: Some(stray.lane) };
        self.renumber(&ticket);
        ticket
    }

    /// Notes the answer to a write that was given up. Returns the job of its fence, which must then end as answered.
    pub fn note_late_answer(&mut self, serial: u32) -> Option<usize> {
        let index = self.strays.iter().position(|stray| stray.serial == serial)?;
        let fence = self.strays[index].fence;
        if fence.is_none() {
            self.free_lanes.push(self.strays.swap_remove(index).lane);
        }
        fence
    }

    /// The job of the next write that may start. [`WriteOrder::start`] must follow.
    /// `fitting` says how many large ones the window has room for.
    pub fn next_to_start(&mut self, fitting: impl Fn() -> usize) -> Option<usize> {
        let has_a_lane = !self.free_lanes.is_empty() || self.numbers.len() < MAX_LANES;
        if !has_a_lane || !self.strays.is_empty() {
            return None;
        }
        let oldest = *self.writes.keys().next()?;
        let may_start = |sequence: &Sequence| match self.keyless.first_key_value() {
            Some((keyless, &waits_for_all)) if sequence == keyless => *sequence == oldest || !waits_for_all,
            Some((keyless, _)) => sequence < keyless,
            None => true,
        };
        let [small, large] = &mut self.ready;
        let has_room = || self.large_writes < fitting().clamp(MIN_LARGE_WRITES, MAX_LARGE_WRITES);
        let sequence = if large.first().is_some_and(may_start) && has_room() {
            self.large_writes += 1;
            large.pop_first()?
        } else if small.first().is_some_and(may_start) {
            small.pop_first()?
        } else {
            return None;
        };
        Some(self.writes[&sequence].job)
    }

    pub fn start(&mut self, ticket: &mut Ticket) {
        ticket.lane = Some(self.free_lanes.pop().unwrap_or_else(|| {
            self.numbers.push(0);
            self.numbers.len() - 1
        }));
        self.renumber(ticket);
    }

    /// Gives a write that has started a new number.
    pub fn renumber(&mut self, ticket: &Ticket) {
        if let Some(lane) = ticket.lane {
            self.numbers[lane] += 1;
        }
    }

    pub fn id_of(&self, ticket: &Ticket) -> WriteId {
        let lane = ticket.lane.expect("only a write that has started is sent");
        WriteId { name: self.first_name.wrapping_add(lane as u64), number: self.numbers[lane] }
    }

    pub fn end_fence(&mut self, ticket: Ticket, was_answered: bool) {
        let Some(index) = self.strays.iter().position(|stray| Some(stray.lane) == ticket.lane) else { return };
        self.strays[index].fence = None;
        if was_answered {
            self.free_lanes.push(self.strays.swap_remove(index).lane);
        }
    }

    /// `unanswered` is the write's serial if it has been sent, and not answered.
    pub fn end(&mut self, ticket: Ticket, unanswered: Option<u32>) {
        match (ticket.lane, unanswered) {
            (Some(lane), Some(serial)) => self.strays.push(Stray { lane, serial, fence: None }),
            (Some(lane), None) => self.free_lanes.push(lane),
            (None, _) => {}
        }
        let Some((sequence, write)) = ticket.sequence.and_then(|sequence| self.writes.remove_entry(&sequence)) else {
            return;
        };
        if ticket.lane.is_some() {
            self.large_writes -= usize::from(write.is_large);
        } else {
            self.ready[usize::from(write.is_large)].remove(&sequence);
        }
        self.keyless.remove(&sequence);
        for key in write.keys {
            self.by_key.remove(&(key, sequence));
            // If the first that is left came later, this one was the first.
            if let Some(next) = self.first_for(key).filter(|&next| next > sequence)
                && let Some(write) = self.writes.get_mut(&next)
            {
                write.blocked_keys -= 1;
                if write.blocked_keys == 0 {
                    self.ready[usize::from(write.is_large)].insert(next);
                }
            }
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let idle_lanes = self.free_lanes.len() + self.strays.len();
        self.writes.is_empty() && self.by_key.is_empty() && idle_lanes == self.numbers.len() && self.large_writes == 0
    }

    fn first_for(&self, key: u64) -> Option<Sequence> {
        self.by_key.range((key, 0)..=(key, Sequence::MAX)).next().map(|&(_, sequence)| sequence)
    }
}
