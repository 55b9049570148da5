//! One loop's connections: their turns and their deadlines. Nothing here visits one that is idle.

use super::buffers::LoopBuffers;
use super::connection::Connection;
use super::sweep::Sweep;
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::server::config::LoopConfig;
use crate::server::time_budget::TimeBudget;
use crate::server::workers::Workers;
use crate::store::Time;
use crate::sys::poll::Poller;
use crate::sys::select::{FdSet, Interest};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

/// Other loops free memory without saying so. Connections that wait for some are tried again this often.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// A stalled connection is left alone until its memory is needed, which is looked at this often.
const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Deadlines dealt with in one turn, since many connections may fall idle together.
const TIMERS_PER_TURN: usize = 64;

/// A client that never reads does not notice that the daemon has ended its connection. After this long, the first
/// pause in its input closes it.
const DRAIN_GRACE: Duration = Duration::from_secs(1);

/// The index of a connection's slot.
type Token = usize;

/// Why a connection gets a turn.
#[derive(Clone, Copy)]
enum Cause {
    Ready(Interest),
    /// A time has come, or there is memory for it.
    Retry,
    /// The daemon ends it, and waits until then for the rest of its input.
    ShutDown(Time),
}

struct Slot {
    connection: Connection,
    watched_for: Interest,
    /// When it is next looked at. Activity only moves its deadline later, so that leaves this alone.
    timer_at: Time,
    waits_for_memory: bool,
}

pub struct Connections {
    slots: Vec<Option<Slot>>,
    free_slots: Vec<Token>,
    poller: Poller,
    pub buffers: LoopBuffers,
    /// Those that are ready and have yet to get their turn.
    ready: VecDeque<(Token, Interest)>,
    timers: BTreeSet<(Time, Token)>,
    /// Those that wait for memory, oldest first.
    memory_waiters: VecDeque<Token>,
    retry_at: Time,
    sweep: Sweep,
    /// The generation of the users that all logins have been checked against.
    users_generation: u64,
}

impl Connections {
    pub fn new(poller: Poller) -> Connections {
        Connections {
            slots: Vec::new(),
            free_slots: Vec::new(),
            poller,
            buffers: LoopBuffers::default(),
            ready: VecDeque::new(),
            timers: BTreeSet::new(),
            memory_waiters: VecDeque::new(),
            retry_at: Time::NEVER,
            sweep: Sweep::new(),
            users_generation: 0,
        }
    }

    pub fn register(&mut self, connection: Connection, workers: Workers, cache: &Cache) {
        let token = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.sweep.add(token, connection.channel.progress.read_at);
        self.slots[token] =
            Some(Slot { connection, watched_for: Interest::NONE, timer_at: Time::NEVER, waits_for_memory: false });
        self.rearm(token, workers, cache);
    }

    pub fn is_empty(&self) -> bool {
        self.free_slots.len() == self.slots.len()
    }

    /// The input that the next sweep finds will have come after this.
    pub fn quiet_at(&self) -> Time {
        self.sweep.began_at()
    }

    /// Gives every connection a last turn with replies. Further turns run the rest of its input, and close it.
    pub fn shut_down_all(&mut self, config: &LoopConfig, workers: Workers, cache: &mut Cache) {
        if self.ready.is_empty() {
            self.sweep.begin_if_over(cache.now());
        }
        for token in 0..self.slots.len() {
            if self.slots[token].as_ref().is_some_and(|slot| !slot.connection.is_draining()) {
                config.update_time(cache);
                self.take_turn(token, Cause::Ready(Interest::READ), workers, cache);
                self.take_turn(token, Cause::ShutDown(cache.now() + DRAIN_GRACE), workers, cache);
            }
        }
    }

    /// Adds what to wait for, and returns when to wake regardless.
    pub fn watch(&self, readable: &mut FdSet, writable: &mut FdSet) -> Time {
        self.poller.watch(readable, writable);
        if !self.ready.is_empty() {
            return Time(0);
        }
        self.timers.first().map_or(Time::NEVER, |&(time, _)| time).min(self.retry_at)
    }

