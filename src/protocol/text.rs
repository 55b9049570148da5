//! Lines and decimal numbers, for every text protocol.

use crate::cache::Cache;
use crate::sys::find_newline;
pub use crate::wire::decimal::{parse_decimal, push_decimal};

/// The first whole line without its `\n` or `\r\n`, and what follows it.
#[inline]
pub fn split_line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = find_newline(bytes)?;
    Some((without_return(&bytes[..end]), &bytes[end + 1..]))
}

pub fn without_return(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Appends each of `slices`.
#[inline(always)]
pub fn push_all(out: &mut Vec<u8>, slices: &[&[u8]]) {
    for slice in slices {
        out.extend_from_slice(slice);
    }
}

/// How much input has its keys prefetched at once. The items of more would push the first out of the processor's cache.
pub const PREFETCH_WINDOW: usize = 4096;

/// The words in a window of `bytes` that are probably keys, in any text protocol. They serve as a hint only.
#[inline]
pub fn likely_keys(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    /// `delete` is the longest that matters.
    const MAX_VERB: usize = 6;
    let mut rest = &bytes[..bytes.len().min(PREFETCH_WINDOW)];
    let mut has_more_keys = false;
    std::iter::from_fn(move || {
        while !has_more_keys {
            let start = if rest.first() == Some(&b'#') { rest.get(word_length(rest) + 1..)? } else { rest };
            if let Some(length) =
                start.iter().take(MAX_VERB + 1).position(|&byte| byte <= b' ').filter(|&length| start[length] == b' ')
            {
                rest = &start[length + 1..];
                has_more_keys = start.starts_with(b"get");
                break;
            }
            rest = split_line(rest)?.1;
        }
        let key = rest.split_off(..word_length(rest))?;
        has_more_keys &= rest.first() == Some(&b' ');
        rest = match rest {
            [b'\n', after @ ..] | [b'\r', b'\n', after @ ..] => after,
            _ if has_more_keys => &rest[1..],
            _ => split_line(rest).unwrap_or_default().1,
        };
        Some(key)
    })
}

/// Prefetches the keys of a long input, a window at a time, as it is run.
pub struct Lookahead {
    /// The next window starts once no more than this is left.
    left: usize,
}

impl Lookahead {
    /// For an input of `length` bytes, of which the first `done` need no prefetching.
    pub fn new(length: usize, done: usize) -> Lookahead {
        Lookahead { left: length.saturating_sub(done) }
    }

    /// To be called before each command, with the input from there on.
    #[inline]
    pub fn advance(&mut self, rest: &[u8], cache: &mut Cache) {
        if rest.len() <= self.left {
            cache.prefetch(likely_keys(rest));
            self.left = rest.len().saturating_sub(PREFETCH_WINDOW);
        }
    }
}

/// How many bytes come before the first space or control character. It looks at eight at a time.
#[inline]
pub fn word_length(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // The lowest byte below 0x21 borrows in the subtraction, which sets its top bit.
        let ends = word.wrapping_sub(ONES * 0x21) & !word & (ONES * 0x80);
        if ends != 0 {
            return index * 8 + ends.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|&&byte| byte > b' ').count()
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_are_guessed_in_every_text_protocol() {
        let input = b"GET a\n#tag SETEX b 5 v\nset c 0 0 9\r\nsomething\r\nget d e f\r\n\nmg g v\r\nGET h";
        assert_eq!(super::likely_keys(input).collect::<Vec<_>>().concat(), b"abcdefgh");
    }
}
