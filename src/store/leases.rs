//! Leases on missing keys, as in "Scaling Memcache at Facebook" (Nishtala and others, 2013).
//!
//! A lease is one client's right to compute a key's value. It is no item, so no read or scan finds it. Any write to the
//! key voids it, even one that fails for want of a value: the data behind the key has changed either way.

use super::{Store, Time};
use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Duration;

/// For all shards together, which have equal shares. With the longest keys they take 6 MiB.
const MAX_LEASES: usize = 16_384;
/// No renewal goes past this, so a holder that hangs does not keep others waiting for ever.
const MAX_LIFETIME: Duration = Duration::from_secs(3600);
/// Leases that have run out are looked for no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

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

pub struct Leases {
    by_key: BTreeMap<Box<[u8]>, Lease>,
    pub sweep_at: Time,
}

impl Leases {
    pub fn new() -> Leases {
        Leases { by_key: BTreeMap::new(), sweep_at: Time::NEVER }
    }

    /// Forgets those that have run out, if that is due.
    pub fn sweep(&mut self, now: Time) {
        if self.sweep_at <= now {
            self.by_key.retain(|_, lease| lease.expires > now);
            let earliest = self.by_key.values().map(|lease| lease.expires).fold(Time::NEVER, Time::min);
            self.sweep_at = earliest.max(now + SWEEP_INTERVAL);
        }
    }
}

impl Store {
    /// Grants a lease for `span`, and returns its token.
    pub fn grant_lease(&mut self, key: &[u8], span: Duration) -> Result<u64, NoLease> {
        if self.peek(key).is_some_and(|item| !item.is_stand_in()) {
            return Err(NoLease::HasValue);
        }
        match self.leases.by_key.get(key) {
            Some(lease) if lease.expires > self.now => return Err(NoLease::Taken),
            None if self.leases() >= MAX_LEASES / self.large.shards() => return Err(NoLease::TooMany),
            _ => {}
        }
        let lease = Lease { token: self.new_cas(), expires: self.now + span, ends_at: self.now + MAX_LIFETIME };
        let token = lease.token;
        self.work += 1;
        self.leases.sweep_at = self.leases.sweep_at.min(lease.expires);
        self.leases.by_key.insert(key.into(), lease);
        Ok(token)
    }

    /// Whether the lease with `token` has neither been voided nor run out.
    pub fn has_lease(&self, key: &[u8], token: u64) -> bool {
        self.leases.by_key.get(key).is_some_and(|lease| lease.token == token && lease.expires > self.now)
    }

    /// Has the key's lease last for `span` from now.
    pub fn renew_lease(&mut self, key: &[u8], span: Duration) {
        if let Some(lease) = self.leases.by_key.get_mut(key) {
            lease.expires = lease.ends_at.min(self.now + span);
        }
    }

    /// Ends the key's lease, if it has one.
    #[inline]
    pub fn void_lease(&mut self, key: &[u8]) {
        if !self.leases.by_key.is_empty() {
            self.leases.by_key.remove(key);
        }
    }

    /// Ends the leases of all keys that start with `prefix`.
    pub fn void_leases(&mut self, prefix: &[u8]) {
        let from_prefix = self.leases.by_key.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let keys: Vec<_> = from_prefix.map(|(key, _)| key.clone()).take_while(|key| key.starts_with(prefix)).collect();
        for key in keys {
            self.leases.by_key.remove(&key);
        }
    }

    /// How many leases there are.
    pub fn leases(&self) -> usize {
        self.leases.by_key.len()
    }
}
