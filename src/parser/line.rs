//! The syntax of one line. Verbs take any case, and blanks are spaces and tabs.
//!
//! ```text
//!      GET key                  #tag DEL key      #tag READ key first count [span [hold]]
//!      SET key data             #tag TTL key      #tag PUT client number key seconds size index [span]
//! #tag GET key                  #tag STATS        #tag ERASE client number key
//! #tag SET key data                               #tag PUT client number MANY size index
//! #tag SETEX key seconds data                     #tag PURGE client number cursor prefix
//! #tag KEYS cursor [prefix]                       #tag FLUSH client number
//! #tag RELEASE hold
//! ```

use super::holds::HoldName;
use crate::cache::writers::{Lifetime, Put, WriteId};
use crate::protocol::text::{parse_decimal, word_length};
use crate::wire::batch::MAX_BATCH;
use crate::wire::parts::{MAX_PARTS_PER_READ, MAX_PARTS_PER_SPANNED_READ, MAX_SPAN};
use crate::wire::{BYTE_ORDER_MARK, Failure, MAX_KEY, MAX_LINE_DATA, MAX_NAME};
use std::num::NonZeroU32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command<'a> {
    Blank,
    Get {
        key: &'a [u8],
    },
    Set {
        key: &'a [u8],
        data: &'a [u8],
        lifetime: Lifetime,
    },
    Delete {
        key: &'a [u8],
    },
    Ttl {
        key: &'a [u8],
    },
    Stats,
    Read(Read<'a>),
    Release {
        hold: HoldName,
    },
    Put(Put<'a>),
    Erase {
        id: WriteId,
        key: &'a [u8],
    },
    /// The prefix is still percent-encoded, here and in `Purge`.
    Keys {
        cursor: &'a [u8],
        prefix: &'a [u8],
    },
    Purge {
        id: WriteId,
        cursor: &'a [u8],
        prefix: &'a [u8],
    },
    Flush {
        id: WriteId,
    },
    Refused(Failure),
    /// A SET that ends with the blank before its data.
    AwaitsData,
    /// A PUT whose part has no known end, so that nothing after it can be trusted.
    RefusedPut(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Read<'a> {
    pub key: &'a [u8],
    pub first: usize,
    pub count: usize,
    /// How many parts may share a reply.
    pub span: Option<usize>,
    pub hold: Option<HoldName>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line<'a> {
    pub text: &'a [u8],
    /// With its `#`; empty on a plain line.
    pub tag: &'a [u8],
    pub command: Command<'a>,
}

impl<'a> Command<'a> {
    /// What the log calls it, unless it was refused.
    pub fn verb_and_key(&self) -> Option<(&'static str, &'a [u8])> {
        Some(match *self {
            Command::Get { key } => ("GET", key),
            Command::Set { key, .. } => ("SET", key),
            Command::Delete { key } => ("DEL", key),
            Command::Ttl { key } => ("TTL", key),
            Command::Stats => ("STATS", b""),
            Command::Read(Read { key, .. }) => ("READ", key),
            Command::Release { .. } => ("RELEASE", b""),
            Command::Put(Put { key, .. }) => ("PUT", key),
            Command::Erase { key, .. } => ("ERASE", key),
            Command::Keys { prefix, .. } => ("KEYS", prefix),
            Command::Purge { prefix, .. } => ("PURGE", prefix),
            Command::Flush { .. } => ("FLUSH", b""),
            Command::Blank | Command::Refused(_) | Command::AwaitsData | Command::RefusedPut(_) => return None,
        })
    }
}

impl Line<'_> {
    /// Whether it has no tag, and a verb that needs one.
    pub fn lacks_its_tag(&self) -> bool {
        let mut words = Words(self.text);
        self.tag.is_empty() && parse_tagged(words.next(), words) != Err(Failure::UnknownCommand)
    }
}

/// Parses a line that has lost its line end.
#[inline(always)]
pub fn parse(line: &[u8]) -> Line<'_> {
    match line.strip_prefix(b"GET ") {
        // By far the commonest line.
        Some(key) if (1..=MAX_KEY).contains(&key.len()) && word_length(key) == key.len() => {
            Line { text: line, tag: b"", command: Command::Get { key } }
        }
        _ => parse_any(line),
    }
}

fn parse_any(line: &[u8]) -> Line<'_> {
    let mut words = Words(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line));
    let (tag, verb) = match words.next() {
        b"" => return Line { text: line, tag: b"", command: Command::Blank },
        word if is_tag(word) => (word, words.next()),
        word => (&b""[..], word),
    };
    let command = if verb.eq_ignore_ascii_case(b"GET") {
        words.last_key().map(|key| Command::Get { key })
    } else if verb.eq_ignore_ascii_case(b"SET") {
        words.key().and_then(|key| words.data(key, None))
    } else if tag.is_empty() {
        Err(Failure::UnknownCommand)
    } else {
        parse_tagged(verb, words)
    };
    Line { text: line, tag, command: command.unwrap_or_else(Command::Refused) }
}

