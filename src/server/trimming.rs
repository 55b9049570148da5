//! Giving memory back to the system after a crowd of clients has left.
//!
//! Their records and small buffers come from malloc, which keeps what is freed unless it is told otherwise.

use crate::cache::Shared;
use crate::store::Time;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Fewer connections than this leave under 1 MiB behind.
const SMALLEST_CROWD: usize = 16;
/// The records of this many writers count as one connection.
const WRITERS_PER_CONNECTION: usize = 256;
/// By then the rest of the crowd has usually left too, or the next has come and is using the memory.
const DELAY: Duration = Duration::from_secs(1);

/// The most clients that there have been since malloc's heap was last due to be trimmed. All loops share it.
#[derive(Default)]
pub struct PeakCrowd(AtomicUsize);

impl PeakCrowd {
    /// Counts the clients. If half have left, it returns when the caller is to trim, and otherwise `Time::NEVER`.
    #[inline]
    pub fn update(&self, shared: &Shared, now: Time) -> Time {
        let crowd = shared.connections.get() + shared.writers.clients() / WRITERS_PER_CONNECTION;
        let peak = self.0.load(Relaxed);
        let has_halved = peak >= SMALLEST_CROWD && crowd <= peak / 2;
        if crowd > peak || has_halved {
            self.0.store(crowd, Relaxed);
        }
        if has_halved { now + DELAY } else { Time::NEVER }
    }
}
