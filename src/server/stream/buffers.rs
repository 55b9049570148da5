//! The buffers of a loop, and what a connection has left over from them.

use crate::protocol::stream::MAX_NEEDED;
use crate::store::LargeValue;
use std::ops::Range;
use std::sync::Arc;

/// The most that one read takes.
pub const MAX_READ: usize = 256 * 1024;
/// The most that one write offers, which takes the kernel well under a millisecond.
const WRITE_BYTES: usize = 1 << 20;

/// What a loop lends to the connection whose turn it is.
pub struct LoopBuffers {
    /// Room for an unfinished command from the last turn, and behind that for a read.
    pub input: Vec<u8>,
    pub output: Vec<u8>,
}

impl Default for LoopBuffers {
    fn default() -> LoopBuffers {
        LoopBuffers { input: vec![0; MAX_NEEDED + MAX_READ], output: Vec::new() }
    }
}

impl LoopBuffers {
    #[inline]
    pub fn read_place(&mut self) -> &mut [u8] {
        &mut self.input[MAX_NEEDED..]
    }

    /// Moves `kept` in front of the `length` bytes just read, if that copies less than adding those to it would.
    /// Returns where the bytes that are not in `kept` then lie.
    #[inline]
    pub fn join(&mut self, kept: &mut InputBuffer, length: usize) -> Range<usize> {
        let moved = if kept.get().len() <= length.min(MAX_NEEDED) { kept.get().len() } else { 0 };
        if moved > 0 {
            self.input[MAX_NEEDED - moved..MAX_NEEDED].copy_from_slice(std::mem::take(kept).get());
        }
        MAX_NEEDED - moved..MAX_NEEDED + length
    }
}

/// Input that has been read and not yet run. It is used up from the front.
#[derive(Default)]
pub struct InputBuffer {
    bytes: Vec<u8>,
    used: usize,
}

impl InputBuffer {
    pub fn get(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.reserve_exact(bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    /// Puts `bytes` back at the front.
    pub fn push_front(&mut self, bytes: &[u8]) {
        if let Some(start) = self.used.checked_sub(bytes.len()) {
            self.bytes[start..self.used].copy_from_slice(bytes);
            self.used = start;
        } else {
            self.bytes = [bytes, self.get()].concat();
            self.used = 0;
        }
    }

    pub fn consume(&mut self, length: usize) {
        self.used += length;
        // Moving the rest only once half is used keeps the copying linear in the input.
        if self.used * 2 >= self.bytes.len() && length > 0 {
            self.bytes = self.get().to_vec();
            self.used = 0;
        }
    }
}

/// Replies that the socket has yet to take. A large value among them is shared with the store, and not copied.
#[derive(Default)]
pub struct Unsent {
    bytes: Vec<u8>,
    /// Where in `bytes` the value goes, and the value.
    shared: Option<(usize, Arc<LargeValue>)>,
    sent: usize,
}

impl Unsent {
    pub fn new(bytes: &[u8], shared: Option<(usize, Arc<LargeValue>)>) -> Unsent {
        Unsent { bytes: bytes.to_vec(), shared, sent: 0 }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.reserve_exact(bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn shared_value(&self) -> Option<&LargeValue> {
        self.shared.as_ref().map(|(_, value)| &**value)
    }

    /// What to write next.
    pub fn next_slices(&self) -> [&[u8]; 3] {
        let (mut to_skip, mut room) = (self.sent, WRITE_BYTES);
        self.slices().map(|slice| {
            let start = to_skip.min(slice.len());
            let length = room.min(slice.len() - start);
            to_skip -= start;
            room -= length;
            &slice[start..start + length]
        })
    }

    pub fn consume(&mut self, length: usize) {
        let total: usize = self.slices().iter().map(|slice| slice.len()).sum();
        self.sent += length;
        debug_assert!(self.sent <= total, "a socket takes no more than it is offered");
        if self.sent == total {
            *self = Unsent::default();
        }
    }

    fn slices(&self) -> [&[u8]; 3] {
        match &self.shared {
            Some((at, value)) => [&self.bytes[..*at], value.bytes(), &self.bytes[*at..]],
            None => [&self.bytes, b"", b""],
        }
    }
}
