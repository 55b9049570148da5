//! The clients that send numbered writes, and the latest write of each.
//!
//! By this record a write takes effect once, whole, and never after a later one of the same client.

use crate::store::{ScanCursor, Time};
use crate::wire::{Failure, MAX_NAME, Status, WRITE_WINDOW, part_count, part_range};
use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

/// How many clients are remembered. Forgetting one early would break the promise, so more are refused.
/// Each `ducky set` is a new client, and this lets a script run 2,000 of them a second.
pub const MAX_CLIENTS: usize = 262_144;
/// How many unfinished values are held, and their combined size.
const MAX_UPLOADS: usize = 256;
pub const MAX_UPLOAD_BYTES: usize = 8 << 20;
/// An upload that has been silent this long gives way to one that needs its room. Clients retry sooner.
const UPLOAD_TIMEOUT: Duration = Duration::from_millis(500);

/// Seconds to live; `None` is for ever.
pub type Lifetime = Option<NonZeroU32>;

/// Which write this is: a name that the client made up, and a number that it counts up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WriteId {
    pub client: [u8; MAX_NAME],
    pub number: u64,
}

/// The line before one part of a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Put<'a> {
    pub id: WriteId,
    /// Empty if the bytes are no value but a batch of writes.
    pub key: &'a [u8],
    pub lifetime: Lifetime,
    pub size: usize,
    pub index: usize,
}

/// How a write ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub status: Status,
    /// With [`Status::Ok`]: how many keys it removed, and where a scan that has not ended goes on.
    pub removed: u32,
    pub has_more: bool,
    pub next: ScanCursor,
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Outcome {
        Outcome { status, removed: 0, has_more: false, next: ScanCursor::START }
    }
}

type Client = [u8; MAX_NAME];

/// A client's newest write.
#[derive(Clone, Copy)]
struct LastWrite {
    number: u64,
    /// `None` until it is carried out or given up.
    outcome: Option<Outcome>,
}

struct Upload {
    key: Vec<u8>,
    lifetime: Lifetime,
    value: Vec<u8>,
    arrived: Vec<bool>,
    missing: usize,
    active_at: Time,
}

#[derive(Default)]
pub struct Writers {
    /// Clients heard in this window and in the one before. Forgetting is dropping a whole generation.
    recent: BTreeMap<Client, LastWrite>,
    earlier: BTreeMap<Client, LastWrite>,
    window_ends: Time,
    uploads: BTreeMap<Client, Upload>,
    upload_bytes: usize,
}

impl Writers {
    /// Carries out a write of one line, unless it has been already.
    pub fn run_once(&mut self, id: WriteId, now: Time, write: impl FnOnce() -> Outcome) -> Outcome {
        match self.check_number(id, now) {
            Some(earlier) => earlier,
            None => self.record_outcome(id.client, write()),
        }
    }

    /// Takes one part, and has `store` store the value if that completes it.
    pub fn put(&mut self, put: Put, part: &[u8], now: Time, store: impl FnOnce(&[u8]) -> Outcome) -> Outcome {
        let client = put.id.client;
        if let Some(answer) = self.check_number(put.id, now) {
            return answer;
        }
        if part_count(put.size) == 1 {
            return self.record_outcome(client, store(part));
        }
        let Some(upload) = self.upload_for(put, now) else { return Status::Failed(Failure::Busy).into() };
        if (&upload.key[..], upload.lifetime, upload.value.len()) != (put.key, put.lifetime, put.size) {
            return Status::Failed(Failure::Generic).into();
        }
        upload.active_at = now;
        if !upload.arrived[put.index] {
            upload.arrived[put.index] = true;
            upload.value[part_range(put.size, put.index)].copy_from_slice(part);
            upload.missing -= 1;
        }
        if upload.missing > 0 {
            return Status::Received.into();
        }
        let outcome = store(&upload.value);
        self.record_outcome(client, outcome)
    }

    /// Each client's newest write, and how it ended if it has.
    pub fn remembered(&self) -> impl Iterator<Item = (WriteId, Option<Outcome>)> {
        self.earlier
            .iter()
            .chain(&self.recent)
            .map(|(&client, latest)| (WriteId { client, number: latest.number }, latest.outcome))
    }

    /// Remembers a write from before a restart, for a whole window from `now`.
    pub fn remember(&mut self, id: WriteId, outcome: Option<Outcome>, now: Time) {
        if let (None, Some(outcome)) = (self.check_number(id, now), outcome) {
            self.record_outcome(id.client, outcome);
        }
    }

    /// When [`Writers::expire`] next has something to do.
    pub fn next_deadline(&self) -> Time {
        if self.recent.is_empty() && self.earlier.is_empty() { Time::NEVER } else { self.window_ends }
    }

    /// Forgets the clients that were silent for a whole window, with their uploads.
    pub fn expire(&mut self, now: Time) {
        if self.window_ends <= now {
            self.window_ends = now + WRITE_WINDOW;
            self.earlier = std::mem::take(&mut self.recent);
            self.uploads.retain(|client, _| self.earlier.contains_key(client));
            self.upload_bytes = self.uploads.values().map(|upload| upload.value.len()).sum();
        }
    }

    /// Notes that a client was heard. Returns the answer if this write is not to be carried out.
    fn check_number(&mut self, id: WriteId, now: Time) -> Option<Outcome> {
        self.expire(now);
        let fresh = LastWrite { number: id.number, outcome: None };
        let earlier = self.earlier.remove(&id.client);
        if self.recent.len() + self.earlier.len() >= MAX_CLIENTS && !self.recent.contains_key(&id.client) {
            return Some(Status::Failed(Failure::Busy).into());
        }
        let latest = self.recent.entry(id.client).or_insert(earlier.unwrap_or(fresh));
        match id.number.cmp(&latest.number) {
            std::cmp::Ordering::Less => Some(Status::Failed(Failure::Superseded).into()),
            std::cmp::Ordering::Equal => latest.outcome,
            std::cmp::Ordering::Greater => {
                *latest = fresh;
                self.drop_upload(id.client);
                None
            }
        }
    }

    /// Records how a client's newest write ended, for its retries to be told.
    fn record_outcome(&mut self, client: Client, outcome: Outcome) -> Outcome {
        self.drop_upload(client);
        if let Some(latest) = self.recent.get_mut(&client).or_else(|| self.earlier.get_mut(&client)) {
            latest.outcome = Some(outcome);
        }
        outcome
    }

    fn upload_for(&mut self, put: Put, now: Time) -> Option<&mut Upload> {
        if !self.uploads.contains_key(&put.id.client) {
            while self.uploads.len() >= MAX_UPLOADS || self.upload_bytes + put.size > MAX_UPLOAD_BYTES {
                let (&silent, _) = self.uploads.iter().find(|(_, upload)| upload.active_at + UPLOAD_TIMEOUT <= now)?;
                self.record_outcome(silent, Status::Failed(Failure::CannotReceive).into());
            }
            self.upload_bytes += put.size;
        }
        Some(self.uploads.entry(put.id.client).or_insert_with(|| Upload {
            key: put.key.to_vec(),
            lifetime: put.lifetime,
            value: vec![0; put.size],
            arrived: vec![false; part_count(put.size)],
            missing: part_count(put.size),
            active_at: now,
        }))
    }

    fn drop_upload(&mut self, client: Client) {
        self.upload_bytes -= self.uploads.remove(&client).map_or(0, |upload| upload.value.len());
    }
}
