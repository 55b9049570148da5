//! How many bytes may be in flight, in both directions together, and how fast they may leave.
//!
//! The window follows the delivery rate, as in BBR: it is twice what the path delivers in its shortest round trip. So
//! it doubles in each round trip until a queue forms, and then keeps that queue short. Random loss does not shrink it.
//!
//! A queue may be too short even for that, or be shared with TCP. It then overflows: loss is heavy, or always comes
//! with the same delay, that of a full queue. This sets a ceiling on the window, which rises again about as slowly as
//! TCP's window does. A loss with less delay shows that the path loses at random, and then only heavy loss counts.

use std::time::Duration;

const INITIAL_WINDOW: usize = 64 * 1024;
const MAX_WINDOW: usize = 16 << 20;
/// In datagrams: the least window, and the least that loss alone can make it, since that loss may be random.
const MIN_WINDOW: usize = 8;
const MIN_WINDOW_WITHOUT_QUEUE: usize = 64;
/// The window also covers this much time in which either end is not running.
const HOST_DELAY: Duration = Duration::from_micros(500);
/// A round trip shows a queue if it is longer than the shortest by this, and by a sixteenth.
const MIN_QUEUE_DELAY: Duration = Duration::from_micros(250);
/// Loss is heavy above this share of the bytes.
const HEAVY_LOSS: f64 = 0.14;
/// After a random loss, light loss in this many more rounds is taken to be random too.
const RANDOM_LOSS_ROUNDS: u8 = 16;
/// For this many rounds after an overflow, a queue alone lowers the ceiling.
const YIELDING_ROUNDS: u8 = 48;
/// After a call was too late to be sent, the queue is kept shorter for this many rounds.
const HURRIED_ROUNDS: u8 = 16;
/// The shortest round trip is measured afresh once none like it has been seen for this long, and this many rounds.
const MIN_RTT_LIFETIME: Duration = Duration::from_secs(2);
const MIN_RTT_ROUNDS: u32 = 40;
/// The pacer lets this much time's worth of bytes leave together, since no timer is much finer.
const BURST_TIME: Duration = Duration::from_micros(500);
/// In datagrams: the least that a burst may have.
const MIN_BURST: usize = 4;

/// The state of the path when a request left, to compare with when its reply comes.
#[derive(Clone, Copy)]
pub struct Departure {
    pub at: Duration,
    delivered: u64,
}

/// What has happened in the current round, which ends when a request from within it is answered.
#[derive(Default)]
struct Round {
    began_at: Duration,
    min_rtt: Option<Duration>,
    /// The largest window that a reply has called for.
    target: usize,
    delivered: usize,
    lost: usize,
    /// The shortest round trip of a request next to a lost one. If a queue overflowed, they all found it full.
    rtt_at_loss: Option<Duration>,
    rtt_at_last_loss: Duration,
    /// Whether the window has held a request back, and whether the pacer has.
    was_full: bool,
    was_paced: bool,
    had_timeout: bool,
}

pub struct Congestion {
    window: usize,
    ceiling: usize,
    /// How far the ceiling rises in the next round.
    ceiling_step: usize,
    /// When the ceiling was last lowered. Losses of earlier requests have been acted on.
    lowered_at: Duration,
    /// Smoothed over a few rounds.
    share_lost: f64,
    /// The round trip that losses have come with.
    rtt_at_loss: Option<Duration>,
    /// How many are left of [`RANDOM_LOSS_ROUNDS`], [`YIELDING_ROUNDS`] and [`HURRIED_ROUNDS`].
    random_loss_rounds: u8,
    yielding_rounds: u8,
    hurried_rounds: u8,
    /// How many bytes the ends can buffer. A window holds no more, besides those that are on the wire.
    buffer: usize,
    /// The size of a full datagram.
    datagram: usize,
    delivered: u64,
    /// Bytes a second, in the last round that had a full window.
    rate: Option<f64>,
    min_rtt: Duration,
    min_rtt_seen_at: Duration,
    /// For this many more rounds the window is a quarter, which empties the queue for a fresh `min_rtt`.
    draining_rounds: u8,
    round: Round,
    /// When all that has been sent will have left, at the pacing rate.
    paced_until: Duration,
}

impl Congestion {
    pub fn new(buffer: usize, datagram: usize) -> Congestion {
        Congestion {
            window: INITIAL_WINDOW,
            ceiling: MAX_WINDOW,
            ceiling_step: 0,
            lowered_at: Duration::ZERO,
            share_lost: 0.0,
            rtt_at_loss: None,
            random_loss_rounds: 0,
            yielding_rounds: 0,
            hurried_rounds: 0,
            buffer,
            datagram,
            delivered: 0,
            rate: None,
            min_rtt: Duration::MAX,
            min_rtt_seen_at: Duration::ZERO,
            draining_rounds: 0,
            round: Round::default(),
            paced_until: Duration::ZERO,
        }
    }

