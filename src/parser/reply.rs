//! Packing the replies to one datagram into datagrams, within its budget.

use crate::cache::counters::Counters;
use crate::cache::log::Sender;
use crate::protocol::datagram::{LOOPBACK_DATAGRAM, Peer, REMOTE_DATAGRAM, Replies, SharedDatagram};
use crate::protocol::text::push_all;
use crate::store::LargeValue;
use crate::wire::{Dialect, Failure, MAX_DATAGRAM, Status};
use std::ops::Range;
use std::sync::Arc;

/// No reply to a write is longer: a tag, a status, a cursor, a count of four digits and a line end.
pub const MAX_STATUS: usize = 64;

/// What becomes of a reply that is too long to share a datagram.
#[derive(Clone, Copy, PartialEq)]
pub enum LongReply {
    /// One datagram, where that fits.
    Whole,
    /// Pieces that netcat can read, for a loopback sender.
    Pieces,
}

pub struct ReplyWriter<'a> {
    replies: &'a mut Replies,
    counters: &'a Counters,
    dialect: Dialect,
    peer: &'a Peer,
    datagram_size: usize,
    /// How many more reply bytes may be sent.
    budget: usize,
    /// No line follows the one being run, so no room need be kept for refusing one.
    pub on_last_line: bool,
    /// The budget has run out, and the sender has been told.
    pub exhausted: bool,
}

impl<'a> ReplyWriter<'a> {
    pub fn new(
        replies: &'a mut Replies,
        counters: &'a Counters,
        dialect: Dialect,
        peer: &'a Peer,
        budget: usize,
    ) -> Self {
        let datagram_size = if peer.is_loopback() { LOOPBACK_DATAGRAM } else { REMOTE_DATAGRAM };
        ReplyWriter { replies, counters, dialect, peer, datagram_size, budget, on_last_line: false, exhausted: false }
    }

    pub fn peer(&self) -> Peer {
        *self.peer
    }

    /// Sets the size at which a new datagram is started.
    pub fn limit_datagram_size(&mut self, size: usize) {
        self.datagram_size = size;
    }

    /// Lets these replies share a datagram with those to the sender's previous one.
    pub fn allow_joining(&mut self, is_allowed: bool) {
        self.replies.may_be_joined |= is_allowed;
    }

    /// Whether `length` more bytes may be sent. If not, answers 502 and ends the datagram's run.
    #[inline]
    pub fn reserve_or_refuse(&mut self, tag: &[u8], length: usize) -> bool {
        let kept_back = if self.on_last_line { 0 } else { MAX_STATUS };
        if !self.exhausted && length + kept_back > self.budget {
            self.fail(tag, Failure::CannotSend);
            self.exhausted = true;
        }
        !self.exhausted
    }

    /// Counts work that sends nothing against the budget, so that one datagram's time is bounded too.
    pub fn charge(&mut self, length: usize) {
        self.budget = self.budget.saturating_sub(length).max(self.budget.min(MAX_STATUS));
    }

    pub fn fail(&mut self, tag: &[u8], failure: Failure) {
        self.status(tag, Status::Failed(failure));
    }

    /// Answers with a failure, and a few bytes behind its status.
    pub fn fail_with(&mut self, tag: &[u8], failure: Failure, detail: &[u8]) {
        self.note_failure(failure);
        let (head, end) = self.frame(tag, Status::Failed(failure));
        self.push(tag, [head, detail, b"", end], LongReply::Whole);
    }

    fn note_failure(&self, failure: Failure) {
        self.counters.add_failure(failure);
        Sender::Network(self.peer.address).log_refusal(Dialect::Standard.wording(Status::Failed(failure)));
    }

    /// Answers with a status alone, for which [`ReplyWriter::reserve_or_refuse`] has kept room.
    #[inline]
    pub fn status(&mut self, tag: &[u8], status: Status) {
        if let Status::Failed(failure) = status {
            self.note_failure(failure);
        }
        let (head, end) = self.frame(tag, status);
        self.push(tag, [head, b"", b"", end], LongReply::Whole);
    }

    /// Answers a write with 200 and a few bytes, for which room has been kept as for a status.
    pub fn data_as_status(&mut self, tag: &[u8], data: &[u8]) {
        let (head, end) = self.frame(tag, Status::Ok);
        self.push(tag, [head, data, b"", end], LongReply::Whole);
    }

    /// Answers with data behind the status, if the budget allows.
    #[inline(always)]
    pub fn data(&mut self, tag: &[u8], status: Status, data: [&[u8]; 2], long: LongReply) {
        let (head, end) = self.frame(tag, status);
        let slices = [head, data[0], data[1], end];
        if self.reserve_or_refuse(tag, length_of(tag, &slices)) {
            self.push(tag, slices, long);
        }
    }

    /// Answers a tagged line with `data` and a range of a large value, in a datagram of its own and with no copy.
    pub fn share(&mut self, tag: &[u8], status: Status, data: &[u8], value: &Arc<LargeValue>, range: Range<usize>) {
        let line = [tag, b" ", self.frame(tag, status).0, data].concat();
        let length = line.len() + range.len() + 1;
        if self.reserve_or_refuse(tag, length) {
            self.budget -= length;
            self.replies.shared.push(SharedDatagram { line, value: value.clone(), range });
        }
    }

    /// Finishes the last datagram.
    pub fn finish(self) {
        self.replies.end_datagram(MAX_DATAGRAM);
    }

    #[inline]
    fn frame(&self, tag: &[u8], status: Status) -> (&'static [u8], &'static [u8]) {
        let dialect = if tag.is_empty() { self.dialect } else { Dialect::Standard };
        (dialect.wording(status).as_bytes(), dialect.line_end().as_bytes())
    }

    #[inline(always)]
    fn push(&mut self, tag: &[u8], slices: [&[u8]; 4], long: LongReply) {
        let length = length_of(tag, &slices);
        self.budget = self.budget.saturating_sub(length);
        if self.replies.filled() + length > self.datagram_size {
            self.replies.end_datagram(MAX_DATAGRAM);
        }
        if tag.is_empty() {
            self.replies.needs_pacing = true;
        } else {
            push_all(&mut self.replies.bytes, &[tag, b" "]);
        }
        // A copy of a known length needs no call.
        match slices[0].try_into() {
            Ok::<&[u8; "200 OK ".len()], _>(head) => self.replies.bytes.extend_from_slice(head),
            Err(_) => self.replies.bytes.extend_from_slice(slices[0]),
        }
        push_all(&mut self.replies.bytes, &slices[1..3]);
        match slices[3] {
            &[newline] => self.replies.bytes.push(newline),
            end => self.replies.bytes.extend_from_slice(end),
        }
        if length > self.datagram_size {
            let whole = !self.peer.is_loopback() || (long == LongReply::Whole && length <= MAX_DATAGRAM);
            self.replies.needs_pacing |= !whole;
            self.replies.end_datagram(if whole { MAX_DATAGRAM } else { LOOPBACK_DATAGRAM });
        }
    }
}

#[inline]
fn length_of(tag: &[u8], slices: &[&[u8]; 4]) -> usize {
    tag.len() + usize::from(!tag.is_empty()) + slices.iter().map(|slice| slice.len()).sum::<usize>()
}
