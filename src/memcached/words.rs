//! The pieces that commands are made of: words, numbers, expiries and data blocks.

use crate::cache::{Context, Executor, Loss, Mode};
use crate::protocol::stream::{Body, Discard, Input, Step};
use crate::protocol::text::parse_decimal;
use crate::store::{Key, Time, Value};
use std::time::Duration;

/// A larger expiry is a date, and not a number of seconds.
const THIRTY_DAYS: i64 = 30 * 24 * 3600;

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
pub const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";
pub const NO_MEMORY: &str = "SERVER_ERROR out of memory storing object";
pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

/// Only a space separates words.
#[inline]
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

#[inline]
pub fn unsigned<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    parse_decimal(word.strip_prefix(b"+").unwrap_or(word))
}

#[inline]
fn signed(word: &[u8]) -> Option<i64> {
    match word.strip_prefix(b"-") {
        Some(digits) => parse_decimal::<i64>(digits).map(|number| -number),
        None => unsigned(word),
    }
}

/// An expiry or a delay. C clients print a negative one as an unsigned 32-bit number.
#[inline]
pub fn expiry(word: &[u8]) -> Option<i64> {
    const WRAP: i64 = 1 << 32;
    signed(word).map(|number| if (WRAP - THIRTY_DAYS..WRAP).contains(&number) { number - WRAP } else { number })
}

/// When an item with this expiry goes. A date is judged by the wall clock once, now.
#[inline]
pub fn expiry_time(expiry: i64, context: &Context) -> Time {
    let span = Duration::from_secs(expiry.max(0) as u64);
    match expiry {
        0 => Time::NEVER,
        ..=THIRTY_DAYS => context.now + span,
        _ => context.now + span.saturating_sub(context.unix_time),
    }
}

/// When a flush with this delay is due.
pub fn flush_time(delay: i64, context: &Context) -> Time {
    if delay == 0 { context.now } else { expiry_time(delay, context) }
}

/// The length of a data block, as far as memcached takes it for one.
pub fn block_length(word: &[u8]) -> Option<usize> {
    unsigned::<i32>(word).filter(|&length| length <= i32::MAX - 2).map(|length| length as usize)
}

#[inline]
pub fn write_line(out: &mut Vec<u8>, line: &str) {
    out.extend_from_slice(line.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Answers with an error.
#[cold]
pub fn refuse(out: &mut Vec<u8>, error: &str, executor: &Executor) {
    executor.log().refusal(error);
    write_line(out, error);
}

/// A command's line, and the input that it starts.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub input: Input<'a>,
    /// Without its line end.
    pub text: &'a [u8],
    /// With its line end.
    pub length: usize,
}

impl<'a> Line<'a> {
    /// The block of `size` bytes after the line and where it ends, or else the step that asks for it.
    #[inline]
    pub fn block(&self, size: usize, discard: &mut Discard) -> Result<(DataBlock<'a>, usize), Step> {
        let (value, end) = match self.input.body(self.length, size, 2)? {
            Body::Whole(value, end) => (value, end),
            Body::Lost(loss, left) => {
                *discard = Discard::value(left);
                return Ok((DataBlock::Lost(loss), self.length));
            }
        };
        match self.input.bytes.get(end..end + 2) {
            None => Err(Step::Needs(end + 2)),
            Some(b"\r\n") => Ok((DataBlock::Whole(value), end + 2)),
            Some(other) => {
                if !other.ends_with(b"\n") {
                    *discard = Discard::LINE;
                }
                Ok((DataBlock::Malformed, end + 2))
            }
        }
    }
}

/// The data that follows a storage command.
#[derive(Clone, Copy)]
pub enum DataBlock<'a> {
    Whole(Value<'a>),
    Lost(Loss),
    /// It does not end where the command said.
    Malformed,
}

impl<'a> DataBlock<'a> {
    /// Gives the value. If there is none, it has the write refused, and gives the line to answer with.
    #[inline]
    pub fn take_or_refuse(self, key: &Key, mode: Mode, executor: &mut Executor) -> Result<Value<'a>, &'static str> {
        match self {
            DataBlock::Whole(value) => Ok(value),
            DataBlock::Lost(loss) => {
                executor.refuse_lost_value(key, mode, loss);
                Err(NO_MEMORY)
            }
            DataBlock::Malformed => {
                executor.refuse_malformed_value();
                Err(BAD_CHUNK)
            }
        }
    }
}
