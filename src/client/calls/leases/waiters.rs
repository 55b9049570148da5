//! The callers of one handle that wait for the same key.
//!
//! They form a queue, and only the one that has the *turn* asks the daemon. So a crowd costs the daemon no more than
//! one caller. A turn runs out unless its holder comes back for it, since a future may be kept and never polled again.
//!
//! A caller that gets the value shares it, with a time at which it was still current. Only those whose calls had begun
//! by then take it. A later one may have seen the key invalidated, and has to ask for itself.

use super::LeaseCaller;
use crate::client::error::Error;
use crate::sys::{elapsed, fork};
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;
use std::time::Duration;

/// The daemon is asked again after a pause that doubles within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// How long a turn to ask the daemon lasts, and how often the others look whether it has run out.
const TURN_TO_ASK: Duration = Duration::from_secs(1);
/// A turn to compute lasts as long as a lease can.
const TURN_TO_COMPUTE: Duration = Duration::from_secs(3600);
/// A wait that is this much longer than any bound on it is reported, since it may be a deadlock.
pub const LONG_WAIT: Duration = Duration::from_secs(10);

/// What callers wait for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    Value,
    /// One that will not be stored, since the cache is down or the wait is over. The turn is the right to compute it.
    UncachedValue,
    Lock,
}

/// When a call began, and how long it may wait. `None` is for ever.
#[derive(Clone, Copy)]
pub struct Patience {
    pub began_at: Duration,
    pub wait: Option<Duration>,
}

impl Patience {
    fn ends_at(self) -> Duration {
        self.began_at.saturating_add(self.wait.unwrap_or(Duration::MAX))
    }

    pub fn is_over(self) -> bool {
        self.ends_at() <= elapsed()
    }
}

/// Callers are counted as they join a queue.
type Ticket = u64;
/// A goal and a key.
type QueueName = (Goal, Vec<u8>);

#[derive(Clone, Default)]
pub struct Waiters(Arc<Mutex<BTreeMap<QueueName, Queue>>>);

#[derive(Default)]
struct Queue {
    places: usize,
    last_ticket: Ticket,
    asleep: BTreeMap<Ticket, Waker>,
    /// Who has the turn, and since when.
    turn: Option<(Ticket, Duration)>,
    /// When the daemon is asked next, and the pause before that.
    ask_at: Duration,
    pause: Duration,
    /// When it last said that another client has the grant.
    refused_at: Option<Duration>,
    /// How often a caller has failed to reach the daemon, or to compute an uncached value.
    failures: u64,
    /// The latest value, and a time at which it was current.
    value: Option<(Arc<[u8]>, Duration)>,
    is_reported: bool,
}

impl Queue {
    /// When a caller is to ask the daemon. It takes the turn if that is free.
    fn time_to_ask(&mut self, ticket: Ticket, patience: Patience, has_failed: bool, now: Duration) -> Duration {
        let mut time = if has_failed { now } else { patience.ends_at() };
        if self.turn.is_none_or(|(holder, since)| holder == ticket || since + TURN_TO_ASK <= now) {
            self.turn = Some((ticket, now));
            time = time.min(self.ask_at);
        }
        time
    }

    /// When a caller is to compute an uncached value. It takes the turn if it is to do so now.
    ///
    /// One whose patience is over waits only for a computation that began after its call did, since it can use the
    /// result, and would be no quicker by itself. If that fails, it waits for no other, and if that hangs, not for long.
    fn time_to_compute(&mut self, ticket: Ticket, patience: Patience, has_failed: bool, now: Duration) -> Duration {
        let time = match self.turn {
            None => now,
            Some((_, since)) if since > patience.began_at && !has_failed => {
                since + patience.wait.unwrap_or(Duration::MAX).clamp(LONG_WAIT, TURN_TO_COMPUTE)
            }
            Some((_, since)) => patience.ends_at().min(since + TURN_TO_COMPUTE),
        };
        if time <= now {
            self.turn = Some((ticket, now));
        }
        time
    }

    /// Ends the turn of `ticket`, if it has it. Returns who is to take a turn that is free.
    fn pass_turn(&mut self, ticket: Ticket) -> Option<Waker> {
        self.turn.take_if(|&mut (holder, _)| holder == ticket);
        if self.turn.is_none() { self.asleep.pop_first().map(|(_, waker)| waker) } else { None }
    }
}

/// One caller's place in a queue.
pub struct Place {
    waiters: Waiters,
    name: QueueName,
    ticket: Ticket,
    patience: Patience,
    failures_seen: u64,
    has_grant: bool,
    fork_generation: u64,
}

/// Why a wait has ended.
enum Wakeup {
    Turn,
    Value(Arc<[u8]>),
    IsLong,
}

impl Waiters {
    pub fn join(&self, goal: Goal, key: &[u8], patience: Patience) -> Place {
        let name = (goal, key.to_vec());
        let mut queues = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let queue = queues.entry(name.clone()).or_default();
        queue.places += 1;
        queue.last_ticket += 1;
        Place {
            waiters: self.clone(),
            name,
            ticket: queue.last_ticket,
            patience,
            failures_seen: queue.failures,
            has_grant: false,
            fork_generation: fork::generation(),
        }
    }
}

