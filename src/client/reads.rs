//! Fetching values, part by part.

use super::error::Error;
use super::exchange::{Requests, Task, WINDOW};
use super::reply::{Part, Reply};
use crate::wire::parts::{MAX_PARTS_PER_READ, bytes_of, part_count};
use crate::wire::{Failure, Status};
use std::collections::HashMap;

/// One version of a value, as far as it has come.
struct Download {
    version: u64,
    value: Vec<u8>,
    arrived: Vec<bool>,
    missing: usize,
}

enum State {
    /// Its size is not known yet.
    Starting,
    Fetching(Download),
    Done(Option<Vec<u8>>),
}

struct Read<'a> {
    key: &'a [u8],
    tag: Option<u64>,
    state: State,
    /// How many replies the running round still expects for it.
    awaited: usize,
}

/// Reads any number of keys at once.
pub struct Reads<'a> {
    reads: Vec<Read<'a>>,
    by_tag: HashMap<u64, usize>,
    /// Those before this one are done.
    first_unfinished: usize,
}

impl<'a> Reads<'a> {
    pub fn new(keys: impl Iterator<Item = &'a [u8]>) -> Reads<'a> {
        let reads = keys.map(|key| Read { key, tag: None, state: State::Starting, awaited: 0 }).collect();
        Reads { reads, by_tag: HashMap::new(), first_unfinished: 0 }
    }

    pub fn into_values(self) -> Vec<Option<Vec<u8>>> {
        self.reads.into_iter().map(|read| if let State::Done(value) = read.state { value } else { None }).collect()
    }
}

impl Task for Reads<'_> {
    fn push_requests(&mut self, requests: &mut Requests) -> usize {
        let mut room = WINDOW;
        for (number, read) in self.reads.iter_mut().enumerate().skip(self.first_unfinished) {
            let arrived = match &read.state {
                _ if room == 0 => break,
                State::Done(_) => {
                    self.first_unfinished += usize::from(self.first_unfinished == number);
                    continue;
                }
                State::Starting => &[false][..],
                State::Fetching(download) => &download.arrived,
            };
            let tag = *read.tag.get_or_insert_with(|| requests.new_tag());
            self.by_tag.insert(tag, number);
            read.awaited = 0;
            let mut first = 0;
            while first < arrived.len() && room > 0 {
                let count = arrived[first..].iter().take(room.min(MAX_PARTS_PER_READ)).take_while(|&&has| !has).count();
                if count > 0 {
                    requests.push(tag, count, &[b"READ ", read.key, format!(" {first} {count}").as_bytes()]);
                }
                first += count.max(1);
                room -= count;
                read.awaited += count;
            }
        }
        WINDOW - room
    }

    fn on_reply(&mut self, reply: &Reply) -> Result<usize, Error> {
        let Some(read) = self.by_tag.get(&reply.tag).map(|&number| &mut self.reads[number]) else { return Ok(0) };
        let is_new = match (reply.part, reply.status) {
            (Some(part), _) => read.take(part),
            (None, Some(Status::Miss)) => {
                read.state = State::Done(None);
                true
            }
            // The server had no room for the reply just then.
            (None, Some(Status::Failed(Failure::CannotSend))) => false,
            _ => return Err(reply.unexpected()),
        };
        let is_over = !matches!(read.state, State::Fetching(_)) && is_new;
        if is_over {
            self.by_tag.remove(&reply.tag);
            read.tag = None;
        }
        let settled = if is_over { read.awaited } else { read.awaited.min(is_new.into()) };
        read.awaited -= settled;
        Ok(settled)
    }
}

impl Read<'_> {
    /// Returns whether the part told it anything new.
    fn take(&mut self, part: Part) -> bool {
        let mut download = match std::mem::replace(&mut self.state, State::Starting) {
            State::Fetching(download) if (download.version, download.value.len()) == (part.version, part.size) => {
                download
            }
            // The value was overwritten. Starting again under a new tag shuts out the parts still on their way.
            State::Fetching(_) => return true,
            _ => {
                let parts = part_count(part.size);
                Download {
                    version: part.version,
                    value: vec![0; part.size],
                    arrived: vec![false; parts],
                    missing: parts,
                }
            }
        };
        let is_new = !download.arrived[part.index];
        if is_new {
            download.arrived[part.index] = true;
            download.value[bytes_of(part.size, &(part.index..part.index + 1))].copy_from_slice(part.bytes);
            download.missing -= 1;
        }
        self.state = if download.missing == 0 { State::Done(Some(download.value)) } else { State::Fetching(download) };
        is_new
    }
}
