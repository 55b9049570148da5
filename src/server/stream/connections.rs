//! One loop's connections: their turns and their deadlines. Nothing here visits one that is idle.

use super::budget::Budget;
use super::connection::{Buffers, Connection};
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::server::config::LoopConfig;
use crate::server::time_budget::Slice;
use crate::server::workers::Crew;
use crate::store::Time;
use crate::sys::poll::Poller;
use crate::sys::select::{FdSet, Interest};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

/// Other loops free memory without saying so. Connections that wait for some are tried again this often.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// Deadlines dealt with in one turn, since many connections may fall idle together.
const REVIEWS_PER_TURN: usize = 64;

/// A client that never reads does not notice that the daemon has ended its connection. After this long, the first
/// pause in its input closes it.
const DRAIN_TIME: Duration = Duration::from_secs(1);

/// The index of a connection's seat.
type Token = usize;

/// Why a connection gets a turn.
#[derive(Clone, Copy)]
enum Cause {
    Ready(Interest),
    /// A time has come, or there is memory for it.
    Retry,
    ClientGone,
    /// The daemon ends it, and waits until then for the rest of its input.
    ShutDown(Time),
}

struct Seat {
    connection: Connection,
    watched_for: Interest,
    /// When it is next looked at. Activity only moves its deadline later, so that leaves this alone.
    review_at: Time,
    is_in_line: bool,
}

pub struct Connections {
    seats: Vec<Option<Seat>>,
    vacant: Vec<Token>,
    poller: Poller,
    pub buffers: Buffers,
    /// Those that are ready and have yet to get their turn.
    ready: VecDeque<(Token, Interest)>,
    reviews: BTreeSet<(Time, Token)>,
    /// Those that hold memory without progress, which matters only once somebody wants it.
    hoarders: BTreeSet<Token>,
    /// Those that wait for memory, oldest first.
    line: VecDeque<Token>,
    retry_at: Time,
    /// When the last two looks at the sockets began. What the later one found came after the earlier one.
    polled_at: [Time; 2],
}

impl Connections {
    pub fn new(poller: Poller, budget: Budget) -> Connections {
        Connections {
            seats: Vec::new(),
            vacant: Vec::new(),
            poller,
            buffers: Buffers::new(budget),
            ready: VecDeque::new(),
            reviews: BTreeSet::new(),
            hoarders: BTreeSet::new(),
            line: VecDeque::new(),
            retry_at: Time::NEVER,
            polled_at: [Time(0); 2],
        }
    }

