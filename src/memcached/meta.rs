//! The meta commands.
//!
//! ```text
//! mg KEY FLAG...    ms KEY BYTES FLAG...    md KEY FLAG...    ma KEY FLAG...    me KEY [b]    mn
//! ```

use super::base64;
use super::dump::CLASS;
use super::meta_flags::{FlagValue, Flags, LONG_OPAQUE};
use super::words::{BAD_FORMAT, DataBlock, Line, NO_MEMORY, NOT_A_NUMBER, TOO_LARGE};
use super::words::{block_length, refuse, words, write_line};
use crate::cache::meta::{EarlyWin, Found, Invalidation, MetaArithmetic, MetaCounter, MetaRead, MetaWrite};
use crate::cache::{Arithmetic, Condition, Delta, Executor, Mode, Refusal, TooLarge, Write};
use crate::protocol::stream::{Command, Discard, Output, Ran, Step};
use crate::protocol::text::{push_all, push_decimal};
use crate::store::{Key, MAX_KEY, Meta, Time, Value};
use std::borrow::Cow;

/// memcached's limit on the words of a meta command.
const MAX_WORDS: usize = 19;

/// The line to refuse a command with.
type Error = &'static str;

pub struct Operation<'a> {
    /// The one behind the `m`.
    letter: u8,
    flags: Flags<'a>,
    action: Action<'a>,
}

#[derive(Clone, Copy)]
enum Action<'a> {
    Get,
    Set(Mode, DataBlock<'a>),
    TooLarge,
    Delete,
    Count(Delta),
    Describe,
    Nothing,
    Refuse(Error),
}

pub fn parse<'a>(
    letter: u8,
    line: Line<'a>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<Command<'a, Operation<'a>>, Step> {
    let (key, rest) = first_word(first_word(line.text).1);
    let (mut flags, mut length) = (Flags::new(key), line.length);
    let action = match letter {
        b'n' => Ok(Action::Nothing),
        b'e' => parse_describe(rest, &mut flags),
        b'g' | b's' | b'd' | b'a' if key.is_empty() => Err("ERROR"),
        b'g' => read_flags(letter, line, rest, &mut flags, executor).map(|()| Action::Get),
        b'd' => read_flags(letter, line, rest, &mut flags, executor).map(|()| Action::Delete),
        b'a' => read_flags(letter, line, rest, &mut flags, executor).and_then(|()| delta_of(&flags)).map(Action::Count),
        b's' => match parse_set_line(line, rest, &mut flags, discard, executor) {
            Ok((_, size)) if size > executor.shared().settings.max_value => Ok(Action::TooLarge),
            Ok((mode, size)) => {
                *discard = Discard::default();
                let block;
                (block, length) = line.block(size, discard)?;
                Ok(Action::Set(mode, block))
            }
            Err(error) => Err(error),
        },
        _ => Err("ERROR"),
    };
    let key = executor.shared().key(flags.decoded_key.take().map_or(Cow::Borrowed(key), Cow::Owned));
    Ok(Command { key, operation: Operation { letter, flags, action: action.unwrap_or_else(Action::Refuse) }, length })
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = &text[text.iter().take_while(|&&byte| byte == b' ').count()..];
    text.split_at(text.iter().take_while(|&&byte| byte != b' ').count())
}

fn read_flags<'a>(
    letter: u8,
    line: Line,
    text: &'a [u8],
    flags: &mut Flags<'a>,
    executor: &Executor,
) -> Result<(), Error> {
    if flags.key_as_sent.len() > MAX_KEY {
        return Err(BAD_FORMAT);
    }
    // Few commands have flags that are long enough to be worth counting.
    if text.len() > MAX_WORDS && words(line.text).count() > MAX_WORDS {
        return Err(if letter == b'g' {
            "CLIENT_ERROR options flags are too long"
        } else {
            "CLIENT_ERROR options flags too long"
        });
    }
    let is_terse = matches!(letter, b'd' | b'a');
    let result = flags.read(text, executor.context());
    result.map_err(|error| if is_terse { "CLIENT_ERROR invalid or duplicate flag" } else { error })?;
    if flags.opaque_is_too_long { Err(LONG_OPAQUE) } else { Ok(()) }
}

/// Returns the mode and the size. Once the size is known, the block is to be discarded unless the caller takes it.
fn parse_set_line<'a>(
    line: Line,
    rest: &'a [u8],
    flags: &mut Flags<'a>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<(Mode, usize), Error> {
    let (size, rest) = first_word(rest);
    let size = block_length(size).ok_or(BAD_FORMAT)?;
    *discard = Discard::value(size as u64);
    read_flags(b's', line, rest, flags, executor)?;
    let mode = match flags.mode.unwrap_or(b'S') {
        b'S' => Mode::Set,
        b'E' => Mode::Add,
        b'R' => Mode::Replace,
        b'A' => Mode::Append,
        b'P' => Mode::Prepend,
        _ => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    Ok((mode, size))
}

