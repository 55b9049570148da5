//! The syntax of one line. Verbs take any case, and `%key` is percent-encoded.
//!
//! ```text
//! [#tag] GET key                      #tag READ key first count [span [hold]]
//! [#tag] SET key data                 #tag FETCH|PEEK %key first count span [hold]
//! #tag SETEX|ADD key seconds data     #tag RELEASE hold
//! #tag DEL|TTL key                    #tag PUT client number key seconds size index [span]
//! #tag INCR|DECR key [by [seconds]]   #tag PUT client number %key seconds size index span option...
//! #tag TOUCH key seconds              #tag PUT client number MANY size index
//! #tag STATS                          #tag ERASE client number key
//! #tag KEYS cursor [prefix]           #tag REMOVE client number %key [version]
//! #tag RENEW %key token seconds       #tag COUNT client number %key +by|-by seconds
//! #tag TIMELEFT %key                  #tag LIFETIME|LEASE client number %key seconds
//! #tag SCAN bytes cursor [prefix]     #tag PURGE client number cursor prefix
//!                                     #tag FLUSH client number
//! ```

use super::command::{Command, Lifetime, Read, ReadVerb, Update, lifetime};
use super::words::{Words, is_name};
use crate::cache::writers::Put;
use crate::protocol::text::parse_decimal;
use crate::store::Delta;
use crate::wire::batch::MAX_BATCH;
use crate::wire::parts::{MAX_PARTS_PER_READ, MAX_PARTS_PER_SPANNED_READ};
use crate::wire::put::PutOptions;
use crate::wire::{BYTE_ORDER_MARK, Failure, MAX_DATAGRAM, MAX_LEASE_SECONDS, MAX_LINE_DATA, MAX_TRANSFER_DATAGRAM};
use std::time::Duration;

type Parsed<T> = Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line<'a> {
    pub text: &'a [u8],
    /// With its `#`; empty on a plain line.
    pub tag: &'a [u8],
    pub command: Command<'a>,
}

impl Line<'_> {
    /// Whether it has no tag, and a verb that needs one.
    pub fn lacks_its_tag(&self) -> bool {
        let mut words = Words(self.text);
        self.tag.is_empty() && parse_tagged(words.next(), words) != Err(Failure::UnknownCommand)
    }

    /// Whether it is a tagged ADD.
    pub fn is_add(&self) -> bool {
        let mut words = Words(self.text);
        is_tag(words.next()) && words.next().eq_ignore_ascii_case(b"ADD")
    }
}

/// Parses a line that has lost its line end.
pub fn parse(line: &[u8]) -> Line<'_> {
    let mut words = Words(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line));
    let (tag, verb) = match words.next() {
        b"" => return Line { text: line, tag: b"", command: Command::Blank },
        word if is_tag(word) => (word, words.next()),
        word => (&b""[..], word),
    };
    let command = if verb.eq_ignore_ascii_case(b"GET") {
        words.last_key().map(|key| Command::Get { key })
    } else if verb.eq_ignore_ascii_case(b"SET") {
        words.key().and_then(|key| parse_data(words, key, None, false))
    } else if tag.is_empty() {
        Err(Failure::UnknownCommand)
    } else {
        parse_tagged(verb, words)
    };
    Line { text: line, tag, command: command.unwrap_or_else(Command::Refused) }
}

fn parse_tagged<'a>(verb: &[u8], mut words: Words<'a>) -> Parsed<Command<'a>> {
    let is = |name: &str| verb.eq_ignore_ascii_case(name.as_bytes());
    if is("READ") {
        parse_read(ReadVerb::Read, words)
    } else if is("PUT") {
        Ok(parse_put(words).unwrap_or_else(Command::RefusedPut))
    } else if is("ERASE") {
        Ok(Command::Erase { id: words.write_id()?, key: words.last_key()? })
    } else if is("SETEX") || is("ADD") {
        let key = words.key()?;
        let seconds = Some(words.next()).filter(|word| !word.is_empty()).ok_or(Failure::NoData)?;
        let seconds = parse_decimal(seconds).filter(|&seconds| seconds > 0 || is("ADD")).ok_or(Failure::Generic)?;
        parse_data(words, key, lifetime(seconds), is("ADD"))
    } else if is("DEL") {
        Ok(Command::Delete { key: words.last_key()? })
    } else if is("TTL") {
        Ok(Command::Ttl { key: words.last_key()? })
    } else if is("KEYS") || is("SCAN") {
        let width = if is("SCAN") { Some(words.number()?) } else { None };
        let (cursor, prefix) = (words.next(), words.next());
        words.end()?;
        let is_valid = width.is_none_or(|width| (MAX_TRANSFER_DATAGRAM..=MAX_DATAGRAM).contains(&width));
        if is_valid { Ok(Command::Keys { width, cursor, prefix }) } else { Err(Failure::Generic) }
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
    } else if is("FETCH") {
        parse_read(ReadVerb::Fetch, words)
    } else if is("PEEK") {
        parse_read(ReadVerb::Peek, words)
    } else if is("INCR") {
        parse_update(words, |words| parse_short_count(Delta::Increment, words))
    } else if is("DECR") {
        parse_update(words, |words| parse_short_count(Delta::Decrement, words))
    } else if is("TOUCH") {
        parse_update(words, parse_touch)
    } else if is("COUNT") {
        parse_numbered_update(words, parse_count)
    } else if is("LIFETIME") {
        parse_numbered_update(words, parse_touch)
    } else if is("REMOVE") {
        parse_numbered_update(words, |words| words.optional_number().map(Update::Remove))
    } else if is("LEASE") {
        parse_numbered_update(words, |words| parse_lease_span(words, 1).map(Update::Lease))
    } else if is("TIMELEFT") {
        let key = words.encoded_key()?;
        words.end().map(|()| Command::TimeLeft { key })
    } else if is("RENEW") {
        let (key, token) = (words.encoded_key()?, words.number()?);
        let span = parse_lease_span(&mut words, 0)?;
        words.end().map(|()| Command::Renew { key, token, span })
    } else {
        Err(Failure::UnknownCommand)
    }
}

