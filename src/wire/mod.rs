//! The vocabulary of the Ducky protocol, which is all that the client and the daemon share.

pub mod batch;
pub mod percent;
mod status;

pub use status::{Dialect, Failure, Status};

use std::ops::Range;
use std::time::Duration;

/// The longest key.
pub const MAX_KEY: usize = 100;
/// The longest prefix to scan for: the longest key that another protocol can store.
pub const MAX_PREFIX: usize = 250;
/// The longest value.
pub const MAX_VALUE: usize = 1 << 20;
/// The longest tag or client name.
pub const MAX_NAME: usize = 16;
/// The most that one UDP datagram holds.
pub const MAX_DATAGRAM: usize = 65_507;
/// READ and PUT move a value in parts of this size, which with the longest line before it fits one datagram.
pub const PART_SIZE: usize = 1024;
/// The most parts that one READ asks for: well within a remote sender's budget.
pub const MAX_PARTS_PER_READ: usize = 32;
/// What IPv6's smallest MTU, 1,280 bytes, leaves for UDP.
pub const MAX_TRANSFER_DATAGRAM: usize = 1232;
/// A client that writes is remembered for at least this long after its last datagram, and at most twice as long.
pub const WRITE_WINDOW: Duration = Duration::from_secs(60);

/// May come before a line's first word.
pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// How many parts a value of `size` bytes travels in. An empty value is one empty part.
pub fn part_count(size: usize) -> usize {
    size.div_ceil(PART_SIZE).max(1)
}

/// Which bytes of such a value are part number `index`, which must exist.
pub fn part_range(size: usize, index: usize) -> Range<usize> {
    index * PART_SIZE..size.min((index + 1) * PART_SIZE)
}
