//! What an engine can be asked, and the task that carries each request out.

use super::line::Line;
use super::path::Path;
use super::put::Put;
use super::read::Read;
use super::reply::Reply;
use super::task::{Event, Round};
use super::write_order::Scope;
use crate::wire::percent;
use crate::wire::put::PutOptions;
use std::time::Duration;

/// When a request gives up.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub(super) began_at: Duration,
    pub(super) at: Duration,
    timeout: Duration,
    follows_progress: bool,
}

impl Deadline {
    /// `timeout` after `now`.
    pub fn after(timeout: Duration, now: Duration) -> Deadline {
        Deadline { began_at: now, at: now.saturating_add(timeout), timeout, follows_progress: false }
    }

    /// For a value over 1 MiB, has the deadline count from the last progress.
    pub fn following_progress(self, follows_progress: bool) -> Deadline {
        Deadline { follows_progress, ..self }
    }

    /// How long the request was given.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(super) fn note_progress(&mut self, now: Duration) {
        if self.follows_progress {
            self.at = now.saturating_add(self.timeout);
        }
    }
}

/// One exchange with the daemon. Its keys must be valid.
pub struct Request {
    pub(super) task: Task,
    /// `None` unless it is a numbered write.
    pub(super) scope: Option<Scope>,
}

impl Request {
    /// Fetches a value.
    pub fn read(key: &[u8]) -> Request {
        Request { task: Task::Read(Read::new(key)), scope: None }
    }

    /// Fetches a value with its version, flags and lifetime. The key may be any bytes.
    pub fn fetch(key: &[u8]) -> Request {
        Request { task: Task::Read(Read::with_verb("FETCH ", encoded(key))), scope: None }
    }

    /// Fetches a value with its flags and lifetime, without counting as a use.
    pub fn peek(key: &[u8]) -> Request {
        Request { task: Task::Read(Read::with_verb("PEEK ", encoded(key))), scope: None }
    }

    /// Stores a value. Zero seconds is for ever.
    pub fn put(key: &[u8], seconds: u32, value: Vec<u8>) -> Request {
        Request { task: Task::Put(Put::value(key, seconds, value)), scope: Some(Scope::Keys(vec![digest(key)])) }
    }

    /// Stores a value under a key of any bytes.
    pub fn put_with(key: &[u8], options: PutOptions, value: Vec<u8>) -> Request {
        Request { task: Task::Put(Put::with_options(key, options, value)), scope: Some(Scope::Keys(vec![digest(key)])) }
    }

    /// A numbered write of one line, about a key of any bytes. Each of `words` has a space before it.
    pub fn update(verb: &'static str, key: &[u8], words: &str) -> Request {
        Request { task: recent_line(verb, key, words, true), scope: Some(Scope::Keys(vec![digest(key)])) }
    }

    /// The seconds that a key of any bytes has left.
    pub fn time_left(key: &[u8]) -> Request {
        Request { task: recent_line("TIMELEFT", key, "", false), scope: None }
    }

    /// Asks for a lease. Many may be asking about one key, so it neither waits for that key's writes nor delays them.
    pub fn lease(key: &[u8], seconds: u64) -> Request {
        Request { task: recent_line("LEASE", key, &format!(" {seconds}"), true), scope: Some(Scope::Keys(Vec::new())) }
    }

    /// Renews a lease. Zero seconds ends it.
    pub fn renew(key: &[u8], token: u64, seconds: u64) -> Request {
        Request { task: recent_line("RENEW", key, &format!(" {token} {seconds}"), false), scope: None }
    }

