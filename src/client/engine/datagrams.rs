//! Packing requests into datagrams.

use super::reply::Tag;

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
    /// the same `width`, up to that many bytes and `most_replies`.
    #[inline]
    pub(super) fn push(
        &mut self,
        tag: Tag,
        width: usize,
        (replies, most_replies): (usize, usize),
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = self.bytes.len();
        self.bytes.push(b'#');
        push_hex(&mut self.bytes, tag.0);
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

/// Adds sixteen hex digits.
#[inline]
pub fn push_hex(out: &mut Vec<u8>, number: u64) {
    let digits: [u8; 16] = std::array::from_fn(|index| b"0123456789abcdef"[(number >> (60 - 4 * index)) as usize & 15]);
    out.extend_from_slice(&digits);
}

/// Adds decimal numbers, each behind a space.
#[inline]
pub fn push_numbers(out: &mut Vec<u8>, numbers: &[u64]) {
    for &number in numbers {
        out.push(b' ');
        crate::wire::decimal::push_decimal(out, number);
    }
}
