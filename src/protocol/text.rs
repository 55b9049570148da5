//! Lines and decimal numbers, for every text protocol.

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
///
/// Such a read is by far the commonest line. Finding its end and checking its key in one pass saves over a quarter of
/// the instructions that a run of commands takes.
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
