//! Fetching one value.

use super::answer::{Answer, Attributes};
use super::datagrams::{Datagrams, REPLY_BYTES, Sent, push_numbers};
use super::path::{Path, SMALL_BYTES};
use super::reply::{Parts, Reply, Tag};
use super::task::{Event, Sending};
use super::transfer::Transfer;
use crate::client::error::Error;
use crate::wire::parts::{Layout, MAX_PARTS_PER_READ, PART_SIZE, part_count};
use crate::wire::{DEFAULT_MAX_VALUE, MAX_TRANSFER_DATAGRAM, Status};
use std::io::ErrorKind;
use std::ops::Range;

const READ: &str = "READ ";

pub struct Read {
    /// With the space that follows it.
    verb: &'static str,
    key: Vec<u8>,
    size: Size,
    transfer: Transfer,
    download: Option<Box<Download>>,
    /// Whether the value has been overwritten during an earlier attempt.
    was_overwritten: bool,
    /// The name under which the daemon has been asked to hold the version: the tag of the first line that asked.
    pub hold: Option<Tag>,
}

/// What is known of the value's size.
#[derive(Clone, Copy)]
enum Size {
    Unknown,
    /// Other values had this size.
    Guessed(usize),
    /// This value has it, or has had it.
    Seen(usize),
}

/// One version of a value, as far as it has come.
struct Download {
    version: u64,
    attributes: Option<Attributes>,
    size: usize,
    /// It grows as parts arrive, which saves filling it with zeros first.
    value: Vec<u8>,
}

impl Download {
    fn write(&mut self, range: Range<usize>, bytes: &[u8]) -> Result<(), Error> {
        // A read that waits for its turn has only its first few parts, and takes no memory for the others.
        let room = self.size.min(if range.start < SMALL_BYTES { range.end.max(SMALL_BYTES) } else { self.size });
        let reserved = self.value.try_reserve_exact(room.saturating_sub(self.value.len()));
        reserved.map_err(|_| Error::Io(ErrorKind::OutOfMemory.into()))?;
        if range.start == self.value.len() {
            self.value.extend_from_slice(bytes);
        } else {
            self.value.resize(self.value.len().max(range.end), 0);
            self.value[range].copy_from_slice(bytes);
        }
        Ok(())
    }
}

impl Read {
    pub fn new(key: &[u8]) -> Read {
        Read::with_verb(READ, key.to_vec())
    }

    pub fn with_verb(verb: &'static str, key: Vec<u8>) -> Read {
        let transfer = Transfer::new(1);
        Read { verb, key, size: Size::Unknown, transfer, download: None, was_overwritten: false, hold: None }
    }

    /// Has it ask for `size` bytes at once.
    pub fn expect(&mut self, size: usize) {
        (self.size, self.transfer) = (Size::Seen(size), Transfer::new(part_count(size)));
    }

    pub fn has_more_to_send(&self) -> bool {
        self.transfer.next_part().is_some()
    }

    pub fn known_size(&self) -> usize {
        if let Size::Seen(size) = self.size { size } else { 0 }
    }

    /// The size by which it queues. The line that finds out the size is a small call, whatever the guess.
    pub fn size(&self) -> usize {
        match self.size {
            Size::Guessed(size) if self.transfer.next_part() != Some(0) => size,
            Size::Seen(size) => size,
            Size::Unknown | Size::Guessed(_) => 0,
        }
    }

