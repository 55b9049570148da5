//! Fetching one value.

use super::answer::{Answer, Attributes};
use super::datagrams::{Datagrams, push_hex, push_numbers};
use super::path::Path;
use super::reply::{Parts, Reply, Tag};
use super::task::{Event, Round};
use super::transfer::Transfer;
use crate::client::error::Error;
use crate::wire::parts::{Layout, MAX_PARTS_PER_READ, part_count};
use crate::wire::{DEFAULT_MAX_VALUE, Failure, MAX_TRANSFER_DATAGRAM, Status};
use std::io::ErrorKind;
use std::ops::Range;

const READ: &str = "READ ";

pub struct Read {
    /// With the space that follows it.
    verb: &'static str,
    key: Vec<u8>,
    state: ReadState,
    /// Whether the daemon is to hold the version. That costs it memory, so it is asked only when it pays.
    wants_hold: bool,
    pub has_hold: bool,
    pub uses_spans: bool,
}

enum ReadState {
    /// Its size is not known. It has asked for this many parts.
    Starting(usize),
    Fetching(Box<Download>),
}

/// One version of a value, as far as it has come.
struct Download {
    version: u64,
    attributes: Option<Attributes>,
    size: usize,
    /// It grows as parts arrive, which saves filling it with zeros first.
    value: Vec<u8>,
    transfer: Transfer,
}

impl Download {
    fn write(&mut self, range: Range<usize>, bytes: &[u8]) {
        if range.start == self.value.len() {
            self.value.extend_from_slice(bytes);
        } else {
            self.value.resize(self.value.len().max(range.end), 0);
            self.value[range].copy_from_slice(bytes);
        }
    }
}

impl Read {
    pub fn new(key: &[u8]) -> Read {
        Read::with_verb(READ, key.to_vec())
    }

    pub fn with_verb(verb: &'static str, key: Vec<u8>) -> Read {
        Read { verb, key, state: ReadState::Starting(0), wants_hold: false, has_hold: false, uses_spans: false }
    }

    pub fn wanted(&self) -> usize {
        match &self.state {
            ReadState::Starting(asked) => usize::from(*asked == 0),
            ReadState::Fetching(download) => download.transfer.wanted(),
        }
    }

    pub fn awaited(&self) -> usize {
        match &self.state {
            ReadState::Starting(asked) => *asked,
            ReadState::Fetching(download) => download.transfer.awaited(),
        }
    }

    pub fn send(&mut self, round: &mut Round) {
        let mut shape = round.shape;
        // The other verbs have no form without a span to fall back on.
        self.uses_spans = shape.has_spans && self.verb == READ;
        shape.has_spans |= self.verb != READ;
        let most = if shape.has_spans { shape.parts_per_datagram } else { MAX_PARTS_PER_READ };
        self.has_hold |= self.wants_hold && shape.has_spans;
        let mut room = round.room;
        let mut ask = |parts: Range<usize>| {
            round.out.push(round.tag, shape.request_bytes, (parts.len(), shape.parts_per_datagram), |out| {
                out.extend_from_slice(self.verb.as_bytes());
                out.extend_from_slice(&self.key);
                push_numbers(out, &[parts.start as u64, parts.len() as u64]);
                if shape.has_spans {
                    push_numbers(out, &[shape.span as u64]);
                }
                if shape.has_spans && self.has_hold {
                    out.push(b' ');
                    push_hex(out, round.tag.without_round());
                }
            });
        };
        match &mut self.state {
            ReadState::Starting(asked) => {
                *asked = round.guess.min(most);
                ask(0..*asked);
            }
            ReadState::Fetching(download) => {
                while let Some(run) = download.transfer.take_run(room.min(most)) {
                    room -= run.len();
                    ask(run);
                }
            }
        }
    }

    pub fn on_reply(&mut self, reply: &Reply, path: &mut Path) -> Event {
        match (&reply.parts, reply.status) {
            (Some(parts), _) => self.take(parts, path),
            (None, Some(Status::Miss)) => Event::Done(Ok(Answer::Miss)),
            // The daemon had no room for the reply just then.
            (None, Some(Status::Failed(Failure::CannotSend))) => Event::Nothing,
            _ if self.verb != READ && reply.is_unknown_command() => Event::Done(Err(Error::Unsupported)),
            _ => Event::Done(Err(reply.unexpected())),
        }
    }

    fn take(&mut self, parts: &Parts, path: &mut Path) -> Event {
        if let ReadState::Starting(asked) = self.state {
            path.note_value(part_count(parts.size));
            if parts.range.len() == part_count(parts.size) {
                return done(parts.bytes.to_vec(), parts.attributes);
            }
            let mut value = Vec::new();
            if value.try_reserve_exact(parts.size).is_err() {
                return Event::Done(Err(Error::Io(ErrorKind::OutOfMemory.into())));
            }
            let mut transfer = Transfer::new(Layout::of(parts.size));
            transfer.take_run(asked);
            self.wants_hold |= parts.size > DEFAULT_MAX_VALUE;
            let &Parts { version, attributes, size, .. } = parts;
            self.state = ReadState::Fetching(Box::new(Download { version, attributes, size, value, transfer }));
        }
        let ReadState::Fetching(download) = &mut self.state else { return Event::Nothing };
        if (download.version, download.size) != (parts.version, parts.size) {
            // The value was overwritten, and may be again.
            self.wants_hold = true;
            return Event::StartOver;
        }
        if !download.transfer.note_arrival(parts.range.clone()) {
            return Event::Nothing;
        }
        download.write(Layout::of(parts.size).bytes_of(&parts.range), parts.bytes);
        if download.transfer.is_complete() {
            done(std::mem::take(&mut download.value), download.attributes)
        } else {
            Event::Progress
        }
    }

    pub fn rewind(&mut self) {
        match &mut self.state {
            ReadState::Starting(asked) => *asked = 0,
            ReadState::Fetching(download) => download.transfer.rewind(),
        }
    }

    pub fn start_over(&mut self) {
        self.state = ReadState::Starting(0);
        self.has_hold = false;
    }

    pub fn progress(&self) -> Option<(usize, usize)> {
        if let ReadState::Fetching(download) = &self.state { Some(download.transfer.progress()) } else { None }
    }
}

fn done(value: Vec<u8>, attributes: Option<Attributes>) -> Event {
    Event::Done(Ok(match attributes {
        Some(attributes) => Answer::Item(value, attributes),
        None => Answer::Data(value),
    }))
}

/// Ends the hold of the read that had `tag`. If this is lost, the hold ends by itself.
pub fn release(tag: Tag, out: &mut Datagrams) {
    out.push(tag, MAX_TRANSFER_DATAGRAM, (1, MAX_PARTS_PER_READ), |out| {
        out.extend_from_slice(b"RELEASE ");
        push_hex(out, tag.without_round());
    });
}
