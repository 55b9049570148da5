//! Passwords. Every datagram and every connection passes here before a protocol sees it.
//!
//! So no verb checks a password, and a new one is closed like all others.
//!
//! A client with no password must not keep out one that has it. All that it can take is a connection slot, so its time
//! to log in is cut short while others wait for one: see [`LoginPressure`]. A client that has the password sends it at
//! once, and so still gets in.

use crate::cache::counters::Count;
use crate::cache::users::Users;
use crate::cache::{Executor, Shared};
use crate::memcached::login::Login;
use crate::protocol::stream::{Input, Output, Session, Step};
use crate::store::Time;
use crate::wire::auth::{Credentials, split_auth_line};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// What a connection may use up before it has logged in. All its replies then fit its socket, so none is held here.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_INPUT: usize = 16 * 1024;
const MAX_REPLIES: usize = 100;
/// While other clients wait for a connection slot, each step of a login has only this long, and there is no second try.
const HURRIED_TIMEOUT: Duration = Duration::from_millis(500);
/// Just after a login has timed out, time in the backlog counts too, so that a line of clients with no password is soon
/// gone however long it is. That time can be overestimated, so a connection still has this long once it is accepted.
const LEAST_TIMEOUT: Duration = Duration::from_millis(5);
/// Clients may begin to wait at any time. That is looked at this often.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Whether a datagram may be run. Its sender's address proves nothing, so each one needs its own `AUTH` line.
#[inline]
pub fn admits_datagram(datagram: &[u8], shared: &Shared) -> bool {
    shared.users().is_none_or(|users| {
        let credentials = split_auth_line(datagram).and_then(|(words, _)| Credentials::of_words(words));
        credentials.is_some_and(|credentials| users.contains(&credentials))
    })
}

/// Puts a new connection's session behind a login, if a password is needed.
pub fn guard(
    session: Box<dyn Session + Send>,
    connected_at: Time,
    now: Time,
    pressure: &Arc<LoginPressure>,
    shared: &Shared,
) -> Box<dyn Session + Send> {
    if shared.users().is_none() {
        return session;
    }
    let follows_a_failure = now.0 < pressure.counts_backlog_until.load(Relaxed);
    let counted_from = if follows_a_failure { connected_at } else { now };
    let pending = PendingLogin {
        deadline: now + LOGIN_TIMEOUT,
        hurried_deadline: (counted_from + HURRIED_TIMEOUT).max(now + LEAST_TIMEOUT),
        input: 0,
        replies: 0,
        pressure: pressure.clone(),
    };
    Box::new(Gate { session, login: Login::default(), state: LoginState::LoggingIn(pending) })
}

/// What shortens the time that a connection has to log in. All loops share it.
#[derive(Default)]
pub struct LoginPressure {
    /// Whether clients are waiting for a connection slot.
    has_waiting_clients: AtomicBool,
    /// Until then, a new connection's time in the backlog counts against it.
    counts_backlog_until: AtomicU64,
}

impl LoginPressure {
    pub fn set_has_waiting_clients(&self, has_waiting_clients: bool) {
        // Mostly it only reads, which leaves the cache line shared among the threads.
        if self.has_waiting_clients.load(Relaxed) != has_waiting_clients {
            self.has_waiting_clients.store(has_waiting_clients, Relaxed);
        }
    }

    /// Notes that a connection is being closed for want of a login.
    pub fn note_failed_login(&self, now: Time) {
        self.counts_backlog_until.store((now + HURRIED_TIMEOUT).0, Relaxed);
    }
}

/// Stands before a session, and passes it no input until its client has logged in as a user that still exists.
struct Gate {
    session: Box<dyn Session + Send>,
    login: Login,
    state: LoginState,
}

enum LoginState {
    LoggingIn(PendingLogin),
    LoggedIn(User),
}

struct User {
    credentials: Box<Credentials>,
    /// The credentials were valid in this generation of the users.
    generation: u64,
}

impl User {
    #[inline]
    fn is_still_in(&self, users: &Users) -> bool {
        self.generation == users.generation() || users.contains(&self.credentials)
    }
}

/// What a connection has used up without logging in.
struct PendingLogin {
    deadline: Time,
    /// The deadline that holds while other clients wait.
    hurried_deadline: Time,
    input: usize,
    replies: usize,
    pressure: Arc<LoginPressure>,
}

impl Session for Gate {
    #[inline]
    fn step(&mut self, input: Input, executor: &mut Executor, out: &mut Output) -> Step {
        let Some(users) = executor.shared().users() else { return Step::Close };
        let generation = users.generation();
        let pending = match &mut self.state {
            LoginState::LoggedIn(user) if user.is_still_in(users) => {
                user.generation = generation;
                return self.session.step(input, executor, out);
            }
            LoginState::LoggedIn(_) => return close(executor, out),
            LoginState::LoggingIn(pending) => pending,
        };
        let (mut valid, replied) = (None, out.bytes.len());
        let failures = executor.counters().lifetime(Count::AuthFailures);
        let step = self.login.step(input.bytes, executor, out.bytes, |credentials| {
            valid = users.contains(&credentials).then_some(credentials);
            valid.is_some()
        });
        if let Some(credentials) = valid {
            self.state = LoginState::LoggedIn(User { credentials: credentials.into(), generation });
            self.session.note_login(std::mem::take(&mut self.login.key));
            return step;
        }
        pending.input += if let Step::Took(length) = step { length } else { 0 };
        if out.bytes.len() > replied {
            let may_go_on = pending.replies == 0 && executor.counters().lifetime(Count::AuthFailures) == failures;
            let now = executor.context().now;
            pending.hurried_deadline = if may_go_on { now + HURRIED_TIMEOUT } else { now };
            pending.replies += 1;
        }
        if pending.input > MAX_INPUT || pending.replies >= MAX_REPLIES { close(executor, out) } else { step }
    }

    fn is_unfinished(&self, input: Input) -> bool {
        self.session.is_unfinished(input)
    }

    fn needs_login(&self) -> bool {
        matches!(self.state, LoginState::LoggingIn(_))
    }

    fn expires_at(&self, now: Time, users: &Users) -> Time {
        match &self.state {
            LoginState::LoggingIn(pending) if pending.pressure.has_waiting_clients.load(Relaxed) => {
                pending.deadline.min(pending.hurried_deadline)
            }
            LoginState::LoggingIn(pending) => pending.deadline.min(pending.hurried_deadline.max(now + CHECK_INTERVAL)),
            LoginState::LoggedIn(user) if user.is_still_in(users) => Time::NEVER,
            LoginState::LoggedIn(_) => Time(0),
        }
    }
}

#[cold]
fn close(executor: &Executor, out: &Output) -> Step {
    // If nobody reads the replies, the connection is already ending for a reason of its own.
    if !out.is_discarded() {
        executor.counters().count(Count::ConnectionsTimedOut);
        log::debug!("{}: has no valid login", executor.context().sender);
    }
    Step::Close
}