    pub fn send(&mut self, sending: &mut Sending) -> Option<Sent> {
        let Sending { tag, shape, guess, .. } = *sending;
        // The other verbs have no form without a span to fall back on.
        let has_span = shape.has_spans || self.verb != READ;
        let (span, most) = if has_span { (shape.span, shape.parts_per_datagram) } else { (1, MAX_PARTS_PER_READ) };
        let mut count = sending.room.next_multiple_of(span).min(most);
        let size = match self.size {
            Size::Unknown => {
                count = guess.first_parts.min(if guess.size > 0 { count } else { most });
                (self.size, self.transfer) =
                    (Size::Guessed(guess.size), Transfer::new(part_count(guess.size).max(count)));
                guess.first_bytes
            }
            Size::Guessed(size) => size.max(guess.first_bytes),
            Size::Seen(size) => size,
        };
        let parts = self.transfer.take_run(count)?;
        // A hold costs the daemon memory, so it is asked for only when it pays.
        if has_span && (self.was_overwritten || size > DEFAULT_MAX_VALUE) {
            self.hold.get_or_insert(tag);
        }
        let line = sending.out.push(tag, shape.request_bytes, (parts.len(), shape.parts_per_datagram), |out| {
            out.extend_from_slice(self.verb.as_bytes());
            out.extend_from_slice(&self.key);
            push_numbers(out, &[parts.start as u64, parts.len() as u64]);
            if has_span {
                push_numbers(out, &[span as u64]);
            }
            if let Some(hold) = self.hold.filter(|_| has_span) {
                out.push(b' ');
                hold.write_to(out);
            }
        });
        let value_bytes = size.saturating_sub(parts.start * PART_SIZE).min(parts.len() * PART_SIZE);
        let reply_bytes = value_bytes + REPLY_BYTES * part_count(value_bytes).div_ceil(span);
        Some(Sent { parts, span, reply_bytes, has_optional_span: has_span && self.verb == READ, ..line })
    }

    pub fn on_reply(&mut self, reply: &Reply, path: &mut Path) -> Event {
        match (&reply.parts, reply.status) {
            (Some(parts), _) => self.take(parts, path),
            (None, Some(Status::Miss)) => {
                path.note_value(0);
                Event::Done(Ok(Answer::Miss))
            }
            _ if self.verb != READ && reply.is_unknown_command() => Event::Done(Err(Error::Unsupported)),
            _ => Event::Done(Err(reply.unexpected())),
        }
    }

    fn take(&mut self, parts: &Parts, path: &mut Path) -> Event {
        let (&Parts { version, attributes, size, .. }, layout) = (parts, Layout::of(parts.size));
        if self.download.is_none() {
            path.note_value(size);
            if parts.range.len() == layout.part_count() {
                return done(parts.bytes.to_vec(), attributes);
            }
        }
        self.size = Size::Seen(size);
        let new = || Box::new(Download { version, attributes, size, value: Vec::new() });
        let download = self.download.get_or_insert_with(new);
        if (download.version, download.size) != (version, size) {
            self.was_overwritten = true;
            return Event::StartOver;
        }
        if !self.transfer.note_arrival(parts.range.clone(), layout) {
            return Event::Nothing;
        }
        match download.write(layout.bytes_of(&parts.range), parts.bytes) {
            Ok(()) if self.transfer.is_complete() => done(std::mem::take(&mut download.value), download.attributes),
            Ok(()) => Event::Progress,
            Err(error) => Event::Done(Err(error)),
        }
    }

    pub fn note_loss(&mut self, parts: Range<usize>) {
        self.transfer.note_loss(parts);
    }

    pub fn start_over(&mut self) {
        self.download = None;
        match self.size {
            Size::Seen(size) => self.expect(size),
            Size::Unknown | Size::Guessed(_) => (self.size, self.transfer) = (Size::Unknown, Transfer::new(1)),
        }
    }

    #[cfg(feature = "cli")]
    pub fn progress(&self) -> Option<(usize, usize)> {
        self.download.as_ref().map(|download| self.transfer.progress(Layout::of(download.size)))
    }
}

fn done(value: Vec<u8>, attributes: Option<Attributes>) -> Event {
    Event::Done(Ok(match attributes {
        Some(attributes) => Answer::Item(value, attributes),
        None => Answer::Data(value),
    }))
}

/// Ends a hold. If this is lost, the hold ends by itself.
pub fn release(hold: Tag, tag: Tag, out: &mut Datagrams) {
    out.push(tag, MAX_TRANSFER_DATAGRAM, (1, MAX_PARTS_PER_READ), |out| {
        out.extend_from_slice(b"RELEASE ");
        hold.write_to(out);
    });
}
