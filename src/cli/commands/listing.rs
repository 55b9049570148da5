//! `ducky keys`, `dump` and `del --prefix`, which scan for a prefix.

use super::error::CliError;
use super::escapes::{escape, is_plain};
use super::progress::{self, CLEAR_LINE, REDRAW_INTERVAL, warn, write_stderr};
use crate::client::call::{Call, Caller, finish};
use crate::client::dump::{FIRST_LINE, LAST_LINE, write_item};
use crate::client::engine::{Answer, Request};
use crate::client::keys::Pages;
use crate::client::seen::Seen;
use crate::{Client, KeyInfo, Lifetime};
use std::ffi::OsStr;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

/// A dump reads values together until they come to this much.
const BYTES_AT_ONCE: usize = 256 * 1024;
/// How many replies of up to 32 KiB may wait to be printed.
const PAGES_AHEAD: usize = 64;

pub fn keys(client: &Client, prefix: &[u8], long: bool, null: bool, out: &mut impl Write) -> Result<(), CliError> {
    let (mut seen, mut is_empty) = (Seen::default(), true);
    thread::scope(|scope| {
        // The daemon takes its next steps while this thread prints.
        let (sender, pages) = mpsc::sync_channel(PAGES_AHEAD);
        let fetch = move || {
            let mut pages = Pages::new(prefix);
            std::iter::from_fn(|| finish(pages.next(&client.caller)).transpose())
                .try_for_each(|page| sender.send(page))
                .is_ok()
        };
        let started = thread::Builder::new().spawn_scoped(scope, fetch);
        started.map_err(|error| CliError::Other(format!("cannot start a thread: {error}")))?;
        for page in pages {
            for found in page?.without_repeats(&mut seen) {
                is_empty = false;
                write_key(found, long, null, out)?;
            }
        }
        Ok::<_, CliError>(())
    })?;
    if is_empty {
        warn_of_pattern(prefix, "keys");
    }
    Ok(())
}

fn write_key(KeyInfo { key, size, lifetime }: KeyInfo, long: bool, null: bool, out: &mut impl Write) -> io::Result<()> {
    // No program's argument can hold a NUL.
    let needs_no_escape = is_plain(&key) || (null && !key.contains(&0));
    out.write_all(&if needs_no_escape { key } else { escape(&key).into_bytes() })?;
    if long {
        write!(out, "\t{size}\t{}", seconds(lifetime))?;
    }
    out.write_all(if null { b"\0" } else { b"\n" })
}

pub fn delete(client: &mut Client, prefix: &[u8], out: &mut impl Write) -> Result<(), CliError> {
    let removed = client.delete_prefix(prefix)?;
    if removed == 0 {
        warn_of_pattern(prefix, "del --prefix");
    }
    Ok(writeln!(out, "{removed}")?)
}

pub fn dump(client: Result<Client, CliError>, prefix: &[u8], out: &mut impl Write) -> Result<(), CliError> {
    // Whatever fails from here on, `load` will find the dump cut short and not take it for an empty file.
    out.write_all(FIRST_LINE)?;
    out.flush()?;
    let shows_progress = io::stderr().is_terminal() && !io::stdout().is_terminal();
    let result = write_items(&client?, prefix, shows_progress, out);
    if shows_progress {
        write_stderr(CLEAR_LINE);
    }
    let items = result?;
    out.write_all(LAST_LINE)?;
    if shows_progress {
        write_stderr(&format!("items dumped: {items}\n"));
    }
    if items == 0 {
        warn_of_pattern(prefix, "dump");
        warn_of_file_name(prefix);
    }
    Ok(())
}

/// For a prefix that has found nothing, and may have been meant as the file to write, as it is for `load`.
fn warn_of_file_name(prefix: &[u8]) {
    let may_be_one = io::stdout().is_terminal() || Path::new(OsStr::from_bytes(prefix)).extension().is_some();
    if may_be_one && prefix.last().is_some_and(u8::is_ascii_alphanumeric) && !prefix.contains(&b'*') {
        warn(&format!(
            "no key starts with {0}; to write a file, redirect the output: `ducky dump >{0}`",
            escape(prefix)
        ));
    }
}

/// Returns how many it wrote. A key that the scan repeats is written again, so no memory grows with the cache.
fn write_items(client: &Client, prefix: &[u8], shows_progress: bool, out: &mut impl Write) -> Result<u64, CliError> {
    let caller = &client.caller;
    let (mut pages, mut items, mut redraw_at) = (Pages::new(prefix), 0, Instant::now());
    while let Some(page) = finish(pages.next(caller))? {
        let page: Vec<_> = page.collect();
        let mut rest = &page[..];
        while !rest.is_empty() {
            let group = take_group(&mut rest);
            let mut calls: Vec<_> = group.iter().map(|found| Call::New(Request::peek(&found.key))).collect();
            finish(caller.run(&mut calls, caller.deadline()))?;
            for (found, call) in group.iter().zip(calls) {
                if let Answer::Item(value, attributes) = call.into_answer()
                    && !attributes.is_stale
                {
                    write_item(&found.key, &value, attributes.flags, attributes.lifetime, out)?;
                    items += 1;
                }
                if shows_progress && redraw_at <= Instant::now() {
                    redraw_at = Instant::now() + REDRAW_INTERVAL;
                    progress::draw_count(items);
                }
            }
        }
    }
    Ok(items)
}

/// Takes at least one key.
fn take_group<'a>(keys: &mut &'a [KeyInfo]) -> &'a [KeyInfo] {
    let (mut count, mut bytes) = (0, 0);
    while count < keys.len() && bytes < BYTES_AT_ONCE {
        bytes += keys[count].size;
        count += 1;
    }
    keys.split_off(..count).unwrap_or_default()
}

pub fn seconds(lifetime: Lifetime) -> i128 {
    match lifetime {
        Lifetime::Unlimited => -1,
        Lifetime::Remaining(time) => time.as_secs().into(),
    }
}

/// For a `typed` key or prefix that has found nothing, and may have been meant as a pattern.
pub fn warn_of_pattern(typed: &[u8], command: &str) {
    let Some(star) = typed.iter().position(|&byte| byte == b'*') else { return };
    let way = match (&typed[..star], command) {
        (b"", "del --prefix") => "for every key, use `ducky flush`".into(),
        (b"", _) => format!("for every key, use `ducky {command}`"),
        (prefix, _) => format!("for a prefix, use `ducky {command} {}`", escape(prefix)),
    };
    warn(&format!("nothing found, and * is not a wildcard; {way}"));
}
