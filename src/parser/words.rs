//! The words of a line: keys, numbers and names. Blanks are spaces and tabs.

use crate::cache::writers::WriteId;
use crate::protocol::text::{parse_decimal, word_length};
use crate::wire::parts::MAX_SPAN;
use crate::wire::{Failure, MAX_ENCODED_KEY, MAX_KEY, MAX_NAME, percent};

/// The key that [`Words::encoded_key`] has checked.
pub fn decode_key(word: &[u8]) -> Vec<u8> {
    percent::decode(word).unwrap_or_default()
}

pub fn is_name(word: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&word.len()) && word.iter().all(u8::is_ascii_alphanumeric)
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// The part of a line that is still to be read.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Words<'a> {
    /// The next word, which is empty at the end of the line.
    #[inline]
    pub fn next(&mut self) -> &'a [u8] {
        let rest = &self.0[self.0.iter().take_while(|byte| is_blank(byte)).count()..];
        let mut length = word_length(rest);
        // A control character other than the tab is part of a word.
        length += rest[length..].iter().take_while(|byte| !is_blank(byte)).count();
        let word;
        (word, self.0) = rest.split_at(length);
        word
    }

    #[inline]
    pub fn key(&mut self) -> Result<&'a [u8], Failure> {
        match self.next() {
            b"" => Err(Failure::NoKey),
            key if key.len() > MAX_KEY => Err(Failure::KeyTooLong),
            key => Ok(key),
        }
    }

    #[inline]
    pub fn last_key(&mut self) -> Result<&'a [u8], Failure> {
        let key = self.key()?;
        self.end().map(|()| key)
    }

    /// A percent-encoded key, which is left as it is.
    pub fn encoded_key(&mut self) -> Result<&'a [u8], Failure> {
        let word = self.next();
        match percent::decode(word).ok_or(Failure::Generic)?.len() {
            0 => Err(Failure::NoKey),
            1..=MAX_ENCODED_KEY => Ok(word),
            _ => Err(Failure::KeyTooLong),
        }
    }

    pub fn end(&self) -> Result<(), Failure> {
        self.0.iter().all(is_blank).then_some(()).ok_or(Failure::UnknownCommand)
    }

    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T, Failure> {
        parse_decimal(self.next()).ok_or(Failure::Generic)
    }

    /// A number, unless the line has ended.
    pub fn optional_number<T: TryFrom<u64>>(&mut self) -> Result<Option<T>, Failure> {
        if self.end().is_ok() { Ok(None) } else { self.number().map(Some) }
    }

    pub fn write_id(&mut self) -> Result<WriteId, Failure> {
        Ok(WriteId { client: self.name()?, number: self.number()? })
    }

    pub fn name(&mut self) -> Result<[u8; MAX_NAME], Failure> {
        let word = Some(self.next()).filter(|word| is_name(word)).ok_or(Failure::Generic)?;
        let mut name = [0; MAX_NAME];
        name[..word.len()].copy_from_slice(word);
        Ok(name)
    }

    /// A span, unless the line has ended.
    pub fn span(&mut self) -> Result<Option<usize>, Failure> {
        if self.end().is_ok() {
            return Ok(None);
        }
        let span = self.number().map_err(|_| Failure::UnknownCommand)?;
        if (1..=MAX_SPAN).contains(&span) { Ok(Some(span)) } else { Err(Failure::Generic) }
    }
}