impl Place {
    /// Waits until it is time for this caller to act: it has the turn, its patience is over, or another has failed.
    /// Returns the value instead, if another caller has shared one. `report` is told of a long wait.
    pub async fn wait(&mut self, caller: &impl LeaseCaller, report: fn(&[u8])) -> Result<Option<Vec<u8>>, Error> {
        loop {
            match caller.wait(|waker| self.check(waker)).await? {
                Wakeup::Turn => return Ok(None),
                Wakeup::Value(value) => return Ok(Some(value.to_vec())),
                Wakeup::IsLong => report(&self.name.1),
            }
        }
    }

    fn check(&mut self, waker: &Waker) -> ControlFlow<Wakeup, Duration> {
        let Place { ticket, patience, mut failures_seen, .. } = *self;
        let mut earlier_waker = None;
        let flow = self.with_queue(|queue, _| {
            let now = elapsed();
            earlier_waker = queue.asleep.remove(&ticket);
            if let Some((value, _)) = queue.value.as_ref().filter(|(_, current_at)| patience.began_at < *current_at) {
                return ControlFlow::Break(Wakeup::Value(value.clone()));
            }
            let report_at = (patience.began_at + LONG_WAIT).saturating_add(patience.wait.unwrap_or_default());
            if report_at <= now && !queue.is_reported {
                queue.is_reported = true;
                return ControlFlow::Break(Wakeup::IsLong);
            }
            let has_failed = std::mem::replace(&mut failures_seen, queue.failures) != queue.failures;
            let acts_at = match self.name.0 {
                Goal::Value | Goal::Lock => queue.time_to_ask(ticket, patience, has_failed, now),
                Goal::UncachedValue => queue.time_to_compute(ticket, patience, has_failed, now),
            };
            if acts_at <= now {
                return ControlFlow::Break(Wakeup::Turn);
            }
            queue.asleep.insert(ticket, waker.clone());
            ControlFlow::Continue(acts_at.min(now + TURN_TO_ASK))
        });
        self.failures_seen = failures_seen;
        flow.unwrap_or(ControlFlow::Break(Wakeup::Turn))
    }

    /// Notes that another client has the grant.
    pub fn note_refusal(&self) {
        self.with_queue(|queue, _| queue.refused_at = Some(elapsed()));
        self.back_off();
    }

    /// Whether any caller of the queue has been refused within the last `time`.
    pub fn was_refused_within(&self, time: Duration) -> bool {
        self.with_queue(|queue, _| queue.refused_at).flatten().is_some_and(|at| elapsed() - at < time)
    }

    /// Has the next request come after a longer pause.
    pub fn back_off(&self) {
        self.with_queue(|queue, _| {
            queue.pause = (2 * queue.pause).clamp(MIN_PAUSE, MAX_PAUSE);
            queue.ask_at = elapsed() + queue.pause;
        });
    }

    /// Notes that this caller has the grant. Another takes the turn, and asks at once when this place is dropped.
    pub fn note_grant(&mut self) {
        self.has_grant = true;
        self.with_queue(|queue, to_wake| {
            (queue.pause, queue.ask_at) = (MIN_PAUSE, elapsed() + MIN_PAUSE);
            to_wake.extend(queue.pass_turn(self.ticket));
        });
    }

    /// Has the others try for themselves, so that they do not wait for their errors one after another.
    pub fn note_failure(&self) {
        self.with_queue(|queue, to_wake| {
            queue.failures += 1;
            to_wake.extend(std::mem::take(&mut queue.asleep).into_values());
        });
    }

    /// Gives `value` to those whose calls began before `current_at`.
    pub fn share(&self, value: &[u8], current_at: Duration) {
        if self.with_queue(|queue, _| queue.places > 1) == Some(true) {
            let value = Arc::from(value);
            self.with_queue(|queue, to_wake| {
                queue.value = queue.value.take().filter(|&(_, at)| at > current_at).or(Some((value, current_at)));
                to_wake.extend(std::mem::take(&mut queue.asleep).into_values());
            });
        }
    }

    /// Runs `change` under the lock, and then wakes those that it has listed, since a waker may run any code.
    /// `None` in a child process, where the lock may be held by a thread that does not exist.
    fn with_queue<T>(&self, change: impl FnOnce(&mut Queue, &mut Vec<Waker>) -> T) -> Option<T> {
        if self.fork_generation != fork::generation() {
            return None;
        }
        let (mut queues, mut to_wake) = (self.waiters.0.lock().unwrap_or_else(PoisonError::into_inner), Vec::new());
        let queue = queues.get_mut(&self.name).expect("a queue lasts as long as its places");
        let result = change(queue, &mut to_wake);
        if queue.places == 0 {
            queues.remove(&self.name);
        }
        drop(queues);
        to_wake.into_iter().for_each(Waker::wake);
        Some(result)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let _own_waker = self.with_queue(|queue, to_wake| {
            queue.places -= 1;
            let own_waker = queue.asleep.remove(&self.ticket);
            if self.has_grant {
                (queue.pause, queue.ask_at) = (Duration::ZERO, Duration::ZERO);
                to_wake.extend(queue.turn.and_then(|(holder, _)| queue.asleep.remove(&holder)));
            }
            to_wake.extend(queue.pass_turn(self.ticket));
            own_waker
        });
    }
}
