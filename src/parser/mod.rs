//! The Ducky protocol: a datagram and the time go in, reply datagrams come out.
//!
//! This file cuts a datagram into lines, in [`Parser::serve`].
//!
//! | file | job |
//! |---|---|
//! | `line`, `words`, `command` | parse one line into a command |
//! | `executor` | runs a command on the cache, with `transfers`, `writes`, `scans` and `stats` for the longer ones |
//! | `holds` | keeps a version of a value for a reader that needs many requests |
//! | `reply` | packs the replies into datagrams |
//! | `open_lines` | holds the lines that go on in a later datagram |

mod command;
mod executor;
mod holds;
mod line;
mod open_lines;
mod reply;
mod scans;
mod stats;
#[cfg(test)]
mod tests;
mod transfers;
mod words;
mod writes;

use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::hints::{Hint, ends_lines_with_returns};
use crate::cache::sender::Sender;
use crate::protocol::datagram::{Peer, Replies, Request};
use crate::protocol::text::{Lookahead, PREFETCH_WINDOW, split_line, split_plain_read, without_return};
use crate::store::Time;
use crate::sys::find_newline;
use crate::wire::auth::split_auth_line;
use crate::wire::{Dialect, Failure, MAX_KEY, Status};
use command::Command;
use executor::{Arrival, Executor};
use holds::Holds;
use open_lines::{OpenLines, PartialLine};
use reply::{MAX_STATUS, ReplyWriter};
use writes::VersionOffset;

const _: () = assert!(crate::wire::MAX_ENCODED_KEY <= crate::store::MAX_KEY);

/// Tools such as netcat split their input at this size or more, so a shorter datagram is complete without a newline.
const MIN_PIECE: usize = 1024;

/// Answers Ducky's own protocol.
pub struct Parser {
    dialect: Dialect,
    open_lines: OpenLines,
    holds: Holds,
    scratch: Vec<u8>,
    version_offset: VersionOffset,
}

impl Parser {
    /// `version_offset` should be random, so that no reader mixes parts from before and after a restart.
    pub fn new(dialect: Dialect, version_offset: u64) -> Parser {
        Parser {
            dialect,
            open_lines: OpenLines::default(),
            holds: Holds::new(),
            scratch: Vec::new(),
            version_offset: VersionOffset(version_offset),
        }
    }

    /// A parser for another loop of the same daemon.
    pub fn for_another_loop(&self) -> Parser {
        Parser {
            open_lines: self.open_lines.for_another_loop(),
            holds: self.holds.for_another_loop(),
            ..Parser::new(self.dialect, self.version_offset.0)
        }
    }

    /// Runs the lines of one datagram. If a password is needed, the gate has checked it.
    pub fn serve(&mut self, request: &Request, cache: &mut Cache, replies: &mut Replies) {
        let partial = self.open_lines.take(request.peer);
        // In the middle of a line, any bytes are data.
        if partial.is_none() && is_no_request(request.bytes) {
            cache.count(Count::DatagramsIgnored);
            return;
        }
        cache.sender = Sender::Network(request.peer.address);
        let now = cache.now();
        let reply = ReplyWriter::new(replies, cache.counters, self.dialect, &request.peer, request.budget());
        let mut executor = Executor {
            cache,
            reply,
            scratch: &mut self.scratch,
            holds: &mut self.holds,
            version_offset: self.version_offset,
        };

        let partial = match partial {
            None => {
                let lines = without_auth_line(request.bytes, executor.cache);
                run_lines(&mut executor, request, lines, request.bytes.len() < MIN_PIECE)
            }
            Some(line) => continue_line(&mut executor, request, line),
        };
        if executor.cache.users().is_some() {
            // The next datagram from this address may be anybody's, so nothing is kept for it to continue.
            if let Some(PartialLine::Open { text, .. }) = partial {
                executor.reply.fail(line::parse(&text).tag, Failure::CannotReceive);
                executor.cache.log_hint(Hint::OpenLineWithPassword);
            }
        } else if let Some(mut line) = partial {
            if let PartialLine::Open { text, .. } = &line
                && let Some(failure) = self.open_lines.check_limits(request, text)
            {
                executor.reply.fail(line::parse(text).tag, failure);
                if !request.peer.is_loopback() {
                    executor.cache.log_hint(Hint::RemoteOpenLine);
                }
                line = PartialLine::Failed;
            }
            self.open_lines.keep(request.peer, line, now);
        }
        if executor.reply.exhausted {
            executor.cache.log_hint(Hint::TooMuchToSend);
        }
        executor.reply.finish();
    }

