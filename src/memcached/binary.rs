//! The binary protocol. Requests and responses share one layout, with numbers in network order:
//!
//! ```text
//! | magic | opcode | key length | extras length | 0 | status | body length | opaque | cas | extras | key | value |
//!     1       1          2              1         1      2          4           4      8
//! ```

use super::expiry::{expiry_time, flush};
use super::stats;
use super::stats::VERSION;
use crate::cache::{Cache, operations};
use crate::protocol::stream::{Body, Discard, Input, Output, Received, Step};
use crate::protocol::text::push_all;
use crate::store::{Delta, MAX_KEY, Meta, Mode, Refusal, Value};

pub const REQUEST_MAGIC: u8 = 0x80;
pub const RESPONSE_MAGIC: u8 = 0x81;
pub const HEADER: usize = 24;

/// A status, and the message that goes with it.
pub type Error = (u16, &'static str);
const NOT_FOUND: Error = (0x01, "Not found");
const EXISTS: Error = (0x02, "Data exists for key.");
pub const TOO_LARGE: Error = (0x03, "Too large.");
pub const INVALID: Error = (0x04, "Invalid arguments");
const NOT_STORED: Error = (0x05, "Not stored.");
const NOT_A_NUMBER: Error = (0x06, "Non-numeric server-side value for incr or decr");
const UNKNOWN: Error = (0x81, "Unknown command");
const NO_MEMORY: Error = (0x82, "Out of memory");

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    Get { with_key: bool, touch: bool },
    Touch,
    Store(Mode),
    Delete,
    Increment,
    Decrement,
    Flush,
    Stat,
    Version,
    Noop,
    Quit,
}

impl Operation {
    /// What an opcode does, and whether it is the quiet form.
    fn of(opcode: u8) -> Option<(Operation, bool)> {
        use Operation::*;
        let operation = match opcode {
            0x00 | 0x09 => Get { with_key: false, touch: false },
            0x0c | 0x0d => Get { with_key: true, touch: false },
            0x1d | 0x1e => Get { with_key: false, touch: true },
            0x23 | 0x24 => Get { with_key: true, touch: true },
            0x1c => Touch,
            0x01 | 0x11 => Store(Mode::Set),
            0x02 | 0x12 => Store(Mode::Add),
            0x03 | 0x13 => Store(Mode::Replace),
            0x0e | 0x19 => Store(Mode::Append),
            0x0f | 0x1a => Store(Mode::Prepend),
            0x04 | 0x14 => Delete,
            0x05 | 0x15 => Increment,
            0x06 | 0x16 => Decrement,
            0x07 | 0x17 => Quit,
            0x08 | 0x18 => Flush,
            0x0a => Noop,
            0x0b => Version,
            0x10 => Stat,
            _ => return None,
        };
        Some((operation, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
    }

    /// Whether these are the lengths of the extras, key and value that it takes.
    fn takes(self, lengths: (usize, usize, usize)) -> bool {
        use Operation::*;
        match self {
            Get { touch: false, .. } | Delete => matches!(lengths, (0, 1.., 0)),
            Get { touch: true, .. } | Touch => matches!(lengths, (4, 1.., 0)),
            Store(Mode::Append | Mode::Prepend) => matches!(lengths, (0, 1.., _)),
            Store(_) => matches!(lengths, (8, 1.., _)),
            Increment | Decrement => matches!(lengths, (20, 1.., 0)),
            Flush => matches!(lengths, (0 | 4, 0, 0)),
            Stat => matches!(lengths, (0, _, 0)),
            Version | Noop | Quit => lengths == (0, 0, 0),
        }
    }
}

struct Request<'a> {
    header: &'a [u8; HEADER],
    extras: &'a [u8],
    key: &'a [u8],
    value: Value<'a>,
    expected: Option<u64>,
    quiet: bool,
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte))
}

/// Those of the key, the extras and the whole body.
#[inline]
pub fn lengths(header: &[u8; HEADER]) -> [usize; 3] {
    [2..4, 4..5, 8..12].map(|field| number(&header[field]) as usize)
}

/// Whether `input` stops in the middle of a request.
pub fn is_unfinished(input: Input) -> bool {
    let mut apart = if let Received::Apart(upload) = input.value { upload.value.bytes().len() } else { 0 };
    let mut rest = input.bytes;
    while let Some((header, body)) = rest.split_first_chunk() {
        let [.., body_length] = lengths(header);
        let Some(next) = body.get(body_length.saturating_sub(std::mem::take(&mut apart))..) else { return true };
        rest = next;
    }
    !rest.is_empty()
}

