//! Storing one value, or carrying out one batch.

use super::datagrams::{Datagrams, Sent, push_numbers};
use super::path::Shape;
use super::reply::{Reply, Tag};
use super::task::{Event, Sending, WriteId};
use super::transfer::Transfer;
use crate::client::error::Error;
use crate::wire::batch::MAX_BATCH;
use crate::wire::parts::{Layout, MAX_PARTS_PER_READ, MAX_SPAN, MIN_PART_SIZE, PART_SIZE};
use crate::wire::put::PutOptions;
use crate::wire::{Failure, MAX_TRANSFER_DATAGRAM, Status, percent};
use std::ops::Range;

/// A longer value has only two of the widest datagrams in flight, since others wait while the daemon evicts for them.
const LONG_VALUE: usize = 1 << 20;
/// Parts are cut to fill a datagram for a longer value than this, on a wider path than this.
const FILLED_FROM: usize = 4 * PART_SIZE;
const FILLED_WIDTH: usize = MAX_TRANSFER_DATAGRAM + 64;

/// The most that a request takes besides its key, seconds, size, index, options and bytes.
const FIXED_BYTES: usize = "#0123456789a PUT 0123456789abc 123456789012345678:8191:8191    63\n\n".len();

/// The longest batch behind an `AUTH` line of this length. A batch has no shorter parts, so it may have to be one part.
pub fn max_batch(auth_length: usize) -> usize {
    let room = MAX_TRANSFER_DATAGRAM - auth_length - FIXED_BYTES - "MANY3276831".len();
    if room >= PART_SIZE { MAX_BATCH } else { room }
}

pub struct Put {
    /// The words between the write's number and its size.
    target: Vec<u8>,
    /// With any, the key is percent-encoded.
    options: Option<Box<Options>>,
    is_batch: bool,
    value: Vec<u8>,
    /// The most that a datagram holds besides parts.
    overhead: usize,
    layout: Layout,
    transfer: Transfer,
    /// The most lines in flight.
    pub max_lines: usize,
}

