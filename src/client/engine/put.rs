//! Storing one value, or carrying out one batch.

use super::datagrams::push_numbers;
use super::path::Path;
use super::reply::Reply;
use super::task::{Event, Round, SMALL_PARTS};
use super::transfer::Transfer;
use crate::client::error::Error;
use crate::wire::batch::MAX_BATCH;
use crate::wire::parts::{Layout, MAX_SPAN, MIN_PART_SIZE, PART_SIZE};
use crate::wire::put::PutOptions;
use crate::wire::{Failure, MAX_TRANSFER_DATAGRAM, Status, percent};
use std::time::Duration;

/// The most parts of one value in flight. The daemon's receive buffer may hold little more, and has other clients.
const MAX_IN_FLIGHT: usize = 256;
/// A longer value has only two of the widest datagrams in flight, since others wait while the daemon evicts for them.
const LONG_VALUE: usize = 1 << 20;

/// The most that a request takes besides its key, seconds, size, index, options and bytes.
const FIXED_BYTES: usize = "#0123456789abcdef PUT 0123456789abcdef 18446744073709551615    63\n\n".len();

/// The longest batch behind an `AUTH` line of this length. A batch has no shorter parts, so it may have to be one part.
pub fn max_batch(auth_length: usize) -> usize {
    let room = MAX_TRANSFER_DATAGRAM - auth_length - FIXED_BYTES - "MANY3276831".len();
    if room >= PART_SIZE { MAX_BATCH } else { room }
}

pub struct Put {
    /// The words between the write's number and its size.
    target: Vec<u8>,
    /// The options that were asked for, and the words that end the line. With any, the key is percent-encoded.
    wanted_options: Option<PutOptions>,
    options: Vec<u8>,
    /// The target as an older daemon needs it, if the line has an option only to make room for `AUTH`.
    plain_target: Option<Vec<u8>>,
    is_batch: bool,
    value: Vec<u8>,
    transfer: Transfer,
    /// Whether the daemon is taking parts. Until then, two datagrams of a large value ask for all.
    is_accepted: bool,
    max_in_flight: usize,
    pub uses_spans: bool,
}

impl Put {
    pub fn value(key: &[u8], seconds: u32, value: Vec<u8>) -> Put {
        let mut target = Vec::with_capacity(key.len() + " 4294967295".len());
        target.extend_from_slice(key);
        push_numbers(&mut target, &[seconds.into()]);
        Put::new(target, false, value)
    }

    pub fn batch(batch: Vec<u8>) -> Put {
        Put::new(b"MANY".into(), true, batch)
    }

    pub fn with_options(key: &[u8], options: PutOptions, value: Vec<u8>) -> Put {
        let mut target = Vec::new();
        percent::encode_word(key, &mut target);
        target.extend_from_slice(b" 0");
        Put { wanted_options: Some(options), ..Put::new(target, false, value) }
    }

    fn new(target: Vec<u8>, is_batch: bool, value: Vec<u8>) -> Put {
        Put {
            target,
            wanted_options: None,
            options: Vec::new(),
            plain_target: None,
            is_batch,
            transfer: Transfer::new(Layout::of(value.len())),
            value,
            is_accepted: false,
            max_in_flight: MAX_IN_FLIGHT,
            uses_spans: false,
        }
    }

    /// Shortens its parts if they would not fit the narrowest datagram, behind its line and an `AUTH` line.
    pub fn fit_behind(&mut self, auth_length: usize) {
        let size = self.value.len();
        let room = |put: &Put| {
            let line = FIXED_BYTES + put.target.len() + 2 * (size.max(1).ilog10() as usize + 1) + put.options.len();
            MAX_TRANSFER_DATAGRAM.saturating_sub(auth_length + line)
        };
        if self.wanted_options.is_none() {
            if self.is_batch || auth_length == 0 || room(self) >= size.min(PART_SIZE) {
                return;
            }
            let plain = std::mem::take(&mut self.target);
            percent::encode(&plain, &mut self.target, |byte| byte == b' ' || byte.is_ascii_graphic());
            self.plain_target = Some(plain);
        }
        let mut options = self.wanted_options.unwrap_or_default();
        options.encode(&mut self.options);
        options.part_size = room(self).clamp(MIN_PART_SIZE, PART_SIZE);
        self.options.clear();
        options.encode(&mut self.options);
        self.transfer = Transfer::new(Layout { size, part_size: options.part_size });
    }

