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
const INITIAL_RETRY_TIMEOUT: Duration = Duration::from_millis(20);
const MIN_RETRY_TIMEOUT: Duration = Duration::from_millis(2);
const MAX_RETRY_TIMEOUT: Duration = Duration::from_millis(200);

/// One call's side of the conversation.
pub trait Task {
    /// Asks for some of what is missing. Returns how many replies that should bring, or zero when done.
    fn push_requests(&mut self, requests: &mut Requests) -> usize;

    /// Takes any reply, its own or not. Returns how many of the awaited ones that settles.
    fn on_reply(&mut self, reply: &Reply) -> Result<usize, Error>;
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

    /// Adds the request made of `slices`, which draws `replies` replies.
    pub fn push(&mut self, tag: u64, replies: usize, slices: &[&[u8]]) {
        let request = [format!("#{tag:x}{:02x} ", self.round).as_bytes(), &slices.concat(), b"\n"].concat();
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
        let mut retry_timeout = self.retry_timeout();
        loop {
            self.requests.datagrams.clear();
            self.requests.round = self.requests.round.wrapping_add(1);
            let awaited = task.push_requests(&mut self.requests);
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
            for datagram in &self.requests.datagrams {
                self.link.send(datagram)?;
            }
            if self.receive_replies(task, awaited, retry_timeout, deadline)? < awaited {
                // The reply may have lain unread through a suspend, so its arrival proves nothing.
                progressed_at = sent_at;
                retry_timeout = self.retry_timeout();
            } else {
                retry_timeout = (retry_timeout * 2).min(MAX_RETRY_TIMEOUT).max(retry_timeout);
                self.link.note_silence(self.timeout);
            }
        }
    }

    fn retry_timeout(&self) -> Duration {
        self.round_trip
            .map_or(INITIAL_RETRY_TIMEOUT, |time| (time * 3).min(time + MAX_RETRY_TIMEOUT).max(MIN_RETRY_TIMEOUT))
    }

    /// Feeds replies to `task` until all have come or they stop coming. Returns how many are still awaited.
    fn receive_replies(
        &mut self,
        task: &mut impl Task,
        mut awaited: usize,
        retry_timeout: Duration,
        deadline: Duration,
    ) -> Result<usize, Error> {
        let mut until = self.link.now() + retry_timeout;
        let mut quickest = Duration::MAX;
        while awaited > 0 && self.link.now() < deadline {
            let Some(length) = self.link.receive(&mut self.buffer, until.min(deadline))? else { break };
            let mut datagram = &self.buffer[..length];
            let now = self.link.now();
            while let Some(reply) = Reply::take(&mut datagram) {
                let settled = task.on_reply(&reply)?;
                if settled == 0 {
                    continue;
                }
                awaited = awaited.saturating_sub(settled);
                quickest = quickest.min(now - self.sent_at[usize::from(reply.round)]);
                // A round's replies travel together, so once they have begun a shorter gap means loss.
                let gap_ends = now + quickest.max(MIN_RETRY_TIMEOUT);
                until = if reply.round == self.requests.round { gap_ends } else { until.max(gap_ends) };
            }
        }
        if quickest < WRITE_WINDOW / 2 {
            self.round_trip = Some(self.round_trip.map_or(quickest, |mean| (mean + quickest) / 2));
        }
        Ok(awaited)
    }
}
