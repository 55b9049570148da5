//! Storing and deleting, under numbers that let the server tell a retry from a new write.

use super::error::Error;
use super::exchange::{Requests, Task, WINDOW};
use super::reply::Reply;
use crate::wire::parts::{bytes_of, part_count};
use crate::wire::{Failure, Status};

/// The name that a client writes under, and the number of its latest write.
pub struct Writer {
    name: u64,
    number: u64,
}

impl Writer {
    pub fn new(name: u64) -> Writer {
        Writer { name, number: 0 }
    }

    /// The name and a new number, as a request gives them.
    pub fn next(&mut self) -> String {
        self.number += 1;
        format!("{:x} {} ", self.name, self.number)
    }
}

/// Stores one value, or carries out one batch.
pub struct Put<'a> {
    writer: &'a mut Writer,
    /// The words between the write's number and its size.
    target: &'a [u8],
    value: &'a [u8],
    tag: u64,
    id: String,
    /// Which parts the server has yet to acknowledge.
    missing: Vec<bool>,
    /// Whether the server is taking parts. Until then, one part asks for all.
    is_accepted: bool,
    is_stored: bool,
    /// How many keys a batch removed.
    pub removed: usize,
}

impl<'a> Put<'a> {
    pub fn new(writer: &'a mut Writer, target: &'a [u8], value: &'a [u8]) -> Put<'a> {
        Put {
            writer,
            target,
            value,
            tag: 0,
            id: String::new(),
            missing: Vec::new(),
            is_accepted: false,
            is_stored: false,
            removed: 0,
        }
    }
}

impl Task for Put<'_> {
    fn push_requests(&mut self, requests: &mut Requests) -> usize {
        if self.is_stored {
            return 0;
        }
        // The part that completes a value is never merely acknowledged. If all were, the server lost some.
        if !self.missing.contains(&true) {
            self.tag = requests.new_tag();
            self.id = self.writer.next();
            self.missing = vec![true; part_count(self.value.len())];
            self.is_accepted = false;
        }
        let window = if self.is_accepted { WINDOW } else { 1 };
        let mut count = 0;
        for index in (0..self.missing.len()).filter(|&index| self.missing[index]).take(window) {
            let numbers = format!(" {} {index}\n", self.value.len());
            let part = &self.value[bytes_of(self.value.len(), &(index..index + 1))];
            requests.push(self.tag, 1, &[b"PUT ", self.id.as_bytes(), self.target, numbers.as_bytes(), part]);
            count += 1;
        }
        count
    }

    fn on_reply(&mut self, reply: &Reply) -> Result<usize, Error> {
        match reply.status {
            _ if reply.tag != self.tag => return Ok(0),
            Some(Status::Created) => self.is_stored = true,
            Some(Status::Ok) => {
                let count = reply.data().split_once(' ').and_then(|(_, count)| count.parse().ok());
                self.is_stored = true;
                self.removed = count.ok_or_else(|| reply.unexpected())?;
            }
            Some(Status::Received) => {
                self.is_accepted = true;
                let missing = reply.data().parse().ok().and_then(|index: usize| self.missing.get_mut(index));
                return Ok(missing.is_some_and(std::mem::take).into());
            }
            // The server gave the upload up, and stored nothing.
            Some(Status::Failed(Failure::CannotReceive)) => self.missing.clear(),
            // It is busy: back off as if it were silent.
            Some(Status::Failed(Failure::Busy)) => return Ok(0),
            _ => return Err(reply.unexpected()),
        }
        Ok(WINDOW)
    }
}
