//! How long a connection's input has waited, and whether its client is still there: what the rule for
//! [late writes](crate::cache::late_writes) needs to know of a connection.
//!
//! No kernel says when a byte was sent. But a command that begins after the socket was found empty was sent after that,
//! and so was one that begins behind all that was queued at some moment. That bounds the wait from above, which is
//! enough: a wait matters only once another client has changed the same key.
//!
//! Over TCP, a close comes behind all that the client wrote. If the daemon holds a client up for over a second, with
//! its window full, the client may give up, and its close stays hidden in its own machine. So the client is not known
//! to be waiting until one of these shows that it is:
//!
//! - It acknowledges a reply. A closed socket answers with a reset instead.
//! - When the socket is first found empty, a command has just ended, and it stays empty for longer than a round trip.
//!   Commands wait for that.
//! - Its input keeps ending with a whole command, for longer than a round trip. A queue is cut into packets anywhere.
//! - It has sent more than its machine can have queued.

use crate::cache::late_writes::LATE_AFTER;
use crate::server::clock::NOTABLE_WAIT;
use crate::store::Time;
use crate::sys::stream::{Hangup, StreamStatus};
use std::time::Duration;

/// Less input than this does not fill a TCP window, so nothing is held back behind it.
const MIN_WINDOW: usize = 16 * 1024;
/// What a TCP client's own machine is taken to queue at most, which is Linux's default.
const MAX_SEND_BUFFER: u64 = 4 << 20;
/// The next of those bytes usually come within this time and two round trips.
const USUAL_GAP: Duration = Duration::from_millis(10);
/// A connection that is ending, or a start, waits this long for the next of them...
const LINGER: Duration = Duration::from_millis(200);
/// ...and this long in all. After that, the first pause in the input is taken for its end.
pub const SENDING_TIME: Duration = Duration::from_secs(1);

/// What a turn learnt of the socket's input.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadOutcome {
    /// It was not read, and the last poll found nothing to read.
    NotReady,
    /// It was not read, though there may be input.
    Skipped,
    /// This many bytes filled the buffer.
    Full(usize),
    /// This many bytes were all that it had.
    All(usize),
}

impl ReadOutcome {
    pub fn length(self) -> usize {
        if let ReadOutcome::Full(length) | ReadOutcome::All(length) = self { length } else { 0 }
    }
}

/// The end of all that a client had written by some moment, which may have yet to leave its machine.
#[derive(Clone, Copy)]
pub struct Cutoff {
    /// It is no further than this many bytes from the connection's start.
    position: u64,
    /// From then on, no more of it is waited for.
    until: Time,
}

/// Whether the client is known to be waiting for the commands that are about to run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    Waiting,
    /// Only for the last command, if that is whole. Its close would have come with it.
    WaitingForLast,
    /// It will be known in a moment, unless more input comes.
    Undecided,
    Unknown,
}

/// A close that may lie behind queued input.
struct HiddenClose {
    before: Cutoff,
    /// How many bytes of replies the socket had taken by then.
    written: u64,
    longest_gap: Duration,
    silence: Silence,
    /// Since then, every read has left the socket empty and no command unfinished.
    whole_since: Option<Time>,
}

/// The one wait for an empty socket to stay empty.
#[derive(Clone, Copy, PartialEq)]
enum Silence {
    NotYet,
    Until(Time),
    Broken,
}

/// What is known of when a connection's input was sent. Positions count bytes from the connection's start.
pub struct Lateness {
    /// The next command was sent after this.
    pub since: Time,
    /// A time and a position: the commands that begin past the position were sent after the time.
    checkpoint: Option<(Time, u64)>,
    /// The socket was empty then, and has been watched ever since.
    empty_at: Option<Time>,
    /// Whether nothing can be run until the client sends more.
    awaits_input: bool,
    /// The daemon was away when the client connected.
    daemon_was_away: bool,
    hidden_close: Option<HiddenClose>,
    bytes_read: u64,
    /// Where the next command begins.
    position: u64,
    read_at: Time,
    /// When the daemon last took any input, or found none to take.
    served_at: Time,
    /// When a notable gap in that service last ended.
    resumed_at: Time,
}

