//! Reading the tagged replies in a datagram.

use super::error::Error;
use crate::sys::find_newline;
use crate::wire::parts::{bytes_of, part_count};
use crate::wire::{DEFAULT_MAX_VALUE, Status};

/// One part of one version of a value.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub version: u64,
    pub size: usize,
    pub index: usize,
    pub bytes: &'a [u8],
}

pub struct Reply<'a> {
    /// The two halves of the tag: what was asked, and in which round.
    pub tag: u64,
    pub round: u8,
    /// `None` for a code that this release does not know.
    pub status: Option<Status>,
    /// The line after its tag.
    line: &'a str,
    pub part: Option<Part<'a>>,
}

impl<'a> Reply<'a> {
    /// Takes the first reply off `datagram`. `None` at its end, or at anything that is no reply of ours.
    pub fn take(datagram: &mut &'a [u8]) -> Option<Reply<'a>> {
        let line = datagram.split_off(..=find_newline(datagram)?)?;
        let (tag, line) = str::from_utf8(line).ok()?.strip_prefix('#')?.trim_end().split_once(' ')?;
        let tag = u64::from_str_radix(tag, 16).ok()?;
        let mut reply =
            Reply { tag: tag >> 8, round: tag as u8, status: Status::of_code(line.get(..3)?), line, part: None };
        if reply.status == Some(Status::Part) {
            let mut numbers = reply.data().split(' ');
            let version = numbers.next()?.parse().ok()?;
            let size = numbers.next()?.parse().ok().filter(|&size| size <= DEFAULT_MAX_VALUE)?;
            let index = numbers.next()?.parse().ok().filter(|&index| index < part_count(size))?;
            let bytes = datagram.split_off(..=bytes_of(size, &(index..index + 1)).len())?.strip_suffix(b"\n")?;
            reply.part = Some(Part { version, size, index, bytes });
        }
        Some(reply)
    }

    /// What follows the code and its word.
    pub fn data(&self) -> &'a str {
        self.line.splitn(3, ' ').nth(2).unwrap_or_default()
    }

    pub fn unexpected(&self) -> Error {
        Error::Server(self.line.escape_debug().to_string())
    }
}
