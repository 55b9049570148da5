//! Choosing the segment that eviction takes next, in one shard or among all.
//!
//! Each queue has a candidate, as a rule its oldest segment, and all are put in one order:
//!
//! 1. Heads go last, and before them those that hold one of the latest writes. So a write has time to be read.
//! 2. Of the others, those in the queue that `policy.rs` wants shorter go first.
//! 3. Of those, the oldest goes first.
//!
//! A shard may hold only a few large values, which say little about the queues. So between shards, the queues of all
//! are added up, and the dates come from clocks that all share.

use super::Store;
use super::heap::{Queue, Summary};
use super::large_items::{SEGMENTS_LEFT, ShardSet};
use super::policy::Probation;

/// A write is one of the latest until this part of the memory limit has been written after it. Probation is longer.
const LATEST_DIVISOR: u64 = 16;

/// The segment that a queue would lose next.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub segment: Summary,
    pub holds_latest_write: bool,
    /// Urgent eviction would take it from the cache, though it stays in memory for its readers.
    frees_nothing: bool,
    is_second_choice: bool,
}

impl Candidate {
    /// The lowest goes first.
    fn rank(&self) -> impl Ord + use<> {
        let Summary { is_head, written_at, date, .. } = self.segment;
        (is_head, self.holds_latest_write.then_some(written_at), self.frees_nothing, self.is_second_choice, date)
    }
}

impl Store {
    /// The candidate that goes first if this shard is taken by itself.
    pub(super) fn own_candidate(&self, is_urgent: bool) -> Option<Candidate> {
        self.first_candidate(self.policy.probation(&self.heap), is_urgent)
    }

    /// The writes after this time of `LargeMemory::written` are the latest.
    pub(super) fn latest_writes_since(&self) -> u64 {
        self.large.written().saturating_sub(self.large.target() as u64 / LATEST_DIVISOR)
    }

    fn first_candidate(&self, probation: Probation, is_urgent: bool) -> Option<Candidate> {
        // The fewer segments a shrinking heap has, the more overdue its main queue would seem.
        let first_choice = probation.queue_to_shorten(&self.heap, is_urgent || self.limit_change.is_some());
        let since = self.latest_writes_since();
        let candidate = |queue| {
            let oldest = self.heap.summaries(queue).next()?;
            // Urgent eviction does not move the values that readers hold out of the way, so it looks past them.
            let segment = (self.heap.summaries(queue).find(|segment| !(is_urgent && segment.has_readers)))
                .filter(|segment| !segment.is_head && segment.written_at <= since)
                .unwrap_or(oldest);
            let holds_latest_write = segment.written_at > since;
            let (frees_nothing, is_second_choice) = (is_urgent && segment.has_readers, queue != first_choice);
            Some(Candidate { segment, holds_latest_write, frees_nothing, is_second_choice })
        };
        [Queue::Small, Queue::Main].into_iter().filter_map(candidate).min_by_key(Candidate::rank)
    }
}

/// The index of a shard, and its candidate.
type InShard = (usize, Candidate);

/// What the shards have to evict. Taking it locks each in turn, so it may be out of date by the time it is used.
pub(super) struct Survey {
    probation: Probation,
    pub is_urgent: bool,
    /// The candidate of each shard, if that has large values.
    candidates: Vec<Option<Candidate>>,
    /// The first of those, and the first that is such a value.
    first: Option<InShard>,
    first_large: Option<InShard>,
}

impl Survey {
    pub fn of(shards: &mut impl ShardSet, is_urgent: bool) -> Survey {
        let indices = 0..shards.shard_count();
        let probation = indices.clone().fold(Probation::default(), |sum, index| {
            let store = shards.shard_at(index);
            sum.plus(store.policy.probation(&store.heap))
        });
        let mut survey = Survey { probation, is_urgent, candidates: Vec::new(), first: None, first_large: None };
        survey.candidates = indices.map(|index| survey.candidate_of(shards.shard_at(index))).collect();
        survey.find_firsts();
        survey
    }

    /// Looks again at `store`, which is number `index`, and at no other.
    pub fn update(&mut self, store: &Store, index: usize) {
        self.candidates[index] = self.candidate_of(store);
        self.find_firsts();
    }

    fn candidate_of(&self, store: &Store) -> Option<Candidate> {
        if store.heap.has_large_values() { store.first_candidate(self.probation, self.is_urgent) } else { None }
    }

    fn find_firsts(&mut self) {
        let all = || self.candidates.iter().enumerate().filter_map(|(index, found)| Some((index, found.as_ref()?)));
        let rank = |(_, found): &(usize, &Candidate)| found.rank();
        let first_large = all().filter(|(_, found)| found.segment.is_large).min_by_key(rank);
        [self.first, self.first_large] =
            [all().min_by_key(rank), first_large].map(|first| first.map(|(index, &found)| (index, found)));
    }

    /// The segment to evict for `store`, which is number `index`, and the index of the shard that has it.
    ///
    /// Another shard's small items free nothing here. They go only on the way to its large values, and only if this
    /// shard has none to spare. Then the others have few too, so the way is short.
    pub fn choose_for(&self, store: &Store, index: usize) -> Option<InShard> {
        // Less than a whole segment more may be just the records of large values, beside two heads.
        let has_items_to_spare = store.heap.bytes() >= (SEGMENTS_LEFT + 1) * store.heap.largest_segment();
        let own = store.first_candidate(self.probation, self.is_urgent).map(|candidate| (index, candidate));
        if has_items_to_spare && own.is_some() { earlier(own, self.first_large) } else { self.first }
    }

    /// Whether it still holds after shard `index` has evicted.
    pub fn outlasts_eviction_in(&self, index: usize) -> bool {
        [self.first, self.first_large].iter().flatten().all(|&(holder, _)| holder != index)
    }
}

fn earlier(one: Option<InShard>, other: Option<InShard>) -> Option<InShard> {
    one.into_iter().chain(other).min_by_key(|(_, candidate)| candidate.rank())
}
