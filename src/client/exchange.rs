//! Getting an answer over a link that loses things: ask for what is missing, wait, and ask again.

use super::error::Error;
use super::link::Link;
use super::reply::Reply;
use crate::wire::{MAX_DATAGRAM, MAX_TRANSFER_DATAGRAM, WRITE_WINDOW};
use std::time::Duration;

/// The most replies that one round asks for. A default socket buffer holds 90 full datagrams.
pub const WINDOW: usize = 64;
/// Requests that share a datagram. A full part for each stays within a remote sender's budget.
const REQUESTS_PER_DATAGRAM: usize = 32;
/// How long silence must last to count as loss: three round trips within these bounds, doubling while it goes on.
const FIRST_PATIENCE: Duration = Duration::from_millis(20);
const LEAST_PATIENCE: Duration = Duration::from_millis(2);
const MOST_PATIENCE: Duration = Duration::from_millis(200);

/// One call's side of the conversation.
pub trait Task {
    /// Asks for some of what is missing. Returns how many replies that should bring, or zero when done.
    fn ask(&mut self, requests: &mut Requests) -> usize;

    /// Takes any reply, its own or not. Returns how many of the awaited ones that settles.
    fn hear(&mut self, reply: &Reply) -> Result<usize, Error>;
}

/// The datagrams of one round.
#[derive(Default)]
pub struct Requests {
    datagrams: Vec<Vec<u8>>,
    in_last: usize,
    last_tag: u64,
    /// Ends every tag, so that a reply says which sending it answers.
    round: u8,
}

impl Requests {
    /// A number that this client has never used.
    pub fn new_tag(&mut self) -> u64 {
        self.last_tag += 1;
        self.last_tag
    }

    /// Adds the request made of `parts`, which draws `replies` replies.
    pub fn push(&mut self, tag: u64, replies: usize, parts: &[&[u8]]) {
        let request = [format!("#{tag:x}{:02x} ", self.round).as_bytes(), &parts.concat(), b"\n"].concat();
        self.in_last += replies;
        match self.datagrams.last_mut() {
            Some(last)
                if last.len() + request.len() <= MAX_TRANSFER_DATAGRAM && self.in_last <= REQUESTS_PER_DATAGRAM =>
            {
                last.extend(request)
            }
            _ => {
                self.datagrams.push(request);
                self.in_last = replies;
            }
        }
    }
}

/// A link, and what has been learned about it.
pub struct Exchange<L> {
    pub link: L,
    pub timeout: Duration,
    requests: Requests,
    /// When each of the latest rounds was sent.
    sent_at: [Duration; 256],
    round_trip: Option<Duration>,
    buffer: Vec<u8>,
}

impl<L: Link> Exchange<L> {
    pub fn new(link: L, timeout: Duration, first_tag: u64) -> Exchange<L> {
        let requests = Requests { last_tag: first_tag, ..Requests::default() };
        Exchange {
            link,
            timeout,
            requests,
            sent_at: [Duration::ZERO; _],
            round_trip: None,
            buffer: vec![0; MAX_DATAGRAM],
        }
    }

    pub fn restart_tags(&mut self, first_tag: u64) {
        self.requests.last_tag = first_tag;
    }

    /// Runs rounds of `task` until it is done, fails or runs out of time.
    pub fn run(&mut self, task: &mut impl Task) -> Result<(), Error> {
        let mut progressed_at = self.link.now();
        let deadline = progressed_at.saturating_add(self.timeout);
        let mut patience = self.patience();
        loop {
            self.requests.datagrams.clear();
            self.requests.round = self.requests.round.wrapping_add(1);
            let awaited = task.ask(&mut self.requests);
            if awaited == 0 {
                return Ok(());
            }
            // After a long silence the server may have forgotten a write, and would take its retry for a new one.
            let deadline = deadline.min(progressed_at + WRITE_WINDOW / 2);
            if self.link.now() >= deadline {
                self.link.note_timeout();
                return Err(Error::TimedOut);
            }
            let sent_at = self.link.now();
            self.sent_at[usize::from(self.requests.round)] = sent_at;
            self.requests.datagrams.iter().try_for_each(|datagram| self.link.send(datagram))?;
            if self.listen(task, awaited, patience, deadline)? < awaited {
                // The reply may have lain unread through a suspend, so its arrival proves nothing.
                (progressed_at, patience) = (sent_at, self.patience());
            } else {
                patience = (patience * 2).min(MOST_PATIENCE).max(patience);
                self.link.note_silence(self.timeout);
            }
        }
    }

    fn patience(&self) -> Duration {
        self.round_trip.map_or(FIRST_PATIENCE, |time| (time * 3).min(time + MOST_PATIENCE).max(LEAST_PATIENCE))
    }

    /// Feeds replies to `task` until all have come or they stop coming. Returns how many are still awaited.
    fn listen(
        &mut self,
        task: &mut impl Task,
        mut awaited: usize,
        patience: Duration,
        deadline: Duration,
    ) -> Result<usize, Error> {
        let (mut until, mut quickest) = (self.link.now() + patience, Duration::MAX);
        while awaited > 0 && self.link.now() < deadline {
            let Some(length) = self.link.receive(&mut self.buffer, until.min(deadline))? else { break };
            let (mut datagram, now) = (&self.buffer[..length], self.link.now());
            while let Some(reply) = Reply::take(&mut datagram) {
                let settled = task.hear(&reply)?;
                if settled == 0 {
                    continue;
                }
                awaited = awaited.saturating_sub(settled);
                quickest = quickest.min(now - self.sent_at[usize::from(reply.round)]);
                // A round's replies travel together, so once they have begun a shorter gap means loss.
                let gap_ends = now + quickest.max(LEAST_PATIENCE);
                until = if reply.round == self.requests.round { gap_ends } else { until.max(gap_ends) };
            }
        }
        if quickest < WRITE_WINDOW / 2 {
            self.round_trip = Some(self.round_trip.map_or(quickest, |mean| (mean + quickest) / 2));
        }
        Ok(awaited)
    }
}