    pub fn set_datagram_size(&mut self, size: usize) {
        self.datagram = size;
    }

    pub fn window(&self) -> usize {
        let window = if self.draining_rounds > 0 { self.window / 4 } else { self.window };
        window.max(self.datagrams(MIN_WINDOW))
    }

    /// How many bytes one line may ask for. The daemon sends them all at once, so only their requests can be paced.
    pub fn burst(&self) -> usize {
        let share = BURST_TIME.div_duration_f64(self.min_rtt().unwrap_or(BURST_TIME)).min(0.25);
        ((self.window() as f64 * share) as usize).max(self.datagrams(MIN_BURST).min(self.window() / 2))
    }

    /// `None` until a reply has come.
    pub fn min_rtt(&self) -> Option<Duration> {
        Some(self.min_rtt).filter(|&time| time < Duration::MAX)
    }

    /// How long `bytes` take. A stall spoils the measured rate, and a pause the round trip, so this goes by the better
    /// of the two. Zero while either is unknown.
    pub fn time_for(&self, bytes: usize, round_trip: Duration) -> Duration {
        let rate = self.rate.map_or(f64::INFINITY, |rate| rate.max(self.window() as f64 / round_trip.as_secs_f64()));
        Duration::try_from_secs_f64(bytes as f64 / rate).unwrap_or_default()
    }

    /// When the pacer lets the next request leave.
    pub fn next_departure(&self) -> Duration {
        self.paced_until.saturating_sub(BURST_TIME)
    }

    pub fn note_full_window(&mut self) {
        self.round.was_full = true;
    }

    pub fn note_late_call(&mut self) {
        self.hurried_rounds = HURRIED_ROUNDS;
    }

    pub fn note_pacing_delay(&mut self) {
        self.round.was_paced = true;
    }

    /// Notes a request that puts `bytes` in flight.
    pub fn depart(&mut self, bytes: usize, round_trip: Option<Duration>, now: Duration) -> Departure {
        // Near the ceiling the window is spread over most of a round trip. Far below it, bursts have done no harm.
        let gain = (1.25 * self.ceiling as f64 / self.window as f64).min(4.0);
        // A pause of either end inflates the estimate, and must not hold up what follows.
        let round_trip = round_trip.unwrap_or_default().min(self.min_rtt.saturating_add(HOST_DELAY).saturating_mul(2));
        let nanos = round_trip.as_nanos() as f64 * bytes as f64 / (gain * self.window() as f64);
        self.paced_until = self.paced_until.max(now) + Duration::from_nanos(nanos as u64);
        Departure { at: now, delivered: self.delivered }
    }

    /// Notes that `bytes` have got through. `latest` is the departure of the newest request among them.
    pub fn note_delivery(&mut self, bytes: usize, latest: Departure, now: Duration) {
        let rtt = now.saturating_sub(latest.at).max(Duration::from_micros(1));
        self.delivered += bytes as u64;
        self.round.delivered += bytes;
        self.round.min_rtt = Some(self.round.min_rtt.map_or(rtt, |least| least.min(rtt)));
        self.min_rtt = self.min_rtt.min(rtt);
        if !self.shows_a_queue(rtt) {
            self.min_rtt_seen_at = now;
        }
        // The request may have left on an earlier path, which had a count of its own.
        let in_this_trip = self.delivered.saturating_sub(latest.delivered) as f64;
        let on_the_wire = in_this_trip * self.min_rtt.div_duration_f64(rtt);
        let in_hosts = (in_this_trip * HOST_DELAY.div_duration_f64(rtt)).min(self.buffer as f64 / 2.0);
        let gain = if self.hurried_rounds > 0 { 1.25 } else { 2.0 };
        self.round.target = self.round.target.max((gain * (on_the_wire + in_hosts).min(in_this_trip)) as usize);
        self.window = self.window.max(self.round.target).min(self.ceiling);
        if latest.at >= self.round.began_at {
            self.end_round(now);
        }
    }

    /// Notes that `bytes` are missing, though later ones have come.
    pub fn note_loss(&mut self, bytes: usize, departure: Departure, nearby_rtt: Duration) {
        if departure.at >= self.lowered_at {
            self.round.lost += bytes;
            self.round.rtt_at_last_loss = nearby_rtt;
            self.round.rtt_at_loss = Some(self.round.rtt_at_loss.map_or(nearby_rtt, |least| least.min(nearby_rtt)));
        }
    }

