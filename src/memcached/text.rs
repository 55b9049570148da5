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

use super::dump::{Dump, DumpRequest};
use super::login::RepeatedLogin;
use super::stats::VERSION;
use super::words::{BAD_FORMAT, DataBlock, Line, NO_MEMORY, NOT_A_NUMBER, TOO_LARGE};
use super::words::{block_length, expiry, expiry_time, flush_time, refuse, unsigned, words, write_line};
use super::{meta, stats};
use crate::cache::{
    Arithmetic, Condition, Context, Delta, Executor, Mode, ReadOptions, Refusal, TooLarge, Tracking, Write,
};
use crate::protocol::push_in_place;
use crate::protocol::stream::{Command, Discard, Input, MAX_LINE, Output, Pipeline, Ran, Step, first_line};
use crate::protocol::text::{push_all, push_decimal, split_plain_read, without_return, word_length};
use crate::store::{Item, Key, MAX_KEY, Meta, Time};

const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
/// `cas` with `noreply` has this many words after its verb, and no command has more.
const MAX_ARGUMENTS: usize = 6;
const PLAIN_GET: ReadOptions = ReadOptions { is_use: true, is_continued: false, tracking: Tracking::None, touch: None };

/// A connection that speaks the text and meta commands.
#[derive(Default)]
pub struct TextSession {
    /// The retrieval whose keys are being read. Each is a command of its own, so their number costs no memory.
    retrieval: Option<ReadOptions>,
    /// The scan whose results are being sent.
    dump: Option<Box<Dump>>,
    /// Set once the client has logged in.
    pub login_key: Option<Vec<u8>>,
}

