//! Lines that a datagram left unfinished, until their sender finishes them or falls silent.

use super::command::Operation;
use super::line;
use crate::cache::Shared;
use crate::cache::counters::Gauge;
use crate::protocol::datagram::{Peer, Request};
use crate::protocol::text::without_return;
use crate::store::Time;
use crate::wire::{Failure, MAX_LINE_DATA};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// An open line fails after this much silence.
const OPEN_LINE_TIMEOUT: Duration = Duration::from_secs(1);
/// The rest of a failed line is expected until this much silence.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);
/// How many lines may be open at once, and how many bytes they may hold together.
pub const MAX_OPEN_LINES: usize = 256;
pub const MAX_OPEN_BYTES: usize = 8 << 20;
/// How many senders are remembered, failed lines included. Past that, the longest silent failed one is forgotten.
const MAX_SENDERS: usize = 16_384;
/// How far into a line of over 1 MiB its data must start.
const MAX_PREAMBLE: usize = 1024;

/// What a sender's next datagram continues.
pub enum PartialLine {
    Open {
        text: Vec<u8>,
        drop_count: u32,
    },
    /// It has had its one reply, and its remaining bytes must not be run.
    Failed,
}

#[derive(Default)]
pub struct OpenLines {
    by_sender: BTreeMap<Peer, (PartialLine, Time)>,
    /// Deadlines in order, of the open lines and of the failed ones.
    open: BTreeSet<(Time, Peer)>,
    failed: BTreeSet<(Time, Peer)>,
    totals: Totals,
}

/// What the limits apply to: the sums for all loops.
#[derive(Clone, Default)]
struct Totals {
    senders: Gauge,
    open: Gauge,
    bytes: Gauge,
}

impl OpenLines {
    pub fn for_another_loop(&self) -> OpenLines {
        OpenLines { totals: self.totals.clone(), ..OpenLines::default() }
    }

    #[inline]
    pub fn take(&mut self, peer: Peer) -> Option<PartialLine> {
        let (line, deadline) = self.by_sender.remove(&peer)?;
        self.totals.senders.subtract(1);
        match &line {
            PartialLine::Open { text, .. } => {
                self.totals.open.subtract(1);
                self.totals.bytes.subtract(text.len());
                self.open.remove(&(deadline, peer))
            }
            PartialLine::Failed => self.failed.remove(&(deadline, peer)),
        };
        Some(line)
    }

    /// Why `text` cannot be kept open, if it cannot.
    pub fn check_limits(&self, request: &Request, text: &[u8], shared: &Shared) -> Option<Failure> {
        let has_room =
            self.totals.open.get() < MAX_OPEN_LINES && self.totals.bytes.get() + text.len() <= MAX_OPEN_BYTES;
        check_length(text, shared).or((!request.peer.is_loopback() || !has_room).then_some(Failure::CannotReceive))
    }

    pub fn keep(&mut self, peer: Peer, line: PartialLine, now: Time) {
        let senders = self.totals.senders.add(1);
        if let Some(&(_, longest_silent)) = self.failed.first().filter(|_| senders > MAX_SENDERS) {
            self.take(longest_silent);
        }
        let (deadlines, deadline) = match &line {
            PartialLine::Open { text, .. } => {
                self.totals.open.add(1);
                self.totals.bytes.add(text.len());
                (&mut self.open, now + OPEN_LINE_TIMEOUT)
            }
            PartialLine::Failed => (&mut self.failed, now + DISCARD_TIMEOUT),
        };
        deadlines.insert((deadline, peer));
        self.by_sender.insert(peer, (line, deadline));
    }

    pub fn next_deadline(&self) -> Time {
        let first = |deadlines: &BTreeSet<(Time, Peer)>| deadlines.first().map_or(Time::NEVER, |&(time, _)| time);
        first(&self.open).min(first(&self.failed))
    }

    /// Takes one open line whose sender has been silent too long, and forgets such failed ones.
    pub fn take_overdue(&mut self, now: Time) -> Option<(Peer, Vec<u8>)> {
        loop {
            let &(_, peer) =
                [&self.failed, &self.open].into_iter().flat_map(BTreeSet::first).find(|(due, _)| *due <= now)?;
            if let PartialLine::Open { text, .. } = self.take(peer)? {
                return Some((peer, text));
            }
        }
    }
}

/// Why no ending can make `text` a valid line. This is what bounds an open line's length.
fn check_length(text: &[u8], shared: &Shared) -> Option<Failure> {
    if text.len() <= MAX_LINE_DATA {
        return None;
    }
    match line::parse_alone(&text[..MAX_PREAMBLE], shared).operation {
        Operation::Set { data, .. } => {
            let data_length = without_return(text).len() - (MAX_PREAMBLE - data.len());
            (data_length > MAX_LINE_DATA).then_some(Failure::DataTooLong)
        }
        Operation::Refused(failure, _) => Some(failure),
        _ => Some(Failure::Generic),
    }
}
