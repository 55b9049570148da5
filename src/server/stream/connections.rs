//! One loop's connections: their turns and their deadlines. Nothing here visits one that is idle.
//!
//! A poll puts the connections that are ready in one of two queues, and each queue gets a time budget in turn. Those
//! whose last turn left input over are backlogged, and wait behind each other. The rest get their turns in rounds:
//! there is no new poll until each has had one. So a client whose requests each fit a turn does not wait for all those
//! that stream commands. fq_codel (RFC 8290) serves sparse flows first in the same way.
//!
//! A connection has at most one timer, which may be early but is never late. Activity mostly moves a deadline later, so
//! a turn usually leaves the timer alone. When it fires, the connection is asked for its true deadline.

use super::buffers::LoopBuffers;
use super::connection::{Connection, Overdue, Turn};
use super::lateness::SENDING_TIME;
use super::turn::{self, Accepted};
use crate::cache::Handle;
use crate::cache::counters::Count;
use crate::cache::log::Hint;
use crate::server::clock::TimeBudget;
use crate::server::worker::Worker;
use crate::store::Time;
use crate::sys::poll::Poller;
use crate::sys::select::{FdSet, Interest, is_readable};
use crate::sys::stream::{Hangup, Stream, undelivered};
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::Duration;

/// Other loops free memory without saying so. Connections that wait for some are tried again this often.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// Deadlines dealt with between two sleeps, since many connections may fall idle together.
const TIMERS_AT_ONCE: usize = 64;
/// A round is slow if it uses up a time budget in this few turns: clients have begun to stream commands.
const SLOW_ROUND_TURNS: usize = 16;
/// In a slow round, a connection with this much input counts as backlogged without having had a turn.
const BACKLOG_BYTES: usize = 16 * 1024;

/// A connection's index in its loop. It is reused once the connection has closed.
type Token = usize;

/// Which connections stop at their first read that would find a value.
#[derive(Clone, Copy, PartialEq)]
pub enum DeferredReads {
    All,
    /// A client that has hung up may have deletes behind its reads, and it has a connection slot to give back.
    UnlessHungUp,
    None,
}

/// Why a connection is in a queue.
#[derive(Clone, Copy)]
struct Queued {
    /// What a poll found it ready for. `None` if its timer has fired instead.
    found: Option<Interest>,
    /// See [`Turn::previous_poll_at`].
    previous_poll_at: Time,
}

/// A connection, and what its loop has arranged for it.
struct Registered {
    stream: Stream,
    connection: Connection,
    watched_for: Interest,
    /// Any turn takes it, so a token in a queue means nothing without it.
    queued: Option<Queued>,
    /// Its place in `timers`, or `Time::NEVER` if it has none.
    timer_at: Time,
    /// Whether it is in `memory_waiters`.
    is_memory_waiter: bool,
    /// Whether it is counted in `with_waiting_input`.
    has_waiting_input: bool,
}

pub struct Connections {
    /// Boxed, so that a crowd that has left takes next to no memory.
    by_token: Vec<Option<Box<Registered>>>,
    free_tokens: Vec<Token>,
    poller: Poller,
    buffers: LoopBuffers,
    /// What a poll has found. It is kept only for its memory.
    ready: Vec<(Token, Option<Interest>)>,
    /// The rest of this round.
    round: VecDeque<Token>,
    /// Whether the streams have been moved out of it.
    is_round_sorted: bool,
    /// The backlogged connections that wait for a turn, each with the time of the poll that queued it.
    backlogged: VecDeque<(Token, Time)>,
    /// Those whose time for a turn has come. They wait for the next poll, so that none gets two turns in a round.
    due: Vec<Token>,
    polled_at: Time,
    /// What the last poll found came after this.
    previous_poll_at: Time,
    timers: BTreeSet<(Time, Token)>,
    /// Those that wait for memory, oldest first.
    memory_waiters: VecDeque<Token>,
    /// When all of those are next tried.
    retry_at: Time,
    /// How many have input that may become late.
    with_waiting_input: usize,
    deferred_reads: DeferredReads,
}

