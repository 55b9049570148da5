//! Giving memory back to the system after a crowd of clients has left, or has gone quiet.
//!
//! Their records and small buffers come from malloc, which keeps what is freed unless it is told otherwise.

use super::stream::budget::BufferBudget;
use crate::cache::Shared;
use crate::store::Time;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// About what the records of a connection take, and those of a client that numbers its writes.
const CONNECTION_BYTES: usize = 1024;
const WRITER_BYTES: usize = 256;
/// Less than this is not worth giving back.
const SMALLEST_PEAK: usize = 1 << 20;
/// By then the rest of the crowd has usually left too, or the next has come and is using the memory.
const DELAY: Duration = Duration::from_secs(1);

/// The most bytes that clients have taken since malloc's heap was last due to be trimmed. All loops share it.
#[derive(Default)]
pub struct PeakUsage(AtomicUsize);

impl PeakUsage {
    /// Notes what clients take now. If that has halved, it returns when to trim, and otherwise `Time::NEVER`.
    #[inline]
    pub fn update(&self, shared: &Shared, buffers: &BufferBudget, now: Time) -> Time {
        let records = shared.connections.get() * CONNECTION_BYTES + shared.writers.clients() * WRITER_BYTES;
        let (usage, peak) = (records + buffers.held_bytes(), self.0.load(Relaxed));
        let has_halved = peak >= SMALLEST_PEAK && usage <= peak / 2;
        if usage > peak || has_halved {
            self.0.store(usage, Relaxed);
        }
        if has_halved { now + DELAY } else { Time::NEVER }
    }
}
