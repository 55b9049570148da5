//! Which requests have to wait for which writes.
//!
//! - A request follows the earlier writes of its key. If the last of those is in the run and has been sent, a write
//!   leaves right behind it and names it, and the daemon keeps the order. Any other request waits for the answer.
//! - A write with no key, such as a flush, waits for all earlier writes, and all later ones wait for it.
//! - A write that is given up after it was sent may still be on its way. An empty write takes over its number, and
//!   writes that begin from then on wait for that. Whichever of the two the daemon gets first, it never runs the other.

use super::names::{Names, Sequence};
use super::queue::JobId;
use super::reply::Tag;
use super::task::WriteId;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

/// Stands for every key. A flush has it, and every read looks for it.
const ALL_KEYS: Digest = 0;
/// Room for this many writes is kept while there are none.
const ROOM_KEPT: usize = 1024;

/// A hash of a key. Keys that collide merely wait for each other.
pub type Digest = u64;

/// The keys of a write. Most have one, which needs no allocation.
#[derive(Default)]
pub struct Keys {
    pub one: Option<Digest>,
    pub more: Vec<Digest>,
}

impl Keys {
    pub fn one(key: Digest) -> Keys {
        Keys { one: Some(key), more: Vec::new() }
    }

    fn iter(&self) -> impl Iterator<Item = Digest> {
        self.one.iter().chain(&self.more).copied()
    }
}

/// What a write may change.
pub enum Scope {
    Keys(Keys),
    /// A flush.
    AllKeys,
    /// A step of a delete by prefix. Reads do not wait for it, and only the first step waits for earlier writes.
    SomeKeys {
        is_first_step: bool,
    },
}

/// What a request waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Blocker {
    /// The end of that write.
    End(Sequence),
    /// Its next sending, or else its end.
    Sending(Sequence),
    /// A name or a number, for a large write or a small one.
    Room { is_large: bool },
}

#[derive(Default)]
struct Write {
    keys: Keys,
    is_large: bool,
    follows_all: bool,
    /// The writes after this one wait for it.
    barrier: Option<Sequence>,
    /// The one earlier write that it has yet to follow, once that has been looked up.
    predecessor: Option<Option<Sequence>>,
    number_in_run: Option<u64>,
    /// It overrides the number in the run.
    own_id: Option<WriteId>,
    /// The tag of its last line, while it has no more to send.
    sent: Option<Tag>,
    /// The tag of the last line that reached the daemon before its predecessor.
    too_early: Option<Tag>,
}

/// Sequences are counted here, so one multiplication spreads them well enough.
#[derive(Default)]
struct SequenceHasher(u64);

impl Hasher for SequenceHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(self.0 ^ u64::from(byte)));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Order {
    pub names: Names,
    writes: HashMap<Sequence, Write, BuildHasherDefault<SequenceHasher>>,
    by_key: BTreeSet<(Digest, Sequence)>,
    /// The writes after the first wait for the second.
    barriers: BTreeSet<(Sequence, Sequence)>,
    waiting: BTreeMap<(Blocker, Sequence), JobId>,
    woken: Vec<JobId>,
}

impl Order {
    pub fn new(first_name: u64) -> Order {
        Order {
            names: Names::new(first_name),
            writes: HashMap::default(),
            by_key: BTreeSet::new(),
            barriers: BTreeSet::new(),
            waiting: BTreeMap::new(),
            woken: Vec::new(),
        }
    }

    pub fn add_write(&mut self, sequence: Sequence, scope: Scope, is_large: bool) {
        let barrier = (!matches!(scope, Scope::Keys(_))).then_some(sequence);
        let (keys, follows_all) = match scope {
            Scope::Keys(keys) => (keys, false),
            Scope::AllKeys => (Keys::one(ALL_KEYS), true),
            Scope::SomeKeys { is_first_step } => (Keys::default(), is_first_step),
        };
        self.by_key.extend(keys.iter().map(|key| (key, sequence)));
        self.barriers.extend(barrier.map(|from| (from, sequence)));
        self.writes.insert(sequence, Write { keys, is_large, follows_all, barrier, ..Write::default() });
    }

