//! Keys of any bytes as one word: `%` and two hex digits stand for a byte, as in a URI.

use super::bytes::any_byte;

#[inline]
pub fn encode(bytes: &[u8], out: &mut Vec<u8>, is_plain: impl Fn(u8) -> bool) {
    let stays = |byte: u8| (byte != b'%') & is_plain(byte);
    if !any_byte(bytes, |byte| !stays(byte)) {
        return out.extend_from_slice(bytes);
    }
    for &byte in bytes {
        if stays(byte) {
            out.push(byte);
        } else {
            out.extend([b'%', hex(byte >> 4), hex(byte & 15)]);
        }
    }
}

/// As the Ducky protocol does, which leaves all visible ASCII as it is.
pub fn encode_word(bytes: &[u8], out: &mut Vec<u8>) {
    encode(bytes, out, |byte| byte.is_ascii_graphic());
}

/// `None` if a `%` lacks its digits.
pub fn decode(mut word: &[u8]) -> Option<Vec<u8>> {
    if !has_escapes(word) {
        return Some(word.to_vec());
    }
    let mut bytes = Vec::with_capacity(word.len());
    while let Some(&byte) = word.split_off_first() {
        let mut digit = || char::from(*word.split_off_first()?).to_digit(16);
        bytes.push(if byte == b'%' { (digit()? << 4 | digit()?) as u8 } else { byte });
    }
    Some(bytes)
}

/// Whether [`decode`] takes it.
#[inline]
pub fn is_valid(word: &[u8]) -> bool {
    !has_escapes(word) || decode(word).is_some()
}

#[inline]
fn has_escapes(word: &[u8]) -> bool {
    any_byte(word, |byte| byte == b'%')
}

fn hex(digit: u8) -> u8 {
    b"0123456789ABCDEF"[usize::from(digit)]
}
