//! The base64 keys of meta commands.

const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

pub fn encode(bytes: &[u8]) -> Vec<u8> {
    let digits = |group: &[u8]| {
        let bits = group.iter().fold(0, |bits, &byte| bits << 8 | usize::from(byte)) << (8 * (3 - group.len()));
        [0, 1, 2, 3].map(|index| if index <= group.len() { DIGITS[bits >> (18 - 6 * index) & 63] } else { b'=' })
    };
    bytes.chunks(3).flat_map(digits).collect()
}

/// Decodes padded base64. `None` if `text` is anything else, or holds nothing.
pub fn decode(text: &[u8]) -> Option<Vec<u8>> {
    if text.is_empty() || !text.len().is_multiple_of(4) {
        return None;
    }
    let digits = text.strip_suffix(b"==").or(text.strip_suffix(b"=")).unwrap_or(text);
    let mut bytes = Vec::with_capacity(digits.len());
    for group in digits.chunks(4) {
        let bits = group.iter().try_fold(0, |bits, &digit| Some(bits << 6 | value_of(digit)?))?;
        bytes.extend_from_slice(&(bits << (6 * (4 - group.len()))).to_be_bytes()[1..group.len()]);
    }
    Some(bytes)
}

fn value_of(digit: u8) -> Option<u32> {
    let value = match digit {
        b'A'..=b'Z' => digit - b'A',
        b'a'..=b'z' => digit - b'a' + 26,
        b'0'..=b'9' => digit - b'0' + 52,
        b'+' => 62,
        b'/' => 63,
        _ => return None,
    };
    Some(value.into())
}

#[cfg(test)]
mod tests {
    use super::{decode, encode};

    #[test]
    fn decodes_the_vectors_of_rfc_4648_and_refuses_the_rest() {
        for (text, bytes) in [("Zg==", "f"), ("Zm8=", "fo"), ("Zm9v", "foo"), ("Zm9vYmE=", "fooba")] {
            assert_eq!(decode(text.as_bytes()), Some(bytes.into()));
            assert_eq!(encode(bytes.as_bytes()), text.as_bytes());
        }
        for text in ["", "Zg", "Z===", "====", "Z=g=", "Zm9!"] {
            assert_eq!(decode(text.as_bytes()), None, "{text}");
        }
    }
}
