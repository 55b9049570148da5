//! The state file, which carries the cache over a restart.
//!
//! It exists only while no daemon serves from it: it is removed before the first request, and written after the
//! last. So a crash leaves nothing that could bring an old value back.

pub mod age;
pub mod blocks;
pub mod contents;
mod crc;
mod draft;
#[cfg(test)]
mod tests;

use super::systemd::Notifier;
use crate::protocol::cache::Shared;
use crate::store::{Time, Whole};
use crate::sys::elapsed;
use age::Moment;
use contents::Loaded;
use draft::Draft;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The disk is made to catch up after this much, so that no single wait is long.
const SYNC_BYTES: usize = 256 << 20;
/// The service manager is asked for more time this often.
const NOTICE_INTERVAL: Duration = Duration::from_millis(500);

pub struct StateFile {
    path: PathBuf,
    draft: Draft,
}

impl StateFile {
    /// Takes `path` for this daemon and fills `shared` from it, leaving it in place. `None` if it has to be left alone.
    pub fn load(
        path: &Path,
        max_age: Duration,
        now: Moment,
        shared: &mut Shared,
        notifier: &Notifier,
    ) -> io::Result<Option<StateFile>> {
        // A crash saves nothing, so the clock is what keeps cas numbers from coming round again.
        Whole::new(&shared.parts, Time(0)).continue_cas_from(now.since_1970.as_micros() as u64);
        let mut open = || -> io::Result<_> {
            let path = follow_links(path);
            let state = StateFile { draft: Draft::claim(&path)?, path };
            let loaded = match fs::metadata(&state.path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Some(state)),
                Ok(metadata) if !metadata.is_file() => Loaded::Foreign,
                _ => contents::load(&mut Watched::new(&File::open(&state.path)?, notifier), shared, now, max_age)?,
            };
            report(&state.path, &loaded);
            if matches!(loaded, Loaded::Foreign | Loaded::Newer(_)) {
                return Ok(None);
            }
            Ok(Some(state))
        };
        open().map_err(|error| io::Error::other(format!("cannot use the state file {}: {error}", path.display())))
    }

    /// Makes sure that the old file is never loaded again. Call it before any request is run.
    pub fn begin_serving(&mut self) -> io::Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| draft::sync_folder_of(&self.path)),
        }
        .map_err(|error| io::Error::other(format!("cannot use the state file {}: {error}", self.path.display())))
    }

    /// Saves `shared` as it is at `now`.
    pub fn save(self, shared: &Shared, now: Time, notifier: &Notifier) -> io::Result<()> {
        let (StateFile { path, draft }, moment) = (self, Moment::now());
        let saved = draft.publish(&path, |file| contents::save(&mut Watched::new(file, notifier), shared, now, moment));
        let items = saved.map_err(|error| io::Error::other(format!("cannot save {}: {error}", path.display())))?;
        log::info!("saved {items} items to {}", path.display());
        Ok(())
    }
}

/// Where `path` leads, even if nothing is there.
fn follow_links(path: &Path) -> PathBuf {
    const MOST_LINKS: usize = 40;
    let next = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(MOST_LINKS).last().unwrap_or_default()
}

fn report(path: &Path, loaded: &Loaded) {
    const LEFT: &str = "it is left as it is, and the cache will not be saved";
    let path = path.display();
    match *loaded {
        Loaded::Nothing => {}
        Loaded::Foreign => log::error!("{path} is not a state file of Ducky's; {LEFT}"),
        Loaded::Newer(version) => log::error!("{path} is of version {version}, which needs a newer Ducky; {LEFT}"),
        Loaded::Unreadable => log::warn!("{path} is truncated or damaged at its start, so all of its items are lost"),
        Loaded::OfUnknownAge => log::warn!("{path} is discarded: the clock has gone back, so its age is unknown"),
        Loaded::TooOld(age) => {
            log::warn!("{path} is discarded: it is {} seconds old, past --state-max-age", age.as_secs())
        }
        Loaded::Items { saved, lost, lost_writers, kept } => {
            if lost > 0 || lost_writers > 0 {
                log::warn!(
                    "{path} is truncated or damaged: {lost} of {saved} items and {lost_writers} remembered writers are lost"
                );
            }
            log::info!("loaded {kept} of {saved} items from {path}");
        }
    }
}

/// A file that keeps the service manager waiting for as long as its bytes are moving.
struct Watched<'a> {
    file: &'a File,
    notifier: &'a Notifier,
    next_notice: Duration,
    unsynced: usize,
}

impl<'a> Watched<'a> {
    fn new(file: &'a File, notifier: &'a Notifier) -> Watched<'a> {
        Watched { file, notifier, next_notice: Duration::ZERO, unsynced: 0 }
    }

    fn ask_for_time(&mut self) {
        if elapsed() >= self.next_notice && self.notifier.notify("EXTEND_TIMEOUT_USEC=60000000").is_ok() {
            self.next_notice = elapsed() + NOTICE_INTERVAL;
        }
    }
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.ask_for_time();
        self.file.read(buffer)
    }
}

impl Write for Watched<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.ask_for_time();
        self.unsynced += bytes.len();
        if self.unsynced >= SYNC_BYTES {
            self.flush()?;
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced = 0;
        self.file.sync_data()
    }
}

impl Seek for Watched<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
