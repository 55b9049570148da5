//! Reading the tagged replies in a datagram.

use super::answer::{Answer, Attributes};
use crate::client::error::Error;
use crate::sys::find_newline;
use crate::wire::decimal::parse_decimal;
use crate::wire::parts::{Freshness, Layout, part_count};
use crate::wire::{Failure, MAX_VALUE, Status};
use std::ops::Range;
use std::time::Duration;

/// Tags count up from a random number, so that no reply to another process is taken for one of ours.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(u64);

impl Tag {
    /// Each has five bits.
    const DIGITS: usize = 11;

    /// It leaves 2⁵⁴ tags before the digits run out.
    pub fn first(random: u64) -> Tag {
        Tag(random >> (64 - (5 * Tag::DIGITS - 1)))
    }

    pub fn plus(self, count: usize) -> Tag {
        Tag(self.0 + count as u64)
    }

    /// How many tags after `first` it comes.
    pub fn since(self, first: Tag) -> Option<usize> {
        self.0.checked_sub(first.0)?.try_into().ok()
    }

    pub fn write_to(self, out: &mut Vec<u8>) {
        push_name::<{ Tag::DIGITS }>(out, self.0);
    }
}

/// Adds the last `DIGITS` digits of a number in base 32, which is a name that the daemon takes.
#[inline]
pub fn push_name<const DIGITS: usize>(out: &mut Vec<u8>, number: u64) {
    let digit =
        |index: usize| b"0123456789abcdefghijklmnopqrstuv"[(number >> (5 * (DIGITS - 1 - index))) as usize & 31];
    out.extend_from_slice(&std::array::from_fn::<u8, DIGITS, _>(digit));
}

/// Some parts of one version of a value.
pub struct Parts<'a> {
    pub version: u64,
    pub size: usize,
    pub range: Range<usize>,
    pub bytes: &'a [u8],
    /// READ does not give them.
    pub attributes: Option<Attributes>,
}

pub struct Reply<'a> {
    pub tag: Tag,
    /// `None` for a code that this release does not know.
    pub status: Option<Status>,
    /// The line after its tag.
    line: &'a [u8],
    pub parts: Option<Parts<'a>>,
    /// How much of its datagram it takes.
    pub length: usize,
}

impl<'a> Reply<'a> {
    /// Takes the first reply off `datagram`. `None` at its end, or at anything that is no reply of ours.
    #[inline]
    pub fn take(datagram: &mut &'a [u8]) -> Option<Reply<'a>> {
        let length_before = datagram.len();
        let mut line = datagram.split_off(..=find_newline(datagram)?)?;
        // An older daemon answers the `AUTH` line as an unknown command, and runs the rest.
        if !line.starts_with(b"#") {
            line = datagram.split_off(..=find_newline(datagram)?)?;
        }
        let ([b'#', digits @ .., b' '], line) = line.split_first_chunk::<{ Tag::DIGITS + 2 }>()? else { return None };
        let tag =
            digits.iter().try_fold(0, |tag, &digit| Some(tag << 5 | u64::from(char::from(digit).to_digit(32)?)))?;
        let status = match line.get(..3)? {
            b"205" => Some(Status::Parts),
            b"200" => Some(Status::Ok),
            b"204" => Some(Status::Received),
            b"201" => Some(Status::Created),
            code => Status::of_code(str::from_utf8(code).ok()?),
        };
        let mut reply = Reply { tag: Tag(tag), status, line: line.trim_ascii_end(), parts: None, length: 0 };
        if matches!(status, Some(Status::Part | Status::Parts | Status::Item)) {
            let mut numbers = reply.numbers();
            let version = numbers.next()?;
            let size = numbers.next().filter(|&size| size <= MAX_VALUE as u64)? as usize;
            let index = numbers.next()?;
            let span = if status == Some(Status::Part) { 1 } else { numbers.next()? };
            let mut attributes = None;
            if status == Some(Status::Item) {
                let (flags, millis) = (numbers.next()?.try_into().ok()?, numbers.next()?);
                let lifetime = (millis > 0).then(|| Duration::from_millis(millis));
                let freshness = Freshness::of_number(numbers.next()?);
                attributes = Some(Attributes { version, flags, lifetime, freshness });
            }
            let end = index.checked_add(span).filter(|&end| span > 0 && end <= part_count(size) as u64)?;
            let range = index as usize..end as usize;
            let bytes = datagram.split_off(..=Layout::of(size).bytes_of(&range).len())?.strip_suffix(b"\n")?;
            reply.parts = Some(Parts { version, size, range, bytes, attributes });
        }
        reply.length = length_before - datagram.len();
        Some(reply)
    }

    /// What follows the code and its word.
    pub fn data(&self) -> &'a [u8] {
        self.line.splitn(3, |&byte| byte == b' ').nth(2).unwrap_or_default()
    }

    /// The numbers that the data starts with.
    pub fn numbers(&self) -> impl Iterator<Item = u64> + use<'a> {
        self.data().split(|&byte| byte == b' ').map_while(parse_decimal)
    }

    /// What it answers, unless it is a refusal or part of a transfer.
    pub fn answer(&self) -> Option<Answer> {
        match self.status? {
            Status::Ok | Status::Created | Status::Deleted | Status::Updated => Some(Answer::Data(self.data().into())),
            Status::Miss => Some(Answer::Miss),
            status
            @ (Status::Exists | Status::NotANumber | Status::Changed | Status::Leased | Status::TooManyLocks) => {
                Some(Answer::Declined(status))
            }
            _ => None,
        }
    }

    pub fn is_unknown_command(&self) -> bool {
        self.status == Some(Status::Failed(Failure::UnknownCommand))
    }

    pub fn unexpected(&self) -> Error {
        Error::unexpected(self.line)
    }
}
