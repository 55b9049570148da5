//! The buffers of a loop and of a connection, and how much may be read into them.

use super::budget::{ALLOWANCE, BufferBudget};

/// The most that one read takes. A value that arrives whole within it needs no buffer of its own.
pub const READ_BYTES: usize = 256 * 1024;
/// How far a client may write ahead of the replies it has read.
pub const MAX_READ_AHEAD: usize = 8 << 20;

/// What a loop lends to the connection whose turn it is.
pub struct LoopBuffers {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub budget: BufferBudget,
    /// While this is set, a connection stops at its first read that would find a value.
    pub holds_reads: bool,
}

impl LoopBuffers {
    pub fn new(budget: BufferBudget) -> LoopBuffers {
        LoopBuffers { input: vec![0; READ_BYTES], output: Vec::new(), budget, holds_reads: false }
    }
}

/// What a connection has left over from its turns. It is used up from the front.
#[derive(Default)]
pub struct Buffer {
    pub bytes: Vec<u8>,
    used: usize,
    /// No more will come.
    pub has_ended: bool,
}

impl Buffer {
    pub fn get(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    pub fn consume(&mut self, length: usize) {
        self.used += length;
        if self.used * 2 >= self.bytes.len() && length > 0 {
            self.bytes = self.get().to_vec();
            self.used = 0;
        }
    }

    /// What it lacks of a request of `needed` bytes, if that is too long for the allowance.
    pub fn missing(&self, needed: usize) -> usize {
        if needed > ALLOWANCE { needed.saturating_sub(self.get().len()) } else { 0 }
    }

    /// How many bytes may be read now, toward a request of `needed` bytes.
    pub fn read_quota(&self, needed: usize, budget: &BufferBudget) -> usize {
        let length = self.get().len();
        let missing = self.missing(needed);
        if self.has_ended {
            0
        } else if missing > 0 {
            // A long request gets all of its room or none, so that half-read ones cannot block each other.
            let spare = self.bytes.capacity() - self.bytes.len();
            if spare >= missing || budget.free() >= missing { missing } else { 0 }
        } else if budget.free_to_read_ahead() > 0 {
            // The client may be writing everything before it reads anything.
            READ_BYTES.min(MAX_READ_AHEAD.saturating_sub(length))
        } else {
            ALLOWANCE.saturating_sub(length)
        }
    }
}
