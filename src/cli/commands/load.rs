//! `ducky load`: the file, its bad lines and warnings, and a progress bar on a terminal.

use super::error::CliError;
use super::load_warnings::Warnings;
use super::progress::{self, CLEAR_LINE, REDRAW_INTERVAL, warn, write_stderr};
use crate::Client;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

/// The statistics serve only a warning, so a silent daemon is not awaited twice for the whole `--timeout`.
const STATS_TIMEOUT: Duration = Duration::from_secs(1);

pub fn run(client: &mut Client, path: Option<&Path>) -> Result<(), CliError> {
    let path = path.filter(|path| *path != Path::new("-"));
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let file = path.map_or_else(|| io::stdin().as_fd().try_clone_to_owned().map(File::from), File::open);
    let file = file.map_err(|error| CliError::Other(format!("cannot read {name}: {error}")))?;
    let has_bar = io::stderr().is_terminal() && !file.is_terminal();
    let size = file.metadata().map_or(0, |metadata| metadata.len());
    let clear = if has_bar { CLEAR_LINE } else { "" };
    let mut input = ProgressReader { file, size, read: 0, has_failed: false, redraw_at: has_bar.then(Instant::now) };
    let (mut bad_lines, mut warnings) = (0, Warnings::default());
    let evictions_before = evictions(client);
    let result = crate::client::load::load(
        &client.caller,
        &mut input,
        |number, fault| {
            bad_lines += 1;
            write_stderr(&format!("{clear}ducky: {name}, line {number}: {fault}\n"));
        },
        |line| {
            if let Some(warning) = warnings.check(line) {
                write_stderr(&format!("{clear}ducky: {name}, line {}: warning: {warning}\n", line.number));
            }
        },
    );
    write_stderr(clear);
    for count in warnings.not_shown() {
        write_stderr(&format!("ducky: {name}: warning: {count}\n"));
    }
    if let Some(before) = evictions_before.filter(|_| matches!(result, Ok(1..)))
        && let Some(count @ 1..) = evictions(client).and_then(|after| after.checked_sub(before))
    {
        warn(&format!("the daemon evicted {count} items during the load; to keep more, raise its --memory"));
    }
    match result {
        Err(crate::Error::Io(error)) if input.has_failed || error.kind() == io::ErrorKind::InvalidData => {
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

/// `None` if the daemon does not say. The load itself will find out why.
fn evictions(client: &mut Client) -> Option<u64> {
    let timeout = client.caller.0.timeout;
    client.set_timeout(timeout.min(STATS_TIMEOUT));
    let stats = client.stats();
    client.set_timeout(timeout);
    stats.ok()?.get("evictions")?.parse().ok()
}

struct ProgressReader {
    file: File,
    /// Zero if it is not known, as for a pipe.
    size: u64,
    read: u64,
    has_failed: bool,
    redraw_at: Option<Instant>,
}

impl Read for ProgressReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.redraw_at.is_some_and(|time| time <= Instant::now()) {
            self.redraw_at = Some(Instant::now() + REDRAW_INTERVAL);
            progress::draw(self.read, self.size);
        }
        let result = self.file.read(buffer);
        self.has_failed = result.is_err();
        if let Ok(length) = result {
            self.read += length as u64;
        }
        result
    }
}
