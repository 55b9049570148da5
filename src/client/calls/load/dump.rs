//! Loading what `ducky dump` writes. PROTOCOL.md describes the format.
//!
//! ```text
//! DUCKY DUMP 1
//! ITEM key flags milliseconds size value
//! END
//! ```

use super::text_file::is_comment;
use crate::client::caller::{Call, Caller, block_on};
use crate::client::calls::stats;
use crate::client::engine::{BYTES_PER_REQUEST, MAX_STEP_BYTES, Request};
use crate::client::error::Error;
use crate::wire::decimal::parse_decimal;
use crate::wire::dump::{FIRST_LINE, LAST_LINE, MAGIC};
use crate::wire::keys::is_storable;
use crate::wire::put::PutOptions;
use crate::wire::{BYTE_ORDER_MARK, MAX_ENCODED_KEY, percent, too_large};
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

/// The most that a line takes besides its value.
const MAX_HEAD: usize = 3 * MAX_ENCODED_KEY + 64;
/// A dump's first line is looked for behind this many bytes of blank lines.
const MAX_LEAD: usize = 1024;

/// Reads for as long as the input starts like a dump. Returns what it has read, and whether it is one.
pub fn read_start(input: &mut impl Read) -> io::Result<(Vec<u8>, bool)> {
    let mut start = Vec::new();
    loop {
        let text = without_mark(&start).trim_ascii_start();
        let is_a_dump = text == MAGIC;
        let may_become_one = (MAGIC.starts_with(text) || BYTE_ORDER_MARK.starts_with(&start)) && start.len() < MAX_LEAD;
        if is_a_dump || !may_become_one {
            return Ok((start, is_a_dump));
        }
        let length = input.take(1).read_to_end(&mut start)?;
        if length == 0 {
            return Ok((start, false));
        }
    }
}

fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text)
}

/// Stores the items of one dump, or of several in a row. Returns how many that was. `caller` must block.
pub fn load(caller: &impl Caller, input: impl Read, mut on_bad_line: impl FnMut(u64, &str)) -> Result<u64, Error> {
    let max_value = block_on(stats::max_value(caller))?;
    let mut input = BufReader::with_capacity(MAX_STEP_BYTES, input);
    let mut group = Group::default();
    let (mut line, mut has_ended) = (Vec::new(), true);
    for number in 1.. {
        // With no more input at hand, the next read may wait, and the items should not wait with it.
        if group.bytes >= caller.step().bytes || input.buffer().is_empty() {
            group.store(caller)?;
        }
        // Each byte of a value takes up to three.
        let end = read_line(&mut input, max_value.saturating_mul(3) + MAX_HEAD, &mut line).map_err(Error::Io)?;
        // `cat` has joined a dump that lacks its last newline to the next one.
        if let Some(next) = line.strip_prefix(b"END").map(without_mark).filter(|next| next.starts_with(MAGIC)) {
            (line, has_ended) = (next.into(), true);
        }
        let fault = match end {
            LineEnd::NoLine if has_ended => break,
            LineEnd::Cut if line.starts_with(MAGIC) && line.trim_ascii_end().contains(&b'\r') => {
                "has lines that end in CR alone; end them with LF or CRLF"
            }
            LineEnd::NoLine | LineEnd::Cut => "was cut short",
            LineEnd::TooLong => {
                on_bad_line(number, &too_large(max_value));
                continue;
            }
            LineEnd::Whole if line.ends_with(FIRST_LINE) && !has_ended => "was cut short, and another follows it",
            LineEnd::Whole if line != FIRST_LINE && line.trim_ascii() == FIRST_LINE.trim_ascii() => {
                "has had blanks added to its lines, which may have changed its values"
            }
            LineEnd::Whole if line.starts_with(MAGIC) && line != FIRST_LINE => "is from a newer release",
            LineEnd::Whole => {
                match parse_item(&line) {
                    _ if line == FIRST_LINE => has_ended = false,
                    _ if line.trim_ascii_end() == LAST_LINE.trim_ascii_end() => has_ended = true,
                    _ if line.trim_ascii().is_empty() || is_comment(&line) => {}
                    _ if has_ended => on_bad_line(number, "it comes after the end of the dump"),
                    Some((_, _, value)) if value.len() > max_value => on_bad_line(number, &too_large(max_value)),
                    Some((key, options, value)) => group.push(&key, options, value),
                    None if line.ends_with(b" \n") || line.ends_with(b"\t\n") => {
                        on_bad_line(number, "the line is damaged, or has had a blank added to its end")
                    }
                    None => on_bad_line(number, "the item is damaged"),
                }
                continue;
            }
        };
        group.store(caller)?;
        let message = format!("the dump {fault}, at line {number}; lines stored: {}", group.stored);
        return Err(Error::Io(io::Error::new(ErrorKind::InvalidData, message)));
    }
    group.store(caller)?;
    Ok(group.stored)
}

enum LineEnd {
    Whole,
    /// The line has been skipped.
    TooLong,
    /// The input ends within it.
    Cut,
    NoLine,
}

/// A whole line has no byte-order mark, and ends with a newline alone, whether or not a CR came before that.
fn read_line(input: &mut impl BufRead, longest: usize, line: &mut Vec<u8>) -> io::Result<LineEnd> {
    line.clear();
    let length = input.take(longest as u64).read_until(b'\n', line)?;
    // An editor may drop the last newline. That is no cut if the line is the dump's last, blank or a comment.
    let may_be_last = || matches!(line.trim_ascii_end(), b"END" | b"") || is_comment(line);
    if (1..longest).contains(&length) && !line.ends_with(b"\n") && may_be_last() {
        line.push(b'\n');
    }
    if line.ends_with(b"\r\n") {
        line.remove(line.len() - 2);
    }
    line.drain(..line.len() - without_mark(line).len());
    Ok(match length {
        0 => LineEnd::NoLine,
        _ if line.ends_with(b"\n") => LineEnd::Whole,
        _ if length == longest => {
            let skipped = input.skip_until(b'\n')?;
            if skipped > 0 { LineEnd::TooLong } else { LineEnd::Cut }
        }
        _ => LineEnd::Cut,
    })
}

fn parse_item(line: &[u8]) -> Option<(Vec<u8>, PutOptions, Vec<u8>)> {
    let mut words = line.strip_prefix(b"ITEM ")?.strip_suffix(b"\n")?.splitn(5, |&byte| byte == b' ');
    let key = percent::decode(words.next()?).filter(|key| is_storable(key))?;
    let (flags, millis) = (parse_decimal(words.next()?)?, parse_decimal(words.next()?)?);
    let size: usize = parse_decimal(words.next()?)?;
    let value = percent::decode(words.next().unwrap_or_default()).filter(|value| value.len() == size)?;
    let lifetime = (millis > 0).then(|| Duration::from_millis(millis));
    Some((key, PutOptions { flags, lifetime, ..PutOptions::default() }, value))
}

/// The items that are sent together.
#[derive(Default)]
struct Group {
    calls: Vec<Call>,
    bytes: usize,
    /// In all groups so far.
    stored: u64,
}

impl Group {
    fn push(&mut self, key: &[u8], options: PutOptions, value: Vec<u8>) {
        self.bytes += BYTES_PER_REQUEST + value.len();
        self.calls.push(Call::New(Request::put_with(key, options, value)));
    }

    fn store(&mut self, caller: &impl Caller) -> Result<(), Error> {
        if !self.calls.is_empty() {
            block_on(caller.run(&mut self.calls, caller.deadline()))?;
            self.stored += self.calls.len() as u64;
            self.calls.clear();
            self.bytes = 0;
        }
        Ok(())
    }
}
