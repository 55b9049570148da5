//! The request lines that have been sent, and which of them are lost.
//!
//! Every line gets a new tag, even a retry, so a reply says exactly which sending it answers. A line is lost once a
//! later one has been answered, as in RFC 9002. If nothing at all comes, the oldest few count as lost, and the replies
//! to their retries show what became of the rest.

use super::congestion::Departure;
use super::datagrams::Sent;
use super::queue::Attempt;
use super::reply::{Reply, Tag};
use super::round_trip::RoundTrip;
use crate::wire::WRITE_WINDOW;
use crate::wire::parts::part_count;
use std::collections::VecDeque;
use std::time::Duration;

/// Room for this many flights is kept while there are none.
const ROOM_KEPT: usize = 1024;
/// A round trip says something about this many lines before it.
const NEARBY_LINES: usize = 64;

/// One request line.
#[derive(Clone)]
pub struct Flight {
    pub attempt: Attempt,
    pub sent: Sent,
    pub departure: Departure,
    pub is_small: bool,
    /// It follows a loss, and so went in a narrow datagram.
    pub is_retry: bool,
    /// Its write's number had the form that older daemons refuse.
    pub has_long_number: bool,
    /// What it takes of the window. Zero once it is answered or lost.
    pub bytes: usize,
    /// A bit for each reply that has yet to come.
    pub awaited: u64,
    /// That of its latest reply. Zero until one has come.
    pub rtt: Duration,
}

impl Flight {
    /// Whether it is in flight, and `reply` is the last that it awaits.
    pub fn is_settled_by(&self, reply: &Reply) -> bool {
        self.bytes > 0 && self.awaited & still_awaited(&self.sent, reply) == 0
    }
}

/// A reply that had not come before.
pub struct Arrival {
    /// Its flight, as it was until then.
    pub flight: Flight,
    /// The bytes of the reply, and with the first reply those of the request.
    pub delivered: usize,
    /// If it was taken for lost: how much longer it took than the line that overtook it.
    pub lateness: Option<Duration>,
}

pub struct Flights {
    /// In the order of their tags. A lost one stays for a while, since its reply may only be late.
    flights: VecDeque<Flight>,
    first_tag: Tag,
    /// All before this index are answered or lost.
    first_pending: usize,
    /// The round trip of the last of those that had a reply.
    settled_rtt: Duration,
    /// The bytes in flight of transfers, and of small calls.
    bytes: [usize; 2],
    small_lines: usize,
    /// The newest line that has been answered: its tag, when it left, and its round trip.
    newest_answered: Option<(Tag, Duration, Duration)>,
    answered_at: Duration,
    /// How many timeouts there have been since then, and when the last was.
    timeouts: u32,
    timed_out_at: Duration,
}

impl Flights {
    pub fn new(first_tag: Tag) -> Flights {
        Flights {
            flights: VecDeque::new(),
            first_tag,
            first_pending: 0,
            settled_rtt: Duration::ZERO,
            bytes: [0; 2],
            small_lines: 0,
            newest_answered: None,
            answered_at: Duration::ZERO,
            timeouts: 0,
            timed_out_at: Duration::ZERO,
        }
    }

    pub fn next_tag(&self) -> Tag {
        self.first_tag.plus(self.flights.len())
    }

    pub fn bytes(&self, of_small_calls: bool) -> usize {
        self.bytes[usize::from(of_small_calls)]
    }

    pub fn small_lines(&self) -> usize {
        self.small_lines
    }

    /// Adds the line that has [`Flights::next_tag`].
    pub fn push(&mut self, flight: Flight) {
        self.bytes[usize::from(flight.is_small)] += flight.bytes;
        self.small_lines += usize::from(flight.is_small);
        self.flights.push_back(flight);
    }

    /// `None` for a duplicate, and for a tag that is unknown or forgotten.
    pub fn note_reply(&mut self, reply: &Reply, now: Duration) -> Option<Arrival> {
        let flight = self.flights.get_mut(reply.tag.since(self.first_tag)?)?;
        let before = flight.clone();
        flight.awaited &= still_awaited(&flight.sent, reply);
        if flight.awaited == before.awaited {
            return None;
        }
        flight.rtt = now.saturating_sub(flight.departure.at);
        let [left, of] = [flight.awaited, before.awaited].map(|replies| replies.count_ones() as usize);
        flight.bytes = if left == 0 { 0 } else { (before.bytes * left).div_ceil(of) };
        self.bytes[usize::from(flight.is_small)] -= before.bytes - flight.bytes;
        self.small_lines -= usize::from(flight.is_small && before.bytes > 0 && flight.bytes == 0);
        let delivered = reply.length + std::mem::take(&mut flight.sent.request_bytes);
        let overtaker = self.newest_answered.filter(|&(newest, ..)| before.bytes == 0 && newest > reply.tag);
        let lateness = overtaker.map(|(.., rtt)| flight.rtt.saturating_sub(rtt));
        if self.newest_answered.is_none_or(|(newest, ..)| newest < reply.tag) {
            self.newest_answered = Some((reply.tag, flight.departure.at, flight.rtt));
        }
        (self.answered_at, self.timeouts) = (now, 0);
        self.skip_settled();
        Some(Arrival { flight: before, delivered, lateness })
    }