impl Connections {
    pub fn new(poller: Poller) -> Connections {
        Connections {
            by_token: Vec::new(),
            free_tokens: Vec::new(),
            poller,
            buffers: LoopBuffers::default(),
            ready: Vec::new(),
            round: VecDeque::new(),
            is_round_sorted: false,
            backlogged: VecDeque::new(),
            due: Vec::new(),
            polled_at: Time(0),
            previous_poll_at: Time(0),
            timers: BTreeSet::new(),
            memory_waiters: VecDeque::new(),
            retry_at: Time::NEVER,
            with_waiting_input: 0,
            deferred_reads: DeferredReads::None,
        }
    }

    pub fn register(&mut self, Accepted { stream, connection }: Accepted, worker: &Worker) -> Token {
        if self.free_tokens.is_empty() {
            self.free_tokens.push(self.by_token.len());
            self.by_token.push(None);
        }
        let token = self.free_tokens.pop().expect("there is one now");
        debug_assert!(self.by_token[token].is_none(), "a token is freed only with its connection");
        let (watched_for, timer_at) = (Interest::NONE, Time::NEVER);
        self.by_token[token] = Some(Box::new(Registered {
            stream,
            connection,
            watched_for,
            queued: None,
            timer_at,
            is_memory_waiter: false,
            has_waiting_input: false,
        }));
        self.rearm(token, worker);
        token
    }

    /// Applies new settings or users to every connection.
    pub fn recheck_all(&mut self, worker: &mut Worker) {
        for token in 0..self.by_token.len() {
            self.recheck(token, worker);
        }
    }

    /// Ends a connection that `--allow` no longer covers. Any other may have a nearer deadline: the idle timeout may be
    /// shorter, or its user removed.
    pub fn recheck(&mut self, token: Token, worker: &mut Worker) {
        let Some(Registered { connection, .. }) = self.by_token[token].as_deref() else { return };
        if connection.is_ending() || worker.admits(connection.sender) {
            self.rearm(token, worker);
        } else {
            self.end(token, worker.clock.now, worker);
        }
    }

    /// Gives up all connections, for them to be registered anew.
    pub fn take_all(&mut self, worker: &Worker) -> Vec<Accepted> {
        let mut all = Vec::new();
        for token in 0..self.by_token.len() {
            if let Some(Registered { stream, connection, watched_for, .. }) = self.vacate(token) {
                // It fails only for a descriptor that is not being watched.
                let _ = self.poller.change(&stream, token, watched_for, Interest::NONE);
                self.poller.forget(&stream);
                worker.mailboxes.note_close(false);
                all.push(Accepted { stream, connection });
            }
        }
        all
    }

    /// The last poll for which every connection that it found ready has had its turn, or is about to.
    pub fn polled_at(&self) -> Time {
        self.backlogged.front().map_or(self.polled_at, |&(_, queued_at)| queued_at)
    }

    pub fn has_waiting_input(&self) -> bool {
        self.with_waiting_input > 0
    }

    /// See [`Connection::has_run_all_from_before`].
    pub fn has_run_all_from_before(&self, time: Time, now: Time) -> bool {
        self.by_token.iter().flatten().all(|entry| entry.connection.has_run_all_from_before(time, now))
    }

    pub fn defer_reads(&mut self, deferred_reads: DeferredReads, worker: &Worker) {
        self.deferred_reads = deferred_reads;
        for token in 0..self.by_token.len() {
            if let Some(entry) = &mut self.by_token[token] {
                entry.connection.resume_reads();
                self.rearm(token, worker);
            }
        }
    }

    /// Gives every connection a last turn with replies. Further turns run the rest of its input, and close it.
    pub fn end_all(&mut self, worker: &mut Worker) {
        for token in 0..self.by_token.len() {
            if self.by_token[token].as_ref().is_some_and(|entry| !entry.connection.is_ending()) {
                self.take_turn(token, worker);
                self.end(token, worker.clock.now + SENDING_TIME, worker);
            }
        }
    }

