//! Numbered writes, which take effect once, whole, and never after a later one of the same client.
//!
//! A client makes up a name, and counts its writes. The daemon remembers each client's latest number and how that write
//! ended. A write with that number is a retry and gets the same answer, and one with a lower number is refused. The
//! client's record is locked from that check until the outcome is recorded, so a retry on another thread cannot
//! overtake the first try. Only each client's own order matters, so the clients are spread over *stripes*, each with a
//! lock.
//!
//! A loop locks one stripe at a time, and before any other lock: a shard's, the upload quota's or that of the changes.

use super::counters::Gauge;
use super::log::Hint;
use super::shards::{Padded, locks_for};
use super::stall::StallTimer;
use super::uploads::{LargeUpload, NoPlace};
use super::{Executor, Loss, Mode, Refusal};
use crate::store::{Hasher, Key, MAX_SMALL_VALUE, Meta, ScanCursor, Time, Value};
use crate::sys::socket::Transport;
use crate::wire::parts::{Layout, MissingParts};
use crate::wire::put::{Condition, PutOptions};
use crate::wire::{Failure, MAX_NAME, Status, WRITE_WINDOW};
use std::cmp::Ordering;
use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

/// How many clients are remembered. Forgetting one early would break the promise, so more may only remove keys.
/// Each `ducky set` is a new client, and this lets a script run 2,000 of them a second.
pub const MAX_CLIENTS: usize = 262_144;
/// How many unfinished small values are held, and how many large ones.
pub const MAX_UPLOADS: usize = 256;
/// An upload that has been silent this long gives way to one that needs its room. Clients retry sooner.
const UPLOAD_TIMEOUT: Duration = Duration::from_millis(500);
/// While there are uploads, they are looked at this often.
const UPLOAD_CHECK_MILLIS: u64 = 250;
/// Some work visits every stripe, so there are no more than this.
const MAX_STRIPES: usize = 64;
/// How many writes of a batch have their items prefetched together.
const BATCH_GROUP: usize = 64;

/// The answer to a write that has found no room. It is never remembered, since a retry may find some.
const BUSY: Outcome = Outcome::Status(Status::Failed(Failure::Busy));

/// Which write this is: a name that the client made up, and a number that it counts up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WriteId {
    pub client: [u8; MAX_NAME],
    pub number: u64,
}

/// What a numbered write does. It decides what becomes of one whose client cannot be remembered.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It is run, since running it twice does less harm than leaving an old value.
    Removes,
    /// It is refused.
    Changes,
}

/// Which parts of a value a `PUT` brings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Put {
    pub options: PutOptions,
    pub size: usize,
    pub index: usize,
    /// How many parts follow. `None` if the line does not say, which means one.
    pub span: Option<usize>,
}

impl Put {
    pub fn parts(&self) -> Range<usize> {
        self.index..self.index + self.span.unwrap_or(1)
    }

    pub fn layout(&self) -> Layout {
        Layout { size: self.size, part_size: self.options.part_size }
    }

    pub fn mode(&self) -> Mode {
        if self.options.condition == Some(Condition::Absent) { Mode::Add } else { Mode::Set }
    }

    fn is_whole(&self) -> bool {
        self.parts().len() == self.layout().part_count()
    }

