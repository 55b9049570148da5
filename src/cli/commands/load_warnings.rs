//! Lines that `ducky load` stores, though their writer may have meant something else.

use crate::client::load::ParsedLine;

/// Further warnings of a kind are only counted.
const SHOWN_PER_KIND: u64 = 5;
/// The characters shown from each end of a long value.
const SHOWN_PER_END: usize = 24;

struct Kind {
    applies: fn(&ParsedLine) -> bool,
    /// Follows "lines with".
    name: &'static str,
    advice: &'static str,
}

const KINDS: [Kind; 4] = [
    // No line of data follows to show that it is memcached's, so it cannot be refused like the others.
    Kind {
        applies: |line| line.announced == Some(0),
        name: "memcached's syntax",
        advice: "if that is memcached's `set` of an empty value, send the file to the port of --memcached",
    },
    Kind {
        applies: has_word_as_tag,
        name: "a #word before the command",
        advice: "a #word is a tag; a comment starts with `# `",
    },
    Kind {
        applies: has_redis_option,
        name: "Redis's options",
        advice: "options such as EX and NX are part of the value (for a lifetime, write `SETEX key seconds data`)",
    },
    Kind { applies: has_quotes, name: "quotes", advice: "quotes are stored too, and a key ends at its first blank" },
];

/// How many lines of each kind there have been.
#[derive(Default)]
pub struct Warnings([u64; KINDS.len()]);

impl Warnings {
    /// What to say about `line`, if anything.
    pub fn check(&mut self, line: &ParsedLine) -> Option<String> {
        let mut advice = Vec::new();
        for (kind, count) in KINDS.iter().zip(&mut self.0).filter(|(kind, _)| (kind.applies)(line)) {
            *count += 1;
            if *count <= SHOWN_PER_KIND {
                advice.push(kind.advice);
            }
        }
        if advice.is_empty() {
            return None;
        }
        let tag = if line.tag.is_empty() { String::new() } else { format!("tag `#{}`, ", excerpt(line.tag)) };
        let lifetime = if line.seconds == 0 { "no lifetime".into() } else { format!("{} seconds", line.seconds) };
        let (key, value) = (excerpt(line.key), excerpt(line.value));
        Some(format!("read as {tag}key `{key}`, value `{value}`, {lifetime}; {}", advice.join("; ")))
    }

    /// A count for each kind that had more lines than were shown.
    pub fn not_shown(&self) -> impl Iterator<Item = String> {
        let frequent = KINDS.iter().zip(self.0).filter(|&(_, count)| count > SHOWN_PER_KIND);
        frequent.map(|(kind, count)| format!("{count} lines with {}; {} not shown", kind.name, count - SHOWN_PER_KIND))
    }
}

/// Nobody takes `#1` for a comment.
fn has_word_as_tag(line: &ParsedLine) -> bool {
    !line.tag.iter().all(u8::is_ascii_digit)
}

/// Whether the value ends with an option of Redis's SET, or starts with a lifetime, and holds more than that.
fn has_redis_option(line: &ParsedLine) -> bool {
    let is_any = |word: &[u8], names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()));
    let is_lifetime = |name, time: &[u8]| is_any(name, &["EX", "PX", "EXAT", "PXAT"]) && time[0].is_ascii_digit();
    let words = || line.value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let (mut first, mut last) = (words(), words().rev().peekable());
    let has_get = last.next_if(|word| is_any(word, &["GET"])).is_some();
    let ends_with_one = match [last.next(), last.next(), last.next()] {
        [Some(_), None, _] => has_get,
        [Some(flag), Some(_), _] if is_any(flag, &["NX", "XX", "KEEPTTL"]) => true,
        [Some(time), Some(name), Some(_)] => is_lifetime(name, time) || is_any(name, &["IFEQ", "IFNE"]),
        _ => false,
    };
    ends_with_one
        || matches!([first.next(), first.next(), first.next()], [Some(name), Some(time), Some(_)] if is_lifetime(name, time))
}

/// Whether the key opens a quotation, or the value opens one and closes it at the end of a word.
fn has_quotes(line: &ParsedLine) -> bool {
    [("\"", "\""), ("'", "'"), ("“", "”"), ("‘", "’")].iter().any(|(open, close)| {
        let is_closed = |rest: &[u8]| rest.split(u8::is_ascii_whitespace).any(|word| word.ends_with(close.as_bytes()));
        line.key.starts_with(open.as_bytes())
            || line.value.trim_ascii_start().strip_prefix(open.as_bytes()).is_some_and(is_closed)
    })
}

/// Short, and safe to write to a terminal.
fn excerpt(bytes: &[u8]) -> String {
    let mut letters: Vec<char> = String::from_utf8_lossy(bytes).chars().collect();
    if letters.len() > 2 * SHOWN_PER_END {
        letters.splice(SHOWN_PER_END..letters.len() - SHOWN_PER_END, ['…']);
    }
    let show = |letter: char| if letter.is_ascii_graphic() { letter.into() } else { letter.escape_debug().to_string() };
    letters.into_iter().map(show).collect()
}
