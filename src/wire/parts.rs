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

/// How many parts a value of `size` bytes travels in. An empty value is one empty part.
pub fn part_count(size: usize) -> usize {
    size.div_ceil(PART_SIZE).max(1)
}

/// Which bytes of such a value are these parts, which must exist.
pub fn bytes_of(size: usize, parts: &Range<usize>) -> Range<usize> {
    parts.start * PART_SIZE..size.min(parts.end.saturating_mul(PART_SIZE))
}

/// The parts of a value that have yet to arrive, or to be acknowledged.
pub struct MissingParts {
    /// A bit for each part.
    bits: Vec<u64>,
    count: usize,
}

impl MissingParts {
    /// All parts of a value of `size` bytes.
    pub fn all(size: usize) -> MissingParts {
        let count = part_count(size);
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

    /// The first run of up to `most` missing parts that starts at `from` or later.
    pub fn next_run(&self, from: usize, most: usize) -> Option<Range<usize>> {
        let word = from / 64 + self.bits.get(from / 64..)?.iter().position(|&word| word != 0)?;
        let Some(start) = (from.max(word * 64)..(word + 1) * 64).find(|&part| self.contains(part)) else {
            return self.next_run((word + 1) * 64, most);
        };
        let length = (start..start + most).take_while(|&part| self.contains(part)).count();
        Some(start..start + length)
    }
}
