//! WeensyDB, the teaching protocol of Harvard's CS 61. Verbs take any case.
//!
//! ```text
//! set KEY NBYTES, the bytes, a line end    STORED INFO
//! get KEY                                  VALUE KEY NBYTES INFO, the bytes, END; or only END
//! delete KEY                               DELETED INFO, or NOT_FOUND
//! ```

use crate::cache::{Cache, operations};
use crate::protocol::stream::{Body, Discard, Input, MAX_LINE, Output, Session, Step, first_line};
use crate::protocol::text::{parse_decimal, push_all, push_decimal};
use crate::store::{MAX_KEY, Meta, Mode};

/// The protocol leaves INFO to the server.
const INFO_AND_END: &[u8] = b" ducky\r\n";

/// One WeensyDB connection.
#[derive(Default)]
pub struct WeensyDb {
    discard: Discard,
}

impl Session for WeensyDb {
    fn step(&mut self, input: Input, cache: &mut Cache, out: &mut Output) -> Step {
        if let Some(step) = self.discard.step(input.bytes) {
            return step;
        }
        let Some((line, taken)) = first_line(input.bytes) else {
            if input.bytes.len() < MAX_LINE {
                return Step::Needs(input.bytes.len() + 1);
            }
            // If it is a set, there is no telling where its value ends.
            refuse(cache, out);
            return Step::Close;
        };
        let mut words = line.split(|byte| matches!(byte, b' ' | b'\t')).filter(|word| !word.is_empty());
        let [verb, key, size, extra] = [(); 4].map(|()| words.next().unwrap_or_default());
        let is = |name: &[u8]| verb.eq_ignore_ascii_case(name);
        let key_is_valid = (1..=MAX_KEY).contains(&key.len());

        if let Some(size) = parse_decimal::<u64>(size).filter(|_| is(b"set")) {
            if size > cache.max_value() as u64 {
                cache.log_too_large();
            } else if key_is_valid && extra.is_empty() {
                return self.set(key, input, taken, size as usize, cache, out);
            }
            self.discard = Discard::value(size);
            refuse(cache, out);
        } else if is(b"get") && key_is_valid && size.is_empty() {
            if !out.has_room_for(cache, key) {
                return Step::NoRoom;
            }
            cache.sender.log_command(verb, key);
            if let Some(item) = cache.get(key) {
                push_all(out.bytes, &[b"VALUE ", key, b" "]);
                push_decimal(out.bytes, item.value.len() as u64);
                out.bytes.extend_from_slice(INFO_AND_END);
                out.push_value(item.shareable_value());
                out.bytes.extend_from_slice(b"\r\n");
            }
            out.bytes.extend_from_slice(b"END\r\n");
        } else if is(b"delete") && key_is_valid && size.is_empty() {
            cache.sender.log_command(verb, key);
            if operations::delete(cache, key, None).is_ok() {
                push_all(out.bytes, &[b"DELETED", INFO_AND_END]);
            } else {
                out.bytes.extend_from_slice(b"NOT_FOUND\r\n");
            }
        } else {
            cache.log_hint_for_line(line);
            refuse(cache, out);
        }
        Step::Took(taken)
    }
}

impl WeensyDb {
    fn set(&mut self, key: &[u8], input: Input, at: usize, length: usize, cache: &mut Cache, out: &mut Output) -> Step {
        let (value, end) = match input.body(at, length, 2) {
            Body::Whole(value, end) => (value, end),
            Body::Incomplete(step) => return step,
            Body::Lost(loss, left) => {
                loss.refuse(cache, Mode::Set, key);
                self.discard = Discard::value(left);
                refuse(cache, out);
                return Step::Took(at);
            }
        };
        match &input.bytes[end..] {
            [] => return Step::Needs(end + 1),
            [b'\r'] => return Step::Needs(end + 2),
            [b'\n', ..] | [b'\r', b'\n', ..] => {
                cache.sender.log_command(b"set", key);
                match operations::set(cache, key, value, Meta::default()) {
                    Ok(()) => push_all(out.bytes, &[b"STORED", INFO_AND_END]),
                    Err(_) => refuse(cache, out),
                }
            }
            _ => refuse(cache, out),
        }
        self.discard = Discard::LINE;
        Step::Took(end)
    }
}

fn refuse(cache: &Cache, out: &mut Output) {
    cache.sender.log_refusal("ERROR");
    out.bytes.extend_from_slice(b"ERROR\r\n");
}
