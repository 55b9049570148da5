//! select(2), with descriptor sets that grow past `FD_SETSIZE`.

use super::check;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::time::Duration;

/// How many descriptors select(2) takes. macOS refuses more than `FD_SETSIZE`.
pub const MAX_DESCRIPTORS: usize = if cfg!(target_vendor = "apple") { libc::FD_SETSIZE as _ } else { i32::MAX as _ };

type Word = libc::c_ulong;
const WORD_BITS: usize = Word::BITS as usize;

/// What a descriptor is watched for, or is ready for.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Interest {
    pub read: bool,
    pub write: bool,
}

impl Interest {
    pub const NONE: Interest = Interest { read: false, write: false };
}

/// The descriptors to wait for; after [`select`], the ones that are ready.
#[derive(Default)]
pub struct FdSet(Vec<Word>);

impl FdSet {
    /// Empties the set.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Adds a descriptor, however high its number.
    pub fn insert(&mut self, fd: &impl AsRawFd) {
        let fd = fd.as_raw_fd() as usize;
        self.0.resize(self.0.len().max(fd / WORD_BITS + 1), 0);
        self.0[fd / WORD_BITS] |= 1 << (fd % WORD_BITS);
    }

    /// Takes a descriptor out.
    pub fn remove(&mut self, fd: &impl AsRawFd) {
        let fd = fd.as_raw_fd() as usize;
        if let Some(word) = self.0.get_mut(fd / WORD_BITS) {
            *word &= !(1 << (fd % WORD_BITS));
        }
    }

    /// Whether a descriptor is in the set.
    pub fn contains(&self, fd: &impl AsRawFd) -> bool {
        let fd = fd.as_raw_fd() as usize;
        self.0.get(fd / WORD_BITS).is_some_and(|word| word >> (fd % WORD_BITS) & 1 == 1)
    }

    /// One more than the highest descriptor.
    fn span(&self) -> usize {
        self.0.last().map_or(0, |word| self.0.len() * WORD_BITS - word.leading_zeros() as usize)
    }

    fn as_argument(&mut self, span: usize) -> *mut libc::fd_set {
        if self.0.is_empty() {
            return null_mut();
        }
        self.0.resize(span.div_ceil(WORD_BITS), 0);
        self.0.as_mut_ptr().cast()
    }
}

/// Waits until a descriptor is ready, a signal arrives or `timeout` passes. Returns how many are ready.
pub fn select(readable: &mut FdSet, writable: &mut FdSet, timeout: Option<Duration>) -> io::Result<usize> {
    /// POSIX lets a system refuse more than 31 days.
    const LONGEST: Duration = Duration::from_secs(24 * 3600);
    let span = readable.span().max(writable.span());
    let mut timeout = timeout
        .map(|span| span.min(LONGEST))
        .map(|span| libc::timeval { tv_sec: span.as_secs() as _, tv_usec: span.subsec_micros() as _ });
    let timeout = timeout.as_mut().map_or(null_mut(), std::ptr::from_mut);
    let reads = readable.as_argument(span);
    let writes = writable.as_argument(span);
    // SAFETY: each set is null or holds `span` bits, which is all the kernel reads and writes.
    match check(unsafe { libc::select(span as _, reads, writes, null_mut(), timeout) }) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => {
            readable.clear();
            writable.clear();
            Ok(0)
        }
        result => result,
    }
}

/// Whether `fd` is readable now.
pub fn is_readable(fd: &impl AsRawFd) -> bool {
    let mut readable = FdSet::default();
    readable.insert(fd);
    select(&mut readable, &mut FdSet::default(), Some(Duration::ZERO)).is_ok_and(|ready| ready > 0)
}