    /// For a daemon that knows no options. It needs no password either, so the datagrams merely get wider.
    fn drop_options(&mut self) -> Event {
        let Some(plain) = self.plain_target.take() else { return Event::Done(Err(Error::Unsupported)) };
        self.target = plain;
        self.options.clear();
        self.transfer = Transfer::new(Layout::of(self.value.len()));
        Event::StartOver
    }

    pub fn wanted(&self) -> usize {
        if self.awaited() > self.max_in_flight / 2 { 0 } else { self.transfer.wanted() }
    }

    pub fn awaited(&self) -> usize {
        self.transfer.awaited()
    }

    pub fn send(&mut self, round: &mut Round) {
        let (shape, layout) = (round.shape, self.transfer.layout);
        let (size, part_count) = (layout.size, layout.part_count());
        // A line with options has no form without a span to fall back on.
        self.uses_spans = shape.has_spans && !self.is_batch && part_count > 1 && self.options.is_empty();
        let names_its_span = self.uses_spans || !self.options.is_empty();
        let span = if names_its_span { shape.span } else { 1 };
        let is_asking = !self.is_accepted && part_count > SMALL_PARTS;
        self.max_in_flight = if size > LONG_VALUE && span == MAX_SPAN { 2 * span } else { MAX_IN_FLIGHT };
        let mut room =
            round.room.min(if is_asking { 2 * span } else { self.max_in_flight.saturating_sub(self.awaited()) });
        let width = if part_count == 1 { shape.request_bytes } else { shape.datagram_bytes };
        while let Some(run) = self.transfer.take_run(room.min(span)) {
            room -= run.len();
            round.out.push(round.tag, width, (1, shape.parts_per_datagram), |out| {
                out.extend_from_slice(b"PUT");
                round.write_id.write_to(out);
                out.push(b' ');
                out.extend_from_slice(&self.target);
                push_numbers(out, &[size as u64, run.start as u64]);
                if names_its_span {
                    push_numbers(out, &[run.len() as u64]);
                }
                out.extend_from_slice(&self.options);
                out.push(b'\n');
                out.extend_from_slice(&self.value[layout.bytes_of(&run)]);
            });
        }
    }

    pub fn on_reply(&mut self, reply: &Reply, path: &mut Path, now: Duration) -> Event {
        let part_size = self.transfer.layout.part_size;
        match reply.status {
            _ if let Some(answer) = reply.answer() => {
                if self.uses_spans || !self.options.is_empty() {
                    path.note_delivery(self.value.len().min(self.transfer.awaited() * part_size));
                }
                Event::Done(Ok(answer))
            }
            Some(Status::Received) => {
                let mut numbers = reply.numbers();
                let Some(index) = numbers.next().and_then(|index| usize::try_from(index).ok()) else {
                    return Event::Nothing;
                };
                let span = numbers.next().unwrap_or(1).min(MAX_SPAN as u64) as usize;
                self.is_accepted = true;
                path.note_delivery(span * part_size);
                if !self.transfer.note_arrival(index..index.saturating_add(span)) {
                    return Event::Nothing;
                }
                // The part that completes a value is never merely acknowledged. If all were, a restart came between.
                if self.transfer.is_complete() { Event::Resend } else { Event::Progress }
            }
            // The daemon gave the upload up, or a datagram was cut short. Nothing was stored.
            Some(Status::Failed(Failure::CannotReceive)) => {
                path.note_loss(now, now);
                Event::StartOver
            }
            Some(Status::Failed(Failure::DataTooLong)) => Event::Done(Err(Error::ValueTooLarge)),
            Some(Status::Failed(Failure::Busy | Failure::CannotSend)) => Event::Nothing,
            Some(Status::Failed(Failure::UnknownCommand | Failure::KeyTooLong)) if !self.options.is_empty() => {
                self.drop_options()
            }
            _ => Event::Done(Err(reply.unexpected())),
        }
    }

    pub fn rewind(&mut self) {
        self.transfer.rewind();
    }

    pub fn start_over(&mut self) {
        self.transfer = Transfer::new(self.transfer.layout);
        self.is_accepted = false;
    }

    pub fn progress(&self) -> (usize, usize) {
        self.transfer.progress()
    }
}
