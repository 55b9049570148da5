//! An engine with a socket and a clock, for any number of threads and tasks to share.
//!
//! One thread at a time drives it: it sends, sleeps in poll(2), receives, and wakes the callers whose answers have
//! come. For a blocking handle that is one of the callers, and for an async one a thread of its own.
//!
//! A request that finds the engine idle leaves at once. One that is submitted just after others have left waits for
//! their first reply, but no longer than [`GATHER_TIME`], and shares a datagram with all that came meanwhile.

use super::route::{Change, Route, Target, copy_of};
use super::sending::{is_transient, send};
use super::waiting::Waiter;
use crate::client::caller::Call;
use crate::client::engine::{Datagrams, Deadline, Engine, JobId, Step};
use crate::client::error::Error;
use crate::sys::{elapsed, fork, random};
use crate::wire::MAX_DATAGRAM;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

const GATHER_TIME: Duration = Duration::from_micros(200);
/// With this many calls under way, a thread that has to wait first lets others run.
const CROWD: usize = 16;
/// A thread of its own stays awake this long after a call, so that the next one need not wake it to set a timer.
const IDLE_TIME: Duration = Duration::from_millis(1);
/// Datagrams read in one turn, before more requests may leave.
const DATAGRAMS_PER_TURN: usize = 4;
/// When a timer is due, up to this many are read first, so that a reply that is waiting is not taken for lost.
const DATAGRAMS_BEFORE_A_TIMER: usize = 1024;

pub struct Driver {
    state: Mutex<DriverState>,
    fork_generation: u64,
}

struct DriverState {
    engine: Engine,
    route: Route,
    /// Who waits for each job.
    wakers: Vec<Option<Waker>>,
    /// Who waits for a time.
    sleepers: BTreeMap<Duration, Vec<Waker>>,
    activity: Activity,
    /// Until then, or until a reply, further requests are gathered.
    gather_until: Duration,
    /// A byte written to the first ends the driving thread's sleep. A handle with one caller has none.
    interrupt: Option<Arc<(UnixStream, UnixStream)>>,
    /// `None` while a thread is driving.
    buffers: Option<Box<Buffers>>,
    is_stopping: bool,
}

/// What the driving thread is doing.
#[derive(Clone, Copy, PartialEq)]
enum Activity {
    /// It will look at the engine again very soon, or there is no such thread.
    Awake,
    Asleep {
        until: Duration,
    },
}

struct Buffers {
    incoming: Vec<u8>,
    outgoing: Datagrams,
    waiter: Waiter,
    to_wake: Vec<Waker>,
}

impl Driver {
    /// `is_shared` if more than one thread may use it at once.
    pub fn open(target: &Arc<Target>, auth_line: &[u8], is_shared: bool) -> io::Result<Driver> {
        let route = Route::open(target)?;
        let buffers = Buffers {
            incoming: vec![0; MAX_DATAGRAM],
            outgoing: Datagrams::default(),
            waiter: Waiter::default(),
            to_wake: Vec::new(),
        };
        let mut engine = Engine::new(random(), route.limits());
        engine.set_auth_line(auth_line);
        let state = DriverState {
            engine,
            route,
            wakers: Vec::new(),
            sleepers: BTreeMap::new(),
            activity: Activity::Awake,
            gather_until: Duration::ZERO,
            interrupt: if is_shared { Some(Arc::new(UnixStream::pair()?)) } else { None },
            buffers: Some(Box::new(buffers)),
            is_stopping: false,
        };
        Ok(Driver { state: Mutex::new(state), fork_generation: fork::generation() })
    }

    /// Lets a second thread use it from now on.
    pub fn share(&self) -> io::Result<()> {
        let mut state = self.lock();
        if state.interrupt.is_none() {
            state.interrupt = Some(Arc::new(UnixStream::pair()?));
        }
        Ok(())
    }

