//! The memory that connections share for requests and replies that are under way.

use crate::cache::counters::Gauge;
use crate::protocol::stream::MAX_LINE;

/// What every connection may hold in each direction however little is free, so small requests never wait.
pub const ALLOWANCE: usize = MAX_LINE;
/// What all connections together may hold beyond their allowances.
const LIMIT: usize = 32 << 20;
/// Reading ahead leaves this much free, so that begun requests can always finish.
const RESERVED: usize = LIMIT / 2;

/// Its clones are the same budget.
#[derive(Clone, Default)]
pub struct BufferBudget {
    charged_bytes: Gauge,
    /// How many loops have a connection that is waiting for memory.
    waiting_loops: Gauge,
}

impl BufferBudget {
    /// What a buffer of this capacity takes from the budget.
    pub fn charge_for(capacity: usize) -> usize {
        capacity.saturating_sub(ALLOWANCE)
    }

    pub fn free(&self) -> usize {
        LIMIT.saturating_sub(self.charged_bytes.get())
    }

    /// How much may go to commands that are not yet being run.
    pub fn free_to_read_ahead(&self) -> usize {
        self.free().saturating_sub(RESERVED)
    }

    /// Notes that a connection that was charged `before` is now charged `after`.
    pub fn update(&self, before: usize, after: usize) {
        if after > before {
            self.charged_bytes.add(after - before);
        } else if after < before {
            self.charged_bytes.subtract(before - after);
        }
    }

    pub fn has_waiters(&self) -> bool {
        self.waiting_loops.get() > 0
    }

    /// Notes that a loop has begun or ceased to wait for memory.
    pub fn set_waiting(&self, has_begun: bool) {
        if has_begun {
            self.waiting_loops.add(1);
        } else {
            self.waiting_loops.subtract(1);
        }
    }
}