    /// Carries out an encoded batch, which changes `keys`.
    pub fn batch<'k>(batch: Vec<u8>, keys: impl Iterator<Item = &'k [u8]>) -> Request {
        Request { task: Task::Put(Put::batch(batch)), scope: Some(Scope::Keys(keys.map(digest).collect())) }
    }

    /// A line that changes nothing. One about a `key` is light work, and may share a datagram.
    pub fn query(verb: &'static str, key: Option<&[u8]>, words: &[u8]) -> Request {
        Request { task: Task::Line(Line::new(verb, key, words, false)), scope: None }
    }

    /// A step of a listing, with as long a reply as the path takes. An older daemon knows only the query `KEYS`.
    pub fn scan(words: &[u8]) -> Request {
        let mut line = Line::new("SCAN", None, words, false);
        line.is_recent = true;
        line.names_width = true;
        Request { task: Task::Line(line), scope: None }
    }

    /// A numbered write of one line. One with no key goes after all earlier writes, and before all later ones.
    pub fn write(verb: &'static str, key: Option<&[u8]>, words: &[u8]) -> Request {
        let scope = key.map_or(Scope::AnyKey, |key| Scope::Keys(vec![digest(key)]));
        Request { task: Task::Line(Line::new(verb, key, words, true)), scope: Some(scope) }
    }

    /// Lets a write with no key go beside the earlier writes. Later ones still wait for it.
    pub fn into_later_step(self) -> Request {
        Request { scope: Some(Scope::LaterStep), ..self }
    }
}

fn encoded(key: &[u8]) -> Vec<u8> {
    let mut word = Vec::with_capacity(key.len());
    percent::encode_word(key, &mut word);
    word
}

fn recent_line(verb: &'static str, key: &[u8], words: &str, is_numbered: bool) -> Task {
    let mut line = Line::new(verb, Some(&encoded(key)), words.as_bytes(), is_numbered);
    line.is_recent = true;
    Task::Line(line)
}

/// Keys that collide merely wait for each other.
fn digest(key: &[u8]) -> u64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key)
}

pub enum Task {
    Read(Read),
    Put(Put),
    Line(Line),
}

impl Task {
    /// A numbered write that changes nothing.
    pub fn fence() -> Task {
        Task::Put(Put::batch(Vec::new()))
    }

    /// At most how many more parts it would send or ask for now.
    pub fn wanted(&self) -> usize {
        match self {
            Task::Read(read) => read.wanted(),
            Task::Put(put) => put.wanted(),
            Task::Line(line) => usize::from(!line.is_sent) * line.parts(),
        }
    }

    /// How many parts it has sent or asked for, and not heard of.
    pub fn awaited(&self) -> usize {
        match self {
            Task::Read(read) => read.awaited(),
            Task::Put(put) => put.awaited(),
            Task::Line(line) => usize::from(line.is_sent) * line.parts(),
        }
    }

    pub fn send(&mut self, round: &mut Round) {
        match self {
            Task::Read(read) => read.send(round),
            Task::Put(put) => put.send(round),
            Task::Line(line) => line.send(round),
        }
    }

    /// `is_latest` says whether the reply answers its latest sending.
    pub fn on_reply(&mut self, reply: &Reply, is_latest: bool, path: &mut Path, now: Duration) -> Event {
        let uses_spans = match self {
            Task::Read(read) => read.uses_spans,
            Task::Put(put) => put.uses_spans,
            Task::Line(line) => return line.on_reply(reply),
        };
        match self {
            _ if reply.is_unknown_command() && uses_spans => {
                path.note_old_daemon(now);
                Event::StartOver
            }
            // It may answer a sending that had spans.
            _ if reply.is_unknown_command() && !is_latest => Event::Nothing,
            Task::Read(read) => read.on_reply(reply, path),
            Task::Put(put) => put.on_reply(reply, path, now),
            Task::Line(_) => Event::Nothing,
        }
    }

    /// Takes all that it awaits for lost.
    pub fn rewind(&mut self) {
        match self {
            Task::Read(read) => read.rewind(),
            Task::Put(put) => put.rewind(),
            Task::Line(line) => line.is_sent = false,
        }
    }

    /// Forgets all that it has heard.
    pub fn start_over(&mut self) {
        match self {
            Task::Read(read) => read.start_over(),
            Task::Put(put) => put.start_over(),
            Task::Line(line) => line.is_sent = false,
        }
    }

    /// Whether it has asked the daemon to hold a version.
    pub fn has_hold(&self) -> bool {
        matches!(self, Task::Read(read) if read.has_hold)
    }

    /// How many bytes of a value have been moved, and how many it has in all.
    pub fn progress(&self) -> Option<(usize, usize)> {
        match self {
            Task::Read(read) => read.progress(),
            Task::Put(put) => Some(put.progress()),
            Task::Line(_) => None,
        }
    }
}
