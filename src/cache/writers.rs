//! Numbered writes, which take effect once, whole, and in the order that their client asks for.
//!
//! A client makes up a name, and counts its writes. Each write says which of them is the oldest that the client still
//! waits for. The daemon remembers how the writes from that one on have ended, so a retry gets the same answer, and it
//! refuses any before it. A write may also name a predecessor, and is refused as too early until that has run.
//!
//! The client's record is locked from those checks until the outcome is recorded, so a retry on another thread cannot
//! overtake the first try. Only each client's own order matters, so the clients are spread over *stripes*, each with a
//! lock.
//!
//! A loop locks one stripe at a time, and before any other lock: a shard's, the upload quota's or that of the changes.

use super::counters::Gauge;
use super::log::Hint;
use super::parts::{Put, Upload, UploadBuffer};
use super::shards::{Padded, locks_for};
use super::uploads::NoPlace;
use super::{Executor, Loss, Refusal};
use crate::store::{Hasher, Key, Meta, ScanCursor, Time, Value};
use crate::wire::numbering::{MAX_OPEN_WRITES, Numbering};
use crate::wire::{Failure, MAX_NAME, Status, WRITE_WINDOW};
use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::{Mutex, MutexGuard};

/// How many clients are remembered. Forgetting one early would break the promise, so more may only remove keys.
/// Each `ducky set` is a new client, and this lets a script run 2,000 of them a second.
pub const MAX_CLIENTS: usize = 262_144;
/// How many writes are remembered besides the oldest of each client. Beyond that, only a client's oldest write runs.
pub const MAX_LATER_WRITES: usize = 131_072;
/// How many unfinished small values are held, and how many large ones.
pub const MAX_UPLOADS: usize = 256;
/// Uploads that wait for a predecessor take no more of those places than this, since the predecessor may need one.
const MAX_EARLY_UPLOADS: usize = MAX_UPLOADS / 2;
/// While there are uploads, they are looked at this often.
const UPLOAD_CHECK_MILLIS: u64 = 250;
/// Some work visits every stripe, so there are no more than this.
const MAX_STRIPES: usize = 64;
/// How many writes of a batch have their items prefetched together.
const BATCH_GROUP: usize = 64;

/// The answer to a write that has found no room. It is never remembered, since a retry may find some.
const BUSY: Outcome = Outcome::Status(Status::Failed(Failure::Busy));
/// The answer to a write whose predecessor has not run. It is never remembered either.
const TOO_EARLY: Outcome = Outcome::Status(Status::TooEarly);
/// The answer to a write that stored nothing, and that its client is to start again under a new number.
const GIVEN_UP: Outcome = Outcome::Status(Status::Failed(Failure::CannotReceive));

/// Which write this is: a name that the client made up, and a number that it counts up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WriteId {
    pub client: [u8; MAX_NAME],
    pub numbering: Numbering,
}

/// What a numbered write does. It decides what becomes of one whose client cannot be remembered.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It is run, since running it twice does less harm than leaving an old value.
    Removes,
    /// It is refused.
    Changes,
}

/// One write of a batch.
pub struct BatchWrite<'a> {
    pub key: Key<'a>,
    /// Its bytes and its expiry. `None` removes the key.
    pub value: Option<(&'a [u8], Time)>,
}

/// How a write ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Status(Status),
    /// It removed this many keys.
    Removed(u32),
    /// A step of a scan removed this many keys, and the scan goes on from the cursor.
    RemovedSoFar(u32, ScanCursor),
    /// A counter's new value, or a lease's token.
    Number(u64),
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Outcome {
        Outcome::Status(status)
    }
}

impl Executor<'_, '_> {
    /// Has `write` carry out a write of one line, unless it has been carried out already.
    pub fn write_once(&mut self, id: WriteId, effect: Effect, write: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        self.with_stripe(id, |stripe, executor| match stripe.begin(id, executor.context.now) {
            Attempt::Answered(outcome) => outcome,
            Attempt::Early => TOO_EARLY,
            Attempt::Unremembered if effect == Effect::Changes => executor.refuse_writer([]),
            Attempt::Due | Attempt::Unremembered => stripe.finish(id.key(), write(executor)),
        })
    }

