//! Passwords. Every datagram and every connection passes here before a protocol sees it.
//!
//! So no verb checks a password, and a new one is closed like all others.

use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::users::Users;
use crate::memcached::login::Login;
use crate::protocol::stream::{Input, Output, Session, Step};
use crate::store::Time;
use crate::wire::auth::{Credentials, split_auth_line};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// What a connection may use up before it has logged in. All its replies then fit its socket, so none is held here.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_INPUT: usize = 16 * 1024;
const MAX_REPLIES: usize = 100;
/// While other clients wait for a connection slot, it has only this long for each step of its login, and no second try.
const HURRIED_TIMEOUT: Duration = Duration::from_millis(500);
/// Just after one has failed at that, time in the backlog counts too, so that a line of clients with no password is soon
/// gone however long it is. That time can be overestimated, so a connection still has this long once it is accepted.
const LEAST_TIMEOUT: Duration = Duration::from_millis(5);
/// Clients may begin to wait at any time. That is looked at this often.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Whether a datagram may be run. Its sender's address proves nothing, so each one needs its own `AUTH` line.
#[inline]
pub fn admits_datagram(datagram: &[u8], cache: &Cache) -> bool {
    cache.users().is_none_or(|users| {
        let credentials = split_auth_line(datagram).and_then(|(words, _)| Credentials::of_words(words));
        credentials.is_some_and(|credentials| users.contains(&credentials))
    })
}

/// Puts a new connection's session behind a login, if a password is needed.
pub fn guard(session: Box<dyn Session + Send>, connected_at: Time, cache: &Cache) -> Box<dyn Session + Send> {
    if cache.users().is_none() {
        return session;
    }
    let follows_a_failure = cache.now().0 < cache.shared.hurries_logins_until.load(Relaxed);
    let counted_from = if follows_a_failure { connected_at } else { cache.now() };
    let pending = Pending {
        deadline: cache.now() + LOGIN_TIMEOUT,
        hurried_deadline: (counted_from + HURRIED_TIMEOUT).max(cache.now() + LEAST_TIMEOUT),
        input: 0,
        replies: 0,
    };
    Box::new(Gate { session, login: Login::default(), state: State::LoggingIn(pending) })
}

/// Notes that a connection is being closed for want of a login.
pub fn note_failed_login(cache: &Cache) {
    cache.shared.hurries_logins_until.store((cache.now() + HURRIED_TIMEOUT).0, Relaxed);
}

struct Gate {
    session: Box<dyn Session + Send>,
    login: Login,
    state: State,
}

enum State {
    LoggingIn(Pending),
    LoggedIn(User),
}

struct User {
    credentials: Box<Credentials>,
    /// They were valid in this generation of the users.
    generation: u64,
}

impl User {
    #[inline]
    fn is_still_in(&self, users: &Users) -> bool {
        self.generation == users.generation() || users.contains(&self.credentials)
    }
}

struct Pending {
    deadline: Time,
    /// The deadline that holds while other clients wait.
    hurried_deadline: Time,
    input: usize,
    replies: usize,
}

impl Session for Gate {
    #[inline]
    fn step(&mut self, input: Input, cache: &mut Cache, out: &mut Output) -> Step {
        let Some(users) = cache.users() else { return Step::Close };
        let generation = users.generation();
        let pending = match &mut self.state {
            State::LoggedIn(user) if user.is_still_in(users) => {
                user.generation = generation;
                if self.session.may_meet_a_login()
                    && let Some(step) = self.login.repeat(input.bytes, users, cache, out.bytes)
                {
                    return step;
                }
                return self.session.step(input, cache, out);
            }
            State::LoggedIn(_) => return close(cache, out),
            State::LoggingIn(pending) => pending,
        };
        let (mut valid, replied) = (None, out.bytes.len());
        let failures = cache.counters.lifetime(Count::AuthFailures);
        let step = self.login.step(input.bytes, cache, out.bytes, |credentials| {
            valid = users.contains(&credentials).then_some(credentials);
            valid.is_some()
        });
        if let Some(credentials) = valid {
            self.state = State::LoggedIn(User { credentials: credentials.into(), generation });
            return step;
        }
        pending.input += if let Step::Took(length) = step { length } else { 0 };
        if out.bytes.len() > replied {
            let may_go_on = pending.replies == 0 && cache.counters.lifetime(Count::AuthFailures) == failures;
            pending.hurried_deadline = if may_go_on { cache.now() + HURRIED_TIMEOUT } else { cache.now() };
            pending.replies += 1;
        }
        if pending.input > MAX_INPUT || pending.replies >= MAX_REPLIES { close(cache, out) } else { step }
    }

    fn is_unfinished(&self, input: Input) -> bool {
        self.session.is_unfinished(input)
    }

    fn needs_login(&self) -> bool {
        matches!(self.state, State::LoggingIn(_))
    }

    fn expires_at(&self, cache: &Cache) -> Time {
        match &self.state {
            State::LoggingIn(pending) if cache.shared.has_waiting_clients.load(Relaxed) => {
                pending.deadline.min(pending.hurried_deadline)
            }
            State::LoggingIn(pending) => {
                pending.deadline.min(pending.hurried_deadline.max(cache.now() + CHECK_INTERVAL))
            }
            State::LoggedIn(user) if cache.users().is_some_and(|users| user.is_still_in(users)) => Time::NEVER,
            State::LoggedIn(_) => Time(0),
        }
    }
}

#[cold]
fn close(cache: &Cache, out: &Output) -> Step {
    // If nobody reads the replies, the connection is already ending for a reason of its own.
    if !out.is_discarded() {
        cache.count(Count::ConnectionsTimedOut);
        log::debug!("{}: has no valid login", cache.sender);
    }
    Step::Close
}
