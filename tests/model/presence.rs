//! The model's second half: when a key may be missing, and when a write may be refused.
//!
//! A command that stored or found a value is a witness that its key was there. A later command may find the key
//! missing only if something that removes it may have been run between the two: a delete, a flush, a crash, a value
//! that was cut short, or an overtaken write. `history` adds expiry, since it knows the values. A cache that is full
//! may also evict, but not a value that was the last thing to be written.
//!
//! A write is overtaken if it has waited for over a second, another client has changed its key meanwhile, and its
//! sender is not known to be waiting. Nothing else excuses a set that is not stored.

use crate::answers::Answer;
use crate::commands::{Effect, LARGE_KEYS, Protocol, Verb};
use crate::order::{NEVER, Sent, Tick};
use std::collections::HashMap;
use std::time::{Duration, Instant};

/// A write that has waited for longer is late.
pub const LATE: Duration = Duration::from_secs(1);
/// The daemon may date the start of a wait this much too early.
pub const OVERESTIMATE: Duration = Duration::from_millis(300);

/// What a finished command shows of its key.
#[derive(Clone, Copy, PartialEq)]
enum Proof {
    Nothing,
    Present,
    JustStored,
}

struct Entry {
    sent: Sent,
    finished_at: Tick,
    /// By the test's clock. The daemon ran it no later.
    finished_by: Option<Instant>,
    settled_by: Option<Instant>,
    /// How many commands had finished when it was sent.
    finished_before: u64,
    is_delivered: bool,
    /// The daemon may not know that its sender is waiting.
    may_seem_given_up: bool,
    /// It may be the change that overtakes another client's write.
    may_overtake: bool,
    /// Known once it has finished.
    may_have_removed: bool,
    proof: Proof,
}

#[derive(Default)]
pub struct Presence {
    /// Nothing is ever evicted.
    is_roomy: bool,
    /// Each in the order of sending.
    by_key: HashMap<&'static str, Vec<Entry>>,
    flushes: Vec<Entry>,
    sent: u64,
    finished: u64,
    /// Since all last settled, a stop may have cut values short.
    has_stopped: bool,
    /// Since all last settled, a daemon has started, which cannot know how long its first requests had waited.
    has_started: bool,
}

impl Presence {
    pub fn new(is_roomy: bool) -> Presence {
        Presence { is_roomy, ..Presence::default() }
    }

    pub fn send(&mut self, sent: Sent) {
        use Verb::*;
        let entry = Entry {
            sent,
            finished_at: NEVER,
            finished_by: None,
            settled_by: None,
            finished_before: self.finished,
            is_delivered: false,
            may_seem_given_up: false,
            may_overtake: !matches!(sent.command.verb, Get | GetVersion | Append | Touch | Increment | Decrement),
            may_have_removed: false,
            proof: Proof::Nothing,
        };
        self.sent += 1;
        self.log_of(sent).push(entry);
    }

    /// Writes that it is not told of may evict, until all settles.
    pub fn begin_other_writes(&mut self) {
        self.sent += 1;
    }

    /// Such writes have been run, and are over.
    pub fn note_other_writes(&mut self) {
        self.sent += 1;
        self.finished += 1;
    }

    pub fn note_stop(&mut self) {
        self.has_stopped = true;
        // A cache that was full may not fit again.
        self.begin_other_writes();
    }

    pub fn note_start(&mut self) {
        self.has_started = true;
    }

    pub fn note_delivered(&mut self, sent: Sent) {
        self.entry(sent).is_delivered = true;
    }

    pub fn note_given_up(&mut self, sent: Sent) {
        self.entry(sent).may_seem_given_up = true;
    }