    /// What a read has to wait for, if anything.
    pub fn blocker_of_read(&self, sequence: Sequence, key: Digest) -> Option<Blocker> {
        self.last_write_of(key, sequence).or_else(|| self.last_write_of(ALL_KEYS, sequence)).map(Blocker::End)
    }

    /// What a write's next line goes under, or what it has to wait for. It gets its number the first time.
    pub fn admit(&mut self, sequence: Sequence) -> Result<WriteId, Blocker> {
        let write = &self.writes[&sequence];
        let predecessor = match write.predecessor {
            Some(known) if known.is_none_or(|known| self.writes.contains_key(&known)) => known,
            _ => self.find_predecessor(sequence, write)?,
        };
        let is_new = write.number_in_run.is_none() && write.own_id.is_none();
        let is_in_run = if is_new { !write.is_large && self.names.is_run_open() } else { write.own_id.is_none() };
        if is_new && !write.is_large && !is_in_run {
            self.names.ask_for_probe();
        }
        let mut after = None;
        if let Some(predecessor) = predecessor {
            let earlier = &self.writes[&predecessor];
            let may_follow = is_in_run && earlier.own_id.is_none() && earlier.sent > write.too_early;
            after = Some(earlier.number_in_run.filter(|_| may_follow).ok_or(Blocker::Sending(predecessor))?);
        }
        if is_new && !self.names.has_room(write.is_large) {
            return Err(Blocker::Room { is_large: write.is_large });
        }
        let write = self.writes.get_mut(&sequence).expect("it has just been read");
        write.predecessor = Some(predecessor);
        if !is_in_run {
            let id = *write.own_id.get_or_insert_with(|| self.names.take_own(write.is_large));
            return Ok(self.names.own_id(id));
        }
        let number = *write.number_in_run.get_or_insert_with(|| self.names.join_run(sequence));
        // An older daemon takes only the oldest write of the run.
        match if self.names.knows_runs() { None } else { self.names.previous_in_run(number) } {
            Some(earlier) => {
                self.names.ask_for_probe();
                Err(Blocker::End(earlier))
            }
            None => Ok(self.names.id_in_run(number, after)),
        }
    }

    /// The earlier write that a write has to follow. A line can name only one, so it waits while there are more.
    fn find_predecessor(&self, sequence: Sequence, write: &Write) -> Result<Option<Sequence>, Blocker> {
        if let Some(&(_, barrier)) = self.barriers.range(..(sequence, 0)).next_back() {
            return Err(Blocker::End(barrier));
        }
        if write.follows_all
            && let Some(&earlier) = self.writes.keys().filter(|&&other| other < sequence).max()
        {
            return Err(Blocker::End(earlier));
        }
        let mut earlier = write.keys.iter().filter_map(|key| self.last_write_of(key, sequence));
        let Some(one) = earlier.next() else { return Ok(None) };
        earlier.find(|&other| other != one).map_or(Ok(Some(one)), |other| Err(Blocker::End(one.min(other))))
    }

    fn last_write_of(&self, key: Digest, before: Sequence) -> Option<Sequence> {
        self.by_key.range(..(key, before)).next_back().filter(|found| found.0 == key).map(|found| found.1)
    }

    pub fn is_oldest_in_run(&self, sequence: Sequence) -> bool {
        let write = self.writes.get(&sequence).filter(|write| write.own_id.is_none());
        write.and_then(|write| write.number_in_run).is_some_and(|number| self.names.previous_in_run(number).is_none())
    }

