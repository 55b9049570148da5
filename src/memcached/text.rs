//! The classic text commands.
//!
//! ```text
//! get|gets KEY...                    gat|gats EXPIRY KEY...
//! set|add|replace|append|prepend KEY FLAGS EXPIRY BYTES [noreply]
//! cas KEY FLAGS EXPIRY BYTES CAS [noreply]
//! delete KEY [0] [noreply]           incr|decr KEY AMOUNT [noreply]
//! touch KEY EXPIRY [noreply]         flush_all [DELAY] [noreply]
//! stats [GROUP]    version    verbosity LEVEL [noreply]    quit
//! ```

use super::dump::Dump;
use super::expiry::{expiry_time, flush};
use super::stats::VERSION;
use super::words::{BAD_CHUNK, BAD_FORMAT, Block, Command, NO_MEMORY, NOT_A_NUMBER, TOO_LARGE};
use super::words::{block_length, expiry, refuse, unsigned, words, write_line};
use super::{meta, stats};
use crate::cache::counters::Count;
use crate::cache::{Cache, operations};
use crate::protocol::stream::{Discard, Input, MAX_LINE, Output, Step, first_line};
use crate::protocol::text::{push_all, push_decimal, split_plain_read, without_return, word_length};
use crate::store::{Delta, MAX_KEY, Meta, Mode, Refusal, Time};

const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
/// `cas` with `noreply` has this many words after its verb, and no command has more.
const MAX_ARGUMENTS: usize = 6;

/// The command that takes several steps, if one is under way.
#[derive(Default)]
pub struct State {
    /// The `get` whose keys are being read.
    retrieval: Option<Retrieval>,
    /// The scan whose results are being sent.
    dump: Option<Box<Dump>>,
}

impl State {
    pub fn is_between_commands(&self) -> bool {
        self.retrieval.is_none() && self.dump.is_none()
    }
}

/// What a `get`, `gets`, `gat` or `gats` does with each of its keys.
#[derive(Clone, Copy)]
struct Retrieval {
    with_cas: bool,
    touch: Option<Time>,
}

#[inline]
pub fn step(state: &mut State, input: Input, discard: &mut Discard, cache: &mut Cache, out: &mut Output) -> Step {
    let bytes = input.bytes;
    if let Some(retrieval) = state.retrieval {
        return retrieve_next(state, retrieval, bytes, discard, cache, out);
    }
    if let Some(dump) = &mut state.dump {
        // The command's newline is left until the end, so that there is input to be given steps for.
        let is_done = out.is_discarded() || dump.step(cache, out.bytes);
        if is_done {
            state.dump = None;
        }
        return Step::Took(is_done.into());
    }
    if let Some((key, after)) = split_plain_read(bytes, b"get ", MAX_KEY) {
        let is_sent = retrieve(Retrieval { with_cas: false, touch: None }, key, b"\r\nEND\r\n", cache, out);
        return if is_sent { Step::Took(bytes.len() - after.len()) } else { Step::NoRoom };
    }
    let (line, length) = match first_line(bytes) {
        Some(line) => line,
        None if bytes.len() < MAX_LINE => return Step::Needs(bytes.len() + 1),
        None => (&bytes[..MAX_LINE], 0),
    };
    let command = Command { input, line, length };
    match words(line).next().unwrap_or_default() {
        verb @ (b"get" | b"gets" | b"gat" | b"gats") => {
            start_retrieval(state, verb, command, discard, cache, out.bytes)
        }
        _ if length == 0 => {
            // If it is a set, there is no telling where its value ends.
            refuse(out.bytes, "CLIENT_ERROR line too long", cache);
            Step::Close
        }
        &[b'm', verb] => meta::step(verb, command, discard, cache, out),
        verb @ (b"stats" | b"lru_crawler") => {
            let words: Vec<_> = words(line).take(MAX_ARGUMENTS).collect();
            match Dump::start(&words, cache, out.bytes) {
                Some(Ok(dump)) => state.dump = Some(dump.into()),
                Some(Err(error)) => refuse(out.bytes, error, cache),
                None => return run(verb, command, discard, cache, out.bytes),
            }
            cache.sender.log_command(verb, words[1]);
            Step::Took(length - usize::from(state.dump.is_some()))
        }
        verb => run(verb, command, discard, cache, out.bytes),
    }
}