pub fn respond(out: &mut Vec<u8>, request: &[u8; HEADER], status: u16, cas: u64, body: [&[u8]; 3]) {
    respond_with_header(out, request, status, cas, body.map(<[u8]>::len));
    push_all(out, &body);
}

fn respond_with_header(out: &mut Vec<u8>, request: &[u8; HEADER], status: u16, cas: u64, lengths: [usize; 3]) {
    let [extras, key, value] = lengths;
    push_all(
        out,
        &[&[RESPONSE_MAGIC, request[1]], &(key as u16).to_be_bytes(), &[extras as u8, 0], &status.to_be_bytes()],
    );
    push_all(out, &[&((extras + key + value) as u32).to_be_bytes(), &request[12..16], &cas.to_be_bytes()]);
}

/// Answers the request at the start of `input` with an error.
pub fn refuse(out: &mut Vec<u8>, input: &[u8], (status, message): Error, cache: &Cache) {
    if ![NOT_FOUND.0, EXISTS.0, NOT_STORED.0].contains(&status) {
        cache.sender.log_refusal(message);
    }
    respond(out, input.first_chunk().unwrap_or(&[0; HEADER]), status, 0, [b"", b"", message.as_bytes()]);
}

pub fn step(input: Input, discard: &mut Discard, cache: &mut Cache, out: &mut Output) -> Step {
    let Some((header, body)) = input.bytes.split_first_chunk::<HEADER>() else { return Step::Needs(HEADER) };
    if header[0] != REQUEST_MAGIC {
        return Step::Close;
    }
    let [key_length, extras_length, body_length] = lengths(header);
    let mut hang_up = |error| {
        refuse(out.bytes, header, error, cache);
        Step::Close
    };
    let Some(value_length) = body_length.checked_sub(extras_length + key_length) else { return hang_up(UNKNOWN) };
    let (operation, quiet) = match Operation::of(header[1]) {
        _ if key_length > MAX_KEY => return hang_up(INVALID),
        Some((operation, quiet)) if operation.takes((extras_length, key_length, value_length)) => (operation, quiet),
        Some(_) => return hang_up(INVALID),
        None => {
            refuse(out.bytes, header, UNKNOWN, cache);
            *discard = Discard::bytes(body_length as u64);
            return Step::Took(HEADER);
        }
    };
    let value_start = HEADER + extras_length + key_length;
    let Some(body) = body.get(..extras_length + key_length) else { return Step::Needs(value_start) };
    let (extras, key) = body.split_at(extras_length);
    if let Operation::Store(mode) = operation
        && value_length > cache.max_value()
    {
        // As in memcached, a set removes the old value whatever its cas, and `store_too_large` does not count it.
        if mode == Mode::Set {
            operations::remove(cache, key);
        }
        cache.log_too_large();
        refuse(out.bytes, header, TOO_LARGE, cache);
        *discard = Discard::bytes(value_length as u64);
        return Step::Took(value_start);
    }
    let (value, end) = match input.body(value_start, value_length, 0) {
        Body::Whole(value, end) => (Ok(value), end),
        Body::Incomplete(step) => return step,
        Body::Lost(loss, left) => {
            *discard = Discard::bytes(left);
            (Err(loss), value_start)
        }
    };
    let expected = Some(number(&header[16..])).filter(|&cas| cas != 0);
    let request = Request { header, extras, key, value: value.unwrap_or(Value::Bytes(b"")), expected, quiet };

    let result = match operation {
        Operation::Store(mode) if let Err(loss) = value => {
            loss.refuse(cache, request.mode(mode), key);
            Err(NO_MEMORY)
        }
        Operation::Get { .. } if !out.has_room_for(cache, key) => return Step::NoRoom,
        _ => request.run(operation, cache, out),
    };
    if log::log_enabled!(log::Level::Trace) {
        cache.sender.log_command(format!("{operation:?}").as_bytes(), key);
    }
    if let Err(error) = result {
        refuse(out.bytes, header, error, cache);
    }
    if operation == Operation::Quit { Step::Close } else { Step::Took(end) }
}

