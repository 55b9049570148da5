//! One loop's connections: their turns and their deadlines. Nothing here visits one that is idle.

use super::budget::Budget;
use super::connection::{Buffers, Connection};
use super::crew::Crew;
use super::slice::Slice;
use crate::protocol::cache::Cache;
use crate::protocol::counters::Count;
use crate::store::Time;
use crate::sys::poll::{Interest, Poller};
use crate::sys::select::FdSet;
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

/// Other loops free memory without saying so. Connections that wait for some are tried again this often.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// Deadlines dealt with in one turn, since many connections may fall idle together.
const REVIEWS_PER_TURN: usize = 64;

/// The index of a connection's seat.
type Token = usize;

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
    buffers: Buffers,
    /// Those that are ready and have yet to get their turn.
    ready: VecDeque<(Token, Interest)>,
    reviews: BTreeSet<(Time, Token)>,
    /// Those that hold memory without progress, which matters only once somebody wants it.
    hoarders: BTreeSet<Token>,
    /// Those that wait for memory, oldest first.
    line: VecDeque<Token>,
    retry_at: Time,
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

    /// Adds what to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, writable: &mut FdSet) -> Time {
        self.poller.watch(readable, writable);
        if !self.ready.is_empty() || self.has_hoarders_to_close() {
            return Time(0);
        }
        self.reviews.first().map_or(Time::NEVER, |&(time, _)| time).min(self.retry_at)
    }

    /// Gives ready connections their turns for one slice of time, and closes those that are overdue.
    pub fn serve(&mut self, readable: &FdSet, writable: &FdSet, crew: Crew, cache: &mut Cache) {
        if self.ready.is_empty() {
            self.poller.collect(readable, writable, |token, ready| self.ready.push_back((token, ready)));
        }
        let mut slice = Slice::default();
        while !slice.is_over()
            && let Some((token, ready)) = self.ready.pop_front()
        {
            slice.spend(self.take_turn(token, ready, crew, cache));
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
    fn take_turn(&mut self, token: Token, ready: Interest, crew: Crew, cache: &mut Cache) -> usize {
        let Some(Seat { connection, .. }) = &mut self.seats[token] else { return 0 };
        let work = |cache: &Cache| {
            cache.counters.lifetime(Count::BytesRead) + cache.counters.lifetime(Count::BytesWritten) + cache.work()
        };
        let (held, work_before) = (connection.held(), work(cache));
        let stays = connection.serve(ready, &mut self.buffers, cache).unwrap_or(false);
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
        let deadline = seat.idle_at(cache).min(seat.hoards_at());
        if deadline < seat.review_at {
            seat.schedule(token, deadline, &mut self.reviews);
        }
    }

    /// Closes a connection if it is idle, or is hoarding memory that is wanted.
    fn review(&mut self, token: Token, crew: Crew, cache: &Cache) {
        let (Some(seat), now) = (&mut self.seats[token], cache.now()) else { return };
        if seat.idle_at(cache).min(seat.hoards_at()) <= now {
            seat.connection.conduct.note_delivered(&seat.connection.stream, now);
        }
        let (idle_at, hoards_at) = (seat.idle_at(cache), seat.hoards_at());
        if idle_at <= now || (hoards_at <= now && self.buffers.budget.is_wanted()) {
            cache.count(Count::ConnectionsTimedOut);
            return self.close(
                token,
                if idle_at <= now { "closed as idle" } else { "closed for holding buffers" },
                crew,
                cache,
            );
        }
        if hoards_at <= now {
            self.hoarders.insert(token);
        }
        seat.schedule(token, if hoards_at <= now { idle_at } else { idle_at.min(hoards_at) }, &mut self.reviews);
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
                    slice.spend(self.take_turn(token, Interest { read: true, write: false }, crew, cache));
                }
                (_, true) if is_full_retry && seat.connection.has_given_up() => {
                    cache.count(Count::ConnectionsAbandoned);
                    self.close(token, "gave up waiting for memory", crew, cache);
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
        let timeout = cache.shared.settings.idle_timeout.filter(|_| !self.connection.is_starved);
        timeout.map_or(Time::NEVER, |timeout| self.connection.conduct.active_at + timeout)
    }

    fn hoards_at(&self) -> Time {
        let connection = &self.connection;
        if connection.held() > 0 && !connection.is_starved { connection.conduct.hoards_at } else { Time::NEVER }
    }

    fn schedule(&mut self, token: Token, time: Time, reviews: &mut BTreeSet<(Time, Token)>) {
        reviews.remove(&(std::mem::replace(&mut self.review_at, time), token));
        if time != Time::NEVER {
            reviews.insert((time, token));
        }
    }
}
