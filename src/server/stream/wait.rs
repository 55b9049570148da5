//! How long a connection's input has waited, and whether its client is still there: what the rule for
//! [late writes](crate::cache::late_writes) needs to know of a connection.
//!
//! No kernel says when a byte was sent. But input that comes after the socket was found empty was sent after that, and
//! so was the input behind all that was queued at some moment. That bounds the wait from above, which is enough: a wait
//! matters only once another client has changed the same key.
//!
//! Over TCP, a close comes behind all that the client wrote. If the daemon holds a client up until the window is full,
//! the client may give up, and its close is hidden in its own machine until the daemon has read the rest. Until then the
//! client is not known to be waiting, unless it acknowledges a reply: a closed socket answers with a reset.

use crate::cache::late_writes::LATE_AFTER;
use crate::server::config::NOTABLE_WAIT;
use crate::store::Time;
use crate::sys::stream::{Hangup, StreamStatus};
use std::time::Duration;

/// Less input than this does not fill a TCP window, so nothing is held back behind it.
const MIN_WINDOW: usize = 16 * 1024;
/// What a TCP client's own machine is taken to queue at most, which is Linux's default.
const MAX_SEND_BUFFER: u64 = 4 << 20;
/// How long the next of those bytes may take to come.
const LINGER: Duration = Duration::from_millis(200);
/// How long a client gets in all to send them. After that, the first pause in its input is taken for their end.
pub const SENDING_TIME: Duration = Duration::from_secs(1);

/// What a turn learnt of the socket's input.
#[derive(Clone, Copy, PartialEq)]
pub enum Read {
    /// It was not read, and the last poll found nothing to read.
    NotReady,
    /// It was not read, though there may be input.
    Skipped,
    /// This many bytes filled the buffer.
    Full(usize),
    /// This many bytes were all that it had.
    All(usize),
}

impl Read {
    pub fn length(self) -> usize {
        if let Read::Full(length) | Read::All(length) = self { length } else { 0 }
    }
}

/// The end of all that a client had written by some moment, which may have yet to leave its machine.
#[derive(Clone, Copy)]
pub struct Cutoff {
    /// It is no further than this many bytes from the connection's start.
    pub position: u64,
    /// From then on, no more of it is waited for.
    until: Time,
}

/// Whether the client is known to be waiting for the commands that are about to run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    Waiting,
    /// Only for the last command, if that is whole. Its close would have come with it.
    WaitingForLast,
    Unknown,
}

pub struct Wait {
    /// The input that has yet to run was sent after this.
    pub since: Time,
    /// The same for the input past a position.
    checkpoint: Option<(Time, u64)>,
    /// The socket was empty then, and has been watched ever since.
    empty_at: Option<Time>,
    /// Whether all that the client has sent has been run, as far as it is whole.
    is_caught_up: bool,
    /// The daemon has kept the client waiting, and has yet to see whether that filled the window.
    was_held_up: bool,
    /// A close may be hidden before this cutoff. The socket had taken so many bytes of replies by then.
    hidden_close: Option<(Cutoff, u64)>,
    bytes_read: u64,
    read_at: Time,
    ran_at: Time,
}

impl Wait {
    pub fn new(connected_at: Time) -> Wait {
        Wait {
            since: connected_at,
            checkpoint: None,
            empty_at: None,
            is_caught_up: false,
            was_held_up: false,
            hidden_close: None,
            bytes_read: 0,
            read_at: connected_at,
            ran_at: connected_at,
        }
    }

    pub fn is_caught_up(&self) -> bool {
        self.is_caught_up
    }

    #[inline]
    pub fn is_notable(&self, now: Time) -> bool {
        now > self.since + NOTABLE_WAIT
    }

    /// Whether all that the client had sent by `time` has been run.
    pub fn is_past(&self, time: Time) -> bool {
        // The time of a handshake is a few milliseconds off, so a connection must first have been read.
        self.is_caught_up || (self.since >= time && self.bytes_read > 0)
    }

    pub fn may_hide_a_close(&self) -> bool {
        self.hidden_close.is_some()
    }

    pub fn note_held_up(&mut self) {
        self.was_held_up = true;
    }