    /// Returns the witness that it contradicts, if it found its key missing and nothing here explains that.
    pub fn answer(&mut self, sent: Sent, answer: &Answer, now: Tick) -> Option<Sent> {
        use Verb::*;
        let (command, index) = (sent.command, self.index_of(sent));
        let may_be_overtaken = self.may_be_overtaken(&self.log(sent)[index]);
        let (is_refused, is_done) = (matches!(answer, Answer::Declined | Answer::Skipped), *answer == Answer::Done);
        if *answer == Answer::Skipped || (is_refused && command.verb == Set) {
            assert!(may_be_overtaken, "a refused write: {command:?} of {:?} cannot have been overtaken", sent.sender);
        }
        if *answer == Answer::NoMemory {
            // Other writes can wait for memory.
            let is_allowed = !self.is_roomy && command.verb == Append && LARGE_KEYS.contains(&command.key);
            assert!(is_allowed, "a refused write: {command:?} of {:?} got no memory", sent.sender);
        }

        let found_none = match (command.verb, answer) {
            (Get | GetVersion | Delete | Touch | Increment | Decrement, Answer::Declined) => true,
            (Replace | Append, Answer::Declined) => !may_be_overtaken,
            (Add, Answer::Done) => true,
            (Increment, &Answer::Number(number)) => number == command.operand,
            _ => false,
        };
        let proof = match (command.verb, answer) {
            (Set | Add | Replace | CompareAndSet | Fill, Answer::Done) => Proof::JustStored,
            (Append | Touch, Answer::Done) | (_, Answer::Value(..) | Answer::Number(_)) => Proof::Present,
            _ if may_be_overtaken => Proof::Nothing,
            (Set, Answer::Untold) => Proof::JustStored,
            (Add, _) => Proof::Present,
            _ => Proof::Nothing,
        };
        // The library sends an overtaken write again, so its success hides the removal.
        let may_hide_a_refusal = !is_done || sent.sender.route.1 == Protocol::Transfers;
        let may_have_removed = match command.effect() {
            Effect::Removes | Effect::RemovesAll => true,
            Effect::MayRemove => !is_refused,
            _ if *answer == Answer::NoMemory => true,
            // A loss is explained once, and what explains it need not be kept.
            _ if found_none && is_refused => true,
            _ => may_be_overtaken && may_hide_a_refusal && command.verb != Add,
        };

        let contradicted = found_none.then(|| self.contradicted_witness(sent)).flatten();
        self.finished += u64::from(self.entry(sent).finished_at == NEVER);
        let entry = self.entry(sent);
        entry.finish(now);
        (entry.proof, entry.may_have_removed) = (proof, may_have_removed);
        entry.may_overtake &= !(is_refused && matches!(command.effect(), Effect::MayStore | Effect::MayRemove));
        contradicted
    }

    /// A command that was delivered has been run by now. Its answer, if that was read, says more.
    pub fn expect_run(&mut self, sent: Sent, now: Tick) {
        if self.entry(sent).finished_at == NEVER {
            self.answer(sent, &Answer::Untold, now);
        }
    }

    /// Nothing is under way, and the daemon was asleep at `idle_at`.
    pub fn settle(&mut self, now: Tick, idle_at: Instant) {
        let entries = self.by_key.values().flatten().chain(&self.flushes);
        let unfinished = entries.filter(|entry| entry.finished_at == NEVER);
        for (sent, may_have_removed) in Vec::from_iter(unfinished.map(|entry| (entry.sent, self.may_remove(entry)))) {
            let entry = self.entry(sent);
            entry.finish(now);
            entry.may_have_removed = may_have_removed;
        }
        // Whole periods are dropped, the oldest first, so no witness outlasts a removal that may have followed it.
        let settled_by = Instant::now();
        for log in self.by_key.values_mut().chain([&mut self.flushes]) {
            log.retain_mut(|entry| *entry.settled_by.get_or_insert(settled_by) + OVERESTIMATE >= idle_at);
        }
        (self.finished, self.has_stopped, self.has_started) = (self.sent, false, false);
    }

