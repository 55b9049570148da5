//! Cutting a file into lines, however it was saved: in UTF-8 or UTF-16, and with any line ends.

use crate::wire::{BYTE_ORDER_MARK, MAX_LINE_DATA};
use std::io::{self, ErrorKind, Read};

const CHUNK: usize = 256 * 1024;
/// The longest value, and what may come before it.
const MAX_LINE: usize = MAX_LINE_DATA + 1024;
/// Stands for half a surrogate pair. UTF-8 never holds it.
const BROKEN: u8 = 0xff;

/// How files start that are no text, and what to do about each.
const OTHER_FORMATS: [(&[u8], &str); 8] = [
    (b"\xff\xfe\0\0", "it is in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is in UTF-32; save it as UTF-8"),
    (b"\x1f\x8b", "it is compressed with gzip; pipe it through zcat"),
    (b"\x28\xb5\x2f\xfd", "it is compressed with zstd; pipe it through zstdcat"),
    (b"\xfd7zX", "it is compressed with xz; pipe it through xzcat"),
    (b"BZh", "it is compressed with bzip2; pipe it through bzcat"),
    (b"PK\x03\x04", "it is a zip archive; pipe it through `unzip -p`"),
    (b"\x89DUC", "it is a state file; start the daemon with --state to load it"),
];

/// Whether a line starts with a `#` that begins no tag.
pub fn is_comment(line: &[u8]) -> bool {
    let text = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii_start();
    text.strip_prefix(b"#").is_some_and(|rest| !rest.first().is_some_and(u8::is_ascii_alphanumeric))
}

/// A line without its end, or why there is none to be had.
pub type Line<'a> = Result<&'a [u8], &'static str>;

/// Reads a unit of UTF-16.
type ByteOrder = fn([u8; 2]) -> u16;

enum Encoding {
    Utf8,
    Utf16(ByteOrder),
}

pub struct TextFile<R> {
    input: R,
    /// What has been read and not yet decoded.
    raw: Vec<u8>,
    /// `None` until the first bytes have been seen.
    encoding: Option<Encoding>,
    text: Vec<u8>,
    /// How much of `text` has been handed out.
    taken: usize,
    has_ended: bool,
    /// Until an LF has been seen, every CR ends a line.
    has_newlines: bool,
    /// The start of the current line has been thrown away, to bound the memory.
    is_in_a_long_line: bool,
}

impl<R: Read> TextFile<R> {
    pub fn new(input: R) -> TextFile<R> {
        let (raw, text) = (Vec::new(), Vec::new());
        TextFile {
            input,
            raw,
            encoding: None,
            text,
            taken: 0,
            has_ended: false,
            has_newlines: false,
            is_in_a_long_line: false,
        }
    }

    /// Reads once more, and returns the lines that this completes. `None` at the end of the file.
    ///
    /// In a file that has LFs, a lone CR is data unless `starts_a_line` accepts the text behind it.
    pub fn next_lines(&mut self, starts_a_line: impl Fn(&[u8]) -> bool) -> io::Result<Option<Vec<Line<'_>>>> {
        if self.has_ended {
            return Ok(None);
        }
        self.text.drain(..self.taken);
        let known = self.text.len();
        self.read()?;
        let last_newline = self.text[known..].iter().rposition(|&byte| byte == b'\n').map(|index| known + index);
        self.has_newlines |= last_newline.is_some();
        let is_too_long = self.text.len() > MAX_LINE && last_newline.is_none();
        // A CR at the very end may be half of a CRLF.
        let last_end = if is_too_long && !self.has_newlines {
            self.text[..self.text.len() - 1].iter().rposition(|&byte| byte == b'\r')
        } else {
            last_newline
        };
        self.taken = match last_end {
            _ if self.has_ended => self.text.len(),
            Some(end) => end + 1,
            None if is_too_long => self.text.len(),
            None => 0,
        };
        if is_too_long && last_end.is_none() && !self.has_ended {
            self.is_in_a_long_line = true;
            // The last byte is kept, as it may be a CR.
            self.taken -= 1;
            return Ok(Some(Vec::new()));
        }

        let mut lines = Vec::new();
        for piece in self.text[..self.taken].split_inclusive(|&byte| byte == b'\n') {
            let piece = piece.strip_suffix(b"\n").unwrap_or(piece);
            let piece = piece.strip_suffix(b"\r").unwrap_or(piece);
            let mut start = 0;
            let returns = (0..piece.len()).filter(|&index| piece[index] == b'\r');
            for end in
                returns.filter(|&index| !self.has_newlines || starts_a_line(&piece[index + 1..])).chain([piece.len()])
            {
                lines.push(match &piece[start..end] {
                    _ if self.is_in_a_long_line => Err("the line is longer than 1 MiB"),
                    line if matches!(self.encoding, Some(Encoding::Utf16(_))) && line.contains(&BROKEN) => {
                        Err("it is not valid UTF-16")
                    }
                    line => Ok(line),
                });
                self.is_in_a_long_line = false;
                start = end + 1;
            }
        }
        Ok(Some(lines))
    }

    fn read(&mut self) -> io::Result<()> {
        let known = self.raw.len();
        self.raw.resize(known + CHUNK, 0);
        let length = loop {
            match self.input.read(&mut self.raw[known..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => break result?,
            }
        };
        self.raw.truncate(known + length);
        self.has_ended = length == 0;
        if self.encoding.is_none() && (self.raw.len() >= 4 || self.has_ended) {
            if let Some(&(_, fault)) = OTHER_FORMATS.iter().find(|(start, _)| self.raw.starts_with(start)) {
                return Err(io::Error::new(ErrorKind::InvalidData, fault));
            }
            self.encoding = Some(match self.raw[..] {
                [0xff, 0xfe, ..] => Encoding::Utf16(u16::from_le_bytes),
                [0xfe, 0xff, ..] => Encoding::Utf16(u16::from_be_bytes),
                _ => Encoding::Utf8,
            });
        }
        match self.encoding {
            Some(Encoding::Utf16(unit)) => self.decode_utf16(unit),
            Some(Encoding::Utf8) => self.text.append(&mut self.raw),
            None => {}
        }
        Ok(())
    }

    fn decode_utf16(&mut self, unit: ByteOrder) {
        let mut units: Vec<_> = self.raw.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        // The second half of a surrogate pair may be in the next read.
        units.pop_if(|last| (0xd800..0xdc00).contains(last) && !self.has_ended);
        self.raw.drain(..2 * units.len());
        for letter in char::decode_utf16(units) {
            match letter {
                Ok(letter) => self.text.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes()),
                Err(_) => self.text.push(BROKEN),
            }
        }
        if self.has_ended && !self.raw.is_empty() {
            self.text.push(BROKEN);
        }
    }
}
