//! Lines and decimal numbers, for every text protocol.

use crate::sys::find_newline;

/// The first whole line without its `\n` or `\r\n`, and what follows it.
#[inline]
pub fn split_line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = find_newline(bytes)?;
    Some((without_return(&bytes[..end]), &bytes[end + 1..]))
}

pub fn without_return(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Reads a number made of digits alone. `None` if it is anything else, or too large for `T`.
#[inline]
pub fn parse_decimal<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    let push = |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())?.try_into().ok()
}

/// Appends a number, several times quicker than `write!` does.
#[inline]
pub fn push_decimal(out: &mut Vec<u8>, mut number: u64) {
    let start = out.len();
    loop {
        out.push(b'0' + (number % 10) as u8);
        number /= 10;
        if number == 0 {
            return out[start..].reverse();
        }
    }
}

/// Appends each of `parts`.
#[inline]
pub fn push_all(out: &mut Vec<u8>, parts: &[&[u8]]) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// The second word of each line, which in every text protocol is usually a key. It serves as a hint only.
#[inline]
pub fn likely_keys(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    /// Past a verb, this is where the next word starts. `delete ` is the longest that matters.
    const LONGEST_VERB: usize = 7;
    std::iter::from_fn(move || {
        loop {
            let line;
            (line, bytes) = split_line(bytes)?;
            if let Some(space) = line.iter().take(LONGEST_VERB).position(|&byte| byte == b' ') {
                let rest = &line[space + 1..];
                return Some(&rest[..word_length(rest)]);
            }
        }
    })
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
