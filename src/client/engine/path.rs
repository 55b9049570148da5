//! What has been learned of the way to the daemon and of the values there, and the form that requests take from that.

use crate::wire::MAX_TRANSFER_DATAGRAM;
use crate::wire::parts::{MAX_PARTS_PER_READ, MAX_SPAN, PART_SIZE, part_count};
use std::time::Duration;

/// A call is small if its value has no more bytes than this.
pub const SMALL_BYTES: usize = 32 * 1024;
/// The most parts that one datagram asks for. A daemon sends no more to another machine, and about 1 MiB takes it
/// a fraction of a millisecond.
const REMOTE_PARTS: usize = 56;
const LOCAL_SPANS: usize = 16;
/// Small requests share datagrams up to this size. The daemon paces its replies to one of 8 KiB.
const MAX_REQUEST_BYTES: usize = 4096;
/// The longest reply to a step of a scan. Other clients wait for a step, so where round trips are cheap it is short.
const REMOTE_SCAN_BYTES: usize = SMALL_BYTES;
const LOCAL_SCAN_BYTES: usize = 16 * 1024;
/// The most bytes of one handle that wait in a socket's buffer. The daemon's has other clients too.
const MAX_BUFFERED: usize = 1 << 20;
/// Once narrow datagrams have got through this often in a row where wide ones did not, all are narrow for a while.
const MAX_WIDE_FAILURES: u32 = 4;
const NARROW_PERIOD: Duration = Duration::from_secs(5);
/// An older daemon may have been upgraded after this long.
pub const OLD_DAEMON_PERIOD: Duration = Duration::from_secs(60);

/// What the system says of a socket and its route.
#[derive(Clone, Copy, Default)]
pub struct PathLimits {
    /// The longest datagram that needs no fragments.
    pub max_datagram: usize,
    /// The size of the socket's receive buffer.
    pub receive_buffer: usize,
    /// Whether the daemon is on this machine.
    pub is_loopback: bool,
}

impl PathLimits {
    /// How many bytes of datagrams may wait in the receive buffer. The kernel charges over twice as much for them.
    pub fn buffered_bytes(&self) -> usize {
        (self.receive_buffer * 2 / 5).clamp(SMALL_BYTES, MAX_BUFFERED)
    }
}

/// The form that one line takes.
#[derive(Clone, Copy)]
pub struct Shape {
    /// Whether the daemon knows spans and holds.
    pub has_spans: bool,
    /// How long a datagram may be.
    pub width: usize,
    /// How many parts of the usual size fit a datagram, and how long that is.
    pub span: usize,
    pub datagram_bytes: usize,
    /// How long a datagram of small requests may be, and how many parts it may ask for.
    pub request_bytes: usize,
    pub parts_per_datagram: usize,
    /// How long the reply to a step of a scan may be.
    pub scan_bytes: usize,
}

/// What the latest values say of the next. Asking for all of a value at once saves a round trip.
#[derive(Clone, Copy)]
pub struct Guess {
    /// How many parts the first line asks for, and how many bytes that is likely to bring.
    pub first_parts: usize,
    pub first_bytes: usize,
    /// The size of the value, if it is likely to be large. Otherwise zero.
    pub size: usize,
}

pub struct Path {
    limits: PathLimits,
    /// When a line that may have been lost for its width was sent, if no wide datagram has got through since.
    wide_loss: Option<Duration>,
    wide_failures: u32,
    last_wide_failure: Duration,
    narrow_until: Duration,
    no_spans_until: Duration,
    /// Of the latest small values: the most parts, in sixteenths, and the mean size.
    usual_parts: usize,
    mean_size: usize,
    last_sizes: [usize; 2],
}

impl Path {
    pub fn new(limits: PathLimits) -> Path {
        Path {
            limits,
            wide_loss: None,
            wide_failures: 0,
            last_wide_failure: Duration::ZERO,
            narrow_until: Duration::ZERO,
            no_spans_until: Duration::ZERO,
            usual_parts: 16,
            mean_size: PART_SIZE / 8,
            last_sizes: [0; 2],
        }
    }

    /// A retry goes in narrow datagrams, in case the wide ones are what is being lost.
    pub fn shape(&self, is_retry: bool, now: Duration) -> Shape {
        let is_narrow = is_retry || now < self.narrow_until;
        let width = if is_narrow { MAX_TRANSFER_DATAGRAM } else { self.limits.max_datagram.max(MAX_TRANSFER_DATAGRAM) };
        let span = (1 + (width - MAX_TRANSFER_DATAGRAM) / PART_SIZE).min(MAX_SPAN);
        Shape {
            has_spans: now >= self.no_spans_until,
            width: width.min(MAX_TRANSFER_DATAGRAM + (MAX_SPAN - 1) * PART_SIZE),
            span,
            datagram_bytes: MAX_TRANSFER_DATAGRAM + (span - 1) * PART_SIZE,
            request_bytes: width.min(MAX_REQUEST_BYTES),
            parts_per_datagram: match self.limits.is_loopback {
                true => (LOCAL_SPANS * span).max(MAX_PARTS_PER_READ),
                false => REMOTE_PARTS,
            },
            scan_bytes: width.min(if self.limits.is_loopback { LOCAL_SCAN_BYTES } else { REMOTE_SCAN_BYTES }),
        }
    }

    pub fn note_wide_delivery(&mut self) {
        (self.wide_loss, self.wide_failures) = (None, 0);
    }

    pub fn note_wide_loss(&mut self, sent_at: Duration) {
        self.wide_loss = Some(sent_at);
    }

    /// Notes that a retry has got through. Wide losses that overlap count as one.
    pub fn note_narrow_delivery(&mut self, now: Duration) {
        if self.wide_loss.take().is_none_or(|sent_at| sent_at < self.last_wide_failure.max(self.narrow_until)) {
            return;
        }
        self.last_wide_failure = now;
        self.wide_failures += 1;
        if self.wide_failures >= MAX_WIDE_FAILURES {
            self.wide_failures = 0;
            self.narrow_until = now + NARROW_PERIOD;
        }
    }

    pub fn note_lack_of_spans(&mut self, now: Duration) {
        self.no_spans_until = now + OLD_DAEMON_PERIOD;
    }

    /// A read that is alone may as well ask for the whole `window`.
    pub fn guess(&self, is_alone: bool, window: usize) -> Guess {
        let size = Some(self.last_sizes[0].min(self.last_sizes[1])).filter(|&size| size > SMALL_BYTES).unwrap_or(0);
        let first_parts = if is_alone { part_count(window) } else { self.usual_parts.div_ceil(16) };
        Guess { first_parts, first_bytes: self.mean_size.max(size), size }
    }

    /// That of the latest small values.
    pub fn mean_size(&self) -> usize {
        self.mean_size
    }

    /// Notes the size of a value that is being read, or zero for a miss.
    pub fn note_value(&mut self, size: usize) {
        self.last_sizes = [size, self.last_sizes[0]];
        let small_size = if size > SMALL_BYTES { PART_SIZE } else { size };
        self.usual_parts = (16 * part_count(small_size)).max(self.usual_parts * 15 / 16);
        self.mean_size = (7 * self.mean_size + small_size) / 8;
    }
}
