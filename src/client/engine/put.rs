//! Storing one value, or carrying out one batch.

use super::datagrams::push_numbers;
use super::path::Path;
use super::reply::Reply;
use super::task::{Event, Round, SMALL_PARTS};
use super::transfer::Transfer;
use crate::client::error::Error;
use crate::wire::parts::{MAX_SPAN, PART_SIZE, bytes_of, part_count};
use crate::wire::{Failure, Status};
use std::time::Duration;

/// The most parts of one value in flight. The daemon's receive buffer may hold little more, and has other clients.
const MAX_IN_FLIGHT: usize = 256;
/// A longer value has only two of the widest datagrams in flight, since others wait while the daemon evicts for them.
const LONG_VALUE: usize = 1 << 20;

pub struct Put {
    /// The words between the write's number and its size.
    target: Vec<u8>,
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

    fn new(target: Vec<u8>, is_batch: bool, value: Vec<u8>) -> Put {
        let transfer = Transfer::new(value.len());
        Put { target, is_batch, transfer, value, is_accepted: false, max_in_flight: MAX_IN_FLIGHT, uses_spans: false }
    }

    pub fn wanted(&self) -> usize {
        if self.awaited() > self.max_in_flight / 2 { 0 } else { self.transfer.wanted() }
    }

    pub fn awaited(&self) -> usize {
        self.transfer.awaited()
    }

    pub fn send(&mut self, round: &mut Round) {
        let (shape, size) = (round.shape, self.value.len());
        self.uses_spans = shape.has_spans && !self.is_batch && part_count(size) > 1;
        let span = if self.uses_spans { shape.span } else { 1 };
        let is_asking = !self.is_accepted && part_count(size) > SMALL_PARTS;
        self.max_in_flight = if size > LONG_VALUE && span == MAX_SPAN { 2 * span } else { MAX_IN_FLIGHT };
        let mut room =
            round.room.min(if is_asking { 2 * span } else { self.max_in_flight.saturating_sub(self.awaited()) });
        let width = if part_count(size) == 1 { shape.request_bytes } else { shape.datagram_bytes };
        while let Some(run) = self.transfer.take_run(room.min(span)) {
            room -= run.len();
            round.out.push(round.tag, width, (1, shape.parts_per_datagram), |out| {
                out.extend_from_slice(b"PUT");
                round.write_id.write_to(out);
                out.push(b' ');
                out.extend_from_slice(&self.target);
                push_numbers(out, &[size as u64, run.start as u64]);
                if self.uses_spans {
                    push_numbers(out, &[run.len() as u64]);
                }
                out.push(b'\n');
                out.extend_from_slice(&self.value[bytes_of(size, &run)]);
            });
        }
    }

    pub fn on_reply(&mut self, reply: &Reply, path: &mut Path, now: Duration) -> Event {
        match reply.status {
            Some(Status::Created | Status::Ok) => {
                if self.uses_spans {
                    path.note_delivery(self.value.len().min(self.transfer.awaited() * PART_SIZE));
                }
                Event::Done(Ok(Some(reply.data().into())))
            }
            Some(Status::Received) => {
                let mut numbers = reply.numbers();
                let Some(index) = numbers.next().and_then(|index| usize::try_from(index).ok()) else {
                    return Event::Nothing;
                };
                let span = numbers.next().unwrap_or(1).min(MAX_SPAN as u64) as usize;
                self.is_accepted = true;
                path.note_delivery(span * PART_SIZE);
                if !self.transfer.note_arrival(index..index.saturating_add(span)) {
                    return Event::Nothing;
                }
                // The part that completes a value is never merely acknowledged. If all were, the daemon lost some.
                if self.transfer.is_complete() { Event::StartOver } else { Event::Progress }
            }
            // The daemon gave the upload up, or a datagram was cut short. Nothing was stored.
            Some(Status::Failed(Failure::CannotReceive)) => {
                path.note_loss(now, now);
                Event::StartOver
            }
            Some(Status::Failed(Failure::DataTooLong)) => Event::Done(Err(Error::ValueTooLarge)),
            Some(Status::Failed(Failure::Busy | Failure::CannotSend)) => Event::Nothing,
            _ => Event::Done(Err(reply.unexpected())),
        }
    }

    pub fn rewind(&mut self) {
        self.transfer.rewind();
    }

    pub fn start_over(&mut self) {
        self.transfer = Transfer::new(self.value.len());
        self.is_accepted = false;
    }

    pub fn progress(&self) -> (usize, usize) {
        self.transfer.progress()
    }
}