impl Lateness {
    pub fn new(connected_at: Time) -> Lateness {
        Lateness {
            since: connected_at,
            checkpoint: None,
            empty_at: None,
            awaits_input: false,
            daemon_was_away: false,
            hidden_close: None,
            bytes_read: 0,
            position: 0,
            read_at: connected_at,
            served_at: connected_at,
            resumed_at: Time(0),
        }
    }

    /// Whether all that the client has sent has been run.
    #[inline]
    pub fn is_caught_up(&self) -> bool {
        self.awaits_input && self.position == self.bytes_read && self.hidden_close.is_none()
    }

    /// Whether the next command has waited for long, other than behind a stream of commands that keeps flowing.
    #[inline]
    pub fn is_delayed(&self, now: Time) -> bool {
        self.is_notable(now) && (self.awaits_input || self.since < self.resumed_at)
    }

    #[inline]
    fn is_notable(&self, now: Time) -> bool {
        now > self.since + NOTABLE_WAIT
    }

    /// Whether the commands that the client had sent by `time` have been run, or are waited for no longer.
    pub fn is_past(&self, time: Time, now: Time) -> bool {
        let expects_more = self.hidden_close.as_ref().is_some_and(|close| now < self.gives_up_at(close.before));
        // The time of a handshake is a few milliseconds off, so a connection must first have been read.
        (self.awaits_input && !expects_more) || (self.since >= time && self.bytes_read > 0)
    }

    pub fn may_hide_a_close(&self) -> bool {
        self.hidden_close.is_some()
    }

    pub fn note_daemon_was_away(&mut self) {
        self.daemon_was_away = true;
    }

    /// Notes that a poll at `time` found no input, unless a turn has dealt with it.
    #[inline]
    pub fn note_poll(&mut self, time: Time) {
        self.empty_at = self.empty_at.map(|empty_at| empty_at.max(time));
        if self.awaits_input {
            self.served_at = self.served_at.max(time);
        }
        if self.is_caught_up() {
            self.since = self.since.max(time);
        }
    }

    /// Notes a read that began at `time` or later.
    #[inline]
    pub fn note_read(&mut self, read: ReadOutcome, time: Time) {
        if read.length() > 0 {
            self.bytes_read += read.length() as u64;
            self.read_at = time;
        }
        match read {
            ReadOutcome::NotReady => {}
            ReadOutcome::Skipped | ReadOutcome::Full(_) => self.empty_at = None,
            ReadOutcome::All(_) => self.empty_at = Some(time),
        }
    }

    /// Whether the input has waited for long enough to be worth a look at the socket.
    #[inline]
    pub fn needs_status(&self, now: Time) -> bool {
        self.is_notable(now) || self.daemon_was_away || self.hidden_close.is_some()
    }

    /// Whether it may matter that a read leaves the socket empty: that is one way to rule out a hidden close.
    #[inline]
    pub fn needs_whole_input(&self, now: Time) -> bool {
        self.was_held_up(now) || self.hidden_close.is_some()
    }

    #[inline]
    fn was_held_up(&self, now: Time) -> bool {
        self.daemon_was_away || now > self.served_at + LATE_AFTER
    }

    /// Takes the socket's status after this turn's `read`. The socket has taken `written` bytes of replies.
    /// The connection `can_wait` if it has commands to run, and not just a value to receive.
    #[cold]
    pub fn note_status(&mut self, status: StreamStatus, read: ReadOutcome, written: u64, can_wait: bool, now: Time) {
        let may_be_full = status.is_tcp && read.length() + status.unread >= MIN_WINDOW;
        let cutoff = self.cutoff(status, may_be_full, now + SENDING_TIME);
        self.checkpoint.get_or_insert((now, cutoff.position));
        if now > self.served_at + NOTABLE_WAIT {
            self.resumed_at = now;
        }
        let was_held_up = self.was_held_up(now);
        self.daemon_was_away = false;
        if was_held_up && may_be_full {
            let longest_gap = USUAL_GAP + 2 * status.round_trip;
            self.hidden_close =
                Some(HiddenClose { before: cutoff, written, longest_gap, silence: Silence::NotYet, whole_since: None });
        }
        if let Some(close) = &mut self.hidden_close {
            close.silence = match close.silence {
                Silence::NotYet if can_wait && status.unread == 0 => Silence::Until(now + close.longest_gap),
                Silence::Until(_) if read.length() + status.unread > 0 => Silence::Broken,
                silence => silence,
            };
            let has_taken_a_reply = written.saturating_sub(status.undelivered as u64) > close.written;
            if has_taken_a_reply || matches!(close.silence, Silence::Until(until) if until <= now) {
                self.hidden_close = None;
            }
        }
    }

