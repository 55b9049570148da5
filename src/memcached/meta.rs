//! The meta commands.
//!
//! ```text
//! mg KEY FLAG...    ms KEY BYTES FLAG...    md KEY FLAG...    ma KEY FLAG...    me KEY [b]    mn
//! ```

use super::base64;
use super::dump::CLASS;
use super::meta_flags::{FlagValue, Flags, LONG_OPAQUE};
use super::words::{
    BAD_CHUNK, BAD_FORMAT, Block, Command, NO_MEMORY, NOT_A_NUMBER, TOO_LARGE, block_length, refuse, words, write_line,
};
use crate::cache::counters::Count;
use crate::cache::{Cache, operations};
use crate::protocol::stream::{Discard, Output, Step};
use crate::protocol::text::{push_all, push_decimal};
use crate::store::{Delta, MAX_KEY, Meta, Mode, Refusal, Time, Value};

/// memcached's limit on the words of a meta command.
const MAX_WORDS: usize = 19;

/// The line to refuse a command with.
type Error = &'static str;

pub fn step(verb: u8, command: Command, discard: &mut Discard, cache: &mut Cache, out: &mut Output) -> Step {
    let done = Step::Took(command.length);
    let (key, rest) = first_word(first_word(command.line).1);
    let result = match verb {
        b'n' => {
            write_line(out.bytes, "MN");
            Ok(done)
        }
        b'e' => describe(key, rest, cache, out.bytes).map(|()| done),
        b'g' | b's' | b'd' | b'a' if key.is_empty() => Err("ERROR"),
        b'g' => parse(verb, command, key, rest, cache)
            .and_then(|flags| get(&flags, cache, out))
            .map(|step| step.unwrap_or(done)),
        b's' => set(command, key, rest, discard, cache, out.bytes),
        b'd' => {
            parse(verb, command, key, rest, cache).and_then(|flags| delete(&flags, cache, out.bytes)).map(|()| done)
        }
        b'a' => {
            parse(verb, command, key, rest, cache).and_then(|flags| arithmetic(&flags, cache, out.bytes)).map(|()| done)
        }
        _ => Err("ERROR"),
    };
    if let Ok(Step::Took(_)) = result {
        cache.sender.log_command(&[b'm', verb], key);
    }
    result.unwrap_or_else(|error| {
        refuse(out.bytes, error, cache);
        done
    })
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = &text[text.iter().take_while(|&&byte| byte == b' ').count()..];
    text.split_at(text.iter().take_while(|&&byte| byte != b' ').count())
}

