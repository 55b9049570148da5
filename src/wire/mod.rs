//! The vocabulary of the Ducky protocol, which is all that the client and the daemon share.

pub mod auth;
pub mod batch;
pub mod decimal;
pub mod parts;
pub mod percent;
pub mod put;
mod status;

pub use status::{Dialect, Failure, Status};

use std::time::Duration;

/// The longest plain key.
pub const MAX_KEY: usize = 100;
/// The longest percent-encoded key or prefix, once it is decoded: the longest key that another protocol can store.
pub const MAX_ENCODED_KEY: usize = 250;
/// The longest that a lease lasts without being renewed.
pub const MAX_LEASE_SECONDS: u32 = 60;
/// The longest data of a `SET` line.
pub const MAX_LINE_DATA: usize = 1 << 20;
/// The longest value, unless `--max-value` says otherwise; and the most that it can say.
pub const DEFAULT_MAX_VALUE: usize = 1 << 20;
pub const MAX_VALUE: usize = 1 << 30;
/// The longest tag or client name.
pub const MAX_NAME: usize = 16;
/// The most that one UDP datagram holds.
pub const MAX_DATAGRAM: usize = 65_507;
/// What IPv6's smallest MTU, 1,280 bytes, leaves for UDP.
pub const MAX_TRANSFER_DATAGRAM: usize = 1232;
/// A client that writes is remembered for at least this long after its last datagram, and at most twice as long.
pub const WRITE_WINDOW: Duration = Duration::from_secs(60);

/// May come before a line's first word.
pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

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
