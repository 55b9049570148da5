//! What has been learned of the way to the daemon, and what follows for timeouts, windows and datagrams.

use super::task::SMALL_PARTS;
use crate::wire::MAX_TRANSFER_DATAGRAM;
use crate::wire::parts::{MAX_PARTS_PER_READ, MAX_SPAN, PART_SIZE, part_count};
use std::time::Duration;

/// How long silence must last to count as loss: three round trips within these bounds, doubling while it goes on.
const INITIAL_RETRY_TIMEOUT: Duration = Duration::from_millis(20);
const MIN_RETRY_TIMEOUT: Duration = Duration::from_millis(2);
const MAX_RETRY_TIMEOUT: Duration = Duration::from_millis(200);
/// The most datagrams of one transfer in flight, and the most parts of all transfers.
const MAX_DATAGRAMS_IN_FLIGHT: usize = 64;
const MAX_BULK_WINDOW: usize = 1024;
/// Parts that are on the wire take no room in a buffer. One is allowed for this much of a round trip: 100 MB/s.
const TIME_PER_PART: Duration = Duration::from_micros(10);
/// The most parts that small calls have in flight.
const MAX_SMALL_WINDOW: usize = 512;
/// What one part takes of a receive buffer, with the kernel's overhead: alone in its datagram, and among many.
const LONE_PART_COST: usize = 2304;
const PACKED_PART_COST: usize = 1300;
/// The most parts that one datagram asks for. A daemon sends no more to another machine, and about 1 MiB takes it
/// a fraction of a millisecond.
const REMOTE_PARTS: usize = 56;
const LOCAL_PARTS: usize = 16 * MAX_SPAN;
/// Small requests share datagrams up to this size. The daemon paces its replies to one of 8 KiB.
const MAX_REQUEST_BYTES: usize = 4096;
/// Once narrow datagrams have got through this often in a row where wide ones did not, all are narrow for a while.
const MAX_WIDE_FAILURES: u32 = 4;
const NARROW_PERIOD: Duration = Duration::from_secs(5);
/// A daemon that knows no spans may have been upgraded after this long.
const OLD_DAEMON_PERIOD: Duration = Duration::from_secs(60);

/// What the system says of a socket and its route.
#[derive(Clone, Copy)]
pub struct PathLimits {
    /// The longest datagram that needs no fragments.
    pub max_datagram: usize,
    /// The size of the socket's receive buffer.
    pub receive_buffer: usize,
    /// Whether the daemon is on this machine.
    pub is_loopback: bool,
}

/// The form that one sending takes.
#[derive(Clone, Copy)]
pub struct Shape {
    /// Whether the daemon knows spans and holds.
    pub has_spans: bool,
    /// How many parts fit a datagram, and how long that is.
    pub span: usize,
    pub datagram_bytes: usize,
    /// How long a datagram of small requests may be, and how many parts it may ask for.
    pub request_bytes: usize,
    pub parts_per_datagram: usize,
    /// The most parts of one transfer in flight.
    pub max_in_flight: usize,
}

pub struct Path {
    limits: PathLimits,
    round_trip: Option<Duration>,
    shortest_round_trip: Option<Duration>,
    wide_failures: u32,
    last_wide_failure: Duration,
    narrow_until: Duration,
    old_daemon_until: Duration,
    /// How many parts the latest small values have had, in sixteenths.
    usual_parts: usize,
}

impl Path {
    pub fn new(limits: PathLimits) -> Path {
        Path {
            limits,
            round_trip: None,
            shortest_round_trip: None,
            wide_failures: 0,
            last_wide_failure: Duration::ZERO,
            narrow_until: Duration::ZERO,
            old_daemon_until: Duration::ZERO,
            usual_parts: 16,
        }
    }

