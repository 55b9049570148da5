//! Searching short runs of bytes, several at a time.

/// As `Iterator::any`, but sixteen bytes at a time, which the compiler turns into a few instructions.
#[inline]
pub fn any_byte(bytes: &[u8], is_match: impl Fn(u8) -> bool) -> bool {
    let any_of = |chunk: &[u8; 16]| chunk.iter().fold(false, |any, &byte| any | is_match(byte));
    match bytes.last_chunk() {
        Some(last) => bytes.as_chunks().0.iter().any(any_of) || any_of(last),
        None => bytes.iter().any(|&byte| is_match(byte)),
    }
}

/// How many bytes come before the first space or control character. It looks at eight at a time.
#[inline(always)]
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
