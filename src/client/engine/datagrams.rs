//! Packing requests into datagrams.

use super::reply::Tag;
use crate::wire::MAX_TRANSFER_DATAGRAM;
use std::ops::Range;

/// About what a reply takes besides any value.
pub const REPLY_BYTES: usize = 40;

/// A line that has been added.
#[derive(Clone)]
pub struct Sent {
    /// The parts that it carries or asks for.
    pub parts: Range<usize>,
    /// How many of those each reply is about.
    pub span: usize,
    pub request_bytes: usize,
    /// About how many bytes all its replies will have.
    pub reply_bytes: usize,
    /// It has a span, and could go without if the daemon knows none.
    pub has_optional_span: bool,
    /// It made its datagram wider than every path takes.
    pub is_wide: bool,
}

impl Sent {
    /// Whether it, or a reply to it, may have been in a wide datagram.
    pub fn may_be_wide(&self) -> bool {
        self.is_wide || self.span > 1 || self.reply_bytes > MAX_TRANSFER_DATAGRAM * self.parts.len()
    }
}

/// Datagrams to be sent, laid end to end.
#[derive(Default)]
pub struct Datagrams {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// How long the datagram being filled may get, and how many parts or lines it draws so far.
    width: usize,
    replies: usize,
    /// What each datagram starts with.
    pub(super) auth_line: Vec<u8>,
}

impl Datagrams {
    /// The finished datagrams.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }

    /// The finished datagrams in runs of one length, each up to `most_bytes` and `most` datagrams: the bytes of a run,
    /// and that length.
    pub fn runs(&self, most: usize, most_bytes: usize) -> impl Iterator<Item = (&[u8], usize)> {
        let (mut start, mut ends) = (0, &self.ends[..]);
        std::iter::from_fn(move || {
            let length = ends.first()? - start;
            let most = most.min(most_bytes / length).max(1);
            let count = (1..=most).zip(ends).take_while(|&(count, &end)| end == start + count * length).count();
            let run = &self.bytes[start..start + count * length];
            (start, ends) = (start + run.len(), &ends[count..]);
            Some((run, length))
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Forgets them.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// Adds the request that `write` writes, which draws `replies` replies. It shares a datagram only with others of
    /// the same `width`, up to that many bytes and `most_replies`. Describes it as a line that has one short reply.
    #[inline]
    pub(super) fn push(
        &mut self,
        tag: Tag,
        width: usize,
        (replies, most_replies): (usize, usize),
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Sent {
        let start = self.bytes.len();
        self.bytes.push(b'#');
        tag.write_to(&mut self.bytes);
        self.bytes.push(b' ');
        write(&mut self.bytes);
        self.bytes.push(b'\n');
        let filling_from = self.ends.last().copied().unwrap_or(0);
        if width != self.width || self.bytes.len() - filling_from > width || self.replies + replies > most_replies {
            self.end_at(start);
        }
        if !self.auth_line.is_empty() && start == self.ends.last().copied().unwrap_or(0) {
            self.bytes.splice(start..start, self.auth_line.iter().copied());
        }
        self.width = width;
        self.replies += replies;
        Sent {
            parts: 0..1,
            span: 1,
            request_bytes: self.bytes.len() - start,
            reply_bytes: REPLY_BYTES,
            has_optional_span: false,
            is_wide: self.bytes.len() - self.ends.last().copied().unwrap_or(0) > MAX_TRANSFER_DATAGRAM,
        }
    }

    pub(super) fn end_datagram(&mut self) {
        self.end_at(self.bytes.len());
    }

    fn end_at(&mut self, end: usize) {
        if end > self.ends.last().copied().unwrap_or(0) {
            self.ends.push(end);
        }
        self.replies = 0;
    }
}

/// Adds decimal numbers, each behind a space.
#[inline]
pub fn push_numbers(out: &mut Vec<u8>, numbers: &[u64]) {
    for &number in numbers {
        out.push(b' ');
        crate::wire::decimal::push_decimal(out, number);
    }
}
