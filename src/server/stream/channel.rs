//! A connection's socket and buffers: moving bytes in and out, within the budget. It runs no command.

use super::budget::{BufferAccount, MAX_READ_AHEAD};
use super::buffers::{READ_BYTES, Unread, Unsent};
use super::progress::Progress;
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::large_upload::{LargeUpload, NoMemory};
use crate::cache::upload_quota::Transport;
use crate::protocol::stream::{MAX_LINE, Received};
use crate::store::{LargeValue, Time};
use crate::sys::stream::Stream;
use std::io::{self, ErrorKind};
use std::sync::Arc;

/// An upload over this size moves in smaller steps. Each may evict as many bytes of small items: about a millisecond.
const LONG_UPLOAD: usize = 1 << 20;
const LONG_UPLOAD_STEP: usize = 64 * 1024;
/// What a TCP client's own machine is taken to queue at most, which is Linux's default.
const MAX_SEND_BUFFER: usize = 4 << 20;

pub struct Channel {
    pub stream: Stream,
    pub input: Unread,
    pub output: Unsent,
    /// The value of the first command in `input`.
    pub value: Received,
    /// Where in `input` it was taken out.
    value_at: usize,
    upload: Option<Box<Upload>>,
    pub account: BufferAccount,
    pub progress: Progress,
}

/// A command whose large value is being taken out of the input.
struct Upload {
    /// What came before the value. It goes back to the input afterwards.
    line: Vec<u8>,
    value: LargeUpload,
    received: usize,
}

/// How far an upload has come.
#[derive(Clone, Copy, PartialEq)]
pub enum UploadStatus {
    Whole,
    WaitsForItsClient,
    Lacks(NoMemory),
}

/// No reply can reach the client.
pub struct ClientGone;

impl Channel {
    pub fn new(stream: Stream, account: BufferAccount, now: Time) -> Channel {
        Channel {
            stream,
            input: Unread::default(),
            output: Unsent::default(),
            value: Received::InPlace,
            value_at: 0,
            upload: None,
            account,
            progress: Progress::new(now),
        }
    }

    /// Whether it would read more, if there were room.
    pub fn wants_input(&self) -> bool {
        !self.input.has_ended && self.input.get().len() < MAX_READ_AHEAD
    }

    /// How many bytes may be read now, toward a request of `needed` bytes.
    #[inline]
    pub fn read_quota(&self, needed: usize) -> usize {
        let allowed = match needed {
            _ if self.input.has_ended => 0,
            // The client may be writing everything before it reads anything.
            _ if self.account.has_room() => MAX_READ_AHEAD,
            MAX_LINE.. if self.output.is_empty() => needed,
            _ => MAX_LINE,
        };
        allowed.saturating_sub(self.input.get().len()).min(READ_BYTES)
    }

    /// How much input has been run, or taken into an upload.
    #[inline]
    pub fn input_position(&self) -> u64 {
        self.progress.bytes_read.saturating_sub(self.input.get().len() as u64)
    }

    /// The furthest position that the client can have written up to by now.
    pub fn input_end(&self) -> u64 {
        let unsent = if self.stream.is_tcp() { MAX_SEND_BUFFER } else { 0 };
        self.progress.bytes_read + (self.stream.unread() + unsent) as u64
    }

    /// How much input has been read beyond the first command's value, if that has been received apart.
    pub fn input_after_value(&self) -> Option<usize> {
        matches!(self.value, Received::Apart(_)).then(|| self.input.get().len().saturating_sub(self.value_at))
    }

    /// Reads into `buffer`, and returns how much.
    pub fn read(&mut self, buffer: &mut [u8], cache: &Cache) -> usize {
        read(&mut self.stream, buffer, &mut self.input.has_ended, &mut self.progress, cache)
    }

    /// Sends a turn's replies, and keeps what the socket does not take. No earlier ones may be left.
    #[inline]
    pub fn send(
        &mut self,
        bytes: &[u8],
        shared: Option<(usize, Arc<LargeValue>)>,
        cache: &Cache,
    ) -> Result<(), ClientGone> {
        if shared.is_some() {
            self.output = Unsent::new(bytes, shared);
            return self.flush(cache);
        }
        let result = self.stream.write(bytes);
        let written = self.note_written(result, cache)?;
        self.output = Unsent::new(&bytes[written..], None);
        Ok(())
    }