fn delta_of(flags: &Flags) -> Result<Delta, Error> {
    let amount = flags.amount.unwrap_or(1);
    match flags.mode.unwrap_or(b'I') {
        b'I' | b'+' => Ok(Delta::Increment(amount)),
        b'D' | b'-' => Ok(Delta::Decrement(amount)),
        _ => Err("CLIENT_ERROR invalid mode for ma M token"),
    }
}

fn parse_describe<'a>(rest: &[u8], flags: &mut Flags) -> Result<Action<'a>, Error> {
    if !(1..=MAX_KEY).contains(&flags.key_as_sent.len()) {
        return Err(BAD_FORMAT);
    }
    if first_word(rest).0 == b"b" {
        flags.decoded_key = Some(base64::decode(flags.key_as_sent).ok_or(BAD_FORMAT)?);
    }
    Ok(Action::Describe)
}

pub fn run(
    key: &Key,
    Operation { letter, flags, action }: &Operation,
    executor: &mut Executor,
    out: &mut Output,
) -> Ran {
    let result = match *action {
        Action::Get if flags.has(b'v') && !out.prepare_for(key, executor) => return Ran::NoRoom,
        Action::Get => get(key, flags, executor, out),
        Action::Set(mode, block) => block
            .take_or_refuse(key, mode, executor)
            .and_then(|value| set(key, mode, value, flags, executor, out.bytes)),
        Action::TooLarge => {
            // memcached removes the old value whatever the mode and the cas.
            executor.refuse_too_large(TooLarge { outdated: Some(key), is_counted: true });
            Err(TOO_LARGE)
        }
        Action::Delete => delete(key, flags, executor, out.bytes),
        Action::Count(delta) => count(key, delta, flags, executor, out),
        Action::Describe => {
            describe(key, flags, executor, out.bytes);
            Ok(())
        }
        Action::Nothing => {
            write_line(out.bytes, "MN");
            Ok(())
        }
        Action::Refuse(error) => Err(error),
    };
    match result {
        Ok(()) => executor.log().command(&[b'm', *letter], flags.key_as_sent),
        Err(error) => refuse(out.bytes, error, executor),
    }
    Ran::Whole
}

/// Answers with a code, and the flags that need no item.
fn write_status(code: &str, flags: &Flags, out: &mut Vec<u8>) {
    out.extend_from_slice(code.as_bytes());
    flags.write_return_flags(out, |_| None);
    write_line(out, "");
}

/// Starts the answer to a hit: `VA` and the length if the value is to be sent, or else `HD`.
fn begin_hit(value: Option<Value>, out: &mut Vec<u8>) {
    out.extend_from_slice(if value.is_some() { b"VA " } else { b"HD" });
    if let Some(value) = value {
        push_decimal(out, value.bytes().len() as u64);
    }
}

fn end_hit(value: Option<Value>, out: &mut Output) {
    write_line(out.bytes, "");
    if let Some(value) = value {
        out.push_value(value);
        write_line(out.bytes, "");
    }
}

fn get(key: &Key, flags: &Flags, executor: &mut Executor, out: &mut Output) -> Result<(), Error> {
    let early_win = match flags.renew_before.map(|time| (time, flags.expiry_before(b'R', false))) {
        Some((time, None)) => EarlyWin::IfExpiringBefore(time),
        Some((time, Some(expires))) if expires < time => EarlyWin::Always,
        _ => EarlyWin::Never,
    };
    let read = MetaRead {
        is_use: !flags.has(b'u'),
        needs_value: flags.has(b'v'),
        needs_cas: flags.has(b'c'),
        needs_access_time: flags.has(b'l'),
        touch: flags.expires,
        placeholder: flags.expiry_if_created().map(|expires| (expires, flags.explicit_cas)),
        may_win: !out.is_discarded(),
        early_win,
    };
    let reply = |found: Option<Found>| match found {
        Some(found) => write_hit(found, flags, out),
        None if flags.has(b'q') => {}
        None => write_status("EN", flags, out.bytes),
    };
    executor.meta_read(key, read, reply).map_err(|_| NO_MEMORY)
}

fn write_hit(found: Found, flags: &Flags, out: &mut Output) {
    let (item, meta) = (found.item, found.item.meta());
    let is_known = flags.expected.is_some() && flags.expected == meta.visible_cas();
    let value = (flags.has(b'v') && !is_known).then_some(item.shareable_value());
    begin_hit(value, out.bytes);
    flags.write_return_flags(out.bytes, |letter| match letter {
        b's' => Some(FlagValue::Number(item.value.len() as u64)),
        b't' => Some(flags.seconds_left(meta.expires, found.is_new_placeholder, found.now)),
        b'c' => meta.visible_cas().map(FlagValue::Number),
        b'f' => Some(FlagValue::Number(meta.flags.into())),
        b'h' => Some(FlagValue::Number(found.was_fetched.into())),
        b'l' => Some(FlagValue::Number(found.seconds_unused)),
        _ => None,
    });
    for (applies, flag) in [(meta.win_sent, b" Z"), (meta.stale, b" X"), (found.has_won, b" W")] {
        if applies {
            out.bytes.extend_from_slice(flag);
        }
    }
    end_hit(value, out);
}

