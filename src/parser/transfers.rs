//! READ, FETCH, PEEK and PUT, which move a value in parts.

use super::command::{Read, ReadVerb};
use super::executor::Executor;
use super::holds::Attributes;
use super::reply::{LongReply, ReplyWriter};
use super::words::decode_key;
use super::writes::{self, expiry_time};
use crate::cache::upload_quota::Transport;
use crate::cache::writers::{Outcome, Put};
use crate::protocol::text::{push_decimal, split_line};
use crate::store::{ALWAYS_HAS_CAS_ABOVE, Time, Value};
use crate::wire::parts::{Layout, PART_SIZE};
use crate::wire::{DEFAULT_MAX_VALUE, Failure, MAX_TRANSFER_DATAGRAM, Status};

const _: () = assert!(PART_SIZE >= ALWAYS_HAS_CAS_ABOVE, "a value of several parts needs a version");

/// Fewer parts are copied, so that many datagrams can leave in one system call.
const MIN_SHARED_SPAN: usize = 16;
/// This much evicting for an upload costs a byte of the datagram's budget, which bounds its time.
const WORK_PER_REPLY_BYTE: u64 = 64;

impl Executor<'_, '_> {
    pub fn read(&mut self, tag: &[u8], read: Read) {
        // A sender that names a span has said how large a datagram may be.
        self.reply.limit_datagram_size(MAX_TRANSFER_DATAGRAM + (read.span.unwrap_or(1) - 1) * PART_SIZE);
        let now = self.cache.now();
        let hold = read.hold.map(|name| (self.reply.peer(), name));
        if let Some((attributes, value)) = hold.and_then(|hold| self.holds.get(hold, read, now)) {
            return send_parts(&mut self.reply, self.scratch, tag, read, attributes, value, now);
        }
        let decoded = (read.verb != ReadVerb::Read).then(|| decode_key(read.key));
        let key = decoded.as_deref().unwrap_or(read.key);
        if read.verb == ReadVerb::Fetch {
            self.cache.shard_for(key).version_of(key);
        }
        let item = match read.verb {
            ReadVerb::Peek => self.cache.peek(key),
            // Fetching a value in many steps is one use of it.
            _ if read.first > 0 => self.cache.peek(key),
            _ => self.cache.get(key),
        };
        let Some(item) = item else { return self.reply.status(tag, Status::Miss) };
        let meta = item.meta();
        let attributes = Attributes {
            version: self.version_offset.add(meta.cas.unwrap_or(0)),
            flags: meta.flags,
            is_stale: item.is_stand_in(),
            expires: if read.verb == ReadVerb::Read { Time::NEVER } else { expiry_time(item.time_left(), now) },
        };
        send_parts(&mut self.reply, self.scratch, tag, read, attributes, item.shareable_value(), now);
        // A value of one part has been sent whole.
        if let Some(hold) = hold.filter(|_| item.value.len() > PART_SIZE) {
            self.holds.insert(hold, read.key, attributes, item.shareable_value(), now);
        }
    }

    /// Returns `rest`, the bytes after the line, less those of its parts.
    pub fn put<'b>(&mut self, tag: &[u8], put: Put, rest: &'b [u8]) -> &'b [u8] {
        self.reply.limit_datagram_size(MAX_TRANSFER_DATAGRAM);
        if !put.key.is_empty() && put.size > self.cache.max_value() {
            self.refuse_as_too_large(tag);
            return b"";
        }
        if put.span.unwrap_or(1) > put.layout().part_count().saturating_sub(put.index) {
            self.reply.fail(tag, Failure::Generic);
            return b"";
        }
        let bytes = rest.split_at_checked(put.layout().bytes_of(&put.parts()).len());
        let Some((bytes, (b"", rest))) = bytes.and_then(|(bytes, rest)| Some((bytes, split_line(rest)?))) else {
            self.reply.fail(tag, Failure::CannotReceive);
            return b"";
        };
        let (work, offset) = (self.cache.work(), self.version_offset);
        let outcome = self.cache.with_writers(|writers, cache| {
            let shared = cache.shared;
            let begin_upload = || shared.begin_upload(put.size, Transport::Datagram);
            let is_remembered = writers.has_room_for(put.id);
            if !is_remembered && !put.key.is_empty() {
                return writes::refuse_put(put, cache);
            }
            writers.put(put, bytes, cache.now(), cache, begin_upload, |value, cache| match value {
                None => writes::refuse_for_memory(put, cache),
                Some(batch) if put.key.is_empty() => writes::run_batch(batch.bytes(), is_remembered, cache),
                Some(value) => writes::store(put, value, offset, cache).into(),
            })
        });
        match outcome {
            Outcome::Status(Status::Received) => {
                self.scratch.clear();
                push_decimal(self.scratch, put.index as u64);
                if let Some(span) = put.span {
                    self.scratch.push(b' ');
                    push_decimal(self.scratch, span as u64);
                }
                self.reply.data(tag, Status::Received, [self.scratch, b""], LongReply::Whole);
                self.reply.charge(((self.cache.work() - work) / WORK_PER_REPLY_BYTE) as usize);
            }
            Outcome::Status(Status::Failed(Failure::DataTooLong)) => self.refuse_as_too_large(tag),
            outcome => self.report(tag, outcome),
        }
        rest
    }

    /// Names the limit, unless it is the one that every client knows.
    #[cold]
    pub fn refuse_as_too_large(&mut self, tag: &[u8]) {
        self.cache.log_too_large();
        match self.cache.max_value() {
            DEFAULT_MAX_VALUE => self.reply.fail(tag, Failure::DataTooLong),
            limit => self.reply.fail_with(tag, Failure::DataTooLong, format!(" {limit}").as_bytes()),
        }
    }
}

#[inline]
fn send_parts(
    reply: &mut ReplyWriter,
    line: &mut Vec<u8>,
    tag: &[u8],
    read: Read,
    Attributes { version, flags, expires, is_stale }: Attributes,
    value: Value,
    now: Time,
) {
    let layout = Layout::of(value.bytes().len());
    let count = layout.part_count();
    // A reader that is past the end of a value that has shrunk still has to learn of it.
    let first = read.first.min(count - 1);
    let end = count.min(first + read.count);
    let span = read.span.unwrap_or(1);
    let (status, number_count) = match (read.verb, read.span) {
        (ReadVerb::Read, None) => (Status::Part, 3),
        (ReadVerb::Read, Some(_)) => (Status::Parts, 4),
        _ => (Status::Item, 7),
    };
    // The version of a single part means nothing but to FETCH, so those who know of spans are spared its digits.
    let version = if count == 1 && read.span.is_some() && read.verb != ReadVerb::Fetch { 0 } else { version };
    let millis_left = if expires == Time::NEVER { 0 } else { expires.0.saturating_sub(now.0).max(1) };
    for index in (first..end).step_by(span) {
        let parts = index..end.min(index + span);
        line.clear();
        let numbers =
            [version, layout.size as u64, index as u64, parts.len() as u64, flags.into(), millis_left, is_stale.into()];
        for &number in &numbers[..number_count] {
            push_decimal(line, number);
            line.push(b' ');
        }
        line.pop();
        line.push(b'\n');
        reply.on_last_line = false;
        let range = layout.bytes_of(&parts);
        match value {
            Value::Large(value) if parts.len() >= MIN_SHARED_SPAN && reply.peer().is_loopback() => {
                reply.share(tag, status, line, value, range)
            }
            _ => reply.data(tag, status, [line, &value.bytes()[range]], LongReply::Whole),
        }
    }
}