    /// Adds what to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, writable: &mut FdSet) -> Time {
        self.poller.watch(readable, writable);
        if !self.round.is_empty() || !self.backlogged.is_empty() || !self.due.is_empty() {
            return Time(0);
        }
        self.timers.first().map_or(Time::NEVER, |&(time, _)| time).min(self.retry_at)
    }

    /// Gives ready connections their turns for one time budget in each queue, and ends those that are overdue.
    /// The select(2) that filled the sets looked at the sockets no earlier than `polled_at`.
    pub fn serve(&mut self, sets: [&FdSet; 2], polled_at: Time, worker: &mut Worker) -> io::Result<()> {
        if self.round.is_empty() {
            self.begin_round(sets, polled_at, worker)?;
        }
        let waiting = self.round.len();
        self.serve_queue(|connections| connections.round.pop_front(), worker);
        if !self.round.is_empty() && waiting - self.round.len() <= SLOW_ROUND_TURNS && !self.is_round_sorted {
            self.move_streams_to_backlog();
        }
        self.serve_queue(|connections| Some(connections.backlogged.pop_front()?.0), worker);
        for _ in 0..TIMERS_AT_ONCE {
            let Some(&(_, token)) = self.timers.first().filter(|&&(time, _)| time <= worker.clock.now) else { break };
            self.on_timer(token, worker);
        }
        self.serve_memory_waiters(worker);
        Ok(())
    }

    /// Queues the connections that are ready or due.
    fn begin_round(&mut self, sets: [&FdSet; 2], polled_at: Time, worker: &Worker) -> io::Result<()> {
        self.previous_poll_at = std::mem::replace(&mut self.polled_at, polled_at);
        self.is_round_sorted = false;
        let mut ready = std::mem::take(&mut self.ready);
        self.poller.collect(sets, self.by_token.len(), |token, found| ready.push((token, Some(found))))?;
        ready.extend(self.due.drain(..).map(|token| (token, None)));
        for (token, found) in ready.drain(..) {
            self.enqueue(token, found, worker);
        }
        self.ready = ready;
        Ok(())
    }

    fn enqueue(&mut self, token: Token, found: Option<Interest>, worker: &Worker) {
        let Some(entry) = &mut self.by_token[token] else { return };
        match (&mut entry.queued, found) {
            // Every poll would spend time on it until its turn. Meanwhile no poll can show that it has no input.
            (Some(queued), Some(found)) => {
                queued.found = Some(Interest { read: true, ..found });
                self.watch_for(token, Interest::NONE, worker);
            }
            (Some(_), None) => {}
            (None, None) if entry.connection.turn_due() > self.polled_at => self.rearm(token, worker),
            (None, _) => {
                entry.queued = Some(Queued { found, previous_poll_at: self.previous_poll_at });
                if entry.connection.is_backlogged() {
                    self.backlogged.push_back((token, self.polled_at));
                } else {
                    self.round.push_back(token);
                }
            }
        }
    }

    /// Takes the connections that have much input out of a slow round, so that the others need not wait for them.
    #[cold]
    fn move_streams_to_backlog(&mut self) {
        self.is_round_sorted = true;
        self.round.retain(|&token| {
            let is_stream = self.by_token[token].as_ref().is_some_and(|entry| entry.stream.unread() >= BACKLOG_BYTES);
            self.backlogged.extend(is_stream.then_some((token, self.polled_at)));
            !is_stream
        });
    }

    /// Gives turns to the connections that `next` takes from a queue, for one time budget.
    #[inline]
    fn serve_queue(&mut self, next: impl Fn(&mut Connections) -> Option<Token>, worker: &mut Worker) {
        let mut time_budget = TimeBudget::default();
        while !time_budget.is_over()
            && let Some(token) = next(self)
        {
            if self.by_token[token].as_ref().is_some_and(|entry| entry.queued.is_some()) {
                time_budget.spend(self.take_turn(token, worker));
            }
        }
    }

    /// Gives a turn to a connection, whether or not it is in a queue.
    /// Returns how many bytes it read, wrote and stored.
    fn take_turn(&mut self, token: Token, worker: &mut Worker) -> usize {
        let Some(Registered { stream, connection, queued, .. }) = self.by_token[token].as_deref_mut() else {
            return 0;
        };
        let Queued { found, previous_poll_at } =
            queued.take().unwrap_or(Queued { found: None, previous_poll_at: self.previous_poll_at });
        let work = |cache: &Handle| {
            cache.counters.lifetime(Count::BytesRead) + cache.counters.lifetime(Count::BytesWritten) + cache.work()
        };
        let work_before = work(&worker.cache);
        let wanted = connection.interest();
        let ready = match found {
            // A hang-up makes a socket ready for everything.
            Some(found) => Interest { read: found.read && wanted.read, write: found.write && wanted.write },
            // One that waits for input just tries to read. One that has replies to send needs buffers to read ahead.
            None => Interest { read: !wanted.write || is_readable(stream), write: false },
        };
        let defers_reads = match self.deferred_reads {
            DeferredReads::UnlessHungUp => stream.status().hangup != Hangup::Seen,
            deferred_reads => deferred_reads == DeferredReads::All,
        };
        let turn = Turn { ready, previous_poll_at, defers_reads };
        let Worker { config, cache, clock, .. } = worker;
        let shared = cache.shared;
        turn::take(connection, stream, turn, &mut self.buffers, cache, clock, |clock| {
            _ = config.update_clock(clock, shared)
        });
        if connection.is_closed() {
            self.close(token, "closed", worker);
        } else if connection.is_over_limit() {
            worker.cache.counters.count(Count::ConnectionsRefused);
            shared.log(&connection.sender, worker.clock.now).hint(Hint::NoBuffers);
            self.end(token, worker.clock.now, worker);
        } else {
            self.rearm(token, worker);
        }
        (work(&worker.cache) - work_before) as usize
    }

    /// Tells the client that no more replies come, and has the rest of its input run. That is waited for `until` then.
    fn end(&mut self, token: Token, until: Time, worker: &mut Worker) {
        let Some(Registered { stream, connection, .. }) = self.by_token[token].as_deref_mut() else { return };
        stream.shut_down();
        connection.end(stream.status(), until);
        self.take_turn(token, worker);
    }

    /// Arranges for a connection's next turn, and for a look at it if none comes.
    fn rearm(&mut self, token: Token, worker: &Worker) {
        let Some(entry) = &self.by_token[token] else { return };
        self.watch_for(token, entry.connection.interest(), worker);
        let Some(entry) = &mut self.by_token[token] else { return };
        if entry.connection.waits_for_memory() && !entry.is_memory_waiter {
            entry.is_memory_waiter = true;
            self.memory_waiters.push_back(token);
            self.retry_at = self.retry_at.min(worker.clock.now + RETRY_INTERVAL);
        }
        self.with_waiting_input -= usize::from(entry.has_waiting_input);
        entry.has_waiting_input = entry.connection.has_waiting_input(worker.clock.now);
        self.with_waiting_input += usize::from(entry.has_waiting_input);
        let deadline = entry.connection.next_deadline(worker.clock.now, &worker.cache);
        if deadline < entry.timer_at {
            entry.set_timer(token, deadline, &mut self.timers);
        }
    }

    /// Tells the poller what a connection waits for, and closes the connection if that fails.
    #[inline]
    fn watch_for(&mut self, token: Token, interest: Interest, worker: &Worker) {
        let Some(entry) = &mut self.by_token[token] else { return };
        let before = std::mem::replace(&mut entry.watched_for, interest);
        if let Err(error) = self.poller.change(&entry.stream, token, before, interest) {
            self.close(token, &format!("cannot be watched: {error}"), worker);
        }
    }

    /// Queues a turn for a connection whose timer has fired, ends it if it is overdue, or else sets the timer again.
    fn on_timer(&mut self, token: Token, worker: &mut Worker) {
        // It may be the daemon that has kept an overdue connection waiting, so that first gets another chance.
        let is_overdue = |entry: &Registered| entry.connection.overdue(worker.clock.now, &worker.cache).is_some();
        if self.by_token[token].as_deref().is_some_and(is_overdue) {
            self.take_turn(token, worker);
        }
        let Some(entry) = &mut self.by_token[token] else { return };
        let now = worker.clock.now;
        if entry.connection.overdue(now, &worker.cache).is_some() {
            let last_sent_at = now - entry.stream.since_sent().unwrap_or_default();
            entry.connection.progress.note_delivered(undelivered(&entry.stream), last_sent_at);
        }
        if entry.connection.turn_due() <= now {
            self.due.push(token);
            entry.set_timer(token, Time::NEVER, &mut self.timers);
        } else {
            entry.set_timer(token, entry.connection.next_deadline(worker.clock.now, &worker.cache), &mut self.timers);
        }
        let (reason, until) = match entry.connection.overdue(now, &worker.cache) {
            None => return,
            Some(Overdue::Idle) => ("is idle", now + SENDING_TIME),
            // Another client may be waiting for its connection slot, or its memory.
            Some(Overdue::NoLogin) => {
                worker.config.login_pressure.note_failed_login(now);
                ("has no valid login", now)
            }
            Some(Overdue::Stalled) => ("is stalled", now),
        };
        worker.cache.counters.count(Count::ConnectionsTimedOut);
        log::debug!("{}: {reason}", entry.connection.sender);
        self.end(token, until, worker);
    }

    /// Gives turns to those that waited for memory, as far as there is some.
    fn serve_memory_waiters(&mut self, worker: &mut Worker) {
        let is_full_retry = self.retry_at <= worker.clock.now;
        let mut time_budget = TimeBudget::default();
        let mut index = 0;
        for _ in 0..self.memory_waiters.len() {
            if time_budget.is_over() {
                break;
            }
            let Some(&token) = self.memory_waiters.get(index) else { break };
            let Some(entry) = self.by_token[token].as_mut().filter(|entry| entry.is_memory_waiter) else {
                self.memory_waiters.remove(index);
                continue;
            };
            entry.connection.try_take_reserve();
            if entry.connection.waits_for_memory() && !entry.connection.is_memory_granted() {
                // One further back may wait for another kind.
                if !is_full_retry {
                    break;
                }
                index += 1;
                continue;
            }
            self.memory_waiters.remove(index);
            entry.is_memory_waiter = false;
            if entry.connection.waits_for_memory() {
                time_budget.spend(self.take_turn(token, worker));
            }
        }
        if time_budget.is_over() {
            self.retry_at = worker.clock.now;
        } else if is_full_retry {
            self.retry_at =
                if self.memory_waiters.is_empty() { Time::NEVER } else { worker.clock.now + RETRY_INTERVAL };
        }
    }

    fn close(&mut self, token: Token, reason: &str, worker: &Worker) {
        let Some(Registered { stream, connection, .. }) = self.vacate(token) else { return };
        log::debug!("{}: {reason}", connection.sender);
        self.poller.forget(&stream);
        let shared = worker.cache.shared;
        let still_open = shared.connections.subtract(1);
        let was_full = still_open + 1 >= shared.settings.max_connections;
        worker.mailboxes.note_close(was_full);
    }

    fn vacate(&mut self, token: Token) -> Option<Registered> {
        let entry = self.by_token[token].take()?;
        self.timers.remove(&(entry.timer_at, token));
        self.with_waiting_input -= usize::from(entry.has_waiting_input);
        self.free_tokens.push(token);
        Some(*entry)
    }
}

impl Registered {
    fn set_timer(&mut self, token: Token, time: Time, timers: &mut BTreeSet<(Time, Token)>) {
        let had_timer = timers.remove(&(self.timer_at, token));
        debug_assert_eq!(had_timer, self.timer_at != Time::NEVER);
        self.timer_at = time;
        if time != Time::NEVER {
            timers.insert((time, token));
        }
    }
}