#[derive(Default)]
struct Options {
    wanted: PutOptions,
    /// The words that end the line.
    words: Vec<u8>,
    /// The target as an older daemon needs it, if the line has an option only for the size of its parts.
    plain_target: Option<Vec<u8>>,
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
        Put {
            options: Some(Box::new(Options { wanted: options, ..Options::default() })),
            ..Put::new(target, false, value)
        }
    }

    fn new(target: Vec<u8>, is_batch: bool, value: Vec<u8>) -> Put {
        let layout = Layout::of(value.len());
        Put {
            target,
            options: None,
            is_batch,
            value,
            overhead: 0,
            layout,
            transfer: Transfer::new(layout.part_count()),
            max_lines: usize::MAX,
        }
    }

    /// Picks the size of its parts. One must fit the narrowest datagram, behind its line and an `AUTH` line. Where the
    /// path takes one usual part and much of a second, as Ethernet does, two shorter ones fill a datagram better.
    pub fn choose_parts(&mut self, auth_length: usize, shape: Shape) {
        let size = self.value.len();
        let is_worth_filling = size > FILLED_FROM && shape.has_spans && shape.span == 1 && shape.width > FILLED_WIDTH;
        self.overhead = auth_length + self.longest_line();
        let fits = auth_length == 0 || self.overhead + size.min(PART_SIZE) <= MAX_TRANSFER_DATAGRAM;
        if self.options.is_none() && (self.is_batch || (fits && !is_worth_filling)) {
            return;
        }
        let mut options = self.options.take().unwrap_or_else(|| {
            let plain = std::mem::take(&mut self.target);
            percent::encode(&plain, &mut self.target, |byte| byte == b' ' || byte.is_ascii_graphic());
            Box::new(Options { plain_target: Some(plain), ..Options::default() })
        });
        options.wanted.encode(&mut options.words);
        self.overhead = auth_length + self.longest_line() + options.words.len();
        let most = if is_worth_filling { shape.width.saturating_sub(self.overhead) / 2 } else { PART_SIZE };
        let part_size = MAX_TRANSFER_DATAGRAM.saturating_sub(self.overhead).min(most).clamp(MIN_PART_SIZE, PART_SIZE);
        options.words.clear();
        PutOptions { part_size, ..options.wanted }.encode(&mut options.words);
        (self.options, self.layout.part_size) = (Some(options), part_size);
        self.start_over();
    }

    /// Without any options.
    fn longest_line(&self) -> usize {
        FIXED_BYTES + self.target.len() + 2 * (self.value.len().max(1).ilog10() as usize + 1)
    }

    /// For a daemon that knows no options. It needs no password either, so the datagrams merely get wider.
    pub fn drop_optional_options(&mut self) {
        if let Some(plain) = self.options.as_mut().and_then(|options| options.plain_target.take()) {
            (self.target, self.options, self.layout.part_size) = (plain, None, PART_SIZE);
        }
    }

    pub fn size(&self) -> usize {
        self.layout.size
    }

    pub fn has_more_to_send(&self) -> bool {
        self.transfer.next_part().is_some()
    }

    pub fn send(&mut self, sending: &mut Sending) -> Option<Sent> {
        let Sending { tag, write_id, shape, .. } = *sending;
        let layout = self.layout;
        let is_one_part = layout.size <= layout.part_size;
        let has_span = self.options.is_some() || (shape.has_spans && !self.is_batch && !is_one_part);
        // Options that the caller asked for have no form without a span to fall back on.
        let has_optional_span = self.options.as_ref().map_or(has_span, |options| options.plain_target.is_some());
        let span = if has_span {
            (shape.width.saturating_sub(self.overhead) / layout.part_size).clamp(1, MAX_SPAN)
        } else {
            1
        };
        self.max_lines = if layout.size > LONG_VALUE && span == MAX_SPAN { 2 } else { usize::MAX };
        let parts = self.transfer.take_run(span)?;
        let width = if is_one_part { shape.request_bytes } else { shape.width };
        let line = sending.out.push(tag, width, (1, shape.parts_per_datagram), |out| {
            out.extend_from_slice(b"PUT");
            write_id.write_to(out);
            out.push(b' ');
            out.extend_from_slice(&self.target);
            push_numbers(out, &[layout.size as u64, parts.start as u64]);
            if has_span {
                push_numbers(out, &[parts.len() as u64]);
            }
            if let Some(options) = &self.options {
                out.extend_from_slice(&options.words);
            }
            out.push(b'\n');
            out.extend_from_slice(&self.value[layout.bytes_of(&parts)]);
        });
        Some(Sent { span: parts.len(), parts, has_optional_span, ..line })
    }

    pub fn on_reply(&mut self, reply: &Reply, sent: &Sent) -> Event {
        match reply.status {
            _ if let Some(answer) = reply.answer() => Event::Done(Ok(answer)),
            Some(Status::Received) => {
                let is_new = self.transfer.note_arrival(sent.parts.clone(), self.layout);
                match is_new {
                    // The part that completes a value is never merely acknowledged. If all were, the daemon restarted.
                    true if self.transfer.is_complete() => Event::Resend,
                    true => Event::Progress,
                    false => Event::Nothing,
                }
            }
            // The daemon has given the write up, and will run no copy of it.
            Some(Status::Failed(Failure::CannotReceive)) => Event::StartOver,
            Some(Status::Failed(Failure::DataTooLong)) => Event::Done(Err(Error::ValueTooLarge)),
            Some(Status::Failed(Failure::UnknownCommand | Failure::KeyTooLong)) if self.options.is_some() => {
                Event::Done(Err(Error::Unsupported))
            }
            _ => Event::Done(Err(reply.unexpected())),
        }
    }

    pub fn note_loss(&mut self, parts: Range<usize>) {
        self.transfer.note_loss(parts);
    }

    pub fn start_over(&mut self) {
        self.transfer = Transfer::new(self.layout.part_count());
    }

    #[cfg(feature = "cli")]
    pub fn progress(&self) -> (usize, usize) {
        self.transfer.progress(self.layout)
    }
}

/// Sends a write that changes nothing, and is not retried: an empty batch.
pub fn send_empty_write(id: WriteId, tag: Tag, out: &mut Datagrams) {
    out.push(tag, MAX_TRANSFER_DATAGRAM, (1, MAX_PARTS_PER_READ), |out| {
        out.extend_from_slice(b"PUT");
        id.write_to(out);
        out.extend_from_slice(b" MANY 0 0\n");
    });
}
