//! Carrying out one parsed line.

use super::command::{Command, Update};
use super::holds::Holds;
use super::line::Line;
use super::reply::{LongReply, MAX_STATUS, ReplyWriter};
use super::stats;
use super::words::decode_key;
use super::writes::{self, VersionOffset, delete, meta_for};
use crate::cache::hints::Hint;
use crate::cache::writers::{Outcome, Put, WriteId};
use crate::cache::{Cache, operations};
use crate::protocol::datagram::LOOPBACK_BUDGET;
use crate::protocol::text::push_decimal;
use crate::store::{Meta, Mode, Value};
use crate::sys::find_newline;
use crate::wire::{Failure, MAX_TRANSFER_DATAGRAM, Status};

/// This much of the work behind `STATS` costs a byte of the datagram's budget, which bounds its time.
const WORK_PER_REPLY_BYTE: u64 = 8;

/// How a line arrived.
#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    OneDatagram,
    Pieces,
}

/// What a numbered write does. It decides what becomes of one whose client cannot be remembered.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It is run, since running it twice does less harm than leaving an old value.
    Removes,
    /// It is refused.
    Changes,
}

/// Runs the lines of one datagram.
pub struct Executor<'a, 'c> {
    pub cache: &'a mut Cache<'c>,
    pub reply: ReplyWriter<'a>,
    pub scratch: &'a mut Vec<u8>,
    pub holds: &'a mut Holds,
    pub version_offset: VersionOffset,
}