enum Operation<'a> {
    /// A `get` of one key, which is by far the commonest command.
    Get,
    /// The start of any other `get`, `gets`, `gat` or `gats`, up to its first key.
    BeginRetrieval(ReadOptions),
    /// One of its keys. That is empty between two spaces, or after the last.
    Retrieve {
        read: ReadOptions,
        is_last: bool,
    },
    /// A command whose reply ends with one line, which `noreply` silences.
    Simple {
        verb: &'a [u8],
        action: Action<'a>,
        quiet: bool,
    },
    Meta(Box<meta::Operation<'a>>),
    Dump {
        verb: &'a [u8],
        request: Result<DumpRequest, &'static str>,
    },
    Login(RepeatedLogin),
    Refuse(&'static str),
    /// Ends the connection, perhaps with an error.
    Close(Option<&'static str>),
}

/// What a simple command does. Its first argument is its key.
#[derive(Clone, Copy)]
enum Action<'a> {
    Store {
        mode: Mode,
        cas: Option<u64>,
        flags: u32,
        expires: Time,
        block: DataBlock<'a>,
    },
    TooLarge {
        removes: bool,
    },
    Delete,
    Count(Delta),
    Touch(Time),
    /// `None` if its delay is malformed.
    Flush(Option<Time>),
    Stats,
    Version,
    /// It changes nothing, and gets this line.
    Reply(&'static str),
    /// A line that is no command.
    Unknown(&'a [u8]),
}

impl TextSession {
    #[inline]
    pub fn step(&mut self, input: Input, pipeline: &mut Pipeline, executor: &mut Executor, out: &mut Output) -> Step {
        let TextSession { retrieval, dump, login_key } = self;
        if let Some(scan) = dump {
            let is_done = out.is_discarded() || scan.step(executor, out.bytes);
            if is_done {
                *dump = None;
            }
            // The command's last byte has been left until now.
            return Step::Took(is_done.into());
        }
        let before_window = *retrieval;
        pipeline.step(
            input,
            executor,
            out,
            #[inline(always)]
            |input, window, discard, executor| {
                let retrieval = window
                    .last()
                    .map_or(before_window, |command: &Command<Operation>| command.operation.retrieval_after());
                parse(input, retrieval, login_key.as_deref(), window, discard, executor)
            },
            #[inline(always)]
            |key, operation, executor, out| {
                let ran = run(key, operation, dump, executor, out);
                if ran == Ran::Whole {
                    *retrieval = operation.retrieval_after();
                }
                ran
            },
        )
    }
}

impl Operation<'_> {
    /// The retrieval that the input after this command goes on with, if any.
    #[inline(always)]
    fn retrieval_after(&self) -> Option<ReadOptions> {
        match *self {
            Operation::BeginRetrieval(read) | Operation::Retrieve { read, is_last: false } => Some(read),
            _ => None,
        }
    }
}

#[inline(always)]
fn parse<'a>(
    input: &Input<'a>,
    retrieval: Option<ReadOptions>,
    login_key: Option<&[u8]>,
    window: &mut Vec<Command<'a, Operation<'a>>>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<(), Step> {
    let (bytes, shared) = (input.bytes, executor.shared());
    if let Some(read) = retrieval {
        let (key, is_last, length) = next_key(bytes)?;
        if key.len() > MAX_KEY {
            *discard = Discard::LINE;
            window.push(keyless(Operation::Refuse(BAD_FORMAT), key.len(), executor));
        } else {
            push_in_place(window, || Command {
                key: shared.key(key),
                operation: Operation::Retrieve { read, is_last },
                length,
            });
        }
    } else if let Some((key, after)) = split_plain_read(bytes, b"get ", MAX_KEY) {
        let length = bytes.len() - after.len();
        push_in_place(window, || Command { key: shared.key(key), operation: Operation::Get, length });
    } else if let Some((login, length)) = login_key.and_then(|key| RepeatedLogin::parse(bytes, key, shared.users()?)) {
        window.push(keyless(Operation::Login(login), length, executor));
    } else {
        window.push(parse_line(*input, discard, executor)?);
    }
    Ok(())
}

fn keyless<'a>(operation: Operation<'a>, length: usize, executor: &Executor) -> Command<'a, Operation<'a>> {
    Command { key: executor.shared().key(b""), operation, length }
}

#[inline(never)]
fn parse_line<'a>(
    input: Input<'a>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<Command<'a, Operation<'a>>, Step> {
    let (text, length) = match first_line(input.bytes) {
        Some(line) => line,
        None if input.bytes.len() < MAX_LINE => return Err(Step::Needs(input.bytes.len() + 1)),
        None => (&input.bytes[..MAX_LINE], 0),
    };
    let line = Line { input, text, length };
    let mut words = words(text);
    let verb = words.next().unwrap_or_default();
    match verb {
        b"get" | b"gets" | b"gat" | b"gats" => {
            let (operation, length) = begin_retrieval(verb, text, discard, executor.context());
            return Ok(keyless(operation, length, executor));
        }
        // If it is a set, there is no telling where its value ends.
        _ if length == 0 => {
            return Ok(keyless(Operation::Close(Some("CLIENT_ERROR line too long")), input.bytes.len(), executor));
        }
        &[b'm', letter] => {
            let Command { key, operation, length } = meta::parse(letter, line, discard, executor)?;
            return Ok(Command { key, operation: Operation::Meta(operation.into()), length });
        }
        _ => {}
    }
    let mut arguments = [&b""[..]; MAX_ARGUMENTS + 1];
    let mut count = 0;
    for (argument, word) in arguments.iter_mut().zip(words) {
        *argument = word;
        count += 1;
    }
    let (operation, length) = match DumpRequest::parse(verb, &arguments[..count]) {
        Some(request) => (Operation::Dump { verb, request }, length),
        None => parse_simple(verb, &arguments[..count], line, discard, executor)?,
    };
    Ok(Command { key: executor.shared().key(arguments[0]), operation, length })
}