    /// Takes the `bytes` of some parts. If they complete the value, `write` stores it, unless it has been stored
    /// already.
    ///
    /// An empty `key` means that the value is a batch of writes. `write` is told whether the client is remembered,
    /// since only it can see whether that batch merely removes keys.
    pub fn put_once(
        &mut self,
        id: WriteId,
        key: &Key,
        put: &Put,
        bytes: &[u8],
        write: impl Fn(&mut Self, Value, bool) -> Outcome,
    ) -> Outcome {
        debug_assert_eq!(bytes.len(), put.layout().bytes_of(&put.parts()).len(), "the parser takes whole parts");
        if let Some(outcome) = self.try_put(id, key, put, bytes, &write) {
            return outcome;
        }
        // The upload that gives way may be in any stripe, so this client's must be unlocked meanwhile.
        let has_found_room = self.shared().writers.discard_a_stalled_upload(put.is_large(), self.context.now);
        if has_found_room { self.try_put(id, key, put, bytes, &write).unwrap_or(BUSY) } else { BUSY }
    }

    /// `None` if the value needs a place among the uploads, and all are taken.
    fn try_put(
        &mut self,
        id: WriteId,
        key: &Key,
        put: &Put,
        bytes: &[u8],
        write: impl Fn(&mut Self, Value, bool) -> Outcome,
    ) -> Option<Outcome> {
        let now = self.context.now;
        self.with_stripe(id, |stripe, executor| {
            let is_remembered = match stripe.begin(id, now) {
                Attempt::Answered(outcome) => return Some(outcome),
                Attempt::Due => true,
                // Without its last part the value cannot be stored, so the other parts need not be sent again.
                Attempt::Early if !put.has_last_part() && stripe.admits_early_upload(id, put) => true,
                Attempt::Early => return Some(TOO_EARLY),
                Attempt::Unremembered if key.is_empty() => false,
                // Only a write with no condition would surely have replaced the value.
                Attempt::Unremembered => {
                    return Some(executor.refuse_writer(put.options.condition.is_none().then_some(key)));
                }
            };
            if put.is_whole() {
                return Some(stripe.finish(id.key(), write(executor, Value::Bytes(bytes), is_remembered)));
            }
            let upload = stripe.upload_for(id, key, put, executor)?;
            if !upload.agrees_with(key, put) {
                return Some(Status::Failed(Failure::Generic).into());
            }
            let outcome = match upload.receive(put, bytes, executor) {
                Ok(1..) => return Some(Status::Received.into()),
                Ok(0) => match stripe.remove_upload(id.key()).expect("it has just been used").buffer {
                    UploadBuffer::Small(value) => write(executor, Value::Bytes(&value), is_remembered),
                    UploadBuffer::Large(value) => {
                        write(executor, Value::Large(&value.finish(now).value), is_remembered)
                    }
                },
                Err(NoPlace::Yet) => return Some(BUSY),
                Err(NoPlace::AtAll) => {
                    executor.refuse_lost_value(key, put.mode(), Loss::NoMemory);
                    Status::Failed(Failure::Generic).into()
                }
            };
            Some(stripe.finish(id.key(), outcome))
        })
    }

    /// Carries out the writes of a batch, each by itself. Returns how many keys it removed.
    /// If a value is refused, the other writes are still carried out, and the batch gets that refusal.
    pub fn write_batch(&mut self, batch: &[BatchWrite], is_remembered: bool) -> Result<Outcome, Refusal> {
        let values = || batch.iter().filter_map(|write| write.value);
        if values().any(|(value, _)| value.len() > self.shared().settings.max_value) {
            return Err(Refusal::TooLarge);
        }
        if !is_remembered && values().next().is_some() {
            return Ok(self.refuse_writer(batch.iter().map(|write| &write.key)));
        }
        let (mut removed, mut result) = (0, Ok(()));
        for group in batch.chunks(BATCH_GROUP) {
            self.prefetch(group.iter().map(|write| write.key.hash()));
            for BatchWrite { key, value } in group {
                if let Some((value, expires)) = *value {
                    let stored = self.set(key, Value::Bytes(value), Meta { expires, ..Meta::default() });
                    result = result.and(stored);
                } else {
                    let deleted = self.delete(key, None);
                    removed += u32::from(deleted.is_ok());
                }
            }
        }
        result.map(|()| Outcome::Removed(removed))
    }

