//! The clients that send numbered writes, and the latest write of each.
//!
//! By this record a write takes effect once, whole, and never after a later one of the same client.

use super::large_upload::{LargeUpload, NoMemory};
use super::stall::StallTimer;
use crate::store::{MAX_SMALL_VALUE, ScanCursor, ShardSet, Time, Value};
use crate::wire::parts::{Layout, MissingParts};
use crate::wire::put::PutOptions;
use crate::wire::{Failure, MAX_NAME, Status, WRITE_WINDOW};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

/// How many clients are remembered. Forgetting one early would break the promise, so more may only remove keys.
/// Each `ducky set` is a new client, and this lets a script run 2,000 of them a second.
pub const MAX_CLIENTS: usize = 262_144;
/// How many unfinished small values are held, and how many large ones.
const MAX_UPLOADS: usize = 256;
/// An upload that has been silent this long gives way to one that needs its room. Clients retry sooner.
const UPLOAD_TIMEOUT: Duration = Duration::from_millis(500);
/// While there are uploads, they are looked at this often.
const UPLOAD_CHECK_MILLIS: u64 = 250;

/// Which write this is: a name that the client made up, and a number that it counts up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WriteId {
    pub client: [u8; MAX_NAME],
    pub number: u64,
}

/// The line before some parts of a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Put<'a> {
    pub id: WriteId,
    /// Empty if the bytes are no value but a batch of writes.
    pub key: &'a [u8],
    pub options: PutOptions,
    pub size: usize,
    pub index: usize,
    /// How many parts follow. `None` if the line does not say, which means one.
    pub span: Option<usize>,
}

impl Put<'_> {
    pub fn parts(&self) -> Range<usize> {
        self.index..self.index + self.span.unwrap_or(1)
    }

    pub fn layout(&self) -> Layout {
        Layout { size: self.size, part_size: self.options.part_size }
    }
}

/// How a write ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Status(Status),
    /// It removed this many keys.
    Removed(u32),
    /// The same for a step of a scan, which goes on from the cursor.
    RemovedSoFar(u32, ScanCursor),
    /// A counter's new value, or a lease's token.
    Number(u64),
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Outcome {
        Outcome::Status(status)
    }
}

/// A client's name as one number, which is quicker to compare.
type Client = u128;

impl WriteId {
    fn client_key(self) -> Client {
        Client::from_be_bytes(self.client)
    }
}

/// A client's newest write.
#[derive(Clone, Copy)]
struct LastWrite {
    number: u64,
    /// `None` until it is carried out or given up.
    outcome: Option<Outcome>,
}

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

impl Upload {
    fn is_large(&self) -> bool {
        matches!(self.buffer, UploadBuffer::Large(_))
    }

    fn is_stalled(&self, now: Time) -> bool {
        (self.active_at + UPLOAD_TIMEOUT).min(self.stall_timer.stalled_at()) <= now
    }
}

enum UploadBuffer {
    /// It never waits behind large ones.
    Small(Vec<u8>),
    Large(LargeUpload),
}

#[derive(Default)]
pub struct Writers {
    /// Clients heard in this window and in the one before. Forgetting is dropping a whole generation.
    recent: BTreeMap<Client, LastWrite>,
    earlier: BTreeMap<Client, LastWrite>,
    window_ends: Time,
    uploads: BTreeMap<Client, Upload>,
}

impl Writers {
    /// Whether the client is remembered, or can be. The writes of any other are run each time that they are sent.
    pub fn has_room_for(&self, id: WriteId) -> bool {
        let client = id.client_key();
        self.recent.len() + self.earlier.len() < MAX_CLIENTS
            || self.recent.contains_key(&client)
            || self.earlier.contains_key(&client)
    }

    /// Carries out a write of one line, unless it has been already.
    pub fn run_once(&mut self, id: WriteId, now: Time, write: impl FnOnce() -> Outcome) -> Outcome {
        self.check_number(id, now).unwrap_or_else(|| self.record_outcome(id.client_key(), write()))
    }

    /// Takes some parts, and has `store` store the value if that completes it. It gets `None` if the system has no memory.
    pub fn put<S: ShardSet>(
        &mut self,
        put: Put,
        bytes: &[u8],
        now: Time,
        shards: &mut S,
        begin_upload: impl FnOnce() -> LargeUpload,
        store: impl FnOnce(Option<Value>, &mut S) -> Outcome,
    ) -> Outcome {
        let client = put.id.client_key();
        if let Some(answer) = self.check_number(put.id, now) {
            return answer;
        }
        if put.parts().len() == put.layout().part_count() {
            return self.record_outcome(client, store(Some(Value::Bytes(bytes)), shards));
        }
        let Some(upload) = self.upload_for(put, now, begin_upload) else {
            return Status::Failed(Failure::Busy).into();
        };
        if (upload.number, &upload.key[..], upload.options, upload.size)
            != (put.id.number, put.key, put.options, put.size)
        {
            return Status::Failed(Failure::Generic).into();
        }
        upload.active_at = now;
        let range = put.layout().bytes_of(&put.parts());
        let place = match &mut upload.buffer {
            UploadBuffer::Small(value) => Ok(&mut value[range]),
            UploadBuffer::Large(value) => value.place_for(range, shards),
        };
        let place = match place {
            Ok(place) => place,
            Err(NoMemory::Yet) => {
                upload.stall_timer = StallTimer::new(now);
                return Status::Failed(Failure::Busy).into();
            }
            Err(NoMemory::AtAll) => return self.record_outcome(client, store(None, shards)),
        };
        let missing = upload.missing.get_or_insert_with(|| MissingParts::all(put.layout()));
        if missing.remove(put.parts()) > 0 {
            place.copy_from_slice(bytes);
            upload.stall_timer.note_moved(bytes.len() as u64, now);
        }
        if missing.count() > 0 {
            return Status::Received.into();
        }
        let outcome = match self.uploads.remove(&client).expect("it has just been used").buffer {
            UploadBuffer::Small(value) => store(Some(Value::Bytes(&value)), shards),
            UploadBuffer::Large(value) => store(Some(Value::Large(&value.finish(now).value)), shards),
        };
        self.record_outcome(client, outcome)
    }