/// Takes a line up to its first key. Returns how long that is too.
fn begin_retrieval<'a>(verb: &[u8], line: &[u8], discard: &mut Discard, context: &Context) -> (Operation<'a>, usize) {
    let mut words = words(line).skip(1).peekable();
    let is_empty = words.peek().is_none();
    let lifetime = if verb.starts_with(b"gat") { words.next() } else { None };
    let touch = lifetime.and_then(expiry).map(|expiry| expiry_time(expiry, context));
    let first_key = words.peek().map_or(line.len(), |key| key.as_ptr().addr() - line.as_ptr().addr());
    let error = if is_empty {
        "ERROR"
    } else if lifetime.is_some() && touch.is_none() {
        BAD_EXPIRY
    } else if line.len() > MAX_KEY && words.any(|key| key.len() > MAX_KEY) {
        BAD_FORMAT
    } else {
        let tracking = if matches!(verb, b"gets" | b"gats") { Tracking::Cas } else { Tracking::None };
        return (Operation::BeginRetrieval(ReadOptions { tracking, touch, ..PLAIN_GET }), first_key);
    };
    *discard = Discard::LINE;
    (Operation::Refuse(error), line.len())
}

/// The next key of a retrieval, whether it is the last, and how much input it takes. It may be too long.
#[inline(always)]
fn next_key(input: &[u8]) -> Result<(&[u8], bool, usize), Step> {
    // The longest key, a carriage return, and the newline.
    let start = &input[..input.len().min(MAX_KEY + 2)];
    let plain = word_length(start);
    let end = start[plain..].iter().position(|byte| matches!(byte, b' ' | b'\n')).map(|more| plain + more);
    let is_last = end.is_some_and(|end| start[end] == b'\n');
    let word = &start[..end.unwrap_or(start.len())];
    let key = if is_last { without_return(word) } else { word };
    if end.is_none() && start.len() < MAX_KEY + 2 {
        return Err(Step::Needs(input.len() + 1));
    }
    Ok((key, is_last, word.len() + 1))
}

/// Parses any command that `noreply` may silence, and those that take no key. Returns its length too.
fn parse_simple<'a>(
    verb: &'a [u8],
    arguments: &[&[u8]],
    line: Line<'a>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<(Operation<'a>, usize), Step> {
    let (count, context) = (arguments.len(), executor.context());
    let mode = match verb {
        b"set" | b"cas" => Some(Mode::Set),
        b"add" => Some(Mode::Add),
        b"replace" => Some(Mode::Replace),
        b"append" => Some(Mode::Append),
        b"prepend" => Some(Mode::Prepend),
        _ => None,
    };
    let mut quiet = arguments.last().is_some_and(|word| word == b"noreply");
    let mut length = line.length;
    let action = match (verb, mode, count) {
        (_, Some(mode), _) if matches!(count + usize::from(verb != b"cas"), 5 | 6) => {
            let action;
            (action, length) = parse_store(mode, verb == b"cas", arguments, line, discard, executor)?;
            action
        }
        (b"delete", _, 1..=3) => {
            quiet &= count > 1;
            // Old clients still send a delay of 0.
            match arguments[1..count - usize::from(quiet)] {
                [] | [b"0"] if arguments[0].len() > MAX_KEY => Action::Reply(BAD_FORMAT),
                [] | [b"0"] => Action::Delete,
                _ => Action::Reply("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]"),
            }
        }
        (b"incr" | b"decr" | b"touch", _, 2 | 3) if arguments[0].len() > MAX_KEY => Action::Reply(BAD_FORMAT),
        (b"incr" | b"decr", _, 2 | 3) => match unsigned(arguments[1]) {
            Some(amount) if verb == b"incr" => Action::Count(Delta::Increment(amount)),
            Some(amount) => Action::Count(Delta::Decrement(amount)),
            None => Action::Reply("CLIENT_ERROR invalid numeric delta argument"),
        },
        (b"touch", _, 2 | 3) => match expiry(arguments[1]) {
            Some(expiry) => Action::Touch(expiry_time(expiry, context)),
            None => Action::Reply(BAD_EXPIRY),
        },
        (b"flush_all", _, 0..=2) => {
            let delay = if count > usize::from(quiet) { expiry(arguments[0]) } else { Some(0) };
            Action::Flush(delay.map(|delay| flush_time(delay, context)))
        }
        // The level is not used: clients do not decide what the daemon logs.
        (b"verbosity", _, 1 | 2) => Action::Reply(unsigned::<u32>(arguments[0]).map_or(BAD_FORMAT, |_| "OK")),
        (b"stats", ..) => {
            quiet = false;
            match *arguments {
                // No counts are kept by prefix, so there is nothing to switch or to list.
                [b"detail", b"on" | b"off"] => Action::Reply("OK"),
                [b"detail", b"dump"] => Action::Reply("END"),
                [b"detail", ..] => Action::Reply("CLIENT_ERROR usage: stats detail on|off|dump"),
                _ => Action::Stats,
            }
        }
        (b"version", ..) => {
            quiet = false;
            Action::Version
        }
        (b"quit", ..) => return Ok((Operation::Close(None), length)),
        // A web page can make a browser send this, with commands in its body.
        _ if arguments.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            return Ok((Operation::Close(None), length));
        }
        _ => {
            if mode.is_some() {
                *discard = refused_block(arguments);
            }
            quiet = false;
            Action::Unknown(line.text)
        }
    };
    Ok((Operation::Simple { verb, action, quiet }, length))
}