    /// Refuses a write whose client cannot be remembered, and removes the values that it has made `outdated`.
    #[cold]
    fn refuse_writer<'k>(&mut self, outdated: impl IntoIterator<Item = &'k Key<'k>>) -> Outcome {
        for key in outdated {
            self.remove(key);
        }
        self.log().hint(Hint::TooManyWriters);
        BUSY
    }

    fn with_stripe<T>(&mut self, id: WriteId, write: impl FnOnce(&mut Stripe, &mut Self) -> T) -> T {
        self.handle.unlock(self.context.now);
        let mut stripe = self.shared().writers.lock(id);
        let outcome = write(&mut stripe, self);
        self.handle.schedule_writers(stripe.maintenance_due(self.context.now));
        outcome
    }
}

/// The clients that send numbered writes.
pub struct Writers {
    stripes: Box<[Padded<Stripe>]>,
    hasher: Hasher,
    totals: Totals,
}

/// What the limits apply to: the sums for all stripes.
#[derive(Clone, Default)]
struct Totals {
    clients: Gauge,
    later_writes: Gauge,
    small_uploads: Gauge,
    large_uploads: Gauge,
}

impl Totals {
    fn uploads(&self, are_large: bool) -> &Gauge {
        if are_large { &self.large_uploads } else { &self.small_uploads }
    }
}

impl Writers {
    pub(super) fn new(threads: usize, seed: u64) -> Writers {
        let totals = Totals::default();
        let stripe = |_| Padded(Mutex::new(Stripe { totals: totals.clone(), ..Stripe::default() }));
        let stripes = (0..locks_for(threads).min(MAX_STRIPES)).map(stripe).collect();
        Writers { stripes, hasher: Hasher::new(seed), totals }
    }

    fn lock(&self, id: WriteId) -> MutexGuard<'_, Stripe> {
        self.stripes[self.hasher.hash(&id.client).scale(self.stripes.len())].lock()
    }

    fn lock_each(&self) -> impl Iterator<Item = MutexGuard<'_, Stripe>> {
        self.stripes.iter().map(Padded::lock)
    }

    /// The writes that are remembered, and how each ended if it has.
    pub fn remembered(&self) -> Vec<(WriteId, Option<Outcome>)> {
        let mut all = Vec::new();
        for stripe in self.lock_each() {
            let clients = stripe.earlier.iter().chain(&stripe.recent);
            let oldest = clients.map(|(&client, write)| ((client, write.number), write.outcome));
            for ((client, number), outcome) in oldest.chain(stripe.later.iter().map(|(&key, &outcome)| (key, outcome)))
            {
                all.push((WriteId { client: client.to_be_bytes(), numbering: Numbering::plain(number) }, outcome));
            }
        }
        all
    }

    /// Remembers writes from before a restart, for a whole window from `now`. Each client's lowest is its oldest.
    pub fn remember(&self, mut writes: Vec<(WriteId, Option<Outcome>)>, now: Time) {
        writes.sort_unstable_by_key(|(id, _)| id.key());
        for of_one_client in writes.chunk_by(|(one, _), (other, _)| one.client == other.client) {
            let lowest = of_one_client[0].0.numbering.number;
            for &(mut id, outcome) in of_one_client {
                id.numbering.oldest = (id.numbering.number - lowest).min(MAX_OPEN_WRITES as u64 - 1) as u16;
                let mut stripe = self.lock(id);
                if let (Attempt::Due, Some(outcome)) = (stripe.begin(id, now), outcome) {
                    stripe.finish(id.key(), outcome);
                }
            }
        }
    }

    /// Forgets silent clients, and discards the stalled uploads if their quota is wanted.
    /// Returns when there may next be something to do.
    pub(super) fn maintain(&self, now: Time, is_quota_wanted: bool) -> Time {
        let mut due = Time::NEVER;
        for mut stripe in self.lock_each() {
            stripe.forget_silent_clients(now);
            while is_quota_wanted && let Some(write) = stripe.stalled_upload(true, now) {
                stripe.finish(write, GIVEN_UP);
            }
            due = due.min(stripe.maintenance_due(now));
        }
        due
    }

    /// How many clients are remembered.
    #[inline]
    pub fn clients(&self) -> usize {
        self.totals.clients.get()
    }

    /// Discards every upload that has a part of the quota, or waits for one.
    pub fn discard_large_uploads(&self) {
        for mut stripe in self.lock_each() {
            stripe.remove_uploads_if(|_, upload| upload.is_large());
        }
    }

    /// Returns whether there was one of that kind.
    fn discard_a_stalled_upload(&self, is_large: bool, now: Time) -> bool {
        for mut stripe in self.lock_each() {
            if let Some(write) = stripe.stalled_upload(is_large, now) {
                stripe.finish(write, GIVEN_UP);
                return true;
            }
        }
        false
    }
}

