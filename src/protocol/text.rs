//! Lines and decimal numbers, for every text protocol.

use crate::cache::Cache;
use crate::sys::find_newline;
pub use crate::wire::bytes::word_length;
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

/// The key of a first line that is `verb`, one key and nothing more, and what follows that line.
/// Such a read is by far the commonest line, and this finds its end and checks its key in one pass.
#[inline(always)]
pub fn split_plain_read<'a>(bytes: &'a [u8], verb: &[u8; 4], max_key: usize) -> Option<(&'a [u8], &'a [u8])> {
    let rest = bytes.strip_prefix(verb)?;
    match rest.split_at(word_length(rest)) {
        (key, [b'\n', after @ ..] | [b'\r', b'\n', after @ ..]) if (1..=max_key).contains(&key.len()) => {
            Some((key, after))
        }
        _ => None,
    }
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

/// Shows `visit` the words in a window of `bytes` that are probably keys, in any text protocol. They are a hint only.
#[inline(always)]
pub fn likely_keys(bytes: &[u8], mut visit: impl FnMut(&[u8])) {
    let mut rest = &bytes[..bytes.len().min(PREFETCH_WINDOW)];
    loop {
        if let Some((mut keys, takes_many)) = after_verb(rest) {
            loop {
                let key;
                (key, rest) = keys.split_at(word_length(keys));
                visit(key);
                match rest {
                    [b' ', more @ ..] if takes_many => keys = more,
                    _ => break,
                }
            }
        }
        rest = match rest {
            [b'\n', after @ ..] | [b'\r', b'\n', after @ ..] => after,
            _ => match find_newline(rest) {
                Some(end) => &rest[end + 1..],
                None => return,
            },
        };
    }
}

/// What follows the verb that `line` seems to start with, and whether that verb takes many keys.
#[inline(always)]
fn after_verb(line: &[u8]) -> Option<(&[u8], bool)> {
    /// `delete` is the longest that matters.
    const MAX_VERB: usize = 6;
    let untagged = match line {
        [b'G' | b'S', b'E', b'T', b' ', rest @ ..] => return Some((rest, false)),
        [b'g', b'e', b't', b' ', rest @ ..] => return Some((rest, true)),
        [b'#', ..] => line.get(word_length(line) + 1..)?,
        _ => line,
    };
    let length = word_length(untagged.get(..MAX_VERB + 2)?);
    let mut rest = untagged[length..].strip_prefix(b" ").filter(|_| length <= MAX_VERB)?;
    if untagged.starts_with(b"PUT ") {
        // The writer's name and number come first.
        for _ in 0..2 {
            rest = rest.get(word_length(rest) + 1..)?;
        }
    }
    Some((rest, untagged.starts_with(b"get")))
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
            cache.prefetch(|plan| likely_keys(rest, |key| plan.add(key)));
            self.left = rest.len().saturating_sub(PREFETCH_WINDOW);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_are_guessed_in_every_text_protocol() {
        let input = b"GET a\n#tag SETEX b 5 v\nset c 0 0 9\r\nsomething\r\nget d e f\r\n\nmg g v\r\n\
            #t PUT name 1 h 0 1 0\nv\nGET i";
        let mut keys = Vec::new();
        super::likely_keys(input, |key| keys.extend_from_slice(key));
        assert_eq!(keys, b"abcdefghi");
    }
}
