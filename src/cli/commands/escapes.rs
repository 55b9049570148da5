//! Keys as `ducky keys` prints them: a backslash is doubled, and any byte that is not visible becomes `\xHH`.

use crate::wire::bytes::any_byte;

/// Whether it is ASCII that [`escape`] leaves as it is.
pub fn is_plain(key: &[u8]) -> bool {
    !any_byte(key, |byte| !byte.is_ascii_graphic() | (byte == b'\\'))
}

pub fn escape(key: &[u8]) -> String {
    let mut text = String::with_capacity(key.len());
    for chunk in key.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if letter.is_ascii_graphic() || (!letter.is_ascii() && letter.escape_debug().len() == 1) => {
                    text.push(letter)
                }
                _ => push_hex(letter.encode_utf8(&mut [0; 4]).as_bytes(), &mut text),
            }
        }
        push_hex(chunk.invalid(), &mut text);
    }
    text
}

/// The key that is printed as `text`, if there is one and it is not `text` itself.
pub fn unescape(text: &[u8]) -> Option<Vec<u8>> {
    let (mut key, mut rest) = (Vec::new(), text);
    while let Some(&byte) = rest.split_off_first() {
        key.push(if byte == b'\\' && rest.split_off_first()? == &b'x' {
            u8::from_str_radix(str::from_utf8(rest.split_off(..2)?).ok()?, 16).ok()?
        } else {
            byte
        });
    }
    (key != text && escape(&key).as_bytes() == text).then_some(key)
}

fn push_hex(bytes: &[u8], text: &mut String) {
    for byte in bytes {
        text.push_str(&format!("\\x{byte:02x}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_reads_back_and_other_backslashes_are_no_escapes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let alphabet = b"\\x20a \0\n\xc3\xa9\xff";
            let key: Vec<u8> = (0..random.usize(1..8)).map(|_| alphabet[random.usize(..alphabet.len())]).collect();
            let text = escape(&key).into_bytes();
            assert_eq!(unescape(&text).unwrap_or(text), key);
        }
        for text in [r"C:\xyz", r"a\b", r"a\x41", r"a\x2", r"a\x0A", r"a\", "plain"] {
            assert_eq!(unescape(text.as_bytes()), None, "{text}");
        }
    }
}