fn parse<'a>(verb: u8, command: Command, key: &'a [u8], flags: &'a [u8], cache: &Cache) -> Result<Flags<'a>, Error> {
    if key.len() > MAX_KEY {
        return Err(BAD_FORMAT);
    }
    if words(command.line).count() > MAX_WORDS {
        return Err(if verb == b'g' {
            "CLIENT_ERROR options flags are too long"
        } else {
            "CLIENT_ERROR options flags too long"
        });
    }
    let is_terse = matches!(verb, b'd' | b'a');
    let flags = Flags::parse(key, flags, cache);
    let flags = flags.map_err(|error| if is_terse { "CLIENT_ERROR invalid or duplicate flag" } else { error })?;
    if flags.opaque_is_too_long { Err(LONG_OPAQUE) } else { Ok(flags) }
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

/// Returns a step only if the command has to wait.
fn get(flags: &Flags, cache: &mut Cache, out: &mut Output) -> Result<Option<Step>, Error> {
    let key = &flags.key[..];
    if flags.has(b'v') && !out.has_room_for(cache, key) {
        return Ok(Some(Step::NoRoom));
    }
    // A client that has gone will renew nothing, so it is not given that job.
    let may_win = !out.is_discarded();
    let now = cache.shard_for(key).now();
    operations::note_new_lifetime(cache, key, flags.expires.unwrap_or(Time::NEVER));
    let created = may_win && flags.has(b'N') && cache.peek(key).is_none();
    if created {
        let meta = Meta { explicit_cas: flags.explicit_cas, ..Meta::default() };
        operations::set_implicitly(cache, key, b"", meta).map_err(|_| NO_MEMORY)?;
    }
    let store = cache.shard_for(key);
    if created {
        store.counters.misses += 1;
        store.counters.excluded_misses += 1;
    }
    if flags.has(b'c') {
        store.cas_of(key);
    }
    let before = store.peek(key).map(|item| (item.meta(), item.fetched()));
    // Handing out a stub is no hit, but it does count as fetching it.
    if created && !flags.has(b'u') {
        store.touch(key, Time::NEVER);
    }
    let is_read = !created && !flags.has(b'u');
    let item = if is_read { store.get(key) } else { store.peek(key) };
    let (Some((before, fetched)), Some(item)) = (before, item) else {
        if !flags.has(b'q') {
            write_status("EN", flags, out.bytes);
        }
        if !is_read {
            cache.count(Count::OtherGetMisses);
        }
        return Ok(None);
    };

    let mut meta = item.meta();
    let mut won = created || meta.stale;
    let is_known = flags.expected.is_some() && flags.expected == meta.visible_cas();
    let value = (flags.has(b'v') && !is_known).then_some(item.shareable_value());
    begin_hit(value, out.bytes);
    flags.write_return_flags(out.bytes, |letter| {
        match letter {
            b'T' => meta.expires = flags.expires?,
            b'N' if created => meta.expires = flags.created_expires?,
            b'R' => won |= meta.expires < flags.renew_before?,
            b's' => return Some(FlagValue::Number(item.value.len() as u64)),
            b't' => return Some(FlagValue::seconds_left(meta.expires, now)),
            b'c' => return meta.visible_cas().map(FlagValue::Number),
            b'f' => return Some(FlagValue::Number(meta.flags.into())),
            b'h' => return Some(FlagValue::Number(fetched.into())),
            b'l' => return Some(FlagValue::Number(seconds_unused(&before, &mut meta, now))),
            _ => {}
        }
        None
    });
    won &= may_win && !meta.win_sent;
    for (applies, flag) in [(meta.win_sent, b" Z"), (meta.stale, b" X"), (won, b" W")] {
        if applies {
            out.bytes.extend_from_slice(flag);
        }
    }
    meta.win_sent |= won;
    end_hit(value, out);
    if meta != item.meta() {
        store.update_meta(key, |stored| *stored = meta);
    }
    // To memcached a hit with `T` is a touch and no get, though a miss with it is a get.
    if flags.has(b'T') {
        store.counters.excluded_hits += u64::from(is_read);
        cache.count(Count::TouchHits);
    } else if !is_read {
        cache.count(Count::OtherGetHits);
    }
    Ok(None)
}

/// An item that did not keep its access time starts to when it is first asked.
fn seconds_unused(before: &Meta, after: &mut Meta, now: Time) -> u64 {
    after.accessed.get_or_insert(now);
    now.since(before.accessed.unwrap_or(now)).as_secs()
}

fn set(
    command: Command,
    key: &[u8],
    rest: &[u8],
    discard: &mut Discard,
    cache: &mut Cache,
    out: &mut Vec<u8>,
) -> Result<Step, Error> {
    let (length, rest) = first_word(rest);
    let length = block_length(length).ok_or(BAD_FORMAT)?;
    *discard = Discard::value(length as u64);
    let flags = parse(b's', command, key, rest, cache)?;
    let (mut mode, mut expected) = match flags.mode.unwrap_or(b'S') {
        b'S' => (Mode::Set, flags.expected),
        b'E' => (Mode::Add, None),
        b'R' => (Mode::Replace, flags.expected),
        b'A' => (Mode::Append, flags.expected.filter(|&cas| cas != 0)),
        b'P' => (Mode::Prepend, flags.expected.filter(|&cas| cas != 0)),
        _ => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    if length > cache.max_value() {
        cache.count(Count::TooLarge);
        cache.log_too_large();
        // Its sender may never read the error. memcached removes the old value whatever the mode and cas.
        operations::remove(cache, &flags.key);
        return Err(TOO_LARGE);
    }
    *discard = Discard::default();
    let (block, step) = command.block(length, discard);
    let Block::Whole(value) = block else {
        if matches!(block, Block::Malformed) {
            cache.count(Count::RefusedSets);
            refuse(out, BAD_CHUNK, cache);
        } else if let Block::Lost(loss) = block {
            loss.refuse(cache, mode, &flags.key);
            refuse(out, NO_MEMORY, cache);
        }
        return Ok(step);
    };

    let mut meta = Meta {
        flags: flags.client_flags,
        expires: flags.expires.unwrap_or(Time::NEVER),
        explicit_cas: flags.explicit_cas,
        accessed: Some(cache.now()),
        ..Meta::default()
    };
    let is_joining = mode.joins();
    let old_length = if is_joining { cache.peek(&flags.key).map(|item| item.value.len()) } else { None };
    if let Some(expires) = flags.created_expires.filter(|_| is_joining && old_length.is_none()) {
        mode = Mode::Add;
        expected = None;
        meta.expires = expires;
    }
    let is_cas = expected.is_some() && matches!(mode, Mode::Set | Mode::Replace);
    if is_cas && flags.has(b'I') && expected != Some(0) {
        // A value worked out from an older version is taken, but only as a stale one.
        let current = cache.shard_for(&flags.key).cas_of(&flags.key);
        if let Some(old) = cache.peek(&flags.key).map(|item| item.meta()).filter(|_| expected < current) {
            meta = Meta { stale: true, expires: old.expires, win_sent: old.win_sent, ..meta };
            expected = if cache.is_overtaken(mode, &flags.key) { None } else { current };
        }
    }
    if flags.has(b'c') {
        meta.cas = Some(cache.shard_for(&flags.key).new_cas());
    }
    let result = operations::store(cache, mode, expected, &flags.key, value, meta);
    out.extend_from_slice(match result {
        Ok(()) if flags.has(b'q') => return Ok(step),
        Ok(()) => b"HD",
        Err(Refusal::Modified) => b"EX",
        Err(Refusal::Missing) if is_cas => b"NF",
        Err(Refusal::NoMemory) => {
            refuse(out, NO_MEMORY, cache);
            return Ok(step);
        }
        Err(_) => b"NS",
    });
    flags.write_return_flags(out, |letter| match letter {
        b'c' => Some(FlagValue::Number(result.ok().and(meta.visible_cas()).unwrap_or(0))),
        b's' => Some(FlagValue::Number((length + result.ok().and(old_length).unwrap_or(0)) as u64)),
        _ => None,
    });
    write_line(out, "");
    Ok(step)
}

fn delete(flags: &Flags, cache: &mut Cache, out: &mut Vec<u8>) -> Result<(), Error> {
    let result = invalidate(flags, cache);
    match result {
        // To memcached, marking an item as stale is neither a hit nor a miss.
        Ok(()) if flags.has(b'I') => {}
        Ok(()) => cache.count(Count::DeleteHits),
        Err(_) => cache.count(Count::DeleteMisses),
    }
    match result {
        Ok(()) if flags.has(b'q') => {}
        Ok(()) => write_status("HD", flags, out),
        Err(Refusal::Modified) => write_status("EX", flags, out),
        Err(Refusal::NoMemory) => return Err(NO_MEMORY),
        Err(_) => write_status("NF", flags, out),
    }
    Ok(())
}

/// Removes the item, unless it is to be emptied (`x`), marked as stale (`I`), or both.
fn invalidate(flags: &Flags, cache: &mut Cache) -> Result<(), Refusal> {
    let key = &flags.key[..];
    cache.shard_for(key).void_lease(key);
    cache.shard_for(key).check_cas(key, flags.expected)?;
    operations::note_invalidation(cache, key);
    let store = cache.shard_for(key);
    if !flags.has(b'x') && !flags.has(b'I') {
        return if store.delete(key) { Ok(()) } else { Err(Refusal::Missing) };
    }
    let old = store.peek(key).ok_or(Refusal::Missing)?.meta();
    if flags.has(b'x') {
        // memcached keeps the cas number here.
        let explicit_cas = flags.explicit_cas.or(old.visible_cas());
        let expires = flags.expires.unwrap_or(Time::NEVER);
        operations::set_implicitly(
            cache,
            key,
            b"",
            Meta { explicit_cas, expires, flags: flags.client_flags, ..Meta::default() },
        )?;
    }
    if flags.has(b'I') {
        let store = cache.shard_for(key);
        let cas = Some(store.new_cas());
        let explicit_cas = flags.explicit_cas;
        store.update_meta(key, |meta| {
            *meta = Meta {
                cas,
                explicit_cas,
                stale: true,
                win_sent: false,
                expires: flags.expires.unwrap_or(meta.expires),
                ..*meta
            };
        });
    }
    Ok(())
}

fn arithmetic(flags: &Flags, cache: &mut Cache, out: &mut Vec<u8>) -> Result<(), Error> {
    let key = &flags.key[..];
    let now = cache.shard_for(&flags.key).now();
    let amount = flags.amount.unwrap_or(1);
    let delta = match flags.mode.unwrap_or(b'I') {
        b'I' | b'+' => Delta::Increment(amount),
        b'D' | b'-' => Delta::Decrement(amount),
        _ => return Err("CLIENT_ERROR invalid mode for ma M token"),
    };
    let expected = flags.expected.filter(|&cas| cas != 0);
    let (number, created) = match operations::add_delta(cache, key, delta, expected, flags.has(b'N')) {
        Ok(number) => (number, false),
        Err(Refusal::Missing) if flags.has(b'N') => {
            (operations::start_counter(cache, key, flags.initial, Time::NEVER).map_err(|_| NO_MEMORY)?, true)
        }
        Err(Refusal::NoMemory) => return Err(NO_MEMORY),
        Err(Refusal::NotANumber) => return Err(NOT_A_NUMBER),
        Err(refusal) => {
            write_status(if refusal == Refusal::Missing { "NF" } else { "EX" }, flags, out);
            return Ok(());
        }
    };
    operations::note_new_lifetime(cache, key, flags.expires.unwrap_or(Time::NEVER));
    let mut cas = flags.explicit_cas;
    if cas.is_none() && flags.has(b'c') {
        cas = cache.shard_for(key).cas_of(key);
    }
    let (start, digits) = (out.len(), number.to_string());
    let value = flags.has(b'v').then_some(Value::Bytes(digits.as_bytes()));
    begin_hit(value, out);
    cache.shard_for(key).update_meta(key, |meta| {
        meta.explicit_cas = flags.explicit_cas;
        flags.write_return_flags(out, |letter| {
            match letter {
                b'T' => meta.expires = flags.expires?,
                b'N' if created => meta.expires = flags.created_expires?,
                b't' => return Some(FlagValue::seconds_left(meta.expires, now)),
                b'c' => return cas.map(FlagValue::Number),
                _ => {}
            }
            None
        });
    });
    end_hit(value, &mut Output::new(out));
    if flags.has(b'q') {
        out.truncate(start);
    }
    Ok(())
}

fn describe(key_as_sent: &[u8], rest: &[u8], cache: &mut Cache, out: &mut Vec<u8>) -> Result<(), Error> {
    if !(1..=MAX_KEY).contains(&key_as_sent.len()) {
        return Err(BAD_FORMAT);
    }
    let key =
        if first_word(rest).0 == b"b" { base64::decode(key_as_sent).ok_or(BAD_FORMAT)? } else { key_as_sent.to_vec() };
    cache.count(Count::MetaCommands);
    let now = cache.shard_for(&key).now();
    let cas = cache.shard_for(&key).cas_of(&key).unwrap_or_default();
    let Some((size, fetched)) = cache.peek(&key).map(|item| (item.size(), item.fetched())) else {
        write_line(out, "EN");
        return Ok(());
    };
    cache.shard_for(&key).update_meta(&key, |meta| {
        let left = meta.expires.seconds_left(now).map_or("-1".into(), |seconds| seconds.to_string());
        let unused = seconds_unused(&meta.clone(), meta, now);
        let fetched = if fetched { "yes" } else { "no" };
        push_all(out, &[b"ME ", key_as_sent]);
        write_line(out, &format!(" exp={left} la={unused} cas={cas} fetch={fetched} cls={CLASS} size={size}"));
    });
    Ok(())
}