fn parse_tagged<'a>(verb: &[u8], mut words: Words<'a>) -> Result<Command<'a>, Failure> {
    let is = |name: &str| verb.eq_ignore_ascii_case(name.as_bytes());
    if is("READ") {
        parse_read(words).map(Command::Read)
    } else if is("PUT") {
        Ok(parse_put(words).map_or_else(Command::RefusedPut, Command::Put))
    } else if is("ERASE") {
        Ok(Command::Erase { id: words.write_id()?, key: words.last_key()? })
    } else if is("SETEX") {
        let key = words.key()?;
        let seconds = Some(words.next()).filter(|word| !word.is_empty()).ok_or(Failure::NoData)?;
        words.data(key, Some(parse_decimal(seconds).and_then(NonZeroU32::new).ok_or(Failure::Generic)?))
    } else if is("DEL") {
        Ok(Command::Delete { key: words.last_key()? })
    } else if is("TTL") {
        Ok(Command::Ttl { key: words.last_key()? })
    } else if is("KEYS") {
        let (cursor, prefix) = (words.next(), words.next());
        words.end().map(|()| Command::Keys { cursor, prefix })
    } else if is("PURGE") {
        let id = words.write_id()?;
        let cursor = words.next();
        let prefix = words.next();
        words.end()?;
        if prefix.is_empty() { Err(Failure::NoKey) } else { Ok(Command::Purge { id, cursor, prefix }) }
    } else if is("FLUSH") {
        let id = words.write_id()?;
        words.end().map(|()| Command::Flush { id })
    } else if is("RELEASE") {
        let hold = words.name()?;
        words.end().map(|()| Command::Release { hold })
    } else if is("STATS") {
        words.end().map(|()| Command::Stats)
    } else {
        Err(Failure::UnknownCommand)
    }
}

fn parse_read(mut words: Words<'_>) -> Result<Read<'_>, Failure> {
    let key = words.key()?;
    let first = words.number()?;
    let count = words.number()?;
    let span = words.span()?;
    let hold = if words.end().is_ok() { None } else { Some(words.name()?) };
    words.end()?;
    let most = if span.is_some() { MAX_PARTS_PER_SPANNED_READ } else { MAX_PARTS_PER_READ };
    if (1..=most).contains(&count) { Ok(Read { key, first, count, span, hold }) } else { Err(Failure::Generic) }
}

fn parse_put(mut words: Words<'_>) -> Result<Put<'_>, Failure> {
    let id = words.write_id()?;
    let key = words.key()?;
    let first = words.number::<usize>()?;
    let second = words.number()?;
    // A daemon that knows no batches or no spans finds these forms malformed, and so does not run their bytes.
    let put = if key.eq_ignore_ascii_case(b"MANY") && words.end().is_ok() {
        if first > MAX_BATCH {
            return Err(Failure::DataTooLong);
        }
        Put { id, key: b"", lifetime: None, size: first, index: second, span: None }
    } else {
        let lifetime = NonZeroU32::new(first.try_into().map_err(|_| Failure::Generic)?);
        Put { id, key, lifetime, size: second, index: words.number()?, span: words.span()? }
    };
    words.end()?;
    Ok(put)
}

/// Whether a datagram starts with three digits and a space, behind a tag or not.
pub fn starts_like_a_reply(datagram: &[u8]) -> bool {
    let mut words = Words(datagram);
    let untagged = if datagram.starts_with(b"#") && is_tag(words.next()) { words.0.get(1..) } else { Some(datagram) };
    matches!(untagged, Some([b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b' ', ..]))
}

fn is_tag(word: &[u8]) -> bool {
    word.strip_prefix(b"#").is_some_and(is_name)
}

fn is_name(word: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&word.len()) && word.iter().all(u8::is_ascii_alphanumeric)
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// The part of a line that is still to be read.
struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    /// The next word, which is empty at the end of the line.
    #[inline]
    fn next(&mut self) -> &'a [u8] {
        let rest = &self.0[self.0.iter().take_while(|byte| is_blank(byte)).count()..];
        let mut length = word_length(rest);
        // A control character other than the tab is part of a word.
        length += rest[length..].iter().take_while(|byte| !is_blank(byte)).count();
        let word;
        (word, self.0) = rest.split_at(length);
        word
    }

    #[inline]
    fn key(&mut self) -> Result<&'a [u8], Failure> {
        match self.next() {
            b"" => Err(Failure::NoKey),
            key if key.len() > MAX_KEY => Err(Failure::KeyTooLong),
            key => Ok(key),
        }
    }

    #[inline]
    fn last_key(&mut self) -> Result<&'a [u8], Failure> {
        let key = self.key()?;
        self.end().map(|()| key)
    }

    fn end(&self) -> Result<(), Failure> {
        self.0.iter().all(is_blank).then_some(()).ok_or(Failure::UnknownCommand)
    }

    fn number<T: TryFrom<u64>>(&mut self) -> Result<T, Failure> {
        parse_decimal(self.next()).ok_or(Failure::Generic)
    }

    fn write_id(&mut self) -> Result<WriteId, Failure> {
        Ok(WriteId { client: self.name()?, number: self.number()? })
    }

    fn name(&mut self) -> Result<[u8; MAX_NAME], Failure> {
        let word = Some(self.next()).filter(|word| is_name(word)).ok_or(Failure::Generic)?;
        let mut name = [0; MAX_NAME];
        name[..word.len()].copy_from_slice(word);
        Ok(name)
    }

    /// A span, unless the line has ended.
    fn span(&mut self) -> Result<Option<usize>, Failure> {
        if self.end().is_ok() {
            return Ok(None);
        }
        let span = self.number().map_err(|_| Failure::UnknownCommand)?;
        if (1..=MAX_SPAN).contains(&span) { Ok(Some(span)) } else { Err(Failure::Generic) }
    }

    /// Makes a SET of everything after the next blank.
    #[inline]
    fn data(&self, key: &'a [u8], lifetime: Lifetime) -> Result<Command<'a>, Failure> {
        match self.0 {
            [] => Err(Failure::NoData),
            [_] => Ok(Command::AwaitsData),
            [_, data @ ..] if data.len() > MAX_LINE_DATA => Err(Failure::DataTooLong),
            [_, data @ ..] => Ok(Command::Set { key, data, lifetime }),
        }
    }
}
