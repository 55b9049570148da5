//! The parts that READ and PUT move a value in.

use std::ops::Range;

/// With the longest line before it, one part fits a datagram on any path.
pub const PART_SIZE: usize = 1024;
/// The most parts that a READ without a span asks for: well within a remote sender's budget.
pub const MAX_PARTS_PER_READ: usize = 32;
/// The most that one with a span asks for.
pub const MAX_PARTS_PER_SPANNED_READ: usize = 1024;
/// The most parts behind one line: what the largest datagram holds.
pub const MAX_SPAN: usize = 63;
/// A PUT may have shorter parts, down to this size, if its line leaves no room for whole ones.
pub const MIN_PART_SIZE: usize = 32;

/// Whether a value is out of date, as the last number of a `206 ITEM` line says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    Fresh = 0,
    /// A memcached client has marked it as out of date, or made it as a placeholder.
    Invalidated = 1,
    /// Its lifetime is over. Only `STALE` gives such a value.
    Expired = 2,
}

impl Freshness {
    pub fn of_number(number: u64) -> Freshness {
        match number {
            0 => Freshness::Fresh,
            2 => Freshness::Expired,
            _ => Freshness::Invalidated,
        }
    }
}

/// How a value is cut into parts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub size: usize,
    pub part_size: usize,
}

impl Layout {
    /// The usual one for a value of `size` bytes.
    #[inline]
    pub fn of(size: usize) -> Layout {
        Layout { size, part_size: PART_SIZE }
    }

    /// An empty value is one empty part.
    #[inline]
    pub fn part_count(self) -> usize {
        self.size.div_ceil(self.part_size).max(1)
    }

    /// Which bytes of the value are these parts, which must exist.
    #[inline]
    pub fn bytes_of(self, parts: &Range<usize>) -> Range<usize> {
        parts.start * self.part_size..self.size.min(parts.end.saturating_mul(self.part_size))
    }
}

/// How many parts of the usual size a value of `size` bytes travels in.
#[inline]
pub fn part_count(size: usize) -> usize {
    Layout::of(size).part_count()
}

/// The parts of a value that have yet to arrive, or to be acknowledged.
pub struct MissingParts {
    /// A bit for each part.
    bits: Vec<u64>,
    count: usize,
}

impl MissingParts {
    pub fn all(layout: Layout) -> MissingParts {
        let count = layout.part_count();
        let mut bits = vec![u64::MAX; count / 64];
        bits.push((1 << (count % 64)) - 1);
        MissingParts { bits, count }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn contains(&self, part: usize) -> bool {
        self.bits.get(part / 64).is_some_and(|word| word >> (part % 64) & 1 == 1)
    }

    /// Notes that `parts` are there. Returns how many of them were missing.
    pub fn remove(&mut self, parts: Range<usize>) -> usize {
        let before = self.count;
        for part in parts {
            if self.contains(part) {
                self.bits[part / 64] &= !(1 << (part % 64));
                self.count -= 1;
            }
        }
        before - self.count
    }
}