/// A client's name as one number, which is quicker to compare.
type ClientName = u128;

/// A client, and the number of one of its writes.
type WriteKey = (ClientName, u64);

impl WriteId {
    fn key(self) -> WriteKey {
        (ClientName::from_be_bytes(self.client), self.numbering.number)
    }
}

/// The oldest write that a client may still wait for.
#[derive(Clone, Copy)]
struct OldestWrite {
    number: u64,
    /// `None` until it is carried out or given up.
    outcome: Option<Outcome>,
}

/// What is known of a write as it arrives.
enum Attempt {
    /// It has yet to be carried out.
    Due,
    /// Its predecessor has yet to be carried out.
    Early,
    /// It has been carried out or given up, or its client no longer waits for it, or it has to wait for room.
    Answered(Outcome),
    /// There is no room to remember its client, so a retry could not be told from a first try.
    Unremembered,
}

/// The clients that share one lock.
#[derive(Default)]
struct Stripe {
    /// Clients heard in this window and in the one before. Forgetting is dropping a whole generation.
    recent: BTreeMap<ClientName, OldestWrite>,
    earlier: BTreeMap<ClientName, OldestWrite>,
    /// The writes after each client's oldest, with their outcomes as in [`OldestWrite`].
    later: BTreeMap<WriteKey, Option<Outcome>>,
    window_ends: Time,
    uploads: BTreeMap<WriteKey, Upload>,
    totals: Totals,
}

impl Stripe {
    /// Records that a client was heard, and says what to do about its write.
    fn begin(&mut self, id: WriteId, now: Time) -> Attempt {
        let ((client, number), predecessor) = (id.key(), id.numbering.predecessor());
        let Some(oldest) = self.note_oldest(client, id.numbering.oldest_number(), now) else {
            return if predecessor.is_some() { Attempt::Early } else { Attempt::Unremembered };
        };
        if number < oldest.number {
            return Attempt::Answered(Status::Failed(Failure::Superseded).into());
        }
        let outcome = if number == oldest.number {
            oldest.outcome
        } else {
            match self.later.entry((client, number)) {
                Entry::Occupied(entry) => *entry.get(),
                Entry::Vacant(entry) => {
                    let has_room = self.totals.later_writes.add_one_below(MAX_LATER_WRITES);
                    if has_room { *entry.insert(None) } else { Some(BUSY) }
                }
            }
        };
        // A write that was given up comes again under a new number. Its client confirms the old one after that has run.
        let has_run = |number: u64| {
            let outcome =
                if number == oldest.number { Some(&oldest.outcome) } else { self.later.get(&(client, number)) };
            number < oldest.number || matches!(outcome, Some(&Some(outcome)) if outcome != GIVEN_UP)
        };
        match outcome {
            Some(outcome) => Attempt::Answered(outcome),
            None if predecessor.is_none_or(has_run) => Attempt::Due,
            None => Attempt::Early,
        }
    }