    /// What is known of the client, once [`Lateness::note_status`] has had this `status`.
    pub fn presence(&self, status: StreamStatus) -> Presence {
        match (status.hangup, self.hidden_close.as_ref().map(|close| close.silence)) {
            (Hangup::None, None) => Presence::Waiting,
            (Hangup::None, Some(Silence::Until(_))) => Presence::Undecided,
            (Hangup::None, Some(_)) if status.unread == 0 => Presence::WaitingForLast,
            _ => Presence::Unknown,
        }
    }

    /// Stops waiting for the socket to stay empty, since that would prove nothing.
    pub fn disregard_silence(&mut self) {
        if let Some(close) = &mut self.hidden_close {
            close.silence = Silence::Broken;
        }
    }

    /// The cutoff for all that the client has written by now. More than has arrived is counted if it `may_have_more`.
    pub fn cutoff(&self, status: StreamStatus, may_have_more: bool, until: Time) -> Cutoff {
        let position = self.bytes_read + status.unread as u64 + if may_have_more { MAX_SEND_BUFFER } else { 0 };
        Cutoff { position, until }
    }

    /// Whether the input up to `cutoff` has been read, or is waited for no longer after this turn's `read`.
    pub fn has_reached(&self, cutoff: Cutoff, read: ReadOutcome, now: Time) -> bool {
        self.bytes_read >= cutoff.position || (read == ReadOutcome::All(0) && self.gives_up_at(cutoff) <= now)
    }

    fn gives_up_at(&self, cutoff: Cutoff) -> Time {
        cutoff.until.min(self.read_at + LINGER)
    }

    /// Notes that input has been run, or taken into an upload.
    pub fn note_served(&mut self, now: Time) {
        self.served_at = now;
    }

    /// Ends a turn that left `unrun` bytes of what has been read. It `needs_input` if none of that can be run.
    #[inline]
    pub fn end_turn(&mut self, unrun: usize, needs_input: bool, is_watched: bool) {
        let position = self.bytes_read.saturating_sub(unrun as u64);
        let has_moved_on = self.position != position;
        self.position = position;
        if let Some((time, end)) = self.checkpoint
            && position >= end
        {
            (self.since, self.checkpoint) = (time, None);
        }
        self.empty_at = self.empty_at.filter(|_| is_watched);
        // When both the socket and the buffer were last found to hold nothing that can be run.
        let exhausted_at = self.empty_at.filter(|_| needs_input);
        self.awaits_input = exhausted_at.is_some();
        if let Some(close) = &mut self.hidden_close {
            close.whole_since = exhausted_at.filter(|_| unrun == 0).map(|time| close.whole_since.unwrap_or(time));
            let has_stayed_whole =
                close.whole_since.is_some_and(|since| Some(since + close.longest_gap) <= exhausted_at);
            if has_stayed_whole || position >= close.before.position {
                self.hidden_close = None;
            }
        }
        if let Some(time) = exhausted_at {
            self.served_at = self.served_at.max(time);
            // A command that is still arriving has waited since it began.
            if self.hidden_close.is_none() && (unrun == 0 || has_moved_on) {
                (self.since, self.checkpoint) = (time, None);
            }
        }
    }

    /// When to read, to find out that no more input is coming: before `ending`, if the connection has that cutoff.
    #[inline]
    pub fn next_read_at(&self, ending: Option<Cutoff>) -> Time {
        match (ending, &self.hidden_close) {
            (Some(cutoff), _) => self.gives_up_at(cutoff),
            (_, Some(HiddenClose { silence: Silence::Until(until), .. })) => *until,
            (_, Some(HiddenClose { whole_since: Some(since), longest_gap, .. })) => *since + *longest_gap,
            _ if self.awaits_input => Time::NEVER,
            _ => self.read_at + LINGER,
        }
    }
}