/// Takes the line up to its first key. The keys follow one step each, so their number costs no memory.
fn start_retrieval(
    state: &mut State,
    verb: &[u8],
    command: Command,
    discard: &mut Discard,
    cache: &Cache,
    out: &mut Vec<u8>,
) -> Step {
    let mut words = words(command.line).skip(1).peekable();
    let is_empty = words.peek().is_none();
    let lifetime = if verb.starts_with(b"gat") { words.next() } else { None };
    let touch = lifetime.and_then(expiry).map(|expiry| expiry_time(cache, expiry));
    let first_key = words.peek().map_or(command.line.len(), |key| key.as_ptr().addr() - command.line.as_ptr().addr());
    let error = if is_empty {
        "ERROR"
    } else if lifetime.is_some() && touch.is_none() {
        BAD_EXPIRY
    } else if command.line.len() > MAX_KEY && words.any(|key| key.len() > MAX_KEY) {
        BAD_FORMAT
    } else {
        state.retrieval = Some(Retrieval { with_cas: verb.len() == 4, touch });
        return Step::Took(first_key);
    };
    refuse(out, error, cache);
    *discard = Discard::LINE;
    Step::Took(command.line.len())
}

fn retrieve_next(
    state: &mut State,
    retrieval: Retrieval,
    input: &[u8],
    discard: &mut Discard,
    cache: &mut Cache,
    out: &mut Output,
) -> Step {
    // The longest key, a carriage return, and the newline.
    let window = &input[..input.len().min(MAX_KEY + 2)];
    let plain = word_length(window);
    let end = window[plain..].iter().position(|byte| matches!(byte, b' ' | b'\n')).map(|more| plain + more);
    let is_last = end.is_some_and(|end| window[end] == b'\n');
    let word = &window[..end.unwrap_or(window.len())];
    let key = if is_last { without_return(word) } else { word };
    if end.is_none() && window.len() < MAX_KEY + 2 {
        return Step::Needs(input.len() + 1);
    }
    if key.len() > MAX_KEY {
        refuse(out.bytes, BAD_FORMAT, cache);
        state.retrieval = None;
        *discard = Discard::LINE;
        return Step::Took(key.len());
    }
    let tail: &[u8] = if is_last { b"\r\nEND\r\n" } else { b"\r\n" };
    if key.is_empty() {
        out.bytes.extend_from_slice(&tail[2..]);
    } else if !retrieve(retrieval, key, tail, cache, out) {
        return Step::NoRoom;
    }
    if is_last {
        state.retrieval = None;
    }
    Step::Took(word.len() + 1)
}

/// Answers one key, unless there is no room. `tail` is the value's line end, and whatever follows hit or miss.
#[inline(always)]
fn retrieve(retrieval: Retrieval, key: &[u8], tail: &[u8], cache: &mut Cache, out: &mut Output) -> bool {
    if !out.has_room_for(cache, key) {
        return false;
    }
    cache.sender.log_command(if retrieval.touch.is_some() { b"gat" } else { b"get" }, key);
    let cas = if retrieval.with_cas { cache.shard_for(key).cas_of(key) } else { None };
    if let Some(item) = cache.get(key) {
        push_all(out.bytes, &[b"VALUE ", key]);
        match item.meta().flags {
            0 => out.bytes.extend_from_slice(b" 0 "),
            flags => {
                out.bytes.push(b' ');
                push_decimal(out.bytes, flags.into());
                out.bytes.push(b' ');
            }
        }
        push_decimal(out.bytes, item.value.len() as u64);
        if let Some(cas) = cas {
            out.bytes.push(b' ');
            push_decimal(out.bytes, cas);
        }
        out.bytes.extend_from_slice(b"\r\n");
        out.push_value(item.shareable_value());
        out.bytes.extend_from_slice(tail);
    } else {
        out.bytes.extend_from_slice(&tail[2..]);
    }
    if let Some(expires) = retrieval.touch {
        operations::touch_after_get(cache, key, expires);
    }
    true
}