    fn is_large(&self) -> bool {
        self.size > MAX_SMALL_VALUE
    }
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
            Attempt::Unremembered if effect == Effect::Changes => executor.refuse_writer([]),
            Attempt::Due | Attempt::Unremembered => stripe.finish(id.client_key(), write(executor)),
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
        let (now, client) = (self.context.now, id.client_key());
        self.with_stripe(id, |stripe, executor| {
            let is_remembered = match stripe.begin(id, now) {
                Attempt::Answered(outcome) => return Some(outcome),
                Attempt::Due => true,
                Attempt::Unremembered if key.is_empty() => false,
                // Only a write with no condition would surely have replaced the value.
                Attempt::Unremembered => {
                    return Some(executor.refuse_writer(put.options.condition.is_none().then_some(key)));
                }
            };
            if put.is_whole() {
                return Some(stripe.finish(client, write(executor, Value::Bytes(bytes), is_remembered)));
            }
            let upload = stripe.upload_for(id, key, put, executor)?;
            if (upload.number, &upload.key[..], upload.options, upload.size) != (id.number, key, put.options, put.size)
            {
                return Some(Status::Failed(Failure::Generic).into());
            }
            let outcome = match upload.receive(put, bytes, executor) {
                Ok(1..) => return Some(Status::Received.into()),
                Ok(0) => match stripe.remove_upload(client).expect("it has just been used").buffer {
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
            Some(stripe.finish(client, outcome))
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
}

/// What the limits apply to: the sums for all stripes.
#[derive(Clone, Default)]
struct Totals {
    clients: Gauge,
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
        Writers { stripes: (0..locks_for(threads).min(MAX_STRIPES)).map(stripe).collect(), hasher: Hasher::new(seed) }
    }

    fn lock(&self, id: WriteId) -> MutexGuard<'_, Stripe> {
        self.stripes[self.hasher.hash(&id.client).scale(self.stripes.len())].lock()
    }

    fn lock_each(&self) -> impl Iterator<Item = MutexGuard<'_, Stripe>> {
        self.stripes.iter().map(Padded::lock)
    }

    /// Each client's newest write, and how it ended if it has.
    pub fn remembered(&self) -> Vec<(WriteId, Option<Outcome>)> {
        let mut all = Vec::new();
        for stripe in self.lock_each() {
            for (&client, latest) in stripe.earlier.iter().chain(&stripe.recent) {
                all.push((WriteId { client: client.to_be_bytes(), number: latest.number }, latest.outcome));
            }
        }
        all
    }

    /// Remembers a write from before a restart, for a whole window from `now`.
    pub fn remember(&self, id: WriteId, outcome: Option<Outcome>, now: Time) {
        let mut stripe = self.lock(id);
        let attempt = stripe.begin(id, now);
        if let (Attempt::Due, Some(outcome)) = (attempt, outcome) {
            stripe.finish(id.client_key(), outcome);
        }
    }

    /// Forgets silent clients, and discards the stalled uploads if others wait for their quota.
    /// Returns when there may next be something to do.
    pub(super) fn maintain(&self, now: Time, is_quota_wanted: bool) -> Time {
        let mut due = Time::NEVER;
        for mut stripe in self.lock_each() {
            stripe.forget_silent_clients(now);
            while is_quota_wanted && let Some(client) = stripe.stalled_upload(true, now) {
                stripe.discard_upload(client);
            }
            due = due.min(stripe.maintenance_due(now));
        }
        due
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
            if let Some(client) = stripe.stalled_upload(is_large, now) {
                stripe.discard_upload(client);
                return true;
            }
        }
        false
    }
}

/// A client's name as one number, which is quicker to compare.
type ClientName = u128;

impl WriteId {
    fn client_key(self) -> ClientName {
        ClientName::from_be_bytes(self.client)
    }
}

/// A client's newest write.
#[derive(Clone, Copy)]
struct LastWrite {
    number: u64,
    /// `None` until it is carried out or given up.
    outcome: Option<Outcome>,
}

/// What is known of a write as it arrives.
enum Attempt {
    /// It has yet to be carried out.
    Due,
    /// It has been carried out, or given up, or a later one has come.
    Answered(Outcome),
    /// There is no room to remember its client, so a retry could not be told from a first try.
    Unremembered,
}

/// The clients that share one lock.
#[derive(Default)]
struct Stripe {
    /// Clients heard in this window and in the one before. Forgetting is dropping a whole generation.
    recent: BTreeMap<ClientName, LastWrite>,
    earlier: BTreeMap<ClientName, LastWrite>,
    window_ends: Time,
    uploads: BTreeMap<ClientName, Upload>,
    totals: Totals,
}

