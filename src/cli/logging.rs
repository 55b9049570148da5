//! The daemon's log, on standard error.

use crate::sys::stderr::Stderr;
use log::{Level, LevelFilter};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

/// What a Rust program exits with after a panic.
const PANICKED: i32 = 101;

/// Starts logging at the level of RUST_LOG, or of `-v` and `-q` if either is given.
pub fn init(verbose: u8, quiet: u8) {
    let mut builder = env_logger::Builder::new();
    builder.filter_level(LevelFilter::Info).parse_default_env().format_target(false);
    if verbose > 0 || quiet > 0 {
        let level = match i16::from(verbose) - i16::from(quiet) {
            ..=-2 => LevelFilter::Error,
            -1 => LevelFilter::Warn,
            0 => LevelFilter::Info,
            1 => LevelFilter::Debug,
            2.. => LevelFilter::Trace,
        };
        builder.filter_module("ducky", level);
    }
    if stderr_is_the_journal().unwrap_or(false) {
        // The journal adds the time, and reads the priority from this prefix.
        builder.format(|out, record| writeln!(out, "<{}>{}", priority(record.level()), record.args()));
    }
    builder.target(env_logger::Target::Pipe(Box::new(Stderr::open()))).init();
    // A daemon that has broken one of its own rules might go on to serve wrong values.
    std::panic::set_hook(Box::new(|panic| {
        fatal(&io::Error::other(panic.to_string()));
        std::process::exit(PANICKED);
    }));
}

/// Says why the daemon ends, even if logging is switched off.
pub fn fatal(error: &io::Error) {
    if log::log_enabled!(Level::Error) {
        log::error!("{error}");
    } else {
        let _ = Stderr::open().write_all(format!("ducky: {error}\n").as_bytes());
    }
}

/// The variable is inherited by children whose output goes elsewhere, so it names the stream it means.
fn stderr_is_the_journal() -> Option<bool> {
    let journal = std::env::var("JOURNAL_STREAM").ok()?;
    let stream = std::fs::File::from(io::stderr().as_fd().try_clone_to_owned().ok()?).metadata().ok()?;
    Some(journal == format!("{}:{}", stream.dev(), stream.ino()))
}

/// As in syslog(3).
fn priority(level: Level) -> u8 {
    match level {
        Level::Error => 3,
        Level::Warn => 4,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    }
}
