//! The pieces that text and meta commands are made of: words, numbers and data blocks.

use super::expiry::THIRTY_DAYS;
use crate::cache::Cache;
use crate::protocol::stream::{Body, Discard, Input, Loss, Step};
use crate::protocol::text::parse_decimal;
use crate::store::Value;

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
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
pub fn refuse(out: &mut Vec<u8>, error: &str, cache: &Cache) {
    cache.sender.log_refusal(error);
    write_line(out, error);
}

/// A command line, and the input that it starts.
#[derive(Clone, Copy)]
pub struct Command<'a> {
    pub input: Input<'a>,
    /// Without its line end.
    pub line: &'a [u8],
    /// With its line end.
    pub length: usize,
}

/// The data that follows a storage command.
pub enum Block<'a> {
    Incomplete,
    Lost(Loss),
    Whole(Value<'a>),
    /// It does not end where the command said.
    Malformed,
}

impl<'a> Command<'a> {
    /// The block of `length` bytes after the line, and the step that it makes of the command.
    #[inline]
    pub fn block(&self, length: usize, discard: &mut Discard) -> (Block<'a>, Step) {
        let (value, end) = match self.input.body(self.length, length, 2) {
            Body::Whole(value, end) => (value, end),
            Body::Incomplete(step) => return (Block::Incomplete, step),
            Body::Lost(loss, left) => {
                *discard = Discard::value(left);
                return (Block::Lost(loss), Step::Took(self.length));
            }
        };
        match self.input.bytes.get(end..end + 2) {
            None => (Block::Incomplete, Step::Needs(end + 2)),
            Some(b"\r\n") => (Block::Whole(value), Step::Took(end + 2)),
            Some(other) => {
                if !other.ends_with(b"\n") {
                    *discard = Discard::LINE;
                }
                (Block::Malformed, Step::Took(end + 2))
            }
        }
    }
}