    /// Answers a datagram that had no valid password: once, and under the tag of its first request.
    #[cold]
    pub fn refuse(&self, request: &Request, cache: &mut Cache, replies: &mut Replies) {
        if is_no_request(request.bytes) {
            return cache.count(Count::DatagramsIgnored);
        }
        let after_auth = split_auth_line(request.bytes).map(|(_, rest)| rest);
        cache.sender = Sender::Network(request.peer.address);
        cache.note_auth_failure(after_auth.is_some());
        let mut reply = ReplyWriter::new(replies, cache.counters, self.dialect, &request.peer, MAX_STATUS);
        reply.status(line::first_tag(after_auth.unwrap_or(request.bytes)), Status::Unauthorized);
        reply.finish();
    }

    /// When [`Parser::time_out`] next has something to do.
    pub fn next_deadline(&self) -> Time {
        self.open_lines.next_deadline().min(self.holds.next_deadline())
    }

    /// Ends overdue holds. Fails one line whose sender has fallen silent, and says whom the reply is for.
    pub fn time_out(&mut self, cache: &mut Cache, replies: &mut Replies) -> Option<Peer> {
        let now = cache.now();
        self.holds.sweep(now, &cache.shared.shards.large_memory);
        let (peer, text) = self.open_lines.take_overdue(now)?;
        let line = line::parse(&text);
        if line.command != Command::Blank {
            let mut reply = ReplyWriter::new(replies, cache.counters, self.dialect, &peer, MAX_STATUS);
            if line.command == Command::AwaitsData {
                reply.fail(line.tag, Failure::NoData);
            } else {
                reply.fail(line.tag, Failure::CannotReceive);
                cache.sender = Sender::Network(peer.address);
                cache.log_hint(Hint::of_text(&text).unwrap_or(Hint::NoFinalNewline));
            }
            reply.finish();
            self.open_lines.keep(peer, PartialLine::Failed, now);
        }
        Some(peer)
    }
}

/// An empty datagram, the probe of `nc -v`, or another daemon's reply.
fn is_no_request(datagram: &[u8]) -> bool {
    matches!(datagram, b"" | b"X") || line::starts_like_a_reply(datagram)
}

/// A daemon that asks for no password skips the line too, so that its clients can be given one first.
#[inline]
fn without_auth_line<'a>(datagram: &'a [u8], cache: &Cache) -> &'a [u8] {
    match split_auth_line(datagram) {
        None => datagram,
        // With no use for it, that daemon answers it as an unknown command.
        Some((_, b"")) if cache.users().is_none() => datagram,
        Some((_, rest)) => {
            if rest.is_empty() {
                cache.log_hint(Hint::LoneAuth);
            }
            rest
        }
    }
}

/// Runs every complete line in `rest`, and returns the one that is left unfinished, if any.
fn run_lines(
    executor: &mut Executor,
    request: &Request,
    mut rest: &[u8],
    may_end_unterminated: bool,
) -> Option<PartialLine> {
    let mut lookahead = Lookahead::new(rest.len(), PREFETCH_WINDOW);
    loop {
        if rest.is_empty() {
            return None;
        }
        lookahead.advance(rest, executor.cache);
        if let Some((key, after)) = split_plain_read(rest, b"GET ", MAX_KEY) {
            executor.execute_plain_get(key, after);
            rest = after;
        } else if let Some((text, after)) = split_line(rest) {
            rest = executor.execute(&line::parse(text), Arrival::OneDatagram, after);
        } else {
            break;
        }
    }
    let mut line = line::parse(rest);
    if ends_lines_with_returns(rest) {
        line.command = Command::Refused(Failure::UnknownCommand);
    }
    if may_end_unterminated && line.command != Command::AwaitsData {
        executor.execute(&line, Arrival::OneDatagram, b"");
        return None;
    }
    let open = PartialLine::Open { text: rest.to_vec(), drop_count: request.drop_count };
    Some(if executor.reply.exhausted { PartialLine::Failed } else { open })
}

/// Gives `line` the datagram's bytes up to the first newline, and then runs what is complete.
fn continue_line(executor: &mut Executor, request: &Request, mut line: PartialLine) -> Option<PartialLine> {
    let end = find_newline(request.bytes);
    if let PartialLine::Open { text, drop_count } = &mut line {
        if *drop_count == request.drop_count {
            text.extend_from_slice(&request.bytes[..end.unwrap_or(request.bytes.len())]);
        } else {
            executor.reply.fail(line::parse(text).tag, Failure::CannotReceive);
            executor.cache.log_hint(Hint::LostPiece);
            line = PartialLine::Failed;
        }
    }
    let Some(end) = end else { return Some(line) };
    let mut rest = &request.bytes[end + 1..];
    if let PartialLine::Open { text, .. } = line {
        rest = executor.execute(&line::parse(without_return(&text)), Arrival::Pieces, rest);
    }
    run_lines(executor, request, rest, false)
}