/// Runs any command that `noreply` may silence, and those that take no key.
fn run(verb: &[u8], command: Command, discard: &mut Discard, cache: &mut Cache, out: &mut Vec<u8>) -> Step {
    let mut arguments = [&b""[..]; MAX_ARGUMENTS + 1];
    let mut count = 0;
    for (argument, word) in arguments.iter_mut().zip(words(command.line).skip(1)) {
        *argument = word;
        count += 1;
    }
    let arguments = &arguments[..count];
    let mode = match verb {
        b"set" | b"cas" => Some(Mode::Set),
        b"add" => Some(Mode::Add),
        b"replace" => Some(Mode::Replace),
        b"append" => Some(Mode::Append),
        b"prepend" => Some(Mode::Prepend),
        _ => None,
    };
    let mut quiet = arguments.last().is_some_and(|word| word == b"noreply");
    let mut step = Step::Took(command.length);
    let number;
    let reply = match (verb, mode, count) {
        (_, Some(mode), _) if matches!(count + usize::from(verb != b"cas"), 5 | 6) => {
            let reply;
            (reply, step) = store(mode, verb == b"cas", arguments, command, discard, cache);
            if !matches!(step, Step::Took(_)) {
                return step;
            }
            reply
        }
        (b"delete", _, 1..=3) => {
            quiet &= count > 1;
            delete(arguments, quiet, cache)
        }
        (b"incr" | b"decr" | b"touch", _, 2 | 3) if arguments[0].len() > MAX_KEY => BAD_FORMAT,
        (b"incr" | b"decr", _, 2 | 3) => {
            number = arithmetic(verb, arguments[0], arguments[1], cache).map(|number| number.to_string());
            number.as_deref().unwrap_or_else(|&error| error)
        }
        (b"touch", _, 2 | 3) => match expiry(arguments[1]).map(|expiry| expiry_time(cache, expiry)) {
            Some(expires) if operations::touch(cache, arguments[0], expires) => "TOUCHED",
            Some(_) => "NOT_FOUND",
            None => BAD_EXPIRY,
        },
        (b"flush_all", _, 0..=2) => {
            let delay = if count > usize::from(quiet) { expiry(arguments[0]) } else { Some(0) };
            match delay {
                Some(delay) => {
                    flush(cache, delay);
                    "OK"
                }
                None => {
                    // memcached counts it even so.
                    cache.count(Count::Flushes);
                    BAD_EXPIRY
                }
            }
        }
        // The level is not used: clients do not decide what the daemon logs.
        (b"verbosity", _, 1 | 2) => unsigned::<u32>(arguments[0]).map_or(BAD_FORMAT, |_| "OK"),
        (b"stats", ..) => {
            quiet = false;
            match *arguments {
                // No counts are kept by prefix, so there is nothing to switch or to list.
                [b"detail", b"on" | b"off"] => "OK",
                [b"detail", b"dump"] => "END",
                [b"detail", ..] => "CLIENT_ERROR usage: stats detail on|off|dump",
                _ => report(arguments.first().copied().unwrap_or_default(), cache, out),
            }
        }
        (b"version", ..) => {
            out.extend_from_slice(b"VERSION ");
            quiet = false;
            VERSION
        }
        (b"quit", ..) => return Step::Close,
        // A web page can make a browser send this, with commands in its body.
        _ if arguments.last().is_some_and(|word| word.starts_with(b"HTTP/")) => return Step::Close,
        _ => {
            if mode.is_some() {
                discard_block(arguments, discard);
            }
            cache.log_hint_for_line(command.line);
            quiet = false;
            "ERROR"
        }
    };
    if log::log_enabled!(log::Level::Debug) {
        if reply.contains("ERROR") {
            cache.sender.log_refusal(reply);
        } else {
            cache.sender.log_command(verb, arguments.first().copied().unwrap_or_default());
        }
    }
    if !quiet {
        write_line(out, reply);
    }
    step
}