impl Executor<'_, '_> {
    /// Runs and answers `line`. Returns `rest`, the bytes after it, less any that the line took.
    #[inline]
    pub fn execute<'b>(&mut self, line: &Line, arrival: Arrival, rest: &'b [u8]) -> &'b [u8] {
        let tag = line.tag;
        self.reply.on_last_line = rest.is_empty();
        if matches!(line.command, Command::Blank) {
            return rest;
        }
        if log::log_enabled!(log::Level::Trace)
            && let Some((verb, key)) = line.command.verb_and_key()
        {
            self.cache.sender.log_command(verb.as_bytes(), key);
        }
        // A line is run only if it can be answered, since a refused request must change nothing.
        let admitted = self.reply.reserve_or_refuse(tag, MAX_STATUS);
        match line.command {
            Command::Put(put) if admitted => return self.put(tag, put, rest),
            Command::PutWithOptions(put) if admitted => {
                return self.put(tag, Put { key: &decode_key(put.key), ..put }, rest);
            }
            Command::RefusedPut(failure) if admitted => {
                self.reply.fail(tag, failure);
                return b"";
            }
            Command::Put(_) | Command::PutWithOptions(_) | Command::RefusedPut(_) => return b"",
            _ if !admitted => {}
            Command::Blank => {}
            Command::Get { key } => self.get(tag, key),
            Command::Set { key, data, lifetime, only_if_absent } => {
                // The user bit marks a value that came in one datagram, and so has no newline and fits one reply.
                let meta = Meta { user_bit: arrival == Arrival::OneDatagram, ..meta_for(lifetime, self.cache.now()) };
                let mode = if only_if_absent { Mode::Add } else { Mode::Set };
                let status = writes::store_value(mode, key, Value::Bytes(data), meta, self.cache);
                self.reply.status(tag, status);
            }
            Command::Update { key, update } => {
                let outcome = writes::update(key, update, self.version_offset, self.cache);
                self.report(tag, outcome);
            }
            Command::NumberedUpdate { id, key, update } => {
                let (key, offset) = (decode_key(key), self.version_offset);
                let effect = if matches!(update, Update::Remove(_)) { Effect::Removes } else { Effect::Changes };
                self.run_once(tag, id, effect, |cache| writes::update(&key, update, offset, cache));
            }
            Command::Renew { key, token, span } => {
                let status = writes::renew(&decode_key(key), self.version_offset.remove(token), span, self.cache);
                self.reply.status(tag, status);
            }
            Command::Delete { key } => {
                let status = delete(key, self.cache);
                self.reply.status(tag, status);
            }
            Command::Ttl { key } => self.ttl(tag, key),
            Command::TimeLeft { key } => self.ttl(tag, &decode_key(key)),
            Command::Stats => {
                self.scratch.clear();
                let work = self.cache.work();
                stats::report(self.cache, self.scratch);
                self.reply.data(tag, Status::Ok, [self.scratch, b""], LongReply::Whole);
                self.reply.charge(((self.cache.work() - work) / WORK_PER_REPLY_BYTE) as usize);
            }
            Command::Read(read) => self.read(tag, read),
            Command::Release { hold } => {
                let was_held = self.holds.release((self.reply.peer(), hold));
                self.reply.status(tag, if was_held { Status::Deleted } else { Status::Miss });
            }
            Command::Erase { id, key } => {
                self.run_once(tag, id, Effect::Removes, |cache| delete(key, cache).into());
            }
            Command::Flush { id } => {
                self.run_once(tag, id, Effect::Removes, |cache| {
                    operations::flush(cache, cache.now());
                    Status::Deleted.into()
                });
            }
            Command::Keys { width, cursor, prefix } => self.keys(tag, width, cursor, prefix),
            Command::Purge { id, cursor, prefix } => self.purge(tag, id, cursor, prefix),
            Command::AwaitsData => self.reply.fail(tag, Failure::NoData),
            Command::Refused(failure) => self.refuse(line, failure),
        }
        rest
    }

    /// The same for an untagged `GET key`.
    #[inline(always)]
    pub fn execute_plain_get(&mut self, key: &[u8], rest: &[u8]) {
        self.reply.on_last_line = rest.is_empty();
        self.cache.sender.log_command(b"GET", key);
        if self.reply.reserve_or_refuse(b"", MAX_STATUS) {
            self.get(b"", key);
        }
    }

    #[cold]
    fn refuse(&mut self, line: &Line, failure: Failure) {
        self.reply.fail(line.tag, failure);
        match failure {
            Failure::UnknownCommand if line.lacks_its_tag() => self.cache.log_hint(Hint::MissingTag),
            Failure::Generic | Failure::NoData if line.is_add() => self.cache.log_hint(Hint::MissingSeconds),
            _ => self.cache.log_hint_for_line(line.text),
        }
    }

    #[inline(always)]
    fn get(&mut self, tag: &[u8], key: &[u8]) {
        let Some(item) = self.cache.get(key) else { return self.reply.status(tag, Status::Miss) };
        let is_known_to_be_one_line = item.user_bit();
        // One that no reply can hold is refused without being searched.
        if is_known_to_be_one_line || item.value.len() > LOOPBACK_BUDGET {
            self.reply.data(tag, Status::Ok, [item.value, b""], LongReply::Whole);
        } else if let Some(searched) = find_newline(item.value) {
            // It would read as two replies.
            self.reply.fail(tag, Failure::CannotSend);
            self.reply.charge(searched);
            self.cache.log_hint(Hint::NewlineInValue);
        } else {
            self.reply.data(tag, Status::Ok, [item.value, b""], LongReply::Pieces);
        }
    }

    fn ttl(&mut self, tag: &[u8], key: &[u8]) {
        let Some(item) = self.cache.peek(key) else { return self.reply.status(tag, Status::Miss) };
        self.scratch.clear();
        match item.seconds_left() {
            Some(seconds) => push_decimal(self.scratch, seconds),
            None => self.scratch.extend_from_slice(b"-1"),
        }
        self.reply.data(tag, Status::Ok, [self.scratch, b""], LongReply::Whole);
    }

    /// Runs and answers a numbered write of one line.
    pub fn run_once(&mut self, tag: &[u8], id: WriteId, effect: Effect, write: impl FnOnce(&mut Cache) -> Outcome) {
        self.reply.limit_datagram_size(MAX_TRANSFER_DATAGRAM);
        let outcome = self.cache.with_writers(|writers, cache| {
            if effect == Effect::Removes || writers.has_room_for(id) {
                writers.run_once(id, cache.now(), || write(cache))
            } else {
                writes::refuse_writer(cache)
            }
        });
        self.report(tag, outcome);
    }

    pub fn report(&mut self, tag: &[u8], outcome: Outcome) {
        let data = match outcome {
            Outcome::Status(status) => return self.reply.status(tag, status),
            Outcome::Removed(count) => format!("{} {count}", self.format_cursor(None)),
            Outcome::RemovedSoFar(count, next) => format!("{} {count}", self.format_cursor(Some(next))),
            Outcome::Number(number) => number.to_string(),
        };
        self.reply.data_as_status(tag, data.as_bytes());
    }
}