/// Parses a storage command and its block. Returns the length of both too.
fn parse_store<'a>(
    mode: Mode,
    is_cas: bool,
    arguments: &[&[u8]],
    line: Line<'a>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<(Action<'a>, usize), Step> {
    let cas = if is_cas { unsigned(arguments[4]) } else { None };
    let refusal = match (unsigned(arguments[1]), expiry(arguments[2]), block_length(arguments[3])) {
        _ if arguments[0].len() > MAX_KEY || cas.is_some() != is_cas => Action::Reply(BAD_FORMAT),
        (Some(flags), Some(expiry), Some(length)) if length <= executor.shared().settings.max_value => {
            let (block, end) = line.block(length, discard)?;
            return Ok((
                Action::Store { mode, cas, flags, expires: expiry_time(expiry, executor.context()), block },
                end,
            ));
        }
        // memcached removes the old value for `set` alone.
        (Some(_), Some(_), Some(_)) => Action::TooLarge { removes: mode == Mode::Set && !is_cas },
        _ => Action::Reply(BAD_FORMAT),
    };
    *discard = refused_block(arguments);
    Ok((refusal, line.length))
}

/// The block of a refused storage command, if the command says how long it is.
fn refused_block(arguments: &[&[u8]]) -> Discard {
    let length = arguments.get(3).and_then(|word| block_length(word));
    length.map_or(Discard::default(), |length| Discard::value(length as u64))
}

#[inline(always)]
fn run(
    key: &Key,
    operation: &Operation,
    dump: &mut Option<Box<Dump>>,
    executor: &mut Executor,
    out: &mut Output,
) -> Ran {
    match *operation {
        Operation::Get => return retrieve(key, PLAIN_GET, true, executor, out),
        Operation::BeginRetrieval(_) => {}
        Operation::Retrieve { read, is_last } => return retrieve(key, read, is_last, executor, out),
        Operation::Simple { verb, ref action, quiet } => run_simple(verb, key, action, quiet, executor, out.bytes),
        Operation::Meta(ref operation) => return meta::run(key, operation, executor, out),
        Operation::Dump { verb, request } => {
            executor.log().command(verb, key);
            match request.and_then(|request| Dump::start(request, executor, out.bytes)) {
                Ok(scan) => {
                    *dump = Some(scan.into());
                    return Ran::InPart;
                }
                Err(error) => refuse(out.bytes, error, executor),
            }
        }
        Operation::Login(login) => login.answer(executor, out.bytes),
        Operation::Refuse(error) => refuse(out.bytes, error, executor),
        Operation::Close(error) => {
            if let Some(error) = error {
                refuse(out.bytes, error, executor);
            }
            return Ran::Close;
        }
    }
    Ran::Whole
}

