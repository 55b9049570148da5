//! A value that arrives in parts, in any order.

use super::stall::StallTimer;
use super::uploads::{LargeUpload, NoPlace};
use super::{Executor, Mode};
use crate::store::{MAX_SMALL_VALUE, Time};
use crate::sys::socket::Transport;
use crate::wire::parts::{Layout, MissingParts};
use crate::wire::put::{Condition, PutOptions};
use std::ops::Range;
use std::time::Duration;

/// An upload that has been silent this long gives way to one that needs its room. Clients retry sooner.
const UPLOAD_TIMEOUT: Duration = Duration::from_millis(500);

/// Which parts of a value a `PUT` brings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Put {
    pub options: PutOptions,
    pub size: usize,
    pub index: usize,
    /// How many parts follow. `None` if the line does not say, which means one.
    pub span: Option<usize>,
}

impl Put {
    pub fn parts(&self) -> Range<usize> {
        self.index..self.index + self.span.unwrap_or(1)
    }

    pub fn layout(&self) -> Layout {
        Layout { size: self.size, part_size: self.options.part_size }
    }

    pub fn mode(&self) -> Mode {
        if self.options.condition == Some(Condition::Absent) { Mode::Add } else { Mode::Set }
    }

    pub(super) fn is_whole(&self) -> bool {
        self.parts().len() == self.layout().part_count()
    }

    pub(super) fn has_last_part(&self) -> bool {
        self.parts().end == self.layout().part_count()
    }

    pub(super) fn is_large(&self) -> bool {
        self.size > MAX_SMALL_VALUE
    }
}

/// A value of which some parts have come.
pub(super) struct Upload {
    key: Vec<u8>,
    options: PutOptions,
    size: usize,
    pub buffer: UploadBuffer,
    /// It grows with the value, so there is none until that has been granted its memory.
    missing: Option<MissingParts>,
    active_at: Time,
    stall_timer: StallTimer,
}

pub(super) enum UploadBuffer {
    /// It never waits behind large ones.
    Small(Vec<u8>),
    Large(LargeUpload),
}

impl Upload {
    pub fn new(key: &[u8], put: &Put, executor: &Executor) -> Upload {
        let buffer = if put.is_large() {
            UploadBuffer::Large(executor.shared().begin_upload(put.size, Transport::Datagram))
        } else {
            UploadBuffer::Small(vec![0; put.size])
        };
        let (now, &Put { options, size, .. }) = (executor.context.now, put);
        let stall_timer = StallTimer::new(now);
        Upload { key: key.to_vec(), options, size, buffer, missing: None, active_at: now, stall_timer }
    }

    /// Whether a line describes the same value as the first one did.
    pub fn agrees_with(&self, key: &[u8], put: &Put) -> bool {
        (&self.key[..], self.options, self.size) == (key, put.options, put.size)
    }

    /// Puts the `bytes` of some parts in their place. Returns how many parts are still missing.
    pub fn receive(&mut self, put: &Put, bytes: &[u8], executor: &mut Executor) -> Result<usize, NoPlace> {
        let (now, range) = (executor.context.now, put.layout().bytes_of(&put.parts()));
        self.active_at = now;
        let place = match &mut self.buffer {
            UploadBuffer::Small(value) => Ok(&mut value[range]),
            UploadBuffer::Large(value) => value.place_for(range, executor.handle, now),
        };
        if place.is_err() {
            // The wait is not the client's fault.
            self.stall_timer = StallTimer::new(now);
        }
        let (place, missing) = (place?, &mut self.missing);
        let missing = missing.get_or_insert_with(|| MissingParts::all(put.layout()));
        if missing.remove(put.parts()) > 0 {
            place.copy_from_slice(bytes);
            self.stall_timer.note_moved(bytes.len() as u64, now);
        }
        Ok(missing.count())
    }

    pub fn is_large(&self) -> bool {
        matches!(self.buffer, UploadBuffer::Large(_))
    }

    pub fn is_stalled(&self, now: Time) -> bool {
        (self.active_at + UPLOAD_TIMEOUT).min(self.stall_timer.stalled_at()) <= now
    }
}
