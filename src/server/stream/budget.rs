//! The memory that connections share for reading ahead, and for gathering replies.
//!
//! A client that writes before it reads needs all of its input to be taken, and nobody knows how much that is. So a
//! reserve of the largest size allowed goes to one connection at a time, and that one can always finish.

use crate::cache::counters::Gauge;
use crate::protocol::stream::{MAX_LINE, MAX_NEEDED};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

/// What every connection may hold however little is free: one small request or reply, and a line the other way.
const ALLOWANCE: usize = MAX_NEEDED + MAX_LINE;
/// How far a client may write ahead of the replies it has read. It is also the size of the reserve.
pub const MAX_READ_AHEAD: usize = 8 << 20;
/// What all connections together may hold beyond their allowances and the reserve.
const SHARED_BYTES: usize = 24 << 20;

/// Whether the reserve is taken.
#[derive(Clone, Copy, PartialEq)]
pub enum Reserve {
    Free,
    /// Its holder needs no other memory to give it back, or to find that it will keep it.
    HeldBriefly,
    Held,
}

#[derive(Default)]
pub struct BufferBudget {
    charged_bytes: Gauge,
    waiters: Gauge,
    reserve: AtomicU8,
}

/// What one connection has of the budget, until it is dropped.
pub struct BufferAccount {
    budget: Arc<BufferBudget>,
    charged_bytes: usize,
    is_waiting: bool,
    has_reserve: bool,
}

impl BufferAccount {
    pub fn new(budget: &Arc<BufferBudget>) -> BufferAccount {
        BufferAccount { budget: budget.clone(), charged_bytes: 0, is_waiting: false, has_reserve: false }
    }

    /// Whether the connection may go past its allowance.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.has_reserve || self.budget.charged_bytes.get() < SHARED_BYTES
    }

    /// The same, after taking the reserve as `hold` if that is needed and free.
    pub fn find_room(&mut self, hold: Reserve) -> bool {
        if !self.has_room() {
            self.has_reserve =
                self.budget.reserve.compare_exchange(Reserve::Free as u8, hold as u8, SeqCst, SeqCst).is_ok();
        }
        self.has_room()
    }

    /// Whether room is to be expected only once another connection has got other memory.
    pub fn is_reserve_held_long(&self) -> bool {
        self.budget.reserve.load(SeqCst) == Reserve::Held as u8
    }

    pub fn holds_shared_memory(&self) -> bool {
        self.charged_bytes > 0 || self.has_reserve
    }

    /// Whether any connection waits for room.
    pub fn has_waiters(&self) -> bool {
        self.budget.waiters.get() > 0
    }

    /// Notes the capacities of the connection's buffers, whether it waits for room, and how it would hold the reserve.
    #[inline]
    pub fn update(&mut self, input: usize, output: usize, is_waiting: bool, hold: Reserve) {
        let charged_bytes = (input + output).saturating_sub(ALLOWANCE);
        replace_in(&self.budget.charged_bytes, self.charged_bytes, charged_bytes);
        replace_in(&self.budget.waiters, self.is_waiting.into(), is_waiting.into());
        self.charged_bytes = charged_bytes;
        self.is_waiting = is_waiting;
        if self.has_reserve {
            self.has_reserve = input >= MAX_LINE;
            self.budget.reserve.store(if self.has_reserve { hold } else { Reserve::Free } as u8, SeqCst);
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
        self.update(0, 0, false, Reserve::Free);
    }
}