    /// Each client's newest write, and how it ended if it has.
    pub fn remembered(&self) -> impl Iterator<Item = (WriteId, Option<Outcome>)> {
        self.earlier
            .iter()
            .chain(&self.recent)
            .map(|(&client, latest)| (WriteId { client: client.to_be_bytes(), number: latest.number }, latest.outcome))
    }

    /// Remembers a write from before a restart, for a whole window from `now`.
    pub fn remember(&mut self, id: WriteId, outcome: Option<Outcome>, now: Time) {
        if let (None, Some(outcome)) = (self.check_number(id, now), outcome) {
            self.record_outcome(id.client_key(), outcome);
        }
    }

    /// When [`Writers::maintain`] may next have something to do.
    pub fn next_deadline(&self, now: Time) -> Time {
        if !self.uploads.is_empty() {
            // A connection may start to wait for the quota at any time.
            self.window_ends.min(Time((now.0 + 1).next_multiple_of(UPLOAD_CHECK_MILLIS)))
        } else if self.recent.is_empty() && self.earlier.is_empty() {
            Time::NEVER
        } else {
            self.window_ends
        }
    }

    /// Forgets silent clients, and discards the stalled uploads if others wait for their quota.
    pub fn maintain(&mut self, now: Time, is_quota_wanted: bool) {
        self.expire(now);
        while is_quota_wanted && self.discard_a_stalled_upload(now, true) {}
    }

    /// Discards every upload that has a part of the quota, or waits for one.
    pub fn discard_large_uploads(&mut self) {
        self.uploads.retain(|_, upload| !upload.is_large());
    }

    /// Forgets the clients that were silent for a whole window, with their uploads.
    fn expire(&mut self, now: Time) {
        if self.window_ends <= now {
            self.window_ends = now + WRITE_WINDOW;
            self.earlier = std::mem::take(&mut self.recent);
            self.uploads.retain(|client, _| self.earlier.contains_key(client));
        }
    }

    /// Notes that a client was heard. Returns the answer if this write is not to be carried out.
    fn check_number(&mut self, id: WriteId, now: Time) -> Option<Outcome> {
        self.expire(now);
        if self.uploads.get(&id.client_key()).is_some_and(|upload| upload.number < id.number) {
            self.uploads.remove(&id.client_key());
        }
        if !self.has_room_for(id) {
            return None;
        }
        let fresh = LastWrite { number: id.number, outcome: None };
        let earlier = self.earlier.remove(&id.client_key());
        let latest = self.recent.entry(id.client_key()).or_insert(earlier.unwrap_or(fresh));
        match id.number.cmp(&latest.number) {
            std::cmp::Ordering::Less => Some(Status::Failed(Failure::Superseded).into()),
            std::cmp::Ordering::Equal => latest.outcome,
            std::cmp::Ordering::Greater => {
                *latest = fresh;
                None
            }
        }
    }

    /// Records how a client's newest write ended, for its retries to be told.
    fn record_outcome(&mut self, client: Client, outcome: Outcome) -> Outcome {
        self.uploads.remove(&client);
        // The retry of a write that found no room may find some.
        if outcome != Status::Failed(Failure::Busy).into()
            && let Some(latest) = self.recent.get_mut(&client).or_else(|| self.earlier.get_mut(&client))
        {
            latest.outcome = Some(outcome);
        }
        outcome
    }

    fn upload_for(&mut self, put: Put, now: Time, begin_upload: impl FnOnce() -> LargeUpload) -> Option<&mut Upload> {
        let is_large = put.size > MAX_SMALL_VALUE;
        let lacks_a_place = !self.uploads.contains_key(&put.id.client_key())
            && self.uploads.len() >= MAX_UPLOADS
            && self.uploads.values().filter(|upload| upload.is_large() == is_large).count() >= MAX_UPLOADS;
        if lacks_a_place && !self.discard_a_stalled_upload(now, is_large) {
            return None;
        }
        Some(self.uploads.entry(put.id.client_key()).or_insert_with(|| Upload {
            number: put.id.number,
            key: put.key.to_vec(),
            options: put.options,
            size: put.size,
            buffer: if is_large { UploadBuffer::Large(begin_upload()) } else { UploadBuffer::Small(vec![0; put.size]) },
            missing: None,
            active_at: now,
            stall_timer: StallTimer::new(now),
        }))
    }

    /// Returns whether there was one of that kind.
    fn discard_a_stalled_upload(&mut self, now: Time, is_large: bool) -> bool {
        let found = self.uploads.iter().find(|(_, upload)| upload.is_large() == is_large && upload.is_stalled(now));
        let Some((&client, _)) = found else { return false };
        self.record_outcome(client, Status::Failed(Failure::CannotReceive).into());
        true
    }
}
