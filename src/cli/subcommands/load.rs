//! `ducky load`: the file, its bad lines and warnings, and a progress bar on a terminal.

use super::report::{CLEAR_LINE, CliError, REDRAW_INTERVAL, draw_bar, warn, write_stderr};
use crate::{Client, Error, ParsedLine};
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

/// The statistics serve only a warning, so a silent daemon is not awaited twice for the whole `--timeout`.
const STATS_TIMEOUT: Duration = Duration::from_secs(1);
/// Further warnings of a kind are only counted.
const SHOWN_PER_KIND: u64 = 5;
/// The characters shown from each end of a long value.
const SHOWN_PER_END: usize = 24;

pub fn run(client: &mut Client, path: Option<&Path>, timeout: Duration) -> Result<(), CliError> {
    let path = path.filter(|path| *path != Path::new("-"));
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let file = path.map_or_else(|| io::stdin().as_fd().try_clone_to_owned().map(File::from), File::open);
    let file = file.map_err(|error| CliError::Other(format!("cannot read {name}: {error}")))?;
    let has_bar = io::stderr().is_terminal() && !file.is_terminal();
    let size = file.metadata().map_or(0, |metadata| metadata.len());
    let clear = if has_bar { CLEAR_LINE } else { "" };
    let mut input = ProgressReader { file, size, read: 0, has_failed: false, redraw_at: has_bar.then(Instant::now) };
    let (mut bad_lines, mut warnings) = (0, Warnings::default());
    let evictions_before = evictions(client, timeout);
    let result = client.load_with(
        &mut input,
        |number, fault| {
            bad_lines += 1;
            write_stderr(&format!("{clear}ducky: {name}, line {number}: {fault}\n"));
        },
        |line| {
            if let Some(warning) = warnings.record(line) {
                write_stderr(&format!("{clear}ducky: {name}, line {}: warning: {warning}\n", line.number));
            }
        },
    );
    write_stderr(clear);
    for count in warnings.not_shown() {
        write_stderr(&format!("ducky: {name}: warning: {count}\n"));
    }
    if let Some(before) = evictions_before.filter(|_| matches!(result, Ok(1..)))
        && let Some(count @ 1..) = evictions(client, timeout).and_then(|after| after.checked_sub(before))
    {
        warn(&format!("the daemon evicted {count} items during the load; to keep more, raise its --memory"));
    }
    match result {
        Err(Error::Io(error)) if input.has_failed || error.kind() == io::ErrorKind::InvalidData => {
            return Err(CliError::Other(format!("cannot read {name}: {error}")));
        }
        Ok(stored) if bad_lines > 0 => {
            return Err(CliError::Other(format!("lines stored: {stored}; skipped: {bad_lines}")));
        }
        Ok(stored) if io::stderr().is_terminal() => write_stderr(&format!("lines stored: {stored}\n")),
        Ok(_) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// The daemon's count of evictions, or `None` if it does not say. The load itself will find out why.
/// `timeout` is the client's own, which it gets back.
fn evictions(client: &mut Client, timeout: Duration) -> Option<u64> {
    client.set_timeout(timeout.min(STATS_TIMEOUT));
    let stats = client.stats();
    client.set_timeout(timeout);
    stats.ok()?.get("evictions")?.parse().ok()
}

/// A file that draws a progress bar as it is read.
struct ProgressReader {
    file: File,
    /// Zero if it is not known, as for a pipe.
    size: u64,
    read: u64,
    /// Tells an error of the file from one of the socket, since both become [`Error::Io`].
    has_failed: bool,
    /// `None` if there is no bar.
    redraw_at: Option<Instant>,
}

impl Read for ProgressReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.redraw_at.is_some_and(|time| time <= Instant::now()) {
            self.redraw_at = Some(Instant::now() + REDRAW_INTERVAL);
            draw_bar(self.read, self.size);
        }
        let result = self.file.read(buffer);
        self.has_failed = result.is_err();
        if let Ok(length) = result {
            self.read += length as u64;
        }
        result
    }
}

/// A kind of line that is stored, though its writer may have meant something else.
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
struct Warnings([u64; KINDS.len()]);

impl Warnings {
    /// Counts `line` under each kind that it is of. Returns what to say about it, if anything.
    fn record(&mut self, line: &ParsedLine) -> Option<String> {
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
    fn not_shown(&self) -> impl Iterator<Item = String> {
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

/// `bytes` in a form that is short, and safe to write to a terminal.
fn excerpt(bytes: &[u8]) -> String {
    let mut letters: Vec<char> = String::from_utf8_lossy(bytes).chars().collect();
    if letters.len() > 2 * SHOWN_PER_END {
        letters.splice(SHOWN_PER_END..letters.len() - SHOWN_PER_END, ['…']);
    }
    let show = |letter: char| if letter.is_ascii_graphic() { letter.into() } else { letter.escape_debug().to_string() };
    letters.into_iter().map(show).collect()
}
