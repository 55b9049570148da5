//! One turn of a connection: the system calls that its state machine asks for, in order.

use super::buffers::{LoopBuffers, MAX_READ};
use super::connection::{Connection, Turn};
use super::lateness::{ReadOutcome, SENDING_TIME};
use crate::cache::Handle;
use crate::server::clock::Clock;
use crate::store::Time;
use crate::sys::stream::{Stream, StreamStatus};
use std::io::{self, ErrorKind};

/// A connection and its socket.
pub struct Accepted {
    pub stream: Stream,
    pub connection: Connection,
}

/// What a turn needs of a socket that does not block. Tests have one of their own.
pub trait StreamIo {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&mut self, slices: [&[u8]; 3]) -> io::Result<usize>;
    fn unread(&self) -> usize;
    fn status(&self) -> StreamStatus;
}

impl StreamIo for Stream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Stream::read(self, buffer)
    }

    #[inline]
    fn write(&mut self, slices: [&[u8]; 3]) -> io::Result<usize> {
        match slices {
            [bytes, [], []] => Stream::write(self, bytes),
            _ => self.write_vectored(slices),
        }
    }

    fn unread(&self) -> usize {
        Stream::unread(self)
    }

    fn status(&self) -> StreamStatus {
        Stream::status(self)
    }
}

/// Gives a connection its turn: sends left-over replies, reads, runs commands, and sends their replies.
/// `update_clock` is an argument so that tests can run on virtual time.
#[inline]
pub fn take(
    connection: &mut Connection,
    socket: &mut impl StreamIo,
    turn: Turn,
    buffers: &mut LoopBuffers,
    cache: &mut Handle,
    clock: &mut Clock,
    update_clock: impl Fn(&mut Clock),
) {
    debug_assert!(buffers.output.is_empty(), "one client must never get another's replies");
    connection.begin_turn(turn, clock.now);
    send(connection, socket, &[], clock.now, cache);
    let mut bytes_read = 0;
    loop {
        let place = connection.prepare_read(turn.ready, buffers.read_place(), clock.now, cache);
        let (read, has_ended) = receive(socket, place, turn.ready.read);
        let unread = if let ReadOutcome::Full(_) = read { socket.unread() } else { 0 };
        connection.note_read(read, unread, has_ended, clock.now, cache);
        bytes_read += read.length();

        // The daemon can be paused anywhere. Only a time from after the read shows how long its bytes may have waited.
        update_clock(clock);
        let status = if connection.needs_status(clock.now) { Some(socket.status()) } else { None };
        connection.run(read, status, turn.defers_reads, buffers, *clock, cache);

        // A large value is read into its own memory, up to its last byte, so it takes several reads. Storing it in the
        // same turn frees the old one's memory for the next.
        let reads_on = connection.can_read_on(read) && bytes_read < MAX_READ;
        if read.length() == 0 || !(reads_on || connection.lacks_only_a_line_end()) {
            break;
        }
    }
    send(connection, socket, &buffers.output, clock.now, cache);
    buffers.output.clear();
    connection.end_turn();
}

/// Reads into `place`, unless that is empty. Also returns whether the input has ended.
#[inline]
fn receive(socket: &mut impl StreamIo, place: &mut [u8], is_readable: bool) -> (ReadOutcome, bool) {
    if place.is_empty() {
        return (if is_readable { ReadOutcome::Skipped } else { ReadOutcome::NotReady }, false);
    }
    match socket.read(place) {
        Ok(length @ 1..) if length < place.len() => (ReadOutcome::All(length), false),
        Ok(length @ 1..) => (ReadOutcome::Full(length), false),
        Err(error) if is_transient(&error) => (ReadOutcome::All(0), false),
        // A reset is reported only after all that came before it.
        Ok(0) | Err(_) => (ReadOutcome::All(0), true),
    }
}

/// Sends the connection's left-over replies, or else the `fresh` ones.
#[inline]
fn send(connection: &mut Connection, socket: &mut impl StreamIo, fresh: &[u8], now: Time, cache: &Handle) {
    let slices = if fresh.is_empty() { connection.unsent() } else { [fresh, b"", b""] };
    if slices.iter().all(|slice| slice.is_empty()) {
        return;
    }
    match socket.write(slices) {
        Ok(length) => connection.note_sent(length, fresh, now, cache),
        Err(error) if is_transient(&error) => connection.note_sent(0, fresh, now, cache),
        Err(_) => connection.end(socket.status(), now + SENDING_TIME),
    }
}

/// Whether the call is to be tried again later.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
