//! Which items stay.
//!
//! A new item waits on probation in the small queue. If it is read there it moves to the main queue, where each
//! read buys it another lap; if not, it is dropped. This much is S3-FIFO (Yang et al., SOSP '23). What adapts is
//! the length of probation. A read that saves an item in the older half of its queue shows that the queue needs
//! its length, and moves the boundary in that queue's favour. If the main queue drops item after item with no
//! such read, what it holds is dead, and probation takes its memory. So new items get more time exactly when old
//! ones stop earning.

use super::Store;
use super::hash::Hash;
use super::heap::{Location, Queue};
use super::item::Usage;

// Shares of the memory limit, in percent.
const FIRST_PROBATION: usize = 30;
const MIN_PROBATION: usize = 10;
const MAX_PROBATION: usize = 90;
/// An item has just joined its queue until this much has joined behind it, or half of the queue if that is less.
const NEWLY_JOINED: usize = 10;
/// The main queue takes in any returning key while probation has this much more than its due.
const SLACK: usize = 3;

/// A popular item that is dropped misses several times before it is back, so saving one weighs more.
const MAIN_WEIGHT: usize = 4;
/// The main queue is taken for dead once it has dropped this many items with no read saving any...
const DEAD_AFTER: usize = 128;
/// ...if it drops this many for each that it keeps, so that a few very popular keys do not hide the dead.
const DROPS_PER_SURVIVOR: usize = 4;
/// The main queue is walked at least once in this many turnovers, so what was once popular cannot stay for ever.
const MAIN_MAX_TURNOVERS: u64 = 6;
/// Ghosts are dated in ticks, of which there are this many to one turnover.
const TICKS_PER_TURNOVER: usize = 16;

pub struct Policy {
    /// The bytes that the small queue is due.
    probation: usize,
    /// Until it has, nobody knows how long an item's stay will be.
    has_evicted: bool,
    /// How many items the main queue has dropped since a read last saved one, less some for each that it kept.
    drops: usize,
}

impl Policy {
    pub fn new(limit: usize) -> Policy {
        Policy { probation: limit / 100 * FIRST_PROBATION, has_evicted: false, drops: 0 }
    }
}

impl Store {
    /// What a read makes of an item's usage.
    #[inline]
    pub(super) fn note_read(&mut self, location: Location, usage: Usage, size: usize) -> Usage {
        if usage.hits() == Usage::MAX_HITS { usage.after_read() } else { self.weigh_read(location, usage, size) }
    }

    fn weigh_read(&mut self, location: Location, usage: Usage, size: usize) -> Usage {
        let queue = self.heap.queue_of(location);
        let length = self.heap.queue_bytes(queue);
        let ahead = self.heap.bytes_ahead_of(location);
        // Reads right after a write are mostly part of the same job. On probation it takes three of them.
        if self.policy.has_evicted && ahead + self.share(NEWLY_JOINED).min(length / 2) >= length {
            return usage.after_read().with_hits(usage.hits() + u8::from(queue == Queue::Small));
        }
        // What counts is reads for each byte, so in a short queue a read counts for more.
        let step = if self.policy.has_evicted && ahead < length / 2 {
            (size as f64 * self.limit as f64 / length.max(self.share(MIN_PROBATION)) as f64) as usize / 2
        } else {
            0
        };
        if queue == Queue::Small {
            self.lengthen_probation(step);
            return usage.after_read().with_hits(Usage::MAX_HITS);
        }
        if usage.hits() == 0 && step > 0 {
            self.policy.probation =
                self.policy.probation.saturating_sub(step.saturating_mul(MAIN_WEIGHT)).max(self.share(MIN_PROBATION));
            self.policy.drops = 0;
        }
        usage.after_read()
    }

    fn lengthen_probation(&mut self, bytes: usize) {
        self.policy.probation = (self.policy.probation + bytes).min(self.share(MAX_PROBATION));
    }

    /// Where a new key starts. One that is back well within a lap of the main queue would have earned its keep there.
    pub(super) fn first_queue(&self, hash: Hash) -> Queue {
        let deserves_main = |dropped_at: u8| {
            let now = self.tick(self.heap.clock());
            let lap = |queue| self.heap.oldest_opened_at(queue).map_or(0, |time| now - self.tick(time));
            // With a margin: admitting more than the main queue can keep turns a loop's hits into misses.
            lap(Queue::Small) + 2 * u64::from((now as u8).wrapping_sub(dropped_at)) < lap(Queue::Main)
                || self.heap.queue_bytes(Queue::Small) > self.policy.probation + self.share(SLACK)
        };
        if self.ghosts.dropped_at(hash).is_some_and(deserves_main) { Queue::Main } else { Queue::Small }
    }

    /// The queue to evict from, and then the other.
    pub(super) fn eviction_order(&self, is_urgent: bool) -> [Queue; 2] {
        let small_is_over =
            self.heap.queue_bytes(Queue::Small) > self.policy.probation && self.heap.segment_count(Queue::Small) > 2;
        let main_is_overdue = self.heap.turnovers_since_oldest(Queue::Main) >= MAIN_MAX_TURNOVERS;
        if small_is_over && (!main_is_overdue || is_urgent) {
            [Queue::Small, Queue::Main]
        } else {
            [Queue::Main, Queue::Small]
        }
    }

    /// The hits that an item at the end of `queue` takes into the main queue. `None` if it has not earned a place.
    pub(super) fn hits_for_next_lap(&mut self, queue: Queue, hits: u8) -> Option<u8> {
        match queue {
            Queue::Small => (hits == Usage::MAX_HITS).then_some(0),
            Queue::Main if hits == 0 => None,
            Queue::Main => {
                self.policy.drops = self.policy.drops.saturating_sub(DROPS_PER_SURVIVOR);
                Some(hits - 1)
            }
        }
    }

    pub(super) fn note_eviction(&mut self, hash: Hash, queue: Queue, size: usize) {
        self.counters.evictions += 1;
        self.policy.has_evicted = true;
        match queue {
            Queue::Small => self.ghosts.remember(hash, self.tick(self.heap.clock()) as u8),
            // By less than was dropped, so that this alone cannot drain the queue.
            Queue::Main if self.policy.drops >= DEAD_AFTER => self.lengthen_probation(size / 2),
            Queue::Main => self.policy.drops += 1,
        }
    }

    fn share(&self, percent: usize) -> usize {
        self.limit / 100 * percent
    }

    fn tick(&self, clock: u64) -> u64 {
        clock / (self.limit / TICKS_PER_TURNOVER) as u64
    }
}

#[cfg(test)]
mod tests;
