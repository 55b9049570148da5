//! The Ducky protocol: a datagram and the time go in, reply datagrams come out.
//!
//! This file cuts datagrams into lines. `line` parses one, `commands` runs it, and `reply` packs the
//! answer. `open_lines` holds what outlasts a datagram.

mod commands;
mod line;
mod open_lines;
mod reply;
mod scans;
mod stats;
#[cfg(test)]
mod tests;
mod writes;

use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::hints::{Puzzle, ends_lines_with_returns};
use crate::cache::sender::Sender;
use crate::protocol::datagram::{Peer, Replies, Request};
use crate::protocol::text::{Lookahead, PREFETCH_WINDOW, split_line, without_return};
use crate::store::Time;
use crate::sys::find_newline;
use crate::wire::{Dialect, Failure};
use commands::{Arrival, Run};
use line::Command;
use open_lines::{OpenLines, Unfinished};
use reply::{LONGEST_STATUS, Packer};

const _: () =
    assert!(crate::wire::MAX_KEY <= crate::store::MAX_KEY && crate::wire::MAX_VALUE == crate::store::MAX_VALUE);

/// No tool cuts its input into smaller datagrams, so a shorter one ends where its sender meant it to.
const SMALLEST_PIECE: usize = 1024;

/// Answers Ducky's own protocol.
pub struct Parser {
    dialect: Dialect,
    open_lines: OpenLines,
    scratch: Vec<u8>,
    version_offset: u64,
}

impl Parser {
    /// `version_offset` should be random, so that no reader mixes parts from before and after a restart.
    pub fn new(dialect: Dialect, version_offset: u64) -> Parser {
        Parser { dialect, open_lines: OpenLines::default(), scratch: Vec::new(), version_offset }
    }

    /// A parser for another loop of the same daemon.
    pub fn sibling(&self) -> Parser {
        Parser { open_lines: self.open_lines.sibling(), ..Parser::new(self.dialect, self.version_offset) }
    }

    /// Runs the lines of one datagram.
    pub fn serve(&mut self, request: &Request, cache: &mut Cache, replies: &mut Replies) {
        let unfinished = self.open_lines.take(request.peer);
        // In the middle of a line, any bytes are data.
        if unfinished.is_none() && is_no_request(request.bytes) {
            cache.count(Count::DatagramsIgnored);
            return;
        }
        cache.sender = Sender::Network(request.peer.address);
        let now = cache.now();
        let packer = Packer::new(replies, cache.counters, self.dialect, &request.peer, request.budget());
        let mut run = Run { cache, packer, scratch: &mut self.scratch, version_offset: self.version_offset };

        let unfinished = match unfinished {
            None => run_lines(&mut run, request, request.bytes, request.bytes.len() < SMALLEST_PIECE),
            Some(line) => continue_line(&mut run, request, line),
        };
        if let Some(mut line) = unfinished {
            if let Unfinished::Open { text, .. } = &line
                && let Some(failure) = self.open_lines.objection(request, text)
            {
                run.packer.fail(line::parse(text).tag, failure);
                if !request.peer.is_loopback() {
                    run.cache.explain(Puzzle::RemoteOpenLine);
                }
                line = Unfinished::Failed;
            }
            self.open_lines.keep(request.peer, line, now);
        }
        if run.packer.exhausted {
            run.cache.explain(Puzzle::TooMuchToSend);
        }
        run.packer.finish();
    }

    /// When [`Parser::time_out`] next has something to do.
    pub fn next_deadline(&self) -> Time {
        self.open_lines.next_deadline()
    }

    /// Fails one line whose sender has fallen silent, and says whom the reply is for.
    pub fn time_out(&mut self, cache: &mut Cache, replies: &mut Replies) -> Option<Peer> {
        let now = cache.now();
        let (peer, text) = self.open_lines.take_overdue(now)?;
        let line = line::parse(&text);
        if line.command != Command::Blank {
            let mut packer = Packer::new(replies, cache.counters, self.dialect, &peer, LONGEST_STATUS);
            if line.command == Command::AwaitsData {
                packer.fail(line.tag, Failure::NoData);
            } else {
                packer.fail(line.tag, Failure::CannotReceive);
                cache.sender = Sender::Network(peer.address);
                cache.explain(Puzzle::of_text(&text).unwrap_or(Puzzle::NoFinalNewline));
            }
            packer.finish();
            self.open_lines.keep(peer, Unfinished::Failed, now);
        }
        Some(peer)
    }
}

/// An empty datagram, the probe of `nc -v`, or another daemon's reply.
fn is_no_request(datagram: &[u8]) -> bool {
    matches!(datagram, b"" | b"X") || line::starts_like_a_reply(datagram)
}

/// Runs every complete line in `rest`, and returns the one that is left unfinished, if any.
fn run_lines(run: &mut Run, request: &Request, mut rest: &[u8], may_end_unterminated: bool) -> Option<Unfinished> {
    let mut lookahead = Lookahead::new(rest.len(), PREFETCH_WINDOW);
    while let Some((text, after)) = split_line(rest) {
        lookahead.advance(rest, run.cache);
        rest = run.line(&line::parse(text), Arrival::OneDatagram, after);
    }
    if rest.is_empty() {
        return None;
    }
    let mut line = line::parse(rest);
    if ends_lines_with_returns(rest) {
        line.command = Command::Refused(Failure::UnknownCommand);
    }
    if may_end_unterminated && line.command != Command::AwaitsData {
        run.line(&line, Arrival::OneDatagram, b"");
        return None;
    }
    let open = Unfinished::Open { text: rest.to_vec(), loss_mark: request.loss_mark };
    Some(if run.packer.exhausted { Unfinished::Failed } else { open })
}

/// Gives `line` the datagram's bytes up to the first newline, and then runs what is complete.
fn continue_line(run: &mut Run, request: &Request, mut line: Unfinished) -> Option<Unfinished> {
    let end = find_newline(request.bytes);
    if let Unfinished::Open { text, loss_mark } = &mut line {
        if *loss_mark == request.loss_mark {
            text.extend_from_slice(&request.bytes[..end.unwrap_or(request.bytes.len())]);
        } else {
            run.packer.fail(line::parse(text).tag, Failure::CannotReceive);
            run.cache.explain(Puzzle::LostPiece);
            line = Unfinished::Failed;
        }
    }
    let Some(end) = end else { return Some(line) };
    let mut rest = &request.bytes[end + 1..];
    if let Unfinished::Open { text, .. } = line {
        rest = run.line(&line::parse(without_return(&text)), Arrival::Pieces, rest);
    }
    run_lines(run, request, rest, false)
}