    /// Whether it is a parent process's. Its lock may then be held by a thread that does not exist.
    pub fn is_inherited(&self) -> bool {
        self.fork_generation != fork::generation()
    }

    /// Closes what a child has inherited, as far as it can.
    pub fn close_inherited(&self) {
        if let Ok(mut state) = self.state.try_lock() {
            state.interrupt = None;
            state.route.close();
        }
    }

    /// Starts the calls, and has `waker` woken once they have all ended.
    pub fn start(&self, calls: &mut [Call], deadline: Deadline, waker: &Waker) {
        let mut state = self.lock();
        let replaced = state.start(calls, deadline, Some(waker));
        drop(state);
        drop(replaced);
    }

    /// Takes the calls' answers if they have all ended. If not, `waker` will be woken.
    pub fn poll(&self, calls: &mut [Call], waker: &Waker) -> Option<Result<(), Error>> {
        let mut state = self.lock();
        let Some(id) = state.last_unfinished(calls) else { return Some(state.collect(calls)) };
        let replaced = state.set_waker(id, Some(waker.clone()));
        drop(state);
        drop(replaced);
        None
    }

    /// Has the driver's own thread wake `waker` at `time`.
    pub fn wake_at(&self, time: Duration, waker: Waker) {
        let mut state = self.lock();
        state.sleepers.entry(time).or_default().push(waker);
        if matches!(state.activity, Activity::Asleep { until } if time < until) {
            state.interrupt_sleep();
        }
    }

    /// Cancels the calls that have been started.
    pub fn cancel(&self, calls: &mut [Call]) {
        let mut state = self.lock();
        // Dropping a waker may drop a task, and with it other calls, so it must not happen under the lock.
        let wakers: Vec<_> = calls.iter().filter_map(Call::job).map(|id| state.set_waker(id, None)).collect();
        // Nobody wants the error.
        let _ = state.collect(calls);
        // Another call may have been waiting for one of these.
        if state.engine.running() > 0 {
            state.interrupt_sleep();
        }
        drop(state);
        drop(wakers);
    }

    /// Runs the calls to their end on this thread, which drives the engine whenever no other does.
    pub fn run(&self, calls: &mut [Call], deadline: Deadline) -> Result<(), Error> {
        let mut state = self.lock();
        state.start(calls, deadline, None);
        let mut waits_for = None;
        loop {
            if let Some(id) = waits_for.take() {
                state.set_waker(id, None);
            }
            let Some(id) = state.last_unfinished(calls) else { break };
            if let Some(buffers) = state.buffers.take() {
                state = self.drive(state, buffers, |state| state.last_unfinished(calls).is_none());
            } else {
                state.set_waker(id, Some(thread_waker()));
                let is_crowded = state.engine.running() >= CROWD && state.route.is_loopback();
                waits_for = Some(id);
                drop(state);
                if is_crowded {
                    // The answer is often there once the others have had their turn, which saves sleeping and waking.
                    thread::yield_now();
                }
                thread::park();
                state = self.lock();
            }
        }
        let result = state.collect(calls);
        hand_over(state);
        result
    }

    /// Drives the engine until [`Driver::stop`].
    pub fn run_until_stopped(&self) {
        let mut state = self.lock();
        if let Some(buffers) = state.buffers.take() {
            hand_over(self.drive(state, buffers, |state| state.is_stopping));
        }
    }

    pub fn stop(&self) {
        let mut state = self.lock();
        state.is_stopping = true;
        state.interrupt_sleep();
    }

    /// See [`Engine::set_auth_line`].
    pub fn set_auth_line(&self, auth_line: &[u8]) {
        self.lock().engine.set_auth_line(auth_line);
    }

    /// See [`Engine::max_batch`].
    pub fn max_batch(&self) -> usize {
        self.lock().engine.max_batch()
    }

    /// See [`Engine::step`].
    pub fn step(&self) -> Step {
        self.lock().engine.step()
    }