impl Request<'_> {
    fn run(&self, operation: Operation, cache: &mut Cache, output: &mut Output) -> Result<(), Error> {
        let out = &mut *output.bytes;
        match operation {
            Operation::Get { .. } | Operation::Touch => return self.get(operation, cache, output),
            Operation::Store(mode) => return self.store(mode, cache, out),
            Operation::Increment => return self.arithmetic(Delta::Increment(number(&self.extras[..8])), cache, out),
            Operation::Decrement => return self.arithmetic(Delta::Decrement(number(&self.extras[..8])), cache, out),
            Operation::Delete => operations::delete(cache, self.key, self.expected).map_err(error_for)?,
            Operation::Flush => flush(cache, number(self.extras) as i64),
            Operation::Stat => {
                for (name, value) in stats::run(self.key, cache).ok_or(NOT_FOUND)? {
                    respond(out, self.header, 0, 0, [b"", name.as_bytes(), value.as_bytes()]);
                }
            }
            Operation::Version | Operation::Noop | Operation::Quit => {}
        }
        self.succeed(0, if operation == Operation::Version { VERSION.as_bytes() } else { b"" }, out);
        Ok(())
    }

    fn succeed(&self, cas: u64, value: &[u8], out: &mut Vec<u8>) {
        if !self.quiet {
            respond(out, self.header, 0, cas, [b"", b"", value]);
        }
    }

    fn get(&self, operation: Operation, cache: &mut Cache, out: &mut Output) -> Result<(), Error> {
        let key = if matches!(operation, Operation::Get { with_key: true, .. }) { self.key } else { b"" };
        let cas = cache.shard_for(self.key).cas_of(self.key).unwrap_or(0);
        let only_touch = operation == Operation::Touch;
        match if only_touch { cache.peek(self.key) } else { cache.get(self.key) } {
            Some(item) => {
                let value = if only_touch { Value::Bytes(b"") } else { item.shareable_value() };
                let flags = item.meta().flags.to_be_bytes();
                respond_with_header(out.bytes, self.header, 0, cas, [flags.len(), key.len(), value.bytes().len()]);
                push_all(out.bytes, &[&flags, key]);
                out.push_value(value);
            }
            None if self.quiet => {}
            None if key.is_empty() => refuse(out.bytes, self.header, NOT_FOUND, cache),
            None => respond(out.bytes, self.header, NOT_FOUND.0, 0, [b"", key, b""]),
        }
        if !self.extras.is_empty() {
            let expires = expiry_time(cache, number(self.extras) as i64);
            if only_touch {
                operations::touch(cache, self.key, expires);
            } else {
                operations::touch_after_get(cache, self.key, expires);
            }
        }
        Ok(())
    }

    /// A cas number outranks the opcode.
    fn mode(&self, of_opcode: Mode) -> Mode {
        if of_opcode == Mode::Add && self.expected.is_some() { Mode::Set } else { of_opcode }
    }

    fn store(&self, mode: Mode, cache: &mut Cache, out: &mut Vec<u8>) -> Result<(), Error> {
        let (flags, expiry) = self.extras.split_at(self.extras.len() / 2);
        let expires = expiry_time(cache, number(expiry) as i64);
        let cas = cache.shard_for(self.key).new_cas();
        let meta = Meta { flags: number(flags) as u32, expires, cas: Some(cas), ..Meta::default() };
        let mode = self.mode(mode);
        operations::store(cache, mode, self.expected, self.key, self.value, meta).map_err(|refusal| match refusal {
            Refusal::Missing if mode.joins() => NOT_STORED,
            _ => error_for(refusal),
        })?;
        self.succeed(cas, b"", out);
        Ok(())
    }

    fn arithmetic(&self, delta: Delta, cache: &mut Cache, out: &mut Vec<u8>) -> Result<(), Error> {
        const DO_NOT_CREATE: u64 = 0xffff_ffff;
        let initial = number(&self.extras[8..16]);
        let expiry = number(&self.extras[16..]);
        let count = match operations::add_delta(cache, self.key, delta, self.expected, expiry != DO_NOT_CREATE) {
            Err(Refusal::Missing) if expiry != DO_NOT_CREATE => {
                operations::start_counter(cache, self.key, initial, expiry_time(cache, expiry as i64))
            }
            result => result,
        };
        let count = count.map_err(error_for)?;
        // A counter may be born expired.
        let cas = cache.shard_for(self.key).cas_of(self.key).unwrap_or_else(|| cache.shard_for(self.key).new_cas());
        self.succeed(cas, &count.to_be_bytes(), out);
        Ok(())
    }
}

fn error_for(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Missing => NOT_FOUND,
        Refusal::Present | Refusal::Modified => EXISTS,
        Refusal::TooLarge | Refusal::Overtaken => NOT_STORED,
        Refusal::NoMemory => NO_MEMORY,
        Refusal::NotANumber => NOT_A_NUMBER,
    }
}
