//! A request of one line that has an answer of one line.

use super::datagrams::push_numbers;
use super::reply::Reply;
use super::task::{Event, Round, SMALL_PARTS};
use crate::client::error::Error;
use crate::wire::parts::PART_SIZE;
use crate::wire::{Failure, Status};

/// About what one step of a scan finds, and few enough bytes for a small call's share of the receive buffer.
const MAX_SCAN_REPLY: usize = SMALL_PARTS * PART_SIZE;

pub struct Line {
    verb: &'static str,
    is_numbered: bool,
    /// What follows the verb and any number.
    words: Vec<u8>,
    /// It visits much of the cache, and the daemon takes only one such line in a datagram.
    is_heavy: bool,
    /// An older daemon does not know its verb.
    pub is_recent: bool,
    /// Its first word says how long a reply the path takes.
    pub names_width: bool,
    pub is_sent: bool,
}

impl Line {
    pub fn new(verb: &'static str, key: Option<&[u8]>, words: &[u8], is_numbered: bool) -> Line {
        let words = [key.unwrap_or_default(), words].concat();
        Line { verb, is_numbered, words, is_heavy: key.is_none(), is_recent: false, names_width: false, is_sent: false }
    }

    /// How many parts its reply counts as.
    pub fn parts(&self) -> usize {
        if self.names_width { SMALL_PARTS } else { 1 }
    }

    pub fn send(&mut self, round: &mut Round) {
        self.is_sent = true;
        let most = round.shape.parts_per_datagram;
        round.out.push(round.tag, round.shape.request_bytes, (if self.is_heavy { most } else { 1 }, most), |out| {
            out.extend_from_slice(self.verb.as_bytes());
            if self.is_numbered {
                round.write_id.write_to(out);
            }
            if self.names_width {
                push_numbers(out, &[round.shape.datagram_bytes.min(MAX_SCAN_REPLY) as u64]);
            }
            if !self.words.is_empty() {
                out.push(b' ');
                out.extend_from_slice(&self.words);
            }
        });
    }

    pub fn on_reply(&self, reply: &Reply) -> Event {
        match reply.status {
            // The daemon is busy, or had no room for the reply.
            Some(Status::Failed(Failure::Busy | Failure::CannotSend)) => Event::Nothing,
            _ if self.is_recent && reply.is_unknown_command() => Event::Done(Err(Error::Unsupported)),
            _ => Event::Done(reply.answer().ok_or_else(|| reply.unexpected())),
        }
    }
}
