//! The versions that readers have asked to hold, so that a READ in parts can finish while its key is overwritten.

use super::command::{HoldName, Read};
use crate::cache::counters::Gauge;
use crate::cache::stall::{MIN_RATE, StallTimer};
use crate::protocol::datagram::Peer;
use crate::store::{LargeMemory, LargeValue, Time, Value};
use crate::wire::parts::{Freshness, PART_SIZE, part_count};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// A hold ends after this much silence.
const HOLD_TIMEOUT: Duration = Duration::from_secs(1);
/// However busy, it ends after this long, plus the time that its value takes at the lowest rate.
const BASE_LIFETIME: Duration = Duration::from_secs(10);
/// What the holds of all loops may take. A small value is copied, and a large one is shared.
const MAX_BYTES: usize = 4 << 20;
const OVERHEAD: usize = 512;
/// Overdue holds are looked for no more often than this.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(100);

/// What a reply says about its value, besides the size.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub version: u64,
    pub flags: u32,
    pub expires: Time,
    pub freshness: Freshness,
}

enum HeldValue {
    Copied(Vec<u8>),
    Shared(Arc<LargeValue>),
}

struct Hold {
    key: Vec<u8>,
    attributes: Attributes,
    value: HeldValue,
    cost: usize,
    silent_at: Time,
    ends_at: Time,
    stall_timer: StallTimer,
}

pub struct Holds {
    by_name: BTreeMap<(Peer, HoldName), Hold>,
    /// For all loops together.
    bytes: Gauge,
    expiry_due: Time,
}

impl Holds {
    pub fn new() -> Holds {
        Holds { by_name: BTreeMap::new(), bytes: Gauge::default(), expiry_due: Time::NEVER }
    }

    pub fn for_another_loop(&self) -> Holds {
        Holds { bytes: self.bytes.clone(), ..Holds::new() }
    }

    /// Renews the hold of `key` under `name`, and gives what it holds, for the caller to answer `read` from.
    pub fn read(
        &mut self,
        name: (Peer, HoldName),
        key: &[u8],
        read: Read,
        now: Time,
    ) -> Option<(Attributes, Value<'_>)> {
        let hold = self.by_name.get_mut(&name).filter(|hold| hold.key == key && now < hold.deadline())?;
        hold.silent_at = now + HOLD_TIMEOUT;
        let value = match &hold.value {
            HeldValue::Copied(bytes) => Value::Bytes(bytes),
            HeldValue::Shared(value) => Value::Large(value),
        };
        let parts = read.count.min(part_count(value.bytes().len()).saturating_sub(read.first));
        hold.stall_timer.note_moved((parts * PART_SIZE) as u64, now);
        Some((hold.attributes, value))
    }

    /// Holds a value, if there is room.
    pub fn insert(&mut self, name: (Peer, HoldName), key: &[u8], attributes: Attributes, value: Value, now: Time) {
        self.release(name);
        let cost = OVERHEAD + if let Value::Bytes(bytes) = value { bytes.len() } else { 0 };
        if self.bytes.get() + cost > MAX_BYTES {
            return;
        }
        self.bytes.add(cost);
        let ends_at = now + BASE_LIFETIME + Duration::from_secs(value.bytes().len() as u64 / MIN_RATE);
        let value = match value {
            Value::Bytes(bytes) | Value::Admitted(bytes) => HeldValue::Copied(bytes.to_vec()),
            Value::Large(value) => HeldValue::Shared(value.clone()),
        };
        let silent_at = now + HOLD_TIMEOUT;
        let stall_timer = StallTimer::new(now);
        self.by_name.insert(name, Hold { key: key.to_vec(), attributes, value, cost, silent_at, ends_at, stall_timer });
        self.expiry_due = self.expiry_due.min(silent_at);
    }

    /// Returns whether there was such a hold.
    pub fn release(&mut self, name: (Peer, HoldName)) -> bool {
        let Some(hold) = self.by_name.remove(&name) else { return false };
        self.bytes.subtract(hold.cost);
        true
    }

    pub fn next_deadline(&self) -> Time {
        self.expiry_due
    }

    /// Ends the holds that are overdue, or stalled on memory that a write needs.
    pub fn expire(&mut self, now: Time, memory: &LargeMemory) {
        if now < self.expiry_due {
            return;
        }
        let are_pinned_wanted = memory.are_pinned_wanted();
        let is_over =
            |hold: &Hold| hold.deadline() <= now || (are_pinned_wanted && hold.is_stalled_on_a_pinned_value(now));
        for (_, hold) in self.by_name.extract_if(.., |_, hold| is_over(hold)) {
            self.bytes.subtract(hold.cost);
        }
        self.expiry_due =
            self.by_name.values().map(Hold::deadline).fold(Time::NEVER, Time::min).max(now + EXPIRY_INTERVAL);
    }
}

impl Hold {
    fn is_stalled_on_a_pinned_value(&self, now: Time) -> bool {
        self.stall_timer.stalled_at() <= now && matches!(&self.value, HeldValue::Shared(value) if value.is_pinned())
    }

    fn deadline(&self) -> Time {
        self.silent_at.min(self.ends_at)
    }
}