    pub fn adopt(&mut self, connection: Connection, crew: Crew, cache: &Cache) {
        let token = self.vacant.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.seats.len() - 1
        });
        self.seats[token] =
            Some(Seat { connection, watched_for: Interest::NONE, review_at: Time::NEVER, is_in_line: false });
        self.plan(token, crew, cache);
    }

    pub fn is_empty(&self) -> bool {
        self.vacant.len() == self.seats.len()
    }

    /// The input that the next look finds will have come after this.
    pub fn quiet_at(&self) -> Time {
        self.polled_at[1]
    }

    /// Gives every connection a last turn with replies. Further turns run the rest of its input, and close it.
    pub fn shut_down_all(&mut self, config: &LoopConfig, crew: Crew, cache: &mut Cache) {
        self.polled_at[0] = self.polled_at[1];
        for token in 0..self.seats.len() {
            if self.seats[token].as_ref().is_some_and(|seat| !seat.connection.is_draining()) {
                config.update_time(cache);
                self.take_turn(token, Cause::Ready(Interest::READ), crew, cache);
                self.take_turn(token, Cause::ShutDown(cache.now() + DRAIN_TIME), crew, cache);
            }
        }
    }

    /// Adds what to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, writable: &mut FdSet) -> Time {
        self.poller.watch(readable, writable);
        if !self.ready.is_empty() || self.has_hoarders_to_close() {
            return Time(0);
        }
        self.reviews.first().map_or(Time::NEVER, |&(time, _)| time).min(self.retry_at)
    }

    /// Gives ready connections their turns for one slice of time, and closes those that are overdue.
    /// The select(2) that filled the sets began at `polled_at`.
    pub fn serve(
        &mut self,
        [readable, writable]: [&FdSet; 2],
        polled_at: Time,
        config: &LoopConfig,
        crew: Crew,
        cache: &mut Cache,
    ) {
        if self.ready.is_empty() {
            self.polled_at = [self.polled_at[1], polled_at];
            self.poller.collect(readable, writable, |token, ready| self.ready.push_back((token, ready)));
        }
        let mut slice = Slice::default();
        while !slice.is_over()
            && let Some((token, ready)) = self.ready.pop_front()
        {
            config.update_time(cache);
            slice.spend(self.take_turn(token, Cause::Ready(ready), crew, cache));
        }
        for _ in 0..REVIEWS_PER_TURN {
            let token = match self.reviews.first() {
                Some(&(time, token)) if time <= cache.now() => token,
                _ if self.has_hoarders_to_close() => self.hoarders.pop_first().expect("there are some"),
                _ => break,
            };
            self.review(token, crew, cache);
        }
        self.serve_the_line(crew, cache);
    }

    fn has_hoarders_to_close(&self) -> bool {
        !self.hoarders.is_empty() && self.buffers.budget.is_wanted()
    }

    /// Returns how many bytes it read, wrote and stored.
    fn take_turn(&mut self, token: Token, cause: Cause, crew: Crew, cache: &mut Cache) -> usize {
        let Some(Seat { connection, watched_for, .. }) = &mut self.seats[token] else { return 0 };
        let work = |cache: &Cache| {
            cache.counters.lifetime(Count::BytesRead) + cache.counters.lifetime(Count::BytesWritten) + cache.work()
        };
        let (held, work_before) = (connection.held(), work(cache));
        let (mut ready, mut quiet_at) = (Interest::READ, Time(0));
        match cause {
            Cause::Ready(found) => {
                // A hang-up makes a socket ready for everything.
                ready = Interest { read: found.read && watched_for.read, write: found.write && watched_for.write };
                quiet_at = self.polled_at[0];
            }
            Cause::Retry => {}
            Cause::ClientGone => connection.lose_client(cache),
            Cause::ShutDown(until) => connection.shut_down(until, cache.now()),
        }
        let stays = connection.serve(ready, quiet_at, &mut self.buffers, cache);
        self.buffers.budget.settle(held, connection.held());
        if stays {
            self.plan(token, crew, cache)
        } else {
            self.close(token, "closed", crew, cache)
        }
        (work(cache) - work_before) as usize
    }

    /// Arranges for a connection's next turn, and for a look at it if none comes.
    fn plan(&mut self, token: Token, crew: Crew, cache: &Cache) {
        let Some(seat) = &mut self.seats[token] else { return };
        let (interest, wants_memory) = seat.connection.needs(&self.buffers.budget, cache.now());
        let before = std::mem::replace(&mut seat.watched_for, interest);
        if let Err(error) = self.poller.change(&seat.connection.stream, token, before, interest) {
            return self.close(token, &format!("cannot be watched: {error}"), crew, cache);
        }
        if wants_memory && !std::mem::replace(&mut seat.is_in_line, true) {
            self.line.push_back(token);
        }
        let deadline = seat.idle_at(cache).min(seat.hoards_at()).min(seat.connection.turn_due());
        if deadline < seat.review_at {
            seat.schedule(token, deadline, &mut self.reviews);
        }
    }

    /// Gives a connection the turn that it is due, or ends it if it is idle, or is hoarding memory that is wanted.
    fn review(&mut self, token: Token, crew: Crew, cache: &mut Cache) {
        let (Some(seat), now) = (&mut self.seats[token], cache.now()) else { return };
        if seat.idle_at(cache).min(seat.hoards_at()) <= now {
            seat.connection.conduct.note_delivered(&seat.connection.stream, now);
        }
        let (idle_at, hoards_at, turn_due) = (seat.idle_at(cache), seat.hoards_at(), seat.connection.turn_due());
        let next = if hoards_at <= now { idle_at } else { idle_at.min(hoards_at) };
        seat.schedule(token, next.min(turn_due), &mut self.reviews);
        if idle_at <= now || (hoards_at <= now && self.buffers.budget.is_wanted()) {
            cache.count(Count::ConnectionsTimedOut);
            log::debug!("{}: {}", seat.connection.sender, if idle_at <= now { "is idle" } else { "holds buffers" });
            self.take_turn(token, Cause::ShutDown(now + DRAIN_TIME), crew, cache);
        } else if turn_due <= now {
            self.take_turn(token, Cause::Retry, crew, cache);
        } else if hoards_at <= now {
            self.hoarders.insert(token);
        }
    }

    /// Gives turns to those that waited for memory, as far as there is some.
    fn serve_the_line(&mut self, crew: Crew, cache: &mut Cache) {
        let (is_full_retry, mut slice) = (self.retry_at <= cache.now(), Slice::default());
        for _ in 0..self.line.len() {
            let Some(token) = self.line.pop_front_if(|_| !slice.is_over()) else { break };
            let Some(seat) = self.seats[token].as_mut().filter(|seat| seat.is_in_line) else { continue };
            match seat.connection.needs(&self.buffers.budget, cache.now()) {
                (_, false) => {
                    seat.is_in_line = false;
                    slice.spend(self.take_turn(token, Cause::Retry, crew, cache));
                }
                (_, true) if is_full_retry && seat.connection.has_given_up(cache.now()) => {
                    seat.is_in_line = false;
                    slice.spend(self.take_turn(token, Cause::ClientGone, crew, cache));
                }
                // One further back may need less.
                (_, true) if is_full_retry => self.line.push_back(token),
                (_, true) => {
                    self.line.push_front(token);
                    break;
                }
            }
        }
        let (was_waiting, is_waiting) = (self.retry_at != Time::NEVER, !self.line.is_empty());
        if was_waiting != is_waiting {
            self.buffers.budget.note_want(is_waiting);
            // The hoarders may be another loop's.
            is_waiting.then(|| crew.wake_all());
        }
        if is_full_retry || was_waiting != is_waiting {
            self.retry_at = if is_waiting { cache.now() + RETRY_INTERVAL } else { Time::NEVER };
        }
    }

    fn close(&mut self, token: Token, reason: &str, crew: Crew, cache: &Cache) {
        let Some(Seat { connection, review_at, .. }) = self.seats[token].take() else { return };
        log::debug!("{}: {reason}", connection.sender);
        self.poller.forget(&connection.stream);
        self.buffers.budget.settle(connection.held(), 0);
        self.reviews.remove(&(review_at, token));
        self.hoarders.remove(&token);
        self.vacant.push(token);
        let was_full = cache.shared.connections.subtract(1) + 1 >= cache.shared.settings.max_connections;
        crew.note_departure(was_full);
    }
}

impl Seat {
    fn idle_at(&self, cache: &Cache) -> Time {
        let timeout = cache.shared.settings.idle_timeout.filter(|_| self.connection.waits_for_its_client());
        timeout.map_or(Time::NEVER, |timeout| self.connection.conduct.active_at + timeout)
    }

    fn hoards_at(&self) -> Time {
        let connection = &self.connection;
        if connection.held() > 0 && connection.waits_for_its_client() {
            connection.conduct.hoards_at
        } else {
            Time::NEVER
        }
    }

    fn schedule(&mut self, token: Token, time: Time, reviews: &mut BTreeSet<(Time, Token)>) {
        reviews.remove(&(std::mem::replace(&mut self.review_at, time), token));
        if time != Time::NEVER {
            reviews.insert((time, token));
        }
    }
}
