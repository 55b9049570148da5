//! WeensyDB, the teaching protocol of Harvard's CS 61. Verbs take any case.
//!
//! ```text
//! set KEY NBYTES, the bytes, a line end    STORED INFO
//! get KEY                                  VALUE KEY NBYTES INFO, the bytes, END; or only END
//! delete KEY                               DELETED INFO, or NOT_FOUND
//! ```

use crate::cache::{Executor, Loss, Mode, TooLarge};
use crate::protocol::stream::{
    Body, Command, Discard, Input, MAX_LINE, Output, Pipeline, Ran, Session, Step, first_line,
};
use crate::protocol::text::{parse_decimal, push_all, push_decimal};
use crate::store::{Key, MAX_KEY, Meta, Value};

/// The protocol leaves INFO to the server.
const INFO_AND_END: &[u8] = b" ducky\r\n";

/// One WeensyDB connection.
#[derive(Default)]
pub struct WeensyDb {
    pipeline: Pipeline,
}

impl Session for WeensyDb {
    fn step(&mut self, input: Input, executor: &mut Executor, out: &mut Output) -> Step {
        self.pipeline.step(input, executor, out, parse, run)
    }
}

enum Operation<'a> {
    Get,
    Set(Value<'a>),
    Delete,
    /// A set whose value has not been received, is over the limit, or has a bad line or line end.
    LostSet(Loss),
    TooLargeSet,
    MalformedSet,
    /// Any other line.
    Unknown(&'a [u8]),
    /// If it is a set, there is no telling where its value ends.
    LineTooLong,
}

fn parse<'a>(
    input: &Input<'a>,
    window: &mut Vec<Command<'a, Operation<'a>>>,
    discard: &mut Discard,
    executor: &Executor,
) -> Result<(), Step> {
    let shared = executor.shared();
    let Some((line, line_length)) = first_line(input.bytes) else {
        if input.bytes.len() < MAX_LINE {
            return Err(Step::Needs(input.bytes.len() + 1));
        }
        window.push(Command { key: shared.key(b""), operation: Operation::LineTooLong, length: input.bytes.len() });
        return Ok(());
    };
    let mut words = line.split(|byte| matches!(byte, b' ' | b'\t')).filter(|word| !word.is_empty());
    let [verb, key, size, extra] = [(); 4].map(|()| words.next().unwrap_or_default());
    let is = |name: &[u8]| verb.eq_ignore_ascii_case(name);
    let key_is_valid = (1..=MAX_KEY).contains(&key.len());

    let (operation, length) = if let Some(size) = parse_decimal::<u64>(size).filter(|_| is(b"set")) {
        let is_too_large = size > shared.settings.max_value as u64;
        if is_too_large || !key_is_valid || !extra.is_empty() {
            *discard = Discard::value(size);
            (if is_too_large { Operation::TooLargeSet } else { Operation::MalformedSet }, line_length)
        } else {
            parse_value(*input, line_length, size as usize, discard)?
        }
    } else if is(b"get") && key_is_valid && size.is_empty() {
        (Operation::Get, line_length)
    } else if is(b"delete") && key_is_valid && size.is_empty() {
        (Operation::Delete, line_length)
    } else {
        (Operation::Unknown(line), line_length)
    };
    window.push(Command { key: shared.key(key), operation, length });
    Ok(())
}

/// Makes a set of the `size` bytes at byte `at`. Returns where the command ends too.
fn parse_value<'a>(
    input: Input<'a>,
    at: usize,
    size: usize,
    discard: &mut Discard,
) -> Result<(Operation<'a>, usize), Step> {
    let (value, end) = match input.body(at, size, 2)? {
        Body::Whole(value, end) => (value, end),
        Body::Lost(loss, left) => {
            *discard = Discard::value(left);
            return Ok((Operation::LostSet(loss), at));
        }
    };
    match &input.bytes[end..] {
        [] => Err(Step::Needs(end + 1)),
        [b'\r'] => Err(Step::Needs(end + 2)),
        [b'\n', ..] => Ok((Operation::Set(value), end + 1)),
        [b'\r', b'\n', ..] => Ok((Operation::Set(value), end + 2)),
        _ => {
            *discard = Discard::LINE;
            Ok((Operation::MalformedSet, end))
        }
    }
}

fn run(key: &Key, operation: &Operation, executor: &mut Executor, out: &mut Output) -> Ran {
    match *operation {
        Operation::Get if !out.prepare_for(key, executor) => return Ran::NoRoom,
        Operation::Get => {
            executor.log().command(b"get", key);
            if let Some(item) = executor.get(key) {
                push_all(out.bytes, &[b"VALUE ", key, b" "]);
                push_decimal(out.bytes, item.value.len() as u64);
                out.bytes.extend_from_slice(INFO_AND_END);
                out.push_value(item.shareable_value());
                out.bytes.extend_from_slice(b"\r\n");
            }
            out.bytes.extend_from_slice(b"END\r\n");
        }
        Operation::Set(value) => {
            executor.log().command(b"set", key);
            match executor.set(key, value, Meta::default()) {
                Ok(()) => push_all(out.bytes, &[b"STORED", INFO_AND_END]),
                Err(_) => refuse(executor, out),
            }
        }
        Operation::Delete => {
            executor.log().command(b"delete", key);
            match executor.delete(key, None) {
                Ok(()) => push_all(out.bytes, &[b"DELETED", INFO_AND_END]),
                Err(_) => out.bytes.extend_from_slice(b"NOT_FOUND\r\n"),
            }
        }
        Operation::LostSet(loss) => {
            executor.refuse_lost_value(key, Mode::Set, loss);
            refuse(executor, out);
        }
        Operation::TooLargeSet => {
            executor.refuse_too_large(TooLarge::default());
            refuse(executor, out);
        }
        Operation::MalformedSet => refuse(executor, out),
        Operation::Unknown(line) => {
            executor.log().hint_for_line(line);
            refuse(executor, out);
        }
        Operation::LineTooLong => {
            refuse(executor, out);
            return Ran::Close;
        }
    }
    Ran::Whole
}

fn refuse(executor: &Executor, out: &mut Output) {
    executor.log().refusal("ERROR");
    out.bytes.extend_from_slice(b"ERROR\r\n");
}