    /// How many bytes of a transfer have been moved, and how many it has in all.
    #[cfg(feature = "cli")]
    pub fn progress(&self) -> Option<(usize, usize)> {
        self.lock().engine.progress()
    }

    fn lock(&self) -> MutexGuard<'_, DriverState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes turns until `is_done`. The lock is free while it sends, waits, receives and wakes.
    fn drive<'a>(
        &'a self,
        mut state: MutexGuard<'a, DriverState>,
        mut buffers: Box<Buffers>,
        is_done: impl Fn(&DriverState) -> bool,
    ) -> MutexGuard<'a, DriverState> {
        let mut was_busy = false;
        loop {
            let now = elapsed();
            state.take_turn(now, &mut buffers);
            let is_last_turn = is_done(&state);
            if is_last_turn && buffers.outgoing.is_empty() && buffers.to_wake.is_empty() {
                state.buffers = Some(buffers);
                return state;
            }
            let idle_until = if was_busy { now + IDLE_TIME } else { Duration::MAX };
            let mut until = state.engine.next_deadline().unwrap_or(idle_until).min(state.route.next_deadline(now));
            until = state.sleepers.first_key_value().map_or(until, |(&time, _)| until.min(time));
            let timer_at = state.engine.next_deadline().unwrap_or(Duration::MAX);
            if now < state.gather_until {
                // Whatever the engine has due before then, it could not send.
                until = state.gather_until;
            } else if !is_last_turn {
                state.activity = Activity::Asleep { until };
            }
            let may_poll = state.engine.running() == 1 && state.route.is_loopback();
            let (socket, interrupt) = (state.route.socket(), state.interrupt.clone());
            drop(state);

            let mut result = send(&socket, &mut buffers.outgoing);
            for waker in buffers.to_wake.drain(..) {
                // An executor that panics must not stop the calls of all others.
                let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
            }
            was_busy = false;
            if result.is_ok() && !is_last_turn {
                let reader = interrupt.as_deref().map(|(_, reader)| reader);
                result =
                    buffers.waiter.wait(&socket, reader, until, may_poll).map(|is_readable| was_busy = is_readable);
            }
            let most = if timer_at <= elapsed() { DATAGRAMS_BEFORE_A_TIMER } else { DATAGRAMS_PER_TURN };
            let mut received = if was_busy && result.is_ok() { Some(socket.recv(&mut buffers.incoming)) } else { None };

            state = self.lock();
            state.activity = Activity::Awake;
            for count in 1.. {
                match received.take() {
                    Some(Ok(length)) => state.receive(&socket, &buffers.incoming[..length]),
                    Some(Err(error)) if !is_transient(&error) => result = Err(error),
                    _ => break,
                }
                if count < most && result.is_ok() && !is_done(&state) {
                    drop(state);
                    received = Some(socket.recv(&mut buffers.incoming));
                    state = self.lock();
                }
            }
            if let Err(error) = result {
                state.note_error(&socket, error);
            } else if is_last_turn {
                state.buffers = Some(buffers);
                return state;
            }
        }
    }
}

impl DriverState {
    /// Returns the waker that was in the place of `waker`, to be dropped once the lock is free.
    fn start(&mut self, calls: &mut [Call], deadline: Deadline, waker: Option<&Waker>) -> Option<Waker> {
        let was_idle = self.engine.running() == 0;
        self.route.timeout = deadline.timeout();
        if was_idle {
            self.route.note_start();
        }
        self.route.note_request();
        for call in calls.iter_mut() {
            call.start(|request| self.engine.submit(request, deadline));
        }
        if let Activity::Asleep { until } = self.activity {
            if was_idle {
                self.send_at_once();
            }
            if !was_idle || self.engine.next_deadline().is_none_or(|deadline| deadline < until) {
                self.interrupt_sleep();
            }
        }
        let last = calls.last().and_then(Call::job)?;
        self.set_waker(last, waker.cloned())
    }

