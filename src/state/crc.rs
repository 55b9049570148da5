//! CRC-32, as zlib computes it, 64 bytes at a time.

use crate::sys::fold_crc;

/// x^544 and x^480 modulo the polynomial, reflected and doubled. They move the halves of a chunk on by 64 bytes.
/// See "Fast CRC Computation for Generic Polynomials Using PCLMULQDQ Instruction" (Gopal and others, 2009).
const FOLD_FACTORS: [u64; 2] = [0x1_5444_2bd4, 0x1_c6e4_1596];

/// `TABLES[n][byte]` is the effect of `byte` when `n` more bytes follow it.
static TABLES: [[u32; 256]; 16] = {
    let mut tables = [[0; 256]; 16];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut bit) = (byte as u32, 0);
        while bit < 16 * 8 {
            crc = (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

/// The checksum of `bytes`, going on from the checksum `start`.
pub fn crc32(start: u32, bytes: &[u8]) -> u32 {
    if let [first, rows @ ..] = bytes.as_chunks::<16>().0.as_chunks::<4>().0 {
        let mut lanes = first.map(u128::from_le_bytes);
        lanes[0] ^= u128::from(!start);
        if let Some(folded) = fold_crc(lanes, rows, FOLD_FACTORS) {
            let tail = &bytes[size_of_val(first) + size_of_val(rows)..];
            return by_tables(by_tables(!0, folded.map(u128::to_le_bytes).as_flattened()), tail);
        }
    }
    by_tables(start, bytes)
}

fn by_tables(start: u32, bytes: &[u8]) -> u32 {
    let (chunks, tail) = bytes.as_chunks::<16>();
    let crc = chunks.iter().fold(!start, |crc, chunk| {
        let mixed = (u128::from_le_bytes(*chunk) ^ u128::from(crc)).to_le_bytes();
        mixed.iter().rev().zip(&TABLES).fold(0, |crc, (&byte, table)| crc ^ table[usize::from(byte)])
    });
    !tail.iter().fold(crc, |crc, &byte| (crc >> 8) ^ TABLES[0][usize::from(crc as u8 ^ byte)])
}

#[cfg(test)]
mod tests {
    use super::{by_tables, crc32};

    #[test]
    fn agrees_with_zlib() {
        assert_eq!(crc32(0, b"123456789"), 0xcbf4_3926);
        assert_eq!(crc32(0, b"The quick brown fox jumps over the lazy dog"), 0x414f_a339);
        assert_eq!(crc32(crc32(0, b"The"), b" quick brown fox jumps over the lazy dog"), 0x414f_a339);
    }

    #[test]
    fn folding_agrees_with_the_tables() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..200).chain([300_000]) {
            let (start, bytes) = (random.u32(..), Vec::from_iter((0..length).map(|_| random.u8(..))));
            assert_eq!(crc32(start, &bytes), by_tables(start, &bytes), "{length} bytes");
        }
    }
}
