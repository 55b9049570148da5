//! The estimate of the round trip, as in RFC 9002, and the timeouts that follow from it.

use std::time::Duration;

/// How long to wait for a daemon that has never answered.
const INITIAL_TIMEOUT: Duration = Duration::from_millis(20);
/// A reply may be this late merely because a thread had to wait for a core.
const MIN_MARGIN: Duration = Duration::from_millis(2);
/// Waits double up to this, which keeps an upload and a hold alive at the daemon. A longer round trip overrides it.
const MAX_BACKOFF: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct RoundTrip {
    /// `None` until a reply has come.
    smoothed: Option<Duration>,
    deviation: Duration,
    /// The most that replies have lately been late for being reordered.
    lateness: Duration,
}

impl RoundTrip {
    pub fn note(&mut self, sample: Duration) {
        let smoothed = self.smoothed.unwrap_or(sample);
        self.deviation = (3 * self.deviation + smoothed.abs_diff(sample)) / 4;
        self.lateness -= self.lateness / 4096;
        self.smoothed = Some((3 * smoothed + sample) / 4);
    }

    pub fn note_reordering(&mut self, lateness: Duration) {
        self.lateness = self.lateness.max(lateness + lateness / 4).min(self.smoothed.unwrap_or_default());
    }

    pub fn smoothed(&self) -> Option<Duration> {
        self.smoothed
    }

    /// How long a reply may take, after this many timeouts in a row.
    pub fn timeout(&self, timeouts: u32) -> Duration {
        let first = self.smoothed.map_or(INITIAL_TIMEOUT, |smoothed| smoothed + self.margin());
        (first * (1 << timeouts.min(8))).min(MAX_BACKOFF).max(first)
    }

    /// How much later than usual a reply may be. It is also the longest pause within a stream of replies.
    pub fn margin(&self) -> Duration {
        (4 * self.deviation).max(self.smoothed.unwrap_or_default() / 4).clamp(MIN_MARGIN, MAX_BACKOFF)
    }

    /// How long a reply may still come after that to a later request.
    pub fn reordering(&self) -> Duration {
        (self.smoothed.unwrap_or_default() / 8).max(self.deviation).max(self.lateness).min(MAX_BACKOFF)
    }
}
