//! Leases on missing keys, as in "Scaling Memcache at Facebook" (Nishtala and others, 2013).
//!
//! A lease is one client's right to compute a key's value. It is no item, so no read or scan finds it. Any write to the
//! key ends it, and a value is stored under a lease only while that lasts. So a value that was computed from old data
//! cannot be stored after the write that announced the new data.

use super::Executor;
use crate::store::{Key, Time};
use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Duration;

/// For all shards together, which have equal shares. With the longest keys they take 6 MiB.
const MAX_LEASES: usize = 16_384;
/// No renewal goes past this, so a holder that hangs does not keep others waiting for ever.
const MAX_LIFETIME: Duration = Duration::from_secs(3600);
/// Leases that have run out are looked for no more often than this.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(250);

/// Why a lease was not granted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NoLease {
    HasValue,
    Taken,
    TooMany,
}

struct Lease {
    token: u64,
    expires: Time,
    ends_at: Time,
}

/// The leases of one shard.
pub struct Leases {
    by_key: BTreeMap<Box<[u8]>, Lease>,
    capacity: usize,
    expiry_due: Time,
}

impl Leases {
    pub fn new(shards: usize) -> Leases {
        Leases { by_key: BTreeMap::new(), capacity: MAX_LEASES / shards, expiry_due: Time::NEVER }
    }

    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    /// Ends the key's lease, if it has one.
    #[inline]
    pub fn end(&mut self, key: &[u8]) {
        if !self.by_key.is_empty() {
            self.by_key.remove(key);
        }
    }

    /// Ends the leases of all keys that start with `prefix`.
    pub fn end_all_under(&mut self, prefix: &[u8]) {
        let from_prefix = self.by_key.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let keys: Vec<_> = from_prefix.map(|(key, _)| key.clone()).take_while(|key| key.starts_with(prefix)).collect();
        for key in keys {
            self.by_key.remove(&key);
        }
    }

    pub fn clear(&mut self) {
        self.by_key.clear();
        self.expiry_due = Time::NEVER;
    }

    pub fn expiry_due(&self) -> Time {
        self.expiry_due
    }

    /// Forgets those that have run out, if that is due.
    pub fn expire(&mut self, now: Time) {
        if self.expiry_due <= now {
            self.by_key.retain(|_, lease| lease.expires > now);
            let earliest = self.by_key.values().map(|lease| lease.expires).fold(Time::NEVER, Time::min);
            self.expiry_due = earliest.max(now + EXPIRY_INTERVAL);
        }
    }
}

impl Executor<'_, '_> {
    /// Grants a lease for `duration`, and returns its token.
    pub fn grant_lease(&mut self, key: &Key, duration: Duration) -> Result<u64, NoLease> {
        let shard = self.shard_for(key);
        let (now, leases) = (shard.store.now(), &mut shard.leases);
        if shard.store.peek(key).is_some_and(|item| !item.is_stale_or_placeholder()) {
            return Err(NoLease::HasValue);
        }
        match leases.by_key.get(&key[..]) {
            Some(lease) if lease.expires > now => return Err(NoLease::Taken),
            None if leases.count() >= leases.capacity => return Err(NoLease::TooMany),
            _ => {}
        }
        let token = shard.store.new_cas();
        leases.by_key.insert(key[..].into(), Lease { token, expires: now + duration, ends_at: now + MAX_LIFETIME });
        leases.expiry_due = leases.expiry_due.min(now + duration);
        self.handle.schedule_shard();
        Ok(token)
    }

    /// Has a lease last for `duration` from now; a duration of zero ends it. Returns false if it had ended already.
    pub fn renew_lease(&mut self, key: &Key, token: u64, duration: Duration) -> bool {
        if !self.has_lease(key, token) {
            return false;
        }
        let shard = self.shard_for(key);
        if duration.is_zero() {
            shard.leases.end(key);
        } else if let Some(lease) = shard.leases.by_key.get_mut(&key[..]) {
            lease.expires = lease.ends_at.min(shard.store.now() + duration);
        }
        true
    }

    /// Whether the lease with `token` has neither been ended nor run out.
    pub(super) fn has_lease(&mut self, key: &Key, token: u64) -> bool {
        let shard = self.shard_for(key);
        let lease = shard.leases.by_key.get(&key[..]);
        lease.is_some_and(|lease| lease.token == token && lease.expires > shard.store.now())
    }
}
