//! A request of one line that has an answer of one line.

use super::datagrams::{Sent, push_numbers};
use super::reply::Reply;
use super::task::{Event, Sending};
use crate::client::error::Error;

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

    pub fn send(&mut self, sending: &mut Sending) -> Sent {
        let Sending { tag, write_id, shape, .. } = *sending;
        let (most, width) = (shape.parts_per_datagram, shape.scan_bytes);
        self.is_sent = true;
        let line = sending.out.push(tag, shape.request_bytes, (if self.is_heavy { most } else { 1 }, most), |out| {
            out.extend_from_slice(self.verb.as_bytes());
            if self.is_numbered {
                write_id.write_to(out);
            }
            if self.names_width {
                push_numbers(out, &[width as u64]);
            }
            if !self.words.is_empty() {
                out.push(b' ');
                out.extend_from_slice(&self.words);
            }
        });
        if self.names_width { Sent { reply_bytes: width, ..line } } else { line }
    }

    pub fn on_reply(&self, reply: &Reply) -> Event {
        if self.is_recent && reply.is_unknown_command() {
            return Event::Done(Err(Error::Unsupported));
        }
        Event::Done(reply.answer().ok_or_else(|| reply.unexpected()))
    }
}