    /// Gives ready connections their turns for one time budget, and closes those that are overdue.
    /// The select(2) that filled the sets began at `polled_at`.
    pub fn serve(
        &mut self,
        [readable, writable]: [&FdSet; 2],
        polled_at: Time,
        config: &LoopConfig,
        workers: Workers,
        cache: &mut Cache,
    ) {
        if self.ready.is_empty() {
            self.sweep.begin_if_over(polled_at);
            let is_all = self.poller.collect(readable, writable, |token, ready| self.ready.push_back((token, ready)));
            self.sweep.note_poll(self.ready.iter().map(|&(token, _)| token), is_all);
        }
        let mut time_budget = TimeBudget::default();
        while !time_budget.is_over()
            && let Some((token, ready)) = self.ready.pop_front()
        {
            config.update_time(cache);
            time_budget.spend(self.take_turn(token, Cause::Ready(ready), workers, cache));
        }
        if let Some(users) = cache.users().filter(|users| users.generation() != self.users_generation) {
            self.users_generation = users.generation();
            // That sets the timers of those whose user has been removed.
            for token in 0..self.slots.len() {
                self.rearm(token, workers, cache);
            }
        }
        for _ in 0..TIMERS_PER_TURN {
            let Some(&(_, token)) = self.timers.first().filter(|&&(time, _)| time <= cache.now()) else { break };
            self.on_timer(token, workers, cache);
        }
        self.serve_memory_waiters(workers, cache);
    }

    /// Returns how many bytes it read, wrote and stored.
    fn take_turn(&mut self, token: Token, cause: Cause, workers: Workers, cache: &mut Cache) -> usize {
        let Some(Slot { connection, watched_for, .. }) = &mut self.slots[token] else { return 0 };
        let work = |cache: &Cache| {
            cache.counters.lifetime(Count::BytesRead) + cache.counters.lifetime(Count::BytesWritten) + cache.work()
        };
        let work_before = work(cache);
        let (mut ready, mut quiet_at) = (Interest::READ, Time(0));
        match cause {
            Cause::Ready(found) => {
                // A hang-up makes a socket ready for everything.
                ready = Interest { read: found.read && watched_for.read, write: found.write && watched_for.write };
                quiet_at = self.sweep.quiet_at();
            }
            Cause::Retry => {}
            Cause::ShutDown(until) => connection.shut_down(until, cache.now()),
        }
        let stays = connection.serve(ready, quiet_at, &mut self.buffers, cache);
        if stays {
            self.rearm(token, workers, cache)
        } else {
            self.close(token, "closed", workers, cache)
        }
        (work(cache) - work_before) as usize
    }

    /// Arranges for a connection's next turn, and for a look at it if none comes.
    fn rearm(&mut self, token: Token, workers: Workers, cache: &Cache) {
        let Some(slot) = &mut self.slots[token] else { return };
        let interest = slot.connection.interest();
        let before = std::mem::replace(&mut slot.watched_for, interest);
        if let Err(error) = self.poller.change(&slot.connection.channel.stream, token, before, interest) {
            return self.close(token, &format!("cannot be watched: {error}"), workers, cache);
        }
        if slot.connection.waits_for_memory() && !slot.waits_for_memory {
            slot.waits_for_memory = true;
            self.memory_waiters.push_back(token);
            self.retry_at = self.retry_at.min(cache.now() + RETRY_INTERVAL);
        }
        let deadline = slot.next_deadline(cache);
        if deadline < slot.timer_at {
            slot.set_timer(token, deadline, &mut self.timers);
        }
    }