#[inline(always)]
fn retrieve(key: &Key, read: ReadOptions, is_last: bool, executor: &mut Executor, out: &mut Output) -> Ran {
    if !key.is_empty() {
        if !out.prepare_for(key, executor) {
            return Ran::NoRoom;
        }
        executor.log().command(if read.touch.is_some() { b"gat" } else { b"get" }, key);
        executor.read(
            key,
            read,
            #[inline(always)]
            |item| {
                if let Some(item) = item {
                    write_item(item, read.tracking == Tracking::Cas, out);
                }
            },
        );
    }
    if is_last {
        out.bytes.extend_from_slice(b"END\r\n");
    }
    Ran::Whole
}

#[inline(always)]
fn write_item(item: Item, with_cas: bool, out: &mut Output) {
    push_all(out.bytes, &[b"VALUE ", item.key]);
    match item.meta().flags {
        0 => out.bytes.extend_from_slice(b" 0 "),
        flags => {
            out.bytes.push(b' ');
            push_decimal(out.bytes, flags.into());
            out.bytes.push(b' ');
        }
    }
    push_decimal(out.bytes, item.value.len() as u64);
    if with_cas {
        out.bytes.push(b' ');
        push_decimal(out.bytes, item.meta().visible_cas().unwrap_or(0));
    }
    out.bytes.extend_from_slice(b"\r\n");
    out.push_value(item.shareable_value());
    out.bytes.extend_from_slice(b"\r\n");
}

#[inline(never)]
fn run_simple(verb: &[u8], key: &Key, action: &Action, quiet: bool, executor: &mut Executor, out: &mut Vec<u8>) {
    let number;
    let reply = match *action {
        Action::Store { mode, cas, flags, expires, block } => match block.take_or_refuse(key, mode, executor) {
            Ok(value) => {
                let write = Write::new(mode, value, Meta { flags, expires, ..Meta::default() });
                match executor.write(key, Write { condition: cas.map(Condition::Cas), ..write }) {
                    Ok(_) => "STORED",
                    Err(Refusal::Modified) => "EXISTS",
                    Err(Refusal::Missing) if cas.is_some() => "NOT_FOUND",
                    Err(Refusal::NoMemory) => NO_MEMORY,
                    Err(_) => "NOT_STORED",
                }
            }
            Err(error) => error,
        },
        Action::TooLarge { removes } => {
            executor.refuse_too_large(TooLarge { outdated: removes.then_some(key), is_counted: true });
            TOO_LARGE
        }
        Action::Delete => executor.delete(key, None).map_or("NOT_FOUND", |()| "DELETED"),
        Action::Count(delta) => {
            match executor
                .change_counter(key, Arithmetic { delta, expected_cas: None, initial: None, needs_cas: false })
            {
                Ok(counter) => {
                    number = counter.number.to_string();
                    &number
                }
                Err(Refusal::Missing) => "NOT_FOUND",
                Err(Refusal::NoMemory) => NO_MEMORY,
                Err(_) => NOT_A_NUMBER,
            }
        }
        Action::Touch(expires) => {
            let was_there = executor.touch(key, expires);
            if was_there { "TOUCHED" } else { "NOT_FOUND" }
        }
        Action::Flush(Some(when)) => {
            executor.flush(when);
            "OK"
        }
        Action::Flush(None) => {
            executor.refuse_flush();
            BAD_EXPIRY
        }
        Action::Stats => report(key, executor, out),
        Action::Version => {
            out.extend_from_slice(b"VERSION ");
            VERSION
        }
        Action::Reply(line) => line,
        Action::Unknown(line) => {
            executor.log().hint_for_line(line);
            "ERROR"
        }
    };
    if log::log_enabled!(log::Level::Debug) {
        if reply.contains("ERROR") {
            executor.log().refusal(reply);
        } else {
            executor.log().command(verb, key);
        }
    }
    if !quiet {
        write_line(out, reply);
    }
}

/// Writes a group of statistics, and returns the line that ends the reply.
fn report(group: &[u8], executor: &mut Executor, out: &mut Vec<u8>) -> &'static str {
    let Some(stats) = stats::run(group, executor) else { return "ERROR" };
    for (name, value) in stats {
        write_line(out, &format!("STAT {name} {value}"));
    }
    if group == b"reset" { "RESET" } else { "END" }
}