fn set(
    key: &Key,
    mode: Mode,
    value: Value,
    flags: &Flags,
    executor: &mut Executor,
    out: &mut Vec<u8>,
) -> Result<(), Error> {
    let expected = match mode {
        Mode::Set | Mode::Replace => flags.expected,
        Mode::Append | Mode::Prepend => flags.expected.filter(|&cas| cas != 0),
        Mode::Add => None,
    };
    let meta = Meta {
        flags: flags.client_flags,
        expires: flags.expires.unwrap_or(Time::NEVER),
        explicit_cas: flags.explicit_cas,
        accessed: Some(executor.context().now),
        ..Meta::default()
    };
    let write = Write { mode, condition: expected.map(Condition::Cas), value, meta, needs_cas: flags.has(b'c') };
    let write = MetaWrite { write, creates_until: flags.created_expires, may_be_stale: flags.has(b'I') };
    let result = executor.meta_write(key, write);
    out.extend_from_slice(match result {
        Ok(_) if flags.has(b'q') => return Ok(()),
        Ok(_) => b"HD",
        Err(Refusal::Modified) => b"EX",
        Err(Refusal::Missing) if expected.is_some() && !mode.joins() => b"NF",
        Err(Refusal::NoMemory) => return Err(NO_MEMORY),
        Err(_) => b"NS",
    });
    let (cas, length) = result.unwrap_or((None, value.bytes().len()));
    flags.write_return_flags(out, |letter| match letter {
        b'c' => Some(FlagValue::Number(cas.unwrap_or(0))),
        b's' => Some(FlagValue::Number(length as u64)),
        _ => None,
    });
    write_line(out, "");
    Ok(())
}

fn delete(key: &Key, flags: &Flags, executor: &mut Executor, out: &mut Vec<u8>) -> Result<(), Error> {
    let invalidation = Invalidation {
        expected_cas: flags.expected,
        empty_with_flags: flags.has(b'x').then_some(flags.client_flags),
        marks_as_stale: flags.has(b'I'),
        expires: flags.expires,
        explicit_cas: flags.explicit_cas,
    };
    match executor.invalidate(key, invalidation) {
        Ok(()) if flags.has(b'q') => {}
        Ok(()) => write_status("HD", flags, out),
        Err(Refusal::Modified) => write_status("EX", flags, out),
        Err(Refusal::NoMemory) => return Err(NO_MEMORY),
        Err(_) => write_status("NF", flags, out),
    }
    Ok(())
}

fn count(key: &Key, delta: Delta, flags: &Flags, executor: &mut Executor, out: &mut Output) -> Result<(), Error> {
    let arithmetic = Arithmetic {
        delta,
        expected_cas: flags.expected.filter(|&cas| cas != 0),
        initial: flags.has(b'N').then_some((flags.initial, Time::NEVER)),
        needs_cas: flags.has(b'c') && flags.explicit_cas.is_none(),
    };
    let (touch, created_until, explicit_cas) = (flags.expires, flags.expiry_if_created(), flags.explicit_cas);
    match executor.meta_change_counter(key, MetaArithmetic { arithmetic, touch, created_until, explicit_cas }) {
        Ok(_) if flags.has(b'q') => {}
        Ok(MetaCounter { counter, old_expiry, now }) => {
            let digits = counter.number.to_string();
            let value = flags.has(b'v').then_some(digits.as_bytes());
            begin_hit(value.map(Value::Bytes), out.bytes);
            flags.write_return_flags(out.bytes, |letter| match letter {
                b't' => Some(flags.seconds_left(old_expiry, counter.was_created, now)),
                b'c' => explicit_cas.or(counter.cas).map(FlagValue::Number),
                _ => None,
            });
            end_hit(value.map(Value::Bytes), out);
        }
        Err(Refusal::NoMemory) => return Err(NO_MEMORY),
        Err(Refusal::NotANumber) => return Err(NOT_A_NUMBER),
        Err(Refusal::Missing) => write_status("NF", flags, out.bytes),
        Err(_) => write_status("EX", flags, out.bytes),
    }
    Ok(())
}

fn describe(key: &Key, flags: &Flags, executor: &mut Executor, out: &mut Vec<u8>) {
    executor.describe(key, |item, now| {
        let Some(item) = item else { return write_line(out, "EN") };
        let (meta, size) = (item.meta(), item.size());
        let left = item.seconds_left().map_or("-1".into(), |seconds| seconds.to_string());
        let unused = now.since(meta.accessed.unwrap_or(now)).as_secs();
        let (cas, fetched) = (meta.visible_cas().unwrap_or(0), if item.fetched() { "yes" } else { "no" });
        push_all(out, &[b"ME ", flags.key_as_sent]);
        write_line(out, &format!(" exp={left} la={unused} cas={cas} fetch={fetched} cls={CLASS} size={size}"));
    });
}