    /// Notes that nothing has come for `silence`. After a long one, the path may be another.
    pub fn note_timeout(&mut self, silence: Duration) {
        self.round.had_timeout = true;
        if silence > MIN_RTT_LIFETIME / 2 {
            self.window = self.window.min(INITIAL_WINDOW);
        }
    }

    fn end_round(&mut self, now: Duration) {
        let round = std::mem::replace(&mut self.round, Round { began_at: now, ..Round::default() });
        let rtt = round.min_rtt.unwrap_or(self.min_rtt);
        if self.draining_rounds > 0 {
            self.draining_rounds -= 1;
            if self.draining_rounds == 0 {
                (self.min_rtt, self.min_rtt_seen_at) = (rtt, now);
            }
            return;
        }
        if now > self.min_rtt_seen_at + MIN_RTT_LIFETIME.max(MIN_RTT_ROUNDS * self.min_rtt) {
            self.draining_rounds = 2;
        }
        if round.was_full && !round.had_timeout && now > round.began_at {
            let rate = round.delivered as f64 / (now - round.began_at).as_secs_f64();
            self.rate = Some(self.rate.map_or(rate, |earlier| (3.0 * earlier + rate) / 4.0));
            self.window = (self.window - self.window / 8).max(round.target).min(self.ceiling);
        }
        self.hurried_rounds = self.hurried_rounds.saturating_sub(1);
        self.move_ceiling(&round, rtt, now);
    }

    /// `rtt` is the shortest round trip of the round.
    fn move_ceiling(&mut self, round: &Round, rtt: Duration, now: Duration) {
        let has_overflowed = round.rtt_at_loss.is_some_and(|rtt| self.judge_loss(rtt, round.rtt_at_last_loss));
        // One lost datagram may have held many requests, so a single round proves little.
        let share_lost = round.lost as f64 / (round.lost + round.delivered.max(self.window / 2)) as f64;
        self.share_lost = (2.0 * self.share_lost + share_lost) / 3.0;
        let is_heavy = self.share_lost.min(share_lost) > HEAVY_LOSS;
        let least_step = self.datagram / 2;
        self.yielding_rounds = self.yielding_rounds.saturating_sub(1);
        let yields = self.yielding_rounds > 0 && self.shows_a_queue(rtt);
        if has_overflowed || is_heavy {
            let has_queue = has_overflowed || rtt > 2 * self.min_rtt + HOST_DELAY;
            let least = self.datagrams(if has_queue { MIN_WINDOW } else { MIN_WINDOW_WITHOUT_QUEUE });
            self.ceiling = (self.window * 7 / 10).max(least).min(self.ceiling);
            (self.ceiling_step, self.lowered_at) = (least_step, now);
            self.yielding_rounds = if has_overflowed { YIELDING_ROUNDS } else { 0 };
        } else if yields && self.window == self.ceiling && rtt < self.min_rtt * 3 / 2 {
            // A short queue overflows with TCP's bursts, and seldom with paced datagrams. So this yields without loss.
            self.ceiling = (self.ceiling - self.ceiling / 32).max(self.datagrams(MIN_WINDOW));
            self.ceiling_step = least_step;
        } else if round.was_full || round.was_paced {
            self.ceiling = (self.ceiling + self.ceiling_step).min(MAX_WINDOW);
            // The longer all goes well, the likelier it is that the path has widened, or that the loss was random.
            let growth = if self.random_loss_rounds > 0 { self.ceiling_step / 2 } else { self.ceiling_step / 16 };
            self.ceiling_step = if yields { least_step } else { (self.ceiling_step + growth).min(self.ceiling / 4) };
        }
        self.window = self.window.min(self.ceiling);
    }

    /// Whether a round's losses were an overflow, by the shortest round trip that they came with, and the last.
    fn judge_loss(&mut self, rtt: Duration, last_rtt: Duration) -> bool {
        let [delay, last, usual] =
            [rtt, last_rtt, self.rtt_at_loss.unwrap_or(rtt)].map(|time| time.saturating_sub(self.min_rtt));
        // One pause of a host must not make the next overflows look random.
        self.rtt_at_loss = Some(self.min_rtt + (3 * usual + last.min(usual * 3 / 2 + HOST_DELAY)) / 4);
        if !self.shows_a_queue(rtt) || delay < usual * 2 / 3 {
            (self.random_loss_rounds, self.yielding_rounds) = (RANDOM_LOSS_ROUNDS, 0);
        } else {
            self.random_loss_rounds = self.random_loss_rounds.saturating_sub(1);
        }
        self.random_loss_rounds == 0
    }

    fn shows_a_queue(&self, rtt: Duration) -> bool {
        rtt > self.min_rtt + self.min_rtt / 16 + MIN_QUEUE_DELAY
    }

    fn datagrams(&self, count: usize) -> usize {
        (count * self.datagram).min(self.buffer)
    }
}
