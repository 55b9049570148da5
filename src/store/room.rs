//! Making room for large values, which any shard may have to pay for.
//!
//! Every shard counts an equal part of all large values against its limit. So a shard that is short of memory can
//! evict its own items, or have another evict a large value. Whichever is older goes.

use super::Store;
use super::eviction::Pressure;
use super::item::MAX_INLINE_VALUE;
use super::large::{LargeMemory, LargeValue};
use std::sync::Arc;

/// A shard's next victims are dealt with in steps of this many bytes.
const STEP: usize = 16 * 1024;
/// A blocked cache may walk this much further, and each shard two more steps, before it drops items that have been
/// read. That takes under a millisecond.
const GRACE: usize = 64 * 1024;
/// However many large values there are, they leave each shard this many segments for small items.
const SEGMENTS_LEFT: usize = 2;

/// The shards of one cache, each locked as it is asked for.
pub trait ShardSet {
    fn shard_count(&self) -> usize;
    fn shard_at(&mut self, index: usize) -> &mut Store;
}

impl ShardSet for Store {
    fn shard_count(&self) -> usize {
        1
    }

    fn shard_at(&mut self, _: usize) -> &mut Store {
        self
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Shortage {
    None,
    /// It is time to start evicting.
    Low,
    /// It has less than a segment left.
    Blocked,
    /// It is at its limit.
    Exhausted,
}

/// A shard that has large values, and what it would evict next.
#[derive(Clone, Copy)]
struct Holder {
    index: usize,
    victim_date: u64,
    victim_is_large: bool,
}

/// Evicts for `bytes` of large values that have just been charged.
/// Returns false if it stopped short, because readers hold the memory.
pub fn make_room(shards: &mut impl ShardSet, bytes: usize) -> bool {
    // At twice the pace of the writes, segments come free before they are needed.
    let share = 2 * bytes / shards.shard_count();
    let grace = GRACE / shards.shard_count() + 2 * STEP;
    let mut oldest_holder = None;
    for index in 0..shards.shard_count() {
        let mut walked = 0;
        loop {
            let store = shards.shard_at(index);
            match store.shortage() {
                Shortage::None => break,
                _ if store.release() => continue,
                _ if store.large.want_orphans() => return false,
                Shortage::Low if walked >= share => break,
                // Finishing a large segment at once would take too long.
                Shortage::Blocked if walked >= 2 * share + grace => break,
                _ => {}
            }
            let own_date = store.next_victim().map_or(u64::MAX, |(date, _)| date);
            let has_items_to_spare = store.heap.bytes() > SEGMENTS_LEFT * store.heap.segment_size();
            let holder = *oldest_holder.get_or_insert_with(|| find_oldest_holder(shards));
            let other = holder
                .filter(|holder| !has_items_to_spare || (holder.victim_is_large && holder.victim_date < own_date));
            let target = other.map_or(index, |holder| holder.index);
            if holder.is_some_and(|holder| holder.index == target) {
                oldest_holder = None;
            } else if !has_items_to_spare {
                break;
            }
            let pressure = if walked < share + grace { Pressure::Evicting } else { Pressure::Urgent };
            match shards.shard_at(target).evict_step(pressure) {
                0 => break,
                bytes => walked += bytes,
            }
        }
    }
    true
}

/// Room for a value, to be charged by the caller. `None` if the system refuses it, also after the cache has shrunk.
pub fn allocate(shards: &mut impl ShardSet, length: usize, memory: &Arc<LargeMemory>) -> Option<LargeValue> {
    LargeValue::new(length, memory).or_else(|| {
        // That a longer value is refused says little about how much the cache may keep.
        if length > MAX_INLINE_VALUE {
            log::warn!("the system refused the memory for a value of {length} bytes");
            return None;
        }
        for index in 0..shards.shard_count() {
            shards.shard_at(index).lower_limit();
        }
        make_room(shards, length);
        LargeValue::new(length, memory)
    })
}

fn find_oldest_holder(shards: &mut impl ShardSet) -> Option<Holder> {
    let holders = (0..shards.shard_count()).filter_map(|index| {
        let store = shards.shard_at(index);
        let (victim_date, victim_is_large) = store.next_victim().filter(|_| store.heap.has_large_values())?;
        Some(Holder { index, victim_date, victim_is_large })
    });
    holders.min_by_key(|holder| holder.victim_date)
}

impl Store {
    fn shortage(&self) -> Shortage {
        let segment = self.heap.segment_size();
        let kept_free = (SEGMENTS_LEFT * segment).saturating_sub(self.heap.bytes());
        if self.free_bytes() <= kept_free {
            Shortage::Exhausted
        } else if self.free_bytes() < kept_free + segment {
            Shortage::Blocked
        } else if self.free_bytes() < kept_free + self.headroom() + self.bytes_wanted_to_shrink() {
            Shortage::Low
        } else {
            Shortage::None
        }
    }

    /// Whether `bytes` more of large values must wait for readers to let go of theirs.
    pub(super) fn waits_for_orphans(&self, bytes: usize) -> bool {
        (self.shortage() != Shortage::None || self.free_bytes() < bytes / self.large.shards())
            && self.large.want_orphans()
    }

    /// Makes room for `bytes` of large values. If there are other shards, that is left to whoever can lock them.
    pub(super) fn pay_for(&mut self, bytes: usize) {
        if self.large.shards() == 1 {
            make_room(self, bytes);
        } else {
            self.unpaid_bytes += bytes;
        }
    }

    /// Makes room for `bytes` before they are copied, unless there are other shards. That may evict or move any item.
    pub(super) fn pay_ahead_for(&mut self, bytes: usize) {
        if self.large.shards() == 1 {
            self.large.clone().while_charged(bytes, || self.pay_for(bytes));
        }
    }

    /// The bytes of large values that it has taken since the last call, for which `make_room` has yet to run.
    #[inline]
    pub fn take_unpaid_bytes(&mut self) -> usize {
        if self.unpaid_bytes == 0 { 0 } else { std::mem::take(&mut self.unpaid_bytes) }
    }

    /// The date of the segment that eviction takes next, and whether it is a large value's.
    fn next_victim(&self) -> Option<(u64, bool)> {
        self.eviction_order(false).into_iter().find_map(|queue| self.heap.describe_oldest(queue))
    }

    /// Returns how many bytes it walked.
    fn evict_step(&mut self, pressure: Pressure) -> usize {
        self.sweep(STEP);
        let mut walked = 0;
        while walked < STEP
            && let Some(bytes) = self.clean_one(pressure)
        {
            walked += bytes;
        }
        self.work += walked as u64;
        walked
    }
}