    /// Saves a lone request the time that the driving thread takes to wake.
    fn send_at_once(&mut self) {
        let (socket, mut outgoing) = (self.route.socket(), Datagrams::default());
        self.engine.transmit(elapsed(), &mut outgoing);
        if let Err(error) = send(&socket, &mut outgoing) {
            self.note_error(&socket, error);
            self.interrupt_sleep();
        }
    }

    fn interrupt_sleep(&mut self) {
        if std::mem::replace(&mut self.activity, Activity::Awake) != Activity::Awake
            && let Some(pair) = &self.interrupt
        {
            // One byte is written for each sleep, and the sleep reads them, so this neither waits nor fails.
            let _ = (&pair.0).write(b"!");
        }
    }

    fn set_waker(&mut self, id: JobId, waker: Option<Waker>) -> Option<Waker> {
        if self.wakers.len() <= id {
            self.wakers.resize(id + 1, None);
        }
        std::mem::replace(&mut self.wakers[id], waker)
    }

    /// Replies mostly come in order, so that one is the best to wait for.
    fn last_unfinished(&self, calls: &[Call]) -> Option<JobId> {
        calls.iter().rev().filter_map(Call::job).find(|&id| !self.engine.is_done(id))
    }

    /// Takes the calls out of the engine. Returns the first error.
    fn collect(&mut self, calls: &mut [Call]) -> Result<(), Error> {
        Call::collect(calls, &mut self.engine).map_err(|error| match error {
            Error::TimedOut => self.route.soft_error().map_or(error, Error::Io),
            _ => error,
        })
    }

    fn take_turn(&mut self, now: Duration, buffers: &mut Buffers) {
        if let Some(error) = self.route.take_failure(now) {
            self.engine.fail_all(|| copy_of(&error).into());
        }
        let has_timed_out = self.engine.expire(now);
        let round_trip = self.engine.round_trip().unwrap_or_default();
        self.route.note_turn(now, self.engine.expects_replies(), has_timed_out, round_trip);
        match self.route.take_change() {
            Some(Change::Address) => self.engine.change_path(self.route.limits()),
            Some(Change::Socket) => self.engine.change_socket(),
            None => {}
        }
        if now >= self.gather_until {
            self.engine.transmit(now, &mut buffers.outgoing);
            if !buffers.outgoing.is_empty() {
                self.route.note_request();
                if self.engine.running() > 1 && self.interrupt.is_some() {
                    self.gather_until = now + GATHER_TIME;
                }
            }
        }
        buffers.to_wake.extend(self.engine.take_finished().filter_map(|id| self.wakers.get_mut(id)?.take()));
        while let Some(first) = self.sleepers.first_entry().filter(|first| *first.key() <= now) {
            buffers.to_wake.extend(first.remove());
        }
    }

    fn receive(&mut self, socket: &Arc<UdpSocket>, datagram: &[u8]) {
        if self.route.uses(socket) {
            self.route.note_reply();
            self.gather_until = Duration::ZERO;
            self.engine.receive(elapsed(), datagram);
        }
    }

    fn note_error(&mut self, socket: &Arc<UdpSocket>, error: io::Error) {
        if self.route.uses(socket) && self.engine.running() > 0 {
            self.route.note_error(error, elapsed());
        }
    }
}

/// If nobody is driving, one of those who wait has to.
fn hand_over(mut state: MutexGuard<DriverState>) {
    let needs_a_driver = state.buffers.is_some() && state.engine.running() > 0;
    let successor = if needs_a_driver { state.wakers.iter_mut().find_map(Option::take) } else { None };
    drop(state);
    if let Some(waker) = successor {
        waker.wake();
    }
}

/// A waker that unparks this thread.
pub fn thread_waker() -> Waker {
    Arc::new(ThreadWaker(thread::current())).into()
}

struct ThreadWaker(Thread);

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
