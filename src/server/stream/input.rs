//! A connection's input that has yet to run. A large value is taken out of it, and received where it will be stored.

use super::buffers::{InputBuffer, MAX_READ};
use crate::cache::Handle;
use crate::cache::uploads::{LargeUpload, NoPlace};
use crate::protocol::stream::Received;
use crate::store::Time;
use crate::sys::socket::Transport;

/// An upload over this size moves in smaller steps. Each may evict as many bytes of small items: about a millisecond.
const LONG_UPLOAD: usize = 1 << 20;
const LONG_UPLOAD_STEP: usize = 64 * 1024;

#[derive(Default)]
pub struct PendingInput {
    pub buffer: InputBuffer,
    /// The value of the first command in `buffer`.
    pub value: Received,
    upload: Option<Box<Upload>>,
    /// The last command that it held had its value received apart.
    pub follows_upload: bool,
    /// No more input will be read.
    pub has_ended: bool,
}

/// A command whose large value is being taken out of the input.
struct Upload {
    /// What came before the value. It goes back to the input afterwards.
    line: Vec<u8>,
    value: LargeUpload,
    received: usize,
}

impl PendingInput {
    /// How many bytes of the input it holds, wherever they are.
    #[inline]
    pub fn unrun(&self) -> usize {
        let taken_out = match (&self.upload, &self.value) {
            (Some(upload), _) => upload.line.len() + upload.received,
            (None, Received::Apart(upload)) => upload.value.bytes().len(),
            (None, _) => 0,
        };
        self.buffer.get().len() + taken_out
    }

    pub fn is_uploading(&self) -> bool {
        self.upload.is_some()
    }

    /// Whether it is receiving a value that may take several reads in one turn.
    pub fn has_quick_upload(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.value.size() <= LONG_UPLOAD)
    }

    #[inline]
    pub fn has_value_apart(&self) -> bool {
        matches!(self.value, Received::Apart(_))
    }

    pub fn is_upload_granted(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.value.is_granted())
    }

    /// How much of the upload's value has yet to be read from the socket.
    pub fn upload_lacks(&self) -> usize {
        let left = self.upload.as_ref().map_or(0, |upload| upload.value.size() - upload.received);
        left.saturating_sub(self.buffer.get().len())
    }

    /// Notes whether the socket has any input for an upload that waits.
    pub fn note_unread(&mut self, unread: usize) {
        let is_silent = unread == 0 && self.upload_lacks() > 0;
        if let Some(upload) = &mut self.upload {
            upload.value.set_silent(is_silent);
        }
    }

    /// Starts to receive the value of `length` bytes at byte `at` of `command`. Returns how much of `command` it took.
    pub fn begin_upload(&mut self, command: &[u8], at: usize, length: usize, now: Time, cache: &mut Handle) -> usize {
        debug_assert!(!self.is_uploading(), "no command runs during an upload");
        let value = cache.shared.begin_upload(length, Transport::Stream);
        let upload = self.upload.insert(Box::new(Upload { line: command[..at].to_vec(), value, received: 0 }));
        if let Ok(place) = upload.reserve_next(command.len() - at, now, cache) {
            place.copy_from_slice(&command[at..][..place.len()]);
            upload.received = place.len();
        }
        at + upload.received
    }

    /// Moves a turn's worth of the value from `buffer` to its place. Returns how much that was.
    pub fn upload_buffered(&mut self, now: Time, cache: &mut Handle) -> Result<usize, NoPlace> {
        let Some(upload) = &mut self.upload else { return Ok(0) };
        let place = upload.reserve_next(self.buffer.get().len(), now, cache)?;
        let length = place.len();
        place.copy_from_slice(&self.buffer.get()[..length]);
        self.buffer.consume(length);
        upload.received += length;
        Ok(length)
    }

    /// Makes room for a turn's worth of the value, to be read to. Call [`PendingInput::note_uploaded`] afterwards.
    pub fn upload_place(&mut self, now: Time, cache: &mut Handle) -> Result<&mut [u8], NoPlace> {
        self.upload.as_mut().map_or(Ok(&mut []), |upload| upload.reserve_next(MAX_READ, now, cache))
    }

    pub fn note_uploaded(&mut self, length: usize) {
        if let Some(upload) = &mut self.upload {
            upload.received += length;
            debug_assert!(upload.received <= upload.value.size(), "a read stops at the value's end");
        }
    }

    pub fn is_upload_whole(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.received == upload.value.size())
    }

    /// Makes the command the first of the input again, now that its value is whole.
    pub fn finish_upload(&mut self, now: Time) {
        debug_assert!(self.is_upload_whole());
        let Some(upload) = self.upload.take() else { return };
        self.buffer.push_front(&upload.line);
        self.value = Received::Apart(upload.value.finish(now));
    }

    /// Gives up the value of the first command, and its memory. Returns how much of it has left the input.
    pub fn drop_value(&mut self) -> usize {
        if let Some(upload) = self.upload.take() {
            self.buffer.push_front(&upload.line);
            return upload.received;
        }
        match std::mem::take(&mut self.value) {
            Received::InPlace => 0,
            Received::Apart(upload) => upload.value.bytes().len(),
            Received::Lost(_, taken) => taken,
        }
    }
}

impl Upload {
    /// Makes room in the cache for up to `most` further bytes, and returns their place.
    fn reserve_next(&mut self, most: usize, now: Time, cache: &mut Handle) -> Result<&mut [u8], NoPlace> {
        let step = if self.value.size() > LONG_UPLOAD { LONG_UPLOAD_STEP } else { MAX_READ };
        let end = self.value.size().min(self.received + most.min(step));
        self.value.place_for(self.received..end, cache, now)
    }
}