    /// Notes that the daemon has had no room for a write. If it is not the oldest of the run, that may be why: returns
    /// the write before it.
    pub fn note_no_room(&mut self, sequence: Sequence) -> Option<Blocker> {
        let write = self.writes.get(&sequence).filter(|write| write.own_id.is_none())?;
        let previous = self.names.previous_in_run(write.number_in_run?)?;
        self.names.close_run();
        Some(Blocker::End(previous))
    }

    /// Notes that a write has sent all its lines, so that its successors may follow.
    pub fn note_sent(&mut self, sequence: Sequence, last_line: Tag) {
        self.change(sequence, |write| write.sent = Some(last_line));
        self.wake(Blocker::Sending(sequence));
    }

    /// Notes that a write has lines to send again. `too_early` is the line that the daemon has refused as that.
    pub fn note_unsent(&mut self, sequence: Sequence, too_early: Option<Tag>) {
        self.change(sequence, |write| (write.sent, write.too_early) = (None, write.too_early.max(too_early)));
    }

    /// Gives a new number to a write that the daemon has given up. Any number in the run stays taken until it ends,
    /// since its successors would run as soon as that was confirmed.
    pub fn renumber(&mut self, sequence: Sequence) {
        let Some(write) = self.writes.get_mut(&sequence) else { return };
        if let Some(id) = write.own_id {
            self.names.give_back(id, write.is_large);
        }
        write.own_id = Some(self.names.take_own(write.is_large));
    }

    /// Has the writes after `latest` wait for a write that has been given up.
    pub fn raise_barrier(&mut self, sequence: Sequence, latest: Sequence) {
        let Some(write) = self.writes.get_mut(&sequence) else { return };
        self.barriers.insert((*write.barrier.get_or_insert(latest), sequence));
    }

    /// Forgets a write that can no longer run, or has run.
    pub fn end_write(&mut self, sequence: Sequence) {
        let Some(write) = self.writes.remove(&sequence) else { return };
        for key in write.keys.iter() {
            self.by_key.remove(&(key, sequence));
        }
        if let Some(from) = write.barrier {
            self.barriers.remove(&(from, sequence));
        }
        if let Some(number) = write.number_in_run {
            self.names.leave_run(number);
        }
        if let Some(id) = write.own_id {
            self.names.give_back(id, write.is_large);
        }
        if self.writes.is_empty() {
            self.writes.shrink_to(ROOM_KEPT);
        }
        self.wake(Blocker::Sending(sequence));
        self.wake(Blocker::End(sequence));
    }

    pub fn wait(&mut self, blocker: Blocker, sequence: Sequence, job: JobId) {
        self.waiting.insert((blocker, sequence), job);
    }

    pub fn stop_waiting(&mut self, blocker: Blocker, sequence: Sequence) {
        self.waiting.remove(&(blocker, sequence));
    }

    /// A job that may have no more to wait for. It may also have ended since.
    pub fn take_woken(&mut self) -> Option<JobId> {
        if !self.woken.is_empty() || self.waiting.is_empty() {
            return self.woken.pop();
        }
        let kinds = [false, true].into_iter().filter(|&is_large| self.names.has_room(is_large));
        let mut firsts = kinds
            .map(|is_large| Blocker::Room { is_large })
            .filter_map(|room| self.waiting.range((room, 0)..=(room, Sequence::MAX)).next().map(|(&place, _)| place));
        let first = firsts.next()?;
        self.waiting.remove(&first)
    }

    fn wake(&mut self, blocker: Blocker) {
        let waiters = self.waiting.extract_if((blocker, 0)..=(blocker, Sequence::MAX), |_, _| true);
        self.woken.extend(waiters.map(|(_, job)| job));
    }

    fn change(&mut self, sequence: Sequence, change: impl FnOnce(&mut Write)) {
        if let Some(write) = self.writes.get_mut(&sequence) {
            change(write);
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let has_no_writes = self.writes.is_empty() && self.by_key.is_empty() && self.barriers.is_empty();
        has_no_writes && self.waiting.is_empty() && self.names.is_idle()
    }
}