    /// When the oldest line in flight counts as lost, if a later one has been answered.
    pub fn loss_at(&self, round_trip: &RoundTrip) -> Option<Duration> {
        let (oldest, (newest, _, time)) = (self.flights.get(self.first_pending)?, self.newest_answered?);
        (self.first_tag.plus(self.first_pending) < newest).then(|| oldest.departure.at + time + round_trip.reordering())
    }

    /// The round trip that the oldest line in flight would have had, going by its own replies and its neighbours'.
    pub fn rtt_near_oldest(&self) -> Duration {
        let mut rtts = self.flights.range(self.first_pending..).take(NEARBY_LINES).map(|flight| flight.rtt);
        let own = rtts.next().unwrap_or_default().max(self.settled_rtt);
        own.max(rtts.find(|rtt| !rtt.is_zero()).or(self.newest_answered.map(|(.., rtt)| rtt)).unwrap_or_default())
    }

    /// When silence becomes a timeout.
    pub fn timeout_at(&self, round_trip: &RoundTrip) -> Option<Duration> {
        let since = self.flights.get(self.first_pending)?.departure.at.max(self.timed_out_at);
        Some((since + round_trip.timeout(self.timeouts)).max(self.answered_at + round_trip.margin()))
    }

    /// Makes the next timeout longer. Returns how long the oldest line has met with silence.
    pub fn note_timeout(&mut self, now: Duration) -> Duration {
        (self.timeouts, self.timed_out_at) = (self.timeouts + 1, now);
        let oldest = self.flights.front().map_or(now, |flight| flight.departure.at);
        now.saturating_sub(oldest.max(self.answered_at))
    }

    pub fn reset_backoff(&mut self) {
        self.timeouts = 0;
    }

    /// Takes the oldest line in flight for lost, and returns it as it was.
    pub fn lose_oldest(&mut self) -> Option<Flight> {
        let flight = self.flights.get_mut(self.first_pending)?;
        let before = flight.clone();
        self.bytes[usize::from(flight.is_small)] -= std::mem::take(&mut flight.bytes);
        self.small_lines -= usize::from(flight.is_small);
        self.skip_settled();
        Some(before)
    }

    /// Forgets the oldest lines, as far as no reply to them is to be expected.
    pub fn forget_settled(&mut self, now: Duration) {
        let overtaken_before =
            self.newest_answered.map_or(Duration::ZERO, |(_, left_at, time)| left_at.saturating_sub(time));
        let late_before = overtaken_before.max(now.saturating_sub(WRITE_WINDOW / 2));
        while self.first_pending > 0 && (self.flights[0].awaited == 0 || self.flights[0].departure.at < late_before) {
            self.flights.pop_front();
            (self.first_tag, self.first_pending) = (self.first_tag.plus(1), self.first_pending - 1);
        }
    }

    /// Forgets all lines, which must be answered or lost.
    pub fn clear(&mut self) {
        debug_assert_eq!(self.bytes, [0; 2]);
        let (first_tag, mut flights) = (self.next_tag(), std::mem::take(&mut self.flights));
        flights.clear();
        flights.shrink_to(ROOM_KEPT);
        *self = Flights { flights, ..Flights::new(first_tag) };
    }

    fn skip_settled(&mut self) {
        while let Some(flight) = self.flights.get(self.first_pending).filter(|flight| flight.bytes == 0) {
            if !flight.rtt.is_zero() {
                self.settled_rtt = flight.rtt;
            }
            self.first_pending += 1;
        }
    }
}

/// The bits of a line's first `count` replies.
pub fn first_replies(count: usize) -> u64 {
    u64::MAX.checked_shr(64_usize.saturating_sub(count) as u32).unwrap_or(0)
}

/// The replies to a line that may come besides `reply`. A read has one for each span that lies within the value.
fn still_awaited(sent: &Sent, reply: &Reply) -> u64 {
    let Some(parts) = reply.parts.as_ref().filter(|parts| sent.parts.contains(&parts.range.start)) else { return 0 };
    let this_one = 1_u64.checked_shl(((parts.range.start - sent.parts.start) / sent.span) as u32).unwrap_or(0);
    first_replies((part_count(parts.size) - sent.parts.start).div_ceil(sent.span)) & !this_one
}
