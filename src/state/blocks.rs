//! The blocks that a state file is made of. Each has checksums of its own, so damage loses only that block.
//!
//! ```text
//! | kind | length | checksum of the body | checksum of those nine bytes | body |
//!    1       4               4                          4
//! ```

use super::crc::crc32;
use std::io::{self, Read};

const HEAD: usize = 13;
/// A block ends with the record that takes it past this.
pub const FULL: usize = 256 * 1024;
/// No block is longer, whatever record ends it.
const LONGEST: usize = 2 << 20;

/// What goes before `body`. `salt` differs from file to file, so a block left on the disk by another is damage too.
pub fn head(kind: u8, body: &[u8], salt: u32) -> Vec<u8> {
    let mut head = [&[kind][..], &(body.len() as u32).to_le_bytes(), &crc32(salt, body).to_le_bytes()].concat();
    head.extend(crc32(salt, &head).to_le_bytes());
    head
}

pub enum Block<'a> {
    Whole {
        kind: u8,
        body: &'a [u8],
    },
    /// Its body is damaged, but the next block can be found.
    Damaged,
    /// The file has ended, or is damaged so that no more can be found.
    End,
}

pub fn read<'a>(file: &mut impl Read, buffer: &'a mut Vec<u8>, salt: u32) -> io::Result<Block<'a>> {
    if !fill(file, buffer, HEAD)? {
        return Ok(Block::End);
    }
    let (kind, numbers) = (buffer[0], buffer[1..].as_chunks().0);
    let [length, of_body, of_head] = [0, 1, 2].map(|index| u32::from_le_bytes(numbers[index]));
    if of_head != crc32(salt, &buffer[..HEAD - 4]) || length as usize > LONGEST || !fill(file, buffer, length as usize)?
    {
        return Ok(Block::End);
    }
    Ok(if of_body == crc32(salt, buffer) { Block::Whole { kind, body: buffer } } else { Block::Damaged })
}

/// Replaces `buffer` with the next `length` bytes. Returns whether there were as many.
pub fn fill(file: &mut impl Read, buffer: &mut Vec<u8>, length: usize) -> io::Result<bool> {
    buffer.clear();
    file.take(length as u64).read_to_end(buffer).map(|read| read == length)
}