    pub fn shape(&self, is_narrow: bool, now: Duration) -> Shape {
        let is_narrow = is_narrow || now < self.narrow_until;
        let spare_bytes = if is_narrow { 0 } else { self.limits.max_datagram.saturating_sub(MAX_TRANSFER_DATAGRAM) };
        let span = (1 + spare_bytes / PART_SIZE).min(MAX_SPAN);
        let datagram_bytes = MAX_TRANSFER_DATAGRAM + (span - 1) * PART_SIZE;
        let has_spans = now >= self.old_daemon_until;
        Shape {
            has_spans,
            span,
            datagram_bytes,
            request_bytes: datagram_bytes.min(MAX_REQUEST_BYTES),
            parts_per_datagram: match span {
                1 => MAX_PARTS_PER_READ,
                _ if self.limits.is_loopback => LOCAL_PARTS,
                _ => REMOTE_PARTS,
            },
            max_in_flight: MAX_DATAGRAMS_IN_FLIGHT * if has_spans { span } else { 1 },
        }
    }

    /// How many parts small calls may await. Their replies fit half of the receive buffer.
    pub fn small_window(&self) -> usize {
        (self.limits.receive_buffer / 2 / LONE_PART_COST).clamp(SMALL_PARTS, MAX_SMALL_WINDOW)
    }

    /// How many parts all transfers together may await. They have the other half, and what a long path holds.
    pub fn bulk_window(&self, now: Duration) -> usize {
        let is_packed = self.shape(false, now).max_in_flight >= MAX_BULK_WINDOW;
        let in_buffer = self.limits.receive_buffer / 2 / if is_packed { PACKED_PART_COST } else { LONE_PART_COST };
        let on_the_wire = self.shortest_round_trip.unwrap_or_default().div_duration_f32(TIME_PER_PART) as usize;
        (in_buffer + on_the_wire).clamp(SMALL_PARTS, MAX_BULK_WINDOW)
    }

    /// How many parts one transfer may await.
    pub fn transfer_window(&self, now: Duration) -> usize {
        self.shape(false, now).max_in_flight.min(self.bulk_window(now))
    }

    /// How many transfers of `size` bytes can go on without slowing each other.
    pub fn transfers_that_fit(&self, size: usize, now: Duration) -> usize {
        self.bulk_window(now) / self.transfer_window(now).min(part_count(size))
    }

    pub fn retry_timeout(&self, retries: u32) -> Duration {
        let first = self
            .round_trip
            .map_or(INITIAL_RETRY_TIMEOUT, |time| (time * 3).min(time + MAX_RETRY_TIMEOUT).max(MIN_RETRY_TIMEOUT));
        (first * (1 << retries.min(8))).min(MAX_RETRY_TIMEOUT).max(first)
    }

    /// How long a gap among the replies to one sending may be.
    pub fn gap_timeout(&self) -> Duration {
        self.round_trip.unwrap_or(INITIAL_RETRY_TIMEOUT).max(MIN_RETRY_TIMEOUT)
    }

    pub fn note_round_trip(&mut self, time: Duration) {
        self.round_trip = Some(self.round_trip.map_or(time, |mean| (mean + time) / 2));
        self.shortest_round_trip = Some(self.shortest_round_trip.map_or(time, |shortest| shortest.min(time)));
    }

    /// Notes that a datagram of `length` bytes has got through, either way.
    pub fn note_delivery(&mut self, length: usize) {
        if length > MAX_TRANSFER_DATAGRAM {
            self.wide_failures = 0;
        }
    }

    /// Notes that what was sent at `sent_at` was lost, perhaps for being wide. Losses that overlap count as one.
    pub fn note_loss(&mut self, sent_at: Duration, now: Duration) {
        if sent_at < self.last_wide_failure.max(self.narrow_until) {
            return;
        }
        self.last_wide_failure = now;
        self.wide_failures += 1;
        if self.wide_failures >= MAX_WIDE_FAILURES {
            self.wide_failures = 0;
            self.narrow_until = now + NARROW_PERIOD;
        }
    }

    pub fn note_old_daemon(&mut self, now: Duration) {
        self.old_daemon_until = now + OLD_DAEMON_PERIOD;
    }

    /// How many parts to ask for at first, so that most reads need one round trip and take little of the window.
    pub fn usual_parts(&self) -> usize {
        self.usual_parts.div_ceil(16)
    }

    pub fn note_value(&mut self, parts: usize) {
        let parts = if parts > SMALL_PARTS { 1 } else { parts };
        self.usual_parts = (16 * parts).max(self.usual_parts * 15 / 16);
    }
}
