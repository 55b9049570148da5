//! The binary protocol. Requests and responses share one layout, with numbers in network order:
//!
//! ```text
//! | magic | opcode | key length | extras length | 0 | status | body length | opaque | cas | extras | key | value |
//!     1       1          2              1         1      2          4           4      8
//! ```

use super::stats;
use super::stats::VERSION;
use super::words::{expiry_time, flush_time};
use crate::cache::{
    Arithmetic, Condition, Delta, Executor, Loss, Mode, ReadOptions, Refusal, TooLarge, Tracking, Write,
};
use crate::protocol::stream::{Body, Command, Discard, Input, Output, Ran, Received, Step};
use crate::protocol::text::push_all;
use crate::store::{Key, MAX_KEY, Meta, Value};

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

/// What a request asks for, in its quiet form or not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Opcode {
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

impl Opcode {
    /// What a request's second byte asks for, and whether it is the quiet form.
    fn of(byte: u8) -> Option<(Opcode, bool)> {
        use Opcode::*;
        let opcode = match byte {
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
        Some((opcode, matches!(byte, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
    }

    /// Whether these are the lengths of the extras, key and value that it takes.
    fn takes(self, lengths: (usize, usize, usize)) -> bool {
        use Opcode::*;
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

pub enum Operation<'a> {
    Run(Opcode, Request<'a>),
    /// A write whose value is over the limit, or has not been received.
    TooLarge(Mode, &'a [u8; HEADER]),
    Lost(Mode, Loss, &'a [u8; HEADER]),
    /// A request with an unknown opcode.
    Unknown(&'a [u8; HEADER]),
    /// Ends the connection, perhaps with an error.
    Close(Option<(&'a [u8; HEADER], Error)>),
}

pub struct Request<'a> {
    header: &'a [u8; HEADER],
    extras: &'a [u8],
    value: Value<'a>,
    expected_cas: Option<u64>,
    quiet: bool,
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte))
}

/// The lengths of the key, the extras and the whole body.
#[inline]
pub fn lengths(header: &[u8; HEADER]) -> [usize; 3] {
    [2..4, 4..5, 8..12].map(|field| number(&header[field]) as usize)
}

/// Whether `input` stops in the middle of a request. It starts with what is left to `discard`.
pub fn is_unfinished(input: Input, mut discard: Discard) -> bool {
    let skipped = if let Some(Step::Took(length)) = discard.step(input.bytes) { length } else { 0 };
    if discard != Discard::default() {
        return true;
    }
    let mut apart = if let Received::Apart(upload) = input.value { upload.value.bytes().len() } else { 0 };
    let mut rest = &input.bytes[skipped..];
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
pub fn refuse(out: &mut Vec<u8>, input: &[u8], (status, message): Error, executor: &Executor) {
    if ![NOT_FOUND.0, EXISTS.0, NOT_STORED.0].contains(&status) {
        executor.log().refusal(message);
    }
    respond(out, input.first_chunk().unwrap_or(&[0; HEADER]), status, 0, [b"", b"", message.as_bytes()]);
}

pub fn parse<'a>(
    input: &Input<'a>,
    window: &mut Vec<Command<'a, Operation<'a>>>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<(), Step> {
    let (header, body) = input.bytes.split_first_chunk::<HEADER>().ok_or(Step::Needs(HEADER))?;
    let shared = executor.shared();
    let mut add = |key: &'a [u8], operation, length| {
        window.push(Command { key: shared.key(key), operation, length });
        Ok(())
    };
    let close_with = |error: Error| Operation::Close(Some((header, error)));
    if header[0] != REQUEST_MAGIC {
        return add(b"", Operation::Close(None), HEADER);
    }
    let [key_length, extras_length, body_length] = lengths(header);
    let Some(value_length) = body_length.checked_sub(extras_length + key_length) else {
        return add(b"", close_with(UNKNOWN), HEADER);
    };
    let (mut opcode, quiet) = match Opcode::of(header[1]) {
        _ if key_length > MAX_KEY => return add(b"", close_with(INVALID), HEADER),
        Some((opcode, quiet)) if opcode.takes((extras_length, key_length, value_length)) => (opcode, quiet),
        Some(_) => return add(b"", close_with(INVALID), HEADER),
        None => {
            *discard = Discard::bytes(body_length as u64);
            return add(b"", Operation::Unknown(header), HEADER);
        }
    };
    let value_start = HEADER + extras_length + key_length;
    let (extras, key) = body.get(..extras_length + key_length).ok_or(Step::Needs(value_start))?.split_at(extras_length);
    let expected_cas = Some(number(&header[16..])).filter(|&cas| cas != 0);
    let (mut value, mut end) = (Value::Bytes(b""), value_start);
    if let Opcode::Store(mode) = &mut opcode {
        if value_length > shared.settings.max_value {
            *discard = Discard::bytes(value_length as u64);
            return add(key, Operation::TooLarge(*mode, header), value_start);
        }
        // A cas number outranks the opcode.
        if *mode == Mode::Add && expected_cas.is_some() {
            *mode = Mode::Set;
        }
        (value, end) = match input.body(value_start, value_length, 0)? {
            Body::Whole(value, end) => (value, end),
            Body::Lost(loss, left) => {
                *discard = Discard::bytes(left);
                return add(key, Operation::Lost(*mode, loss, header), value_start);
            }
        };
    }
    add(key, Operation::Run(opcode, Request { header, extras, value, expected_cas, quiet }), end)
}

pub fn run(key: &Key, operation: &Operation, executor: &mut Executor, out: &mut Output) -> Ran {
    match *operation {
        Operation::Run(Opcode::Get { .. }, _) if !out.prepare_for(key, executor) => return Ran::NoRoom,
        Operation::Run(opcode, ref request) => {
            if log::log_enabled!(log::Level::Trace) {
                executor.log().command(format!("{opcode:?}").as_bytes(), key);
            }
            if let Err(error) = request.run(opcode, key, executor, out) {
                refuse(out.bytes, request.header, error, executor);
            }
            if opcode == Opcode::Quit {
                return Ran::Close;
            }
        }
        Operation::TooLarge(mode, header) => {
            // As in memcached, a set removes the old value whatever its cas, and `store_too_large` does not count it.
            executor.refuse_too_large(TooLarge { outdated: (mode == Mode::Set).then_some(key), is_counted: false });
            refuse(out.bytes, header, TOO_LARGE, executor);
        }
        Operation::Lost(mode, loss, header) => {
            executor.refuse_lost_value(key, mode, loss);
            refuse(out.bytes, header, NO_MEMORY, executor);
        }
        Operation::Unknown(header) => refuse(out.bytes, header, UNKNOWN, executor),
        Operation::Close(refusal) => {
            if let Some((header, error)) = refusal {
                refuse(out.bytes, header, error, executor);
            }
            return Ran::Close;
        }
    }
    Ran::Whole
}

impl Request<'_> {
    fn run(&self, opcode: Opcode, key: &Key, executor: &mut Executor, output: &mut Output) -> Result<(), Error> {
        let out = &mut *output.bytes;
        match opcode {
            Opcode::Get { .. } | Opcode::Touch => return self.get(opcode, key, executor, output),
            Opcode::Store(mode) => return self.store(mode, key, executor, out),
            Opcode::Increment => return self.count(Delta::Increment, key, executor, out),
            Opcode::Decrement => return self.count(Delta::Decrement, key, executor, out),
            Opcode::Delete => executor.delete(key, self.expected_cas.map(Condition::Cas)).map_err(error_for)?,
            Opcode::Flush => executor.flush(flush_time(number(self.extras) as i64, executor.context())),
            Opcode::Stat => {
                for (name, value) in stats::run(key, executor).ok_or(NOT_FOUND)? {
                    respond(out, self.header, 0, 0, [b"", name.as_bytes(), value.as_bytes()]);
                }
            }
            Opcode::Version | Opcode::Noop | Opcode::Quit => {}
        }
        self.succeed(0, if opcode == Opcode::Version { VERSION.as_bytes() } else { b"" }, out);
        Ok(())
    }

    fn succeed(&self, cas: u64, value: &[u8], out: &mut Vec<u8>) {
        if !self.quiet {
            respond(out, self.header, 0, cas, [b"", b"", value]);
        }
    }

    fn get(&self, opcode: Opcode, key: &Key, executor: &mut Executor, out: &mut Output) -> Result<(), Error> {
        let shown_key: &[u8] = if matches!(opcode, Opcode::Get { with_key: true, .. }) { key } else { b"" };
        let touch = (!self.extras.is_empty()).then(|| expiry_time(number(self.extras) as i64, executor.context()));
        let read = ReadOptions { is_use: opcode != Opcode::Touch, is_continued: false, tracking: Tracking::Cas, touch };
        let mut result = Ok(());
        executor.read(key, read, |item| match item {
            Some(item) => {
                let value = if read.is_use { item.shareable_value() } else { Value::Bytes(b"") };
                let (flags, cas) = (item.meta().flags.to_be_bytes(), item.meta().visible_cas().unwrap_or(0));
                respond_with_header(
                    out.bytes,
                    self.header,
                    0,
                    cas,
                    [flags.len(), shown_key.len(), value.bytes().len()],
                );
                push_all(out.bytes, &[&flags, shown_key]);
                out.push_value(value);
            }
            None if self.quiet => {}
            None if shown_key.is_empty() => result = Err(NOT_FOUND),
            None => respond(out.bytes, self.header, NOT_FOUND.0, 0, [b"", shown_key, b""]),
        });
        result
    }

    fn store(&self, mode: Mode, key: &Key, executor: &mut Executor, out: &mut Vec<u8>) -> Result<(), Error> {
        let (flags, expiry) = self.extras.split_at(self.extras.len() / 2);
        let expires = expiry_time(number(expiry) as i64, executor.context());
        let meta = Meta { flags: number(flags) as u32, expires, ..Meta::default() };
        let condition = self.expected_cas.map(Condition::Cas);
        match executor.write(key, Write { mode, condition, value: self.value, meta, needs_cas: true }) {
            Ok(cas) => self.succeed(cas.unwrap_or(0), b"", out),
            Err(Refusal::Missing) if mode.joins() => return Err(NOT_STORED),
            Err(refusal) => return Err(error_for(refusal)),
        }
        Ok(())
    }

    fn count(
        &self,
        delta: fn(u64) -> Delta,
        key: &Key,
        executor: &mut Executor,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        const DO_NOT_CREATE: u64 = 0xffff_ffff;
        let [amount, initial, expiry] = [0..8, 8..16, 16..20].map(|field| number(&self.extras[field]));
        let initial = (expiry != DO_NOT_CREATE).then(|| (initial, expiry_time(expiry as i64, executor.context())));
        let arithmetic = Arithmetic { delta: delta(amount), expected_cas: self.expected_cas, initial, needs_cas: true };
        let counter = executor.change_counter(key, arithmetic).map_err(error_for)?;
        self.succeed(counter.cas.unwrap_or(0), &counter.number.to_be_bytes(), out);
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
