//! Standard error for a process that must never wait: a line that cannot be written now is dropped.
//!
//! The descriptor is shared with the shell, so making it non-blocking would break other programs.

use super::alarm;
use super::check;
use super::process::DROPPED_LOG_LINES;
use super::select::{FdSet, select};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// POSIX promises that a writable pipe takes this much without waiting.
const ATOMIC_WRITE: usize = 512;

enum WriteMethod {
    /// A send can be told not to wait.
    Socket,
    /// The same pipe or terminal, opened again without blocking.
    Reopened(File),
    /// A pipe or terminal that could not be opened again. select(2) is asked first, but it promises a terminal room
    /// for only one byte, and another process may take a pipe's room. So an alarm ends a write that waits.
    Interrupted,
    /// A file: select(2) is asked first.
    Polled,
}

/// Takes one whole line in each write.
pub struct Stderr {
    method: WriteMethod,
    /// The end of a line that was begun.
    rest: Vec<u8>,
}

impl Stderr {
    /// The first call must come before any thread is started.
    pub fn open() -> Stderr {
        let kind = io::stderr().as_fd().try_clone_to_owned().and_then(|fd| File::from(fd).metadata());
        let reopen =
            || File::options().write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open("/proc/self/fd/2");
        let method = match kind.map(|metadata| metadata.file_type()) {
            Ok(kind) if kind.is_socket() => WriteMethod::Socket,
            Ok(kind) if kind.is_fifo() || kind.is_char_device() => match reopen() {
                Ok(file) => WriteMethod::Reopened(file),
                Err(_) => alarm::install().map_or(WriteMethod::Polled, |()| WriteMethod::Interrupted),
            },
            _ => WriteMethod::Polled,
        };
        Stderr { method, rest: Vec::new() }
    }

    /// Returns how much was taken.
    fn write_some(&self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while taken < bytes.len()
            && let Ok(length @ 1..) = self.write_once(&bytes[taken..])
        {
            taken += length;
        }
        taken
    }

    fn write_once(&self, bytes: &[u8]) -> io::Result<usize> {
        // The lock also keeps the alarm to one thread at a time.
        let mut stderr = io::stderr().lock();
        match &self.method {
            WriteMethod::Socket => {
                // SAFETY: reads no more than the slice holds.
                check(unsafe { libc::send(stderr.as_raw_fd(), bytes.as_ptr().cast(), bytes.len(), libc::MSG_DONTWAIT) })
            }
            WriteMethod::Reopened(file) => Write::write(&mut &*file, bytes),
            WriteMethod::Interrupted | WriteMethod::Polled => {
                let mut writable = FdSet::default();
                writable.insert(&stderr);
                let bytes = &bytes[..bytes.len().min(ATOMIC_WRITE)];
                match select(&mut FdSet::default(), &mut writable, Some(Duration::ZERO))? {
                    0 => Ok(0),
                    _ if matches!(self.method, WriteMethod::Interrupted) => alarm::interrupting(|| stderr.write(bytes)),
                    _ => stderr.write(bytes),
                }
            }
        }
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let finished = self.write_some(&self.rest);
        self.rest.drain(..finished);
        match if self.rest.is_empty() { self.write_some(line) } else { 0 } {
            0 => {
                DROPPED_LOG_LINES.fetch_add(1, Ordering::Relaxed);
            }
            taken => self.rest = line[taken..].to_vec(),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