    /// The latest witness before `miss`, unless its key may have been removed or evicted since.
    fn contradicted_witness(&self, miss: Sent) -> Option<Sent> {
        let log = self.log(miss);
        let is_witness =
            |entry: &&Entry| entry.proof == Proof::JustStored || (entry.proof == Proof::Present && self.is_roomy);
        let witness = log.iter().rev().filter(is_witness).find(|entry| entry.precedes(&miss))?;
        if !self.is_roomy && self.has_company(witness, log) {
            return None;
        }
        let may_lie_between = |entry: &&Entry| {
            let is_one_of_the_two = entry.sent.at == witness.sent.at || entry.sent.at == miss.at;
            !is_one_of_the_two && !entry.precedes(&witness.sent) && !miss.precedes(NEVER, &entry.sent)
        };
        let mut between = log.iter().rev().chain(self.flushes.iter().rev()).filter(may_lie_between);
        (!between.any(|entry| self.may_remove(entry))).then_some(witness.sent)
    }

    /// Whether anything but reads of its key has overlapped or followed `write`. Little is enough to evict it, since a
    /// value that is overwritten in place keeps its turn.
    fn has_company(&self, write: &Entry, log: &[Entry]) -> bool {
        let later = log.iter().rev().take_while(|entry| entry.sent.at > write.sent.at);
        let reads = later.filter(|entry| matches!(entry.sent.command.verb, Verb::Get | Verb::GetVersion)).count();
        self.sent - write.finished_before > 1 + reads as u64
    }

    fn may_remove(&self, entry: &Entry) -> bool {
        use Verb::*;
        let Sent { command, sender, .. } = entry.sent;
        if entry.finished_at != NEVER {
            return entry.may_have_removed;
        }
        let may_be_cut_short = self.has_stopped && !entry.is_delivered && !sender.route.0.is_udp();
        match command.verb {
            Set | Replace | Append | CompareAndSet => may_be_cut_short || self.may_be_overtaken(entry),
            _ => matches!(command.effect(), Effect::Removes | Effect::RemovesAll | Effect::MayRemove),
        }
    }

    fn may_be_overtaken(&self, write: &Entry) -> bool {
        let Sent { command, sender, idle_at, .. } = write.sent;
        let waited = write.finished_by.unwrap_or_else(Instant::now) - idle_at;
        let is_a_conflict = |other: &Entry| {
            let is_recent = other.finished_by.is_none_or(|finished_by| finished_by + OVERESTIMATE >= idle_at);
            other.may_overtake && other.sent.sender != sender && is_recent && other.sent.at < write.finished_at
        };
        matches!(command.verb, Verb::Set | Verb::Add | Verb::Replace | Verb::Append)
            && (write.may_seem_given_up || (self.has_started && sender.route.0.is_udp()))
            && (self.has_started || waited + OVERESTIMATE > LATE)
            && self.log(write.sent).iter().rev().chain(&self.flushes).any(is_a_conflict)
    }

    fn log(&self, sent: Sent) -> &[Entry] {
        if sent.command.effect() == Effect::RemovesAll { &self.flushes } else { &self.by_key[sent.command.key] }
    }

    fn log_of(&mut self, sent: Sent) -> &mut Vec<Entry> {
        match sent.command.effect() {
            Effect::RemovesAll => &mut self.flushes,
            _ => self.by_key.entry(sent.command.key).or_default(),
        }
    }

    fn index_of(&self, sent: Sent) -> usize {
        self.log(sent).binary_search_by_key(&sent.at, |entry| entry.sent.at).expect("no client outlasts a settling")
    }

    fn entry(&mut self, sent: Sent) -> &mut Entry {
        let index = self.index_of(sent);
        &mut self.log_of(sent)[index]
    }
}

impl Entry {
    fn finish(&mut self, now: Tick) {
        self.finished_at = self.finished_at.min(now);
        self.finished_by.get_or_insert_with(Instant::now);
    }

    fn precedes(&self, later: &Sent) -> bool {
        self.sent.precedes(self.finished_at, later)
    }
}