impl Stripe {
    /// Records that a client was heard, and says what to do about its write.
    fn begin(&mut self, id: WriteId, now: Time) -> Attempt {
        self.forget_silent_clients(now);
        let client = id.client_key();
        if self.uploads.get(&client).is_some_and(|upload| upload.number < id.number) {
            self.remove_upload(client);
        }
        let fresh = LastWrite { number: id.number, outcome: None };
        let latest = match self.recent.entry(client) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => match self.earlier.remove(&client) {
                Some(earlier) => entry.insert(earlier),
                None => {
                    let has_room = self.totals.clients.add_one_below(MAX_CLIENTS);
                    if !has_room {
                        return Attempt::Unremembered;
                    }
                    entry.insert(fresh)
                }
            },
        };
        match id.number.cmp(&latest.number) {
            Ordering::Less => Attempt::Answered(Status::Failed(Failure::Superseded).into()),
            Ordering::Equal => latest.outcome.map_or(Attempt::Due, Attempt::Answered),
            Ordering::Greater => {
                *latest = fresh;
                Attempt::Due
            }
        }
    }

    /// Records how a client's newest write ended, for its retries to be told.
    fn finish(&mut self, client: ClientName, outcome: Outcome) -> Outcome {
        self.remove_upload(client);
        if outcome != BUSY
            && let Some(latest) = self.recent.get_mut(&client).or_else(|| self.earlier.get_mut(&client))
        {
            latest.outcome = Some(outcome);
        }
        outcome
    }

    /// Forgets the clients that were silent for a whole window, with their uploads.
    fn forget_silent_clients(&mut self, now: Time) {
        if self.window_ends <= now {
            self.window_ends = now + WRITE_WINDOW;
            self.totals.clients.subtract(self.earlier.len());
            let heard = std::mem::take(&mut self.recent);
            self.remove_uploads_if(|client, _| !heard.contains_key(client));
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

    /// The client's upload, which is begun if it has none. `None` if there is no place for another.
    fn upload_for(&mut self, id: WriteId, key: &[u8], put: &Put, executor: &Executor) -> Option<&mut Upload> {
        match self.uploads.entry(id.client_key()) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(entry) => {
                let has_room = self.totals.uploads(put.is_large()).add_one_below(MAX_UPLOADS);
                if has_room { Some(entry.insert(Upload::new(id.number, key, put, executor))) } else { None }
            }
        }
    }

    fn stalled_upload(&self, is_large: bool, now: Time) -> Option<ClientName> {
        let found = self.uploads.iter().find(|(_, upload)| upload.is_large() == is_large && upload.is_stalled(now));
        found.map(|(&client, _)| client)
    }

    /// Ends an upload, so that its later parts are refused.
    fn discard_upload(&mut self, client: ClientName) {
        self.finish(client, Status::Failed(Failure::CannotReceive).into());
    }

    fn remove_upload(&mut self, client: ClientName) -> Option<Upload> {
        let upload = self.uploads.remove(&client)?;
        self.totals.uploads(upload.is_large()).subtract(1);
        Some(upload)
    }

    fn remove_uploads_if(&mut self, is_over: impl Fn(&ClientName, &Upload) -> bool) {
        for (_, upload) in self.uploads.extract_if(.., |client, upload| is_over(client, upload)) {
            self.totals.uploads(upload.is_large()).subtract(1);
        }
    }
}

/// A value of which some parts have come.
struct Upload {
    number: u64,
    key: Vec<u8>,
    options: PutOptions,
    size: usize,
    buffer: UploadBuffer,
    /// It grows with the value, so there is none until that has been granted its memory.
    missing: Option<MissingParts>,
    active_at: Time,
    stall_timer: StallTimer,
}

enum UploadBuffer {
    /// It never waits behind large ones.
    Small(Vec<u8>),
    Large(LargeUpload),
}

impl Upload {
    fn new(number: u64, key: &[u8], put: &Put, executor: &Executor) -> Upload {
        let buffer = if put.is_large() {
            UploadBuffer::Large(executor.shared().begin_upload(put.size, Transport::Datagram))
        } else {
            UploadBuffer::Small(vec![0; put.size])
        };
        let (now, &Put { options, size, .. }) = (executor.context.now, put);
        let stall_timer = StallTimer::new(now);
        Upload { number, key: key.to_vec(), options, size, buffer, missing: None, active_at: now, stall_timer }
    }

    /// Puts the `bytes` of some parts in their place. Returns how many parts are still missing.
    fn receive(&mut self, put: &Put, bytes: &[u8], executor: &mut Executor) -> Result<usize, NoPlace> {
        let (now, range) = (executor.context.now, put.layout().bytes_of(&put.parts()));
        self.active_at = now;
        let place = match &mut self.buffer {
            UploadBuffer::Small(value) => Ok(&mut value[range]),
            UploadBuffer::Large(value) => value.place_for(range, executor.handle, now),
        };
        if place.is_err() {
            // The wait is not the client's fault.
            self.stall_timer = StallTimer::new(now);
        }
        let (place, missing) = (place?, &mut self.missing);
        let missing = missing.get_or_insert_with(|| MissingParts::all(put.layout()));
        if missing.remove(put.parts()) > 0 {
            place.copy_from_slice(bytes);
            self.stall_timer.note_moved(bytes.len() as u64, now);
        }
        Ok(missing.count())
    }

    fn is_large(&self) -> bool {
        matches!(self.buffer, UploadBuffer::Large(_))
    }

    fn is_stalled(&self, now: Time) -> bool {
        (self.active_at + UPLOAD_TIMEOUT).min(self.stall_timer.stalled_at()) <= now
    }
}
