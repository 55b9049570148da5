//! The memory that connections share for reading ahead, and for gathering replies.
//!
//! A client that writes before it reads needs all of its input to be taken, and nobody knows how much that is. So a
//! reserve of the largest size allowed goes to one connection at a time, and that one can always finish.

use crate::cache::counters::Gauge;
use crate::protocol::stream::{MAX_LINE, MAX_NEEDED};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// What every connection may hold however little is free: one small request or reply, and a line the other way.
const ALLOWANCE: usize = MAX_NEEDED + MAX_LINE;
/// How far a client may write ahead of the replies it has read. It is also the size of the reserve.
pub const MAX_READ_AHEAD: usize = 8 << 20;
/// What all connections together may hold beyond their allowances and the reserve.
const SHARED_BYTES: usize = 16 << 20;
/// While slow readers hold this much in replies, a reply shares any value that is not small.
const MAX_UNSENT_FOR_COPIES: usize = 4 << 20;

pub struct BufferBudget {
    /// What the system leaves for all buffers, the allowances too.
    limit: usize,
    held_bytes: Gauge,
    /// The part of that which is beyond the allowances.
    shared_bytes: Gauge,
    /// The part of `held_bytes` that is replies.
    unsent_bytes: Gauge,
    waiters: Gauge,
    is_reserve_taken: AtomicBool,
}

impl BufferBudget {
    pub fn new(limit: Option<usize>) -> Arc<BufferBudget> {
        let [held_bytes, shared_bytes, unsent_bytes, waiters] = <[Gauge; 4]>::default();
        let limit = limit.unwrap_or(usize::MAX);
        let is_reserve_taken = false.into();
        Arc::new(BufferBudget { limit, held_bytes, shared_bytes, unsent_bytes, waiters, is_reserve_taken })
    }

    /// What all connections together hold.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held_bytes.get()
    }
}

/// What one connection has of the budget, until it is dropped.
pub struct BufferAccount {
    budget: Arc<BufferBudget>,
    held_bytes: usize,
    unsent_bytes: usize,
    is_waiting: bool,
    has_reserve: bool,
}

impl BufferAccount {
    pub fn new(budget: &Arc<BufferBudget>) -> BufferAccount {
        BufferAccount { budget: budget.clone(), held_bytes: 0, unsent_bytes: 0, is_waiting: false, has_reserve: false }
    }

    /// Whether the connection may go past its allowance.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.has_reserve || self.budget.shared_bytes.get() < SHARED_BYTES.min(self.budget.limit / 4)
    }

    /// Whether a reply may copy a value that is packed into a segment. Each slow reader would hold its copy.
    #[inline]
    pub fn allows_copies(&self) -> bool {
        self.budget.unsent_bytes.get() < MAX_UNSENT_FOR_COPIES && self.has_room()
    }

    /// Takes the reserve if that is needed and free.
    pub fn try_take_reserve(&mut self) {
        if !self.has_room() {
            let was_taken = self.budget.is_reserve_taken.swap(true, SeqCst);
            self.has_reserve = !was_taken;
        }
    }

    pub fn holds_shared_memory(&self) -> bool {
        self.held_bytes > ALLOWANCE || self.has_reserve
    }

    /// Whether any connection waits for room.
    pub fn has_waiters(&self) -> bool {
        self.budget.waiters.get() > 0
    }

    /// Whether it holds buffers while little of the limit is left. Stalled holders must then go, before others have to.
    #[inline]
    pub fn is_near_limit(&self) -> bool {
        self.held_bytes > 0 && self.budget.held_bytes.get() > self.budget.limit / 4 * 3
    }

    /// Whether it holds buffers while the system is about to refuse memory.
    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.held_bytes > 0 && self.budget.held_bytes.get() > self.budget.limit
    }

    /// Notes the capacities of the connection's buffers, and whether it waits for room.
    #[inline]
    pub fn update(&mut self, input: usize, output: usize, is_waiting: bool) {
        let (before, after) = (self.held_bytes, input + output);
        replace_in(&self.budget.held_bytes, before, after);
        replace_in(&self.budget.shared_bytes, before.saturating_sub(ALLOWANCE), after.saturating_sub(ALLOWANCE));
        replace_in(&self.budget.unsent_bytes, std::mem::replace(&mut self.unsent_bytes, output), output);
        replace_in(&self.budget.waiters, self.is_waiting.into(), is_waiting.into());
        self.held_bytes = after;
        self.is_waiting = is_waiting;
        if self.has_reserve && input < MAX_LINE {
            self.has_reserve = false;
            let was_taken = self.budget.is_reserve_taken.swap(false, SeqCst);
            debug_assert!(was_taken, "only its holder gives the reserve back");
        }
    }
}

#[inline]
fn replace_in(gauge: &Gauge, before: usize, after: usize) {
    if after > before {
        gauge.add(after - before);
    } else if after < before {
        gauge.subtract(before - after);
    }
}

impl Drop for BufferAccount {
    fn drop(&mut self) {
        self.update(0, 0, false);
    }
}