/// Lets the block of a refused storage command pass, if the command says how long it is.
fn discard_block(arguments: &[&[u8]], discard: &mut Discard) {
    if let Some(length) = arguments.get(3).and_then(|word| block_length(word)) {
        *discard = Discard::value(length as u64);
    }
}

fn store(
    mode: Mode,
    is_cas: bool,
    arguments: &[&[u8]],
    command: Command,
    discard: &mut Discard,
    cache: &mut Cache,
) -> (&'static str, Step) {
    let key = arguments[0];
    let expected = if is_cas { unsigned(arguments[4]) } else { None };
    let numbers = (unsigned(arguments[1]), expiry(arguments[2]), block_length(arguments[3]));
    let refusal = match numbers {
        _ if key.len() > MAX_KEY || expected.is_some() != is_cas => BAD_FORMAT,
        (Some(flags), Some(expiry), Some(length)) if length <= cache.max_value() => {
            let (block, step) = command.block(length, discard);
            let value = match block {
                Block::Whole(value) => value,
                Block::Incomplete => return ("", step),
                Block::Malformed => {
                    cache.count(Count::RefusedSets);
                    return (BAD_CHUNK, step);
                }
                Block::Lost(loss) => {
                    loss.refuse(cache, mode, key);
                    return (NO_MEMORY, step);
                }
            };
            let meta = Meta { flags, expires: expiry_time(cache, expiry), ..Meta::default() };
            let reply = match operations::store(cache, mode, expected, key, value, meta) {
                Ok(()) => "STORED",
                Err(Refusal::Modified) => "EXISTS",
                Err(Refusal::Missing) if is_cas => "NOT_FOUND",
                Err(Refusal::NoMemory) => NO_MEMORY,
                Err(_) => "NOT_STORED",
            };
            return (reply, step);
        }
        (Some(_), Some(_), Some(_)) => {
            cache.count(Count::TooLarge);
            cache.log_too_large();
            // Its sender may never read the error. memcached removes the old value for `set` alone.
            if mode == Mode::Set && !is_cas {
                operations::remove(cache, key);
            }
            TOO_LARGE
        }
        _ => BAD_FORMAT,
    };
    discard_block(arguments, discard);
    (refusal, Step::Took(command.length))
}

fn delete(arguments: &[&[u8]], quiet: bool, cache: &mut Cache) -> &'static str {
    // Old clients still send a delay of 0.
    if !matches!(arguments[1..arguments.len() - usize::from(quiet)], [] | [b"0"]) {
        "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]"
    } else if arguments[0].len() > MAX_KEY {
        BAD_FORMAT
    } else {
        operations::delete(cache, arguments[0], None).map_or("NOT_FOUND", |()| "DELETED")
    }
}

fn arithmetic(verb: &[u8], key: &[u8], amount: &[u8], cache: &mut Cache) -> Result<u64, &'static str> {
    let amount = unsigned(amount).ok_or("CLIENT_ERROR invalid numeric delta argument")?;
    let delta = if verb == b"incr" { Delta::Increment(amount) } else { Delta::Decrement(amount) };
    operations::add_delta(cache, key, delta, None, false).map_err(|refusal| match refusal {
        Refusal::Missing => "NOT_FOUND",
        Refusal::NoMemory => NO_MEMORY,
        _ => NOT_A_NUMBER,
    })
}

/// Writes a group of statistics, and returns the line that ends the reply.
fn report(group: &[u8], cache: &mut Cache, out: &mut Vec<u8>) -> &'static str {
    let Some(stats) = stats::run(group, cache) else { return "ERROR" };
    for (name, value) in stats {
        write_line(out, &format!("STAT {name} {value}"));
    }
    if group == b"reset" { "RESET" } else { "END" }
}
