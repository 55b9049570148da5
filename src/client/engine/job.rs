//! One request in an engine: its task, its timers, and what it holds of the queues and windows.

use super::path::Path;
use super::read_turns::{ReadTurns, Turn};
use super::request::{Deadline, Task};
use super::task::SMALL_PARTS;
use super::write_order::Ticket;
use crate::client::error::Error;
use crate::wire::WRITE_WINDOW;
use std::time::Duration;

/// Transfers have a window and a queue of their own, so that they hold up no small call.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Small,
    Bulk,
}

pub struct Job {
    pub task: Task,
    pub deadline: Deadline,
    /// Changes whenever it starts over, which shuts out the replies still on their way.
    pub serial: u32,
    /// Counts its sendings, so that a reply says which one it answers.
    pub round: u8,
    pub sent_at: Duration,
    /// The first sending since it last made progress, and when that was.
    pub unanswered: Option<(u8, Duration)>,
    /// When the request that last made progress was sent, at the latest.
    pub progressed_at: Option<Duration>,
    pub retry_at: Duration,
    /// How often it has been retried since then.
    pub retries: u32,
    pub is_queued: bool,
    /// The daemon's last answer to it was 510.
    pub was_told_busy: bool,
    /// What it has of a window.
    pub in_flight: (Class, usize),
    pub write: Option<Ticket>,
    pub read_turn: Option<Turn>,
}

impl Job {
    pub fn new(task: Task, deadline: Deadline, serial: u32) -> Job {
        Job {
            task,
            deadline,
            serial,
            round: 0,
            sent_at: Duration::ZERO,
            unanswered: None,
            progressed_at: None,
            retry_at: Duration::MAX,
            retries: 0,
            is_queued: false,
            was_told_busy: false,
            in_flight: (Class::Small, 0),
            write: None,
            read_turn: None,
        }
    }

    /// Notes that a reply to the sending `round` has brought something new. Returns when that was sent, if it is known.
    pub fn note_progress(&mut self, round: u8, path: &mut Path, now: Duration) -> Option<Duration> {
        let is_latest = round == self.round;
        let first_unanswered = self.unanswered.take();
        let sent_at = match first_unanswered {
            Some(_) if is_latest => Some(self.sent_at),
            Some((first_round, sent_at)) if first_round == round => Some(sent_at),
            _ => None,
        };
        if let Some((_, lost_at)) = first_unanswered.filter(|_| is_latest && self.retries > 0) {
            path.note_loss(lost_at, now);
        }
        // The reply may have lain unread through a suspend, so its arrival proves nothing.
        self.progressed_at = self.progressed_at.max(sent_at).max(first_unanswered.map(|(_, sent_at)| sent_at));
        self.retries = 0;
        sent_at
    }

    /// Gives back the turn of a read that starts over, or whose value now has another size. Returns who is next.
    pub fn give_back_turn(&mut self, starts_over: bool, turns: &mut ReadTurns) -> Option<usize> {
        let size = || self.task.progress().map(|(_, size)| size);
        turns.end(self.read_turn.take_if(|turn| starts_over || size().is_some_and(|size| !turn.is_for(size)))?)
    }

    /// Whether it may go on. A read that turns out to be large asks for a turn.
    pub fn has_its_turn(&mut self, id: usize, turns: &mut ReadTurns, path: &Path, now: Duration) -> bool {
        let needs_a_turn = self.write.is_none() && self.read_turn.is_none() && self.task.wanted() > SMALL_PARTS;
        let Some((_, size)) = self.task.progress().filter(|_| needs_a_turn) else { return true };
        let (turn, has_come) = turns.ask(id, size, path.transfers_that_fit(size, now));
        self.read_turn = Some(turn);
        has_come
    }

    /// After a long silence the daemon may have forgotten a write, and would take its retry for a new one.
    /// For a job that is still waiting for its turn, any datagram from the daemon ends the silence.
    pub fn gives_up_at(&self, heard_at: Duration) -> Duration {
        let silent_since = self.progressed_at.unwrap_or(self.deadline.began_at.max(heard_at));
        self.deadline.at.min(silent_since + WRITE_WINDOW / 2)
    }

    /// Why its time ran out. `busy_at` is when any job last got 510: a write that was never sent has waited behind that.
    pub fn timeout_error(&self, busy_at: Option<Duration>) -> Error {
        let is_unsent_write = self.write.is_some() && self.progressed_at.is_none();
        let was_held_up = is_unsent_write && busy_at >= Some(self.deadline.began_at);
        if self.was_told_busy || was_held_up { Error::Busy } else { Error::TimedOut }
    }
}