    /// Forgets a client's writes before `number`. Returns its oldest write, or `None` if it cannot be remembered.
    fn note_oldest(&mut self, client: ClientName, number: u64, now: Time) -> Option<OldestWrite> {
        self.forget_silent_clients(now);
        while let Some((&write, _)) = self.uploads.range((client, 0)..(client, number)).next() {
            self.remove_upload(write);
        }
        let fresh = OldestWrite { number, outcome: None };
        let oldest = match self.recent.entry(client) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => match self.earlier.remove(&client) {
                Some(earlier) => entry.insert(earlier),
                None => {
                    let has_room = self.totals.clients.add_one_below(MAX_CLIENTS);
                    entry.insert(has_room.then_some(fresh)?)
                }
            },
        };
        if oldest.number < number {
            *oldest = fresh;
            for (write, outcome) in self.later.extract_if((client, 0)..=(client, number), |_, _| true) {
                self.totals.later_writes.subtract(1);
                oldest.outcome = outcome.filter(|_| write == (client, number));
            }
        }
        Some(*oldest)
    }

    /// Records how a write ended, for its retries to be told.
    fn finish(&mut self, write @ (client, number): WriteKey, outcome: Outcome) -> Outcome {
        self.remove_upload(write);
        let place = match self.recent.get_mut(&client).or_else(|| self.earlier.get_mut(&client)) {
            Some(oldest) if oldest.number == number => Some(&mut oldest.outcome),
            _ => self.later.get_mut(&write),
        };
        if let Some(place) = place.filter(|_| outcome != BUSY) {
            *place = Some(outcome);
        }
        outcome
    }

    /// Forgets the clients that were silent for a whole window, with their writes and uploads.
    fn forget_silent_clients(&mut self, now: Time) {
        if self.window_ends <= now {
            self.window_ends = now + WRITE_WINDOW;
            self.totals.clients.subtract(self.earlier.len());
            let heard = std::mem::take(&mut self.recent);
            self.remove_uploads_if(|(client, _), _| !heard.contains_key(client));
            let forgotten = self.later.extract_if(.., |(client, _), _| !heard.contains_key(client));
            self.totals.later_writes.subtract(forgotten.count());
            self.earlier = heard;
        }
    }

    fn maintenance_due(&self, now: Time) -> Time {
        if !self.uploads.is_empty() {
            // A connection may start to wait for the quota at any time.
            self.window_ends.min(Time((now.0 + 1).next_multiple_of(UPLOAD_CHECK_MILLIS)))
        } else if self.recent.is_empty() && self.earlier.is_empty() {
            Time::NEVER
        } else {
            self.window_ends
        }
    }

    /// A large upload would hold its share of the quota while its predecessor waits for one.
    fn admits_early_upload(&self, id: WriteId, put: &Put) -> bool {
        let has_room = self.totals.small_uploads.get() < MAX_EARLY_UPLOADS || self.uploads.contains_key(&id.key());
        has_room && !put.is_large() && self.later.contains_key(&id.key())
    }

    /// The write's upload, which is begun if it has none. `None` if there is no place for another.
    fn upload_for(&mut self, id: WriteId, key: &[u8], put: &Put, executor: &Executor) -> Option<&mut Upload> {
        match self.uploads.entry(id.key()) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(entry) => {
                let has_room = self.totals.uploads(put.is_large()).add_one_below(MAX_UPLOADS);
                if has_room { Some(entry.insert(Upload::new(key, put, executor))) } else { None }
            }
        }
    }

    fn stalled_upload(&self, is_large: bool, now: Time) -> Option<WriteKey> {
        let found = self.uploads.iter().find(|(_, upload)| upload.is_large() == is_large && upload.is_stalled(now));
        found.map(|(&write, _)| write)
    }

    fn remove_upload(&mut self, write: WriteKey) -> Option<Upload> {
        let upload = self.uploads.remove(&write)?;
        self.totals.uploads(upload.is_large()).subtract(1);
        Some(upload)
    }

    fn remove_uploads_if(&mut self, is_over: impl Fn(&WriteKey, &Upload) -> bool) {
        for (_, upload) in self.uploads.extract_if(.., |write, upload| is_over(write, upload)) {
            self.totals.uploads(upload.is_large()).subtract(1);
        }
    }
}