    /// Gives a connection its turn. Ends it instead if it is overdue.
    fn on_timer(&mut self, token: Token, workers: Workers, cache: &mut Cache) {
        let now = cache.now();
        // It may be the daemon that has kept it waiting, so it first gets another chance.
        if self.slots[token].as_ref().is_some_and(|slot| slot.why_overdue(cache).is_some()) {
            self.take_turn(token, Cause::Ready(Interest::READ), workers, cache);
        }
        let Some(slot) = &mut self.slots[token] else { return };
        if slot.why_overdue(cache).is_some() {
            let channel = &mut slot.connection.channel;
            channel.progress.note_delivered(&channel.stream, now);
        }
        slot.set_timer(token, slot.next_deadline(cache), &mut self.timers);
        if let Some(reason) = slot.why_overdue(cache) {
            cache.count(Count::ConnectionsTimedOut);
            log::debug!("{}: {reason}", slot.connection.sender);
            self.take_turn(token, Cause::ShutDown(now + DRAIN_GRACE), workers, cache);
        } else if slot.connection.turn_due() <= now {
            self.take_turn(token, Cause::Retry, workers, cache);
        }
    }

    /// Gives turns to those that waited for memory, as far as there is some.
    fn serve_memory_waiters(&mut self, workers: Workers, cache: &mut Cache) {
        let is_full_retry = self.retry_at <= cache.now();
        let mut time_budget = TimeBudget::default();
        let mut index = 0;
        for _ in 0..self.memory_waiters.len() {
            let Some(&token) = self.memory_waiters.get(index).filter(|_| !time_budget.is_over()) else { break };
            let Some(slot) = self.slots[token].as_mut().filter(|slot| slot.waits_for_memory) else {
                self.memory_waiters.remove(index);
                continue;
            };
            if slot.connection.waits_for_memory() && !slot.connection.find_memory() {
                // One further back may wait for another kind.
                if !is_full_retry {
                    break;
                }
                index += 1;
                continue;
            }
            self.memory_waiters.remove(index);
            slot.waits_for_memory = false;
            if slot.connection.waits_for_memory() {
                time_budget.spend(self.take_turn(token, Cause::Retry, workers, cache));
            }
        }
        if time_budget.is_over() {
            self.retry_at = cache.now();
        } else if is_full_retry {
            self.retry_at = if self.memory_waiters.is_empty() { Time::NEVER } else { cache.now() + RETRY_INTERVAL };
        }
    }

    fn close(&mut self, token: Token, reason: &str, workers: Workers, cache: &Cache) {
        let Some(Slot { connection, timer_at, .. }) = self.slots[token].take() else { return };
        log::debug!("{}: {reason}", connection.sender);
        self.poller.forget(&connection.channel.stream);
        self.timers.remove(&(timer_at, token));
        self.free_slots.push(token);
        let was_full = cache.shared.connections.subtract(1) + 1 >= cache.shared.settings.max_connections;
        workers.note_close(was_full);
    }
}

impl Slot {
    fn why_overdue(&self, cache: &Cache) -> Option<&'static str> {
        if self.connection.expires_at(cache) <= cache.now() {
            Some("has no valid login")
        } else if self.idle_at(cache) <= cache.now() {
            Some("is idle")
        } else {
            self.connection.is_in_the_way(cache).then_some("is stalled")
        }
    }

    fn idle_at(&self, cache: &Cache) -> Time {
        let timeout = cache.shared.settings.idle_timeout.filter(|_| self.connection.waits_for_its_client());
        timeout.map_or(Time::NEVER, |timeout| self.connection.channel.progress.active_at + timeout)
    }

    fn next_deadline(&self, cache: &Cache) -> Time {
        let stalled_at = self.connection.stalled_at();
        let stall_check = if stalled_at <= cache.now() { cache.now() + STALL_CHECK_INTERVAL } else { stalled_at };
        self.idle_at(cache).min(stall_check).min(self.connection.turn_due()).min(self.connection.expires_at(cache))
    }

    fn set_timer(&mut self, token: Token, time: Time, timers: &mut BTreeSet<(Time, Token)>) {
        timers.remove(&(self.timer_at, token));
        self.timer_at = time;
        if time != Time::NEVER {
            timers.insert((time, token));
        }
    }
}