/// Makes a SET or an ADD of everything after the next blank.
#[inline]
fn parse_data<'a>(words: Words<'a>, key: &'a [u8], lifetime: Lifetime, only_if_absent: bool) -> Parsed<Command<'a>> {
    match words.0 {
        [] => Err(Failure::NoData),
        [_] => Ok(Command::AwaitsData),
        [_, data @ ..] if data.len() > MAX_LINE_DATA => Err(Failure::DataTooLong),
        [_, data @ ..] => Ok(Command::Set { key, data, lifetime, only_if_absent }),
    }
}

fn parse_update(mut words: Words<'_>, parse_rest: fn(&mut Words) -> Parsed<Update>) -> Parsed<Command<'_>> {
    let (key, update) = (words.key()?, parse_rest(&mut words)?);
    words.end().map(|()| Command::Update { key, update })
}

fn parse_numbered_update(mut words: Words<'_>, parse_rest: fn(&mut Words) -> Parsed<Update>) -> Parsed<Command<'_>> {
    let (id, key, update) = (words.write_id()?, words.encoded_key()?, parse_rest(&mut words)?);
    words.end().map(|()| Command::NumberedUpdate { id, key, update })
}

fn parse_short_count(delta: fn(u64) -> Delta, words: &mut Words) -> Parsed<Update> {
    let by = words.optional_number()?.unwrap_or(1);
    Ok(Update::Count(delta(by), words.optional_number()?.and_then(lifetime)))
}

fn parse_count(words: &mut Words) -> Parsed<Update> {
    let delta = match words.next() {
        [b'+', by @ ..] => parse_decimal(by).map(Delta::Increment),
        [b'-', by @ ..] => parse_decimal(by).map(Delta::Decrement),
        _ => None,
    };
    Ok(Update::Count(delta.ok_or(Failure::Generic)?, lifetime(words.number()?)))
}

fn parse_touch(words: &mut Words) -> Parsed<Update> {
    Ok(Update::Touch(lifetime(words.number()?)))
}

fn parse_lease_span(words: &mut Words, least: u32) -> Parsed<Duration> {
    let seconds: u32 = words.number()?;
    if (least..=MAX_LEASE_SECONDS).contains(&seconds) {
        Ok(Duration::from_secs(seconds.into()))
    } else {
        Err(Failure::Generic)
    }
}

fn parse_read(verb: ReadVerb, mut words: Words<'_>) -> Parsed<Command<'_>> {
    let key = if verb == ReadVerb::Read { words.key()? } else { words.encoded_key()? };
    let first = words.number()?;
    let count = words.number()?;
    let span = words.span()?;
    let hold = if words.end().is_ok() { None } else { Some(words.name()?) };
    words.end()?;
    let most = if span.is_some() { MAX_PARTS_PER_SPANNED_READ } else { MAX_PARTS_PER_READ };
    if !(1..=most).contains(&count) || (span.is_none() && verb != ReadVerb::Read) {
        return Err(Failure::Generic);
    }
    Ok(Command::Read(Read { verb, key, first, count, span, hold }))
}

/// A daemon that knows no batches, spans or options finds those forms malformed, and so does not run their bytes.
fn parse_put(mut words: Words<'_>) -> Parsed<Command<'_>> {
    let id = words.write_id()?;
    let has_options = ends_with_an_option(words);
    let key = if has_options { words.encoded_key()? } else { words.key()? };
    let first = words.number::<usize>()?;
    let second = words.number()?;
    let mut options = PutOptions::default();
    if key.eq_ignore_ascii_case(b"MANY") && words.end().is_ok() {
        if first > MAX_BATCH {
            return Err(Failure::DataTooLong);
        }
        return Ok(Command::Put(Put { id, key: b"", options, size: first, index: second, span: None }));
    }
    options.lifetime = lifetime(first.try_into().map_err(|_| Failure::Generic)?);
    let (index, span) = (words.number()?, words.span()?);
    while has_options && words.end().is_err() {
        options.set(words.next()).ok_or(Failure::UnknownCommand)?;
    }
    words.end()?;
    let put = Put { id, key, options, size: second, index, span };
    Ok(if has_options { Command::PutWithOptions(put) } else { Command::Put(put) })
}

/// Whether the last word behind the key is a valid option.
fn ends_with_an_option(mut words: Words) -> bool {
    words.next();
    let last = words.0.trim_ascii_end().rsplit(u8::is_ascii_whitespace).next().unwrap_or_default();
    PutOptions::default().set(last).is_some()
}

/// Whether a datagram starts with three digits and a space, behind a tag or not.
pub fn starts_like_a_reply(datagram: &[u8]) -> bool {
    let mut words = Words(datagram);
    let untagged = if datagram.starts_with(b"#") && is_tag(words.next()) { words.0.get(1..) } else { Some(datagram) };
    matches!(untagged, Some([b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b' ', ..]))
}

/// The tag that some lines start with, or nothing.
pub fn first_tag(lines: &[u8]) -> &[u8] {
    let lines = lines.strip_prefix(BYTE_ORDER_MARK).unwrap_or(lines);
    Some(Words(lines.trim_ascii_start()).next()).filter(|word| is_tag(word)).unwrap_or_default()
}

fn is_tag(word: &[u8]) -> bool {
    word.strip_prefix(b"#").is_some_and(is_name)
}