    /// Notes that a poll at `time` found no input, unless a turn has dealt with it.
    #[inline]
    pub fn note_quiet(&mut self, time: Time) {
        if let Some(empty_at) = &mut self.empty_at {
            *empty_at = time.max(*empty_at);
            if self.is_caught_up {
                self.since = *empty_at;
            }
        }
    }

    /// Notes a read that began at `time` or later.
    #[inline]
    pub fn note_read(&mut self, read: Read, time: Time) {
        if read.length() > 0 {
            self.bytes_read += read.length() as u64;
            self.read_at = time;
        }
        match read {
            Read::NotReady => {}
            Read::Skipped | Read::Full(_) => self.empty_at = None,
            Read::All(_) => self.empty_at = Some(time),
        }
        self.hidden_close.take_if(|(cutoff, _)| read == Read::All(0) && cutoff.gives_up_at(self.read_at) <= time);
    }

    /// Whether the input has waited for long enough to be worth a look at the socket.
    #[inline]
    pub fn needs_status(&self, now: Time) -> bool {
        self.is_notable(now) || self.was_held_up || self.hidden_close.is_some()
    }

    /// Takes the socket's status after this turn's `read`. The socket has taken `written` bytes of replies.
    #[cold]
    pub fn note_status(&mut self, status: StreamStatus, read: Read, written: u64, now: Time) -> Presence {
        let may_be_full = status.is_tcp && read.length() + status.unread >= MIN_WINDOW;
        let cutoff = self.cutoff(status, may_be_full, now + SENDING_TIME);
        self.checkpoint.get_or_insert((now, cutoff.position));
        let was_held_up = std::mem::take(&mut self.was_held_up) || now > self.since.max(self.ran_at) + LATE_AFTER;
        let delivered = written.saturating_sub(status.undelivered as u64);
        if was_held_up && may_be_full {
            self.hidden_close = Some((cutoff, written));
        }
        self.hidden_close.take_if(|&mut (_, written_then)| delivered > written_then);
        match status.hangup {
            Hangup::None if self.hidden_close.is_none() => Presence::Waiting,
            Hangup::None if status.unread == 0 => Presence::WaitingForLast,
            _ => Presence::Unknown,
        }
    }

    /// The cutoff for all that the client has written by now. More than has arrived is counted if it `may_have_more`.
    pub fn cutoff(&self, status: StreamStatus, may_have_more: bool, until: Time) -> Cutoff {
        let position = self.bytes_read + status.unread as u64 + if may_have_more { MAX_SEND_BUFFER } else { 0 };
        Cutoff { position, until }
    }

    /// Whether the input up to `cutoff` has been read, or is waited for no longer after this turn's `read`.
    pub fn has_reached(&self, cutoff: Cutoff, read: Read, now: Time) -> bool {
        self.bytes_read >= cutoff.position || (read == Read::All(0) && cutoff.gives_up_at(self.read_at) <= now)
    }

    pub fn note_run(&mut self, now: Time) {
        self.ran_at = now;
    }

    /// Ends a turn that left `unrun` bytes of what has been read. It `needs_input` if nothing more can be run.
    #[inline]
    pub fn end_turn(&mut self, unrun: usize, needs_input: bool, is_watched: bool) {
        let position = self.bytes_read.saturating_sub(unrun as u64);
        self.hidden_close.take_if(|(cutoff, _)| position >= cutoff.position);
        if let Some((time, _)) = self.checkpoint.take_if(|&mut (_, end)| position >= end) {
            self.since = time;
        }
        self.empty_at = self.empty_at.filter(|_| is_watched);
        let caught_up_at = self.empty_at.filter(|_| needs_input && self.hidden_close.is_none());
        self.is_caught_up = caught_up_at.is_some();
        if let Some(time) = caught_up_at {
            (self.since, self.checkpoint) = (time, None);
        }
    }

    /// When to read, to find out that no more input is coming: before `ending`, if the connection has that cutoff.
    #[inline]
    pub fn next_read_at(&self, ending: Option<Cutoff>) -> Time {
        match ending.or(self.hidden_close.map(|(cutoff, _)| cutoff)) {
            Some(cutoff) => cutoff.gives_up_at(self.read_at),
            None if self.is_caught_up => Time::NEVER,
            None => self.read_at + LINGER,
        }
    }
}

impl Cutoff {
    fn gives_up_at(self, read_at: Time) -> Time {
        self.until.min(read_at + LINGER)
    }
}