    /// Writes as much of the left-over replies as the socket takes.
    pub fn flush(&mut self, cache: &Cache) -> Result<(), ClientGone> {
        let result = self.stream.write_vectored(self.output.next_slices());
        let written = self.note_written(result, cache)?;
        self.output.consume(written);
        Ok(())
    }

    fn note_written(&mut self, result: io::Result<usize>, cache: &Cache) -> Result<usize, ClientGone> {
        match result {
            Ok(length) => {
                self.progress.note_written(length, cache.now());
                cache.counters.add(Count::BytesWritten, length);
                Ok(length)
            }
            Err(error) if is_transient(&error) => Ok(0),
            Err(_) => Err(ClientGone),
        }
    }

    pub fn is_uploading(&self) -> bool {
        self.upload.is_some()
    }

    pub fn is_upload_granted(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.value.is_granted())
    }

    /// Starts to receive the value of `length` bytes at byte `at` of `command`. Returns how much of `command` it took.
    pub fn begin_upload(&mut self, command: &[u8], at: usize, length: usize, cache: &mut Cache) -> usize {
        let value = cache.shared.begin_upload(length, Transport::Stream);
        let upload = self.upload.insert(Box::new(Upload { line: command[..at].to_vec(), value, received: 0 }));
        if let Ok(place) = upload.next_place(command.len() - at, cache) {
            place.copy_from_slice(&command[at..][..place.len()]);
            upload.received = place.len();
        }
        at + upload.received
    }

    /// Moves a turn's worth of the value to its place: from the input if there is any, or else from the socket.
    pub fn continue_upload(&mut self, may_read: bool, cache: &mut Cache) -> UploadStatus {
        let Some(upload) = &mut self.upload else { return UploadStatus::Whole };
        if upload.received < upload.value.size() {
            let is_buffered = !self.input.get().is_empty();
            let most = if is_buffered { self.input.get().len() } else { usize::from(may_read) * READ_BYTES };
            let place = match upload.next_place(most, cache) {
                Ok(place) => place,
                Err(lack) => return UploadStatus::Lacks(lack),
            };
            upload.received += if is_buffered {
                place.copy_from_slice(&self.input.get()[..place.len()]);
                self.input.consume(place.len());
                self.progress.note_run(place.len(), cache.now());
                place.len()
            } else {
                read(&mut self.stream, place, &mut self.input.has_ended, &mut self.progress, cache)
            };
        }
        let Some(upload) = self.upload.take_if(|upload| upload.received == upload.value.size()) else {
            return UploadStatus::WaitsForItsClient;
        };
        self.input.push_front(&upload.line);
        self.value = Received::Apart(upload.value.finish());
        self.value_at = upload.line.len();
        UploadStatus::Whole
    }

    /// Gives up the value of the first command, and its memory. Returns how much of it has left the input.
    pub fn drop_value(&mut self) -> usize {
        if let Some(upload) = self.upload.take() {
            self.input.push_front(&upload.line);
            return upload.received;
        }
        match std::mem::take(&mut self.value) {
            Received::InPlace => 0,
            Received::Apart(upload) => upload.value.bytes().len(),
            Received::Truncated(taken) => taken,
        }
    }
}

impl Upload {
    /// Where up to `most` further bytes go.
    fn next_place(&mut self, most: usize, cache: &mut Cache) -> Result<&mut [u8], NoMemory> {
        let step = if self.value.size() > LONG_UPLOAD { LONG_UPLOAD_STEP } else { READ_BYTES };
        let end = self.value.size().min(self.received + most.min(step));
        let place = self.value.place_for(self.received..end, cache);
        cache.unlock_if_shared();
        place
    }
}

fn read(stream: &mut Stream, buffer: &mut [u8], has_ended: &mut bool, progress: &mut Progress, cache: &Cache) -> usize {
    if buffer.is_empty() {
        return 0;
    }
    match stream.read(buffer) {
        Ok(length @ 1..) => {
            progress.note_read(length, cache.now());
            cache.counters.add(Count::BytesRead, length);
            length
        }
        Err(error) if is_transient(&error) => 0,
        // A reset is reported only after all that came before it.
        Ok(0) | Err(_) => {
            *has_ended = true;
            0
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
