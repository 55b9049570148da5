//! A request of one line that has an answer of one line.

use super::error::Error;
use super::exchange::{Requests, Task};
use super::reply::Reply;
use crate::wire::{Failure, Status};

pub struct LineRequest<'a> {
    line: &'a [&'a [u8]],
    tag: Option<u64>,
    is_answered: bool,
    /// The data of the reply, unless that was a miss.
    pub answer: Option<String>,
}

impl<'a> LineRequest<'a> {
    pub fn new(line: &'a [&'a [u8]]) -> LineRequest<'a> {
        LineRequest { line, tag: None, is_answered: false, answer: None }
    }
}

impl Task for LineRequest<'_> {
    fn push_requests(&mut self, requests: &mut Requests) -> usize {
        if self.is_answered {
            return 0;
        }
        let tag = *self.tag.get_or_insert_with(|| requests.new_tag());
        requests.push(tag, 1, self.line);
        1
    }

    fn on_reply(&mut self, reply: &Reply) -> Result<usize, Error> {
        self.answer = match reply.status {
            _ if Some(reply.tag) != self.tag => return Ok(0),
            Some(Status::Ok | Status::Deleted) => Some(reply.data().to_owned()),
            Some(Status::Miss) => None,
            // The server is busy, or had no room for the reply: back off as if it were silent.
            Some(Status::Failed(Failure::Busy | Failure::CannotSend)) => return Ok(0),
            _ => return Err(reply.unexpected()),
        };
        self.is_answered = true;
        Ok(1)
    }
}
