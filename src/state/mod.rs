//! The state file, which carries the cache over a restart.
//!
//! It holds items only while no daemon serves from it: it is emptied and removed before the first request, and
//! written after the last. So a crash leaves nothing that could bring an old value back.
//!
//! A file that cannot be replaced, such as one that is mounted by itself, stays empty and locked instead, and is
//! written in place.
//!
//! This file has [`StateFile`], which opens, locks and replaces it.
//!
//! | file | job |
//! |---|---|
//! | `format` | all of the format: turns the cache into bytes, and back |
//! | `crc` | the checksum of its blocks |
//! | `age` | how long ago a file was saved |
//! | `files` | opening, locking and syncing; the temporary file that is renamed into place |

pub mod age;
mod crc;
mod files;
pub mod format;
#[cfg(test)]
mod tests;

use crate::cache::Shared;
use crate::cache::snapshot::AllShards;
use crate::store::Time;
use crate::sys::fill_in_bulk;
use age::Timestamp;
use files::{ExtendTimeout, ProgressFile, TempFile};
use format::Loaded;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Added to the name of a newer release's file. A number follows if a file that is not Ducky's has that name.
const ASIDE_SUFFIX: &str = ".ducky-newer";
/// The file's name if `--state` names a directory.
const NAME_IN_A_DIRECTORY: &str = "ducky.state";

pub struct StateFile {
    path: PathBuf,
    /// `None` if the file is written in place.
    temp: Option<TempFile>,
    /// What was at `path` at start. Once serving has begun, it is kept only to be written in place.
    old: Option<OldFile>,
}

/// The file found at start. It is locked too: daemons that mount it in different directories do not share the
/// temporary file's lock.
struct OldFile {
    file: File,
    is_writable: bool,
    /// It is of a later version of the format, so it is set aside for the release that can read it.
    is_newer: bool,
}

impl StateFile {
    /// Takes `path` for this daemon and fills `shared` from it, leaving it in place.
    /// `None` if nothing can be saved there.
    pub fn load(
        path: &Path,
        max_age: Duration,
        now: Timestamp,
        shared: &mut Shared,
        extend_timeout: ExtendTimeout,
    ) -> io::Result<Option<StateFile>> {
        let is_directory = path.is_dir();
        let path = &if is_directory { path.join(NAME_IN_A_DIRECTORY) } else { path.to_owned() };
        // A crash saves nothing, so the clock is what keeps cas numbers from coming round again.
        AllShards::new(shared, Time(0)).continue_cas_from(now.since_1970.as_micros() as u64);
        let mut load = || -> io::Result<_> {
            let mut state = StateFile::lock(follow_links(path))?;
            let loaded = match &mut state.old {
                Some(old) => {
                    let mut file = ProgressFile::new(&old.file, extend_timeout);
                    let loaded = fill_in_bulk(|| format::load(&mut file, shared, now, max_age))?;
                    old.is_newer = matches!(loaded, Loaded::Newer(_));
                    loaded
                }
                None if state.path.exists() => Loaded::Foreign,
                None => Loaded::Nothing,
            };
            log_outcome(&state.path, &loaded);
            Ok((loaded != Loaded::Foreign).then_some(state))
        };
        match load() {
            // Release 0.3 serves with a directory that takes no file. But one that is in use fails, as a file does.
            Err(error) if is_directory && !path.exists() && error.kind() != ErrorKind::Other => {
                log::error!("{}; the cache will not be saved", unusable(path, error));
                Ok(None)
            }
            result => result.map_err(|error| unusable(path, error)),
        }
    }

    fn lock(path: PathBuf) -> io::Result<StateFile> {
        let temp = TempFile::lock(&path);
        let opened = match fs::metadata(&path) {
            Ok(metadata) if !metadata.is_file() => Ok(None),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            _ => files::open(&path).map(Some),
        };
        let temp = match (temp, &opened) {
            (Ok(temp), _) => Some(temp),
            // The directory cannot be written, but the file can.
            (Err(_), Ok(Some((_, true)))) if !files::with_suffix(&path, files::TEMP_SUFFIX).exists() => None,
            (Err(error), Err(also)) => return Err(io::Error::other(format!("{also}; {error}"))),
            (Err(error), _) => return Err(error),
        };
        let old = opened?.map(|(file, is_writable)| OldFile { file, is_writable, is_newer: false });
        if let Some(OldFile { file, is_writable, .. }) = &old {
            // NFS gives an exclusive lock only to a writer.
            if *is_writable { file.try_lock() } else { file.try_lock_shared() }.map_err(files::lock_error)?;
            // Another daemon may have begun to serve between the open and the lock.
            if temp.is_none() && !files::is_at(file, &path) {
                return Err(files::lock_error(TryLockError::WouldBlock));
            }
        }
        Ok(StateFile { path, temp, old })
    }

    /// Makes sure that the old file is never loaded again. Call it before any request is run.
    pub fn begin_serving(&mut self) -> io::Result<()> {
        let Some(old) = self.old.take() else { return Ok(()) };
        self.invalidate(old).map_err(|error| unusable(&self.path, error))
    }

    fn invalidate(&mut self, old: OldFile) -> io::Result<()> {
        let (path, file) = (&self.path, &old.file);
        if old.is_newer {
            match rename_aside(file, path) {
                Ok(aside) => {
                    log::warn!("{} is renamed to {}", path.display(), aside.display());
                    files::sync_directory_of(path);
                    // On journalling file systems this commits the rename even if the directory cannot be synced.
                    return files::sync(file);
                }
                Err(error) => log::warn!("{} cannot be renamed, so it is discarded: {error}", path.display()),
            }
        }
        // A removal alone would miss a mount of the file elsewhere, and a directory that cannot be synced.
        if old.is_writable {
            truncate(file)?;
        }
        if let Some(temp) = &self.temp {
            let Err(error) = files::remove(path) else {
                files::sync_directory_of(path);
                return Ok(());
            };
            // In a sticky directory such as /tmp, another user may have put the file there to read the values.
            let (own, found) = (temp.metadata()?, file.metadata()?);
            let is_mounted = error.kind() == ErrorKind::ResourceBusy || found.dev() != own.dev();
            if !(old.is_writable && (is_mounted || found.uid() == own.uid())) {
                return Err(error);
            }
        }
        log::info!("{} cannot be replaced, so it will be written in place", path.display());
        self.temp = None;
        self.old = Some(old);
        Ok(())
    }

    /// Saves `shared` as it is at `now`. Call it only if serving began, and ended well.
    pub fn save(self, shared: &Shared, now: Time, extend_timeout: ExtendTimeout) -> io::Result<()> {
        let StateFile { path, temp, old } = self;
        let timestamp = Timestamp::now();
        let write = |file: &File| format::save(&mut ProgressFile::new(file, extend_timeout), shared, now, timestamp);
        let saved = match (temp, old) {
            (Some(temp), _) => temp.publish(&path, write),
            (None, Some(OldFile { file, .. })) if files::is_at(&file, &path) => write_in_place(&file, write),
            (None, _) => TempFile::lock(&path).and_then(|temp| temp.publish(&path, write)),
        };
        let items = saved.map_err(|error| io::Error::other(format!("cannot save {}: {error}", path.display())))?;
        log::info!("saved {items} items to {}", path.display());
        Ok(())
    }
}

fn unusable(path: &Path, error: io::Error) -> io::Error {
    io::Error::other(format!("cannot use the state file {}: {error}", path.display()))
}

/// Leaves the file empty if `write` fails.
fn write_in_place(file: &File, write: impl FnOnce(&File) -> io::Result<u64>) -> io::Result<u64> {
    truncate(file)?;
    let result = write(file);
    if result.is_err() {
        truncate(file)?;
    }
    result
}

fn truncate(mut file: &File) -> io::Result<()> {
    file.set_len(0)?;
    file.rewind()?;
    files::sync(file)
}

/// Renames `file`, and returns its new path. It takes the place of one set aside earlier, so they do not pile up.
fn rename_aside(file: &File, path: &Path) -> io::Result<PathBuf> {
    let is_free = |aside: &PathBuf| match fs::symlink_metadata(aside) {
        // A rename onto another link to the same file does nothing.
        Ok(found) => found.is_file() && !files::is_at(file, aside) && File::open(aside).is_ok_and(format::has_magic),
        Err(error) => error.kind() == ErrorKind::NotFound,
    };
    let numbers = std::iter::once(String::new()).chain((2..10).map(|number| format!("-{number}")));
    let mut names = numbers.map(|number| files::with_suffix(path, &format!("{ASIDE_SUFFIX}{number}")));
    let aside = names.find(is_free).ok_or_else(|| io::Error::other("no name is free"))?;
    fs::rename(path, &aside).map(|()| aside)
}

/// Where `path` leads, even if nothing is there.
fn follow_links(path: &Path) -> PathBuf {
    const MAX_LINKS: usize = 40;
    let next = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(MAX_LINKS).last().unwrap_or_default()
}

fn log_outcome(path: &Path, loaded: &Loaded) {
    let path = path.display();
    match *loaded {
        Loaded::Nothing => log::info!("{path} is missing or empty, so the cache starts empty"),
        Loaded::Foreign => {
            log::error!("{path} is not a state file of Ducky's; it is left as it is, and the cache will not be saved")
        }
        Loaded::Newer(version) => {
            log::error!("{path} is not loaded: it is of version {version}, which needs a newer Ducky")
        }
        Loaded::Unreadable => log::warn!("{path} is truncated or damaged at its start, so all of its items are lost"),
        Loaded::OfUnknownAge => {
            log::warn!("{path} is discarded: the clock has gone back or is not set, so its age is unknown")
        }
        Loaded::TooOld(age) => {
            log::warn!("{path} is discarded: it is {} seconds old, past --state-max-age", age.as_secs())
        }
        Loaded::Items { saved, lost, lost_writers, too_large, kept } => {
            if lost > 0 || lost_writers > 0 {
                log::warn!(
                    "{path} is truncated or damaged: {lost} of {saved} items and {lost_writers} remembered writers are lost"
                );
            }
            if too_large > 0 {
                log::warn!("skipped {too_large} of the values in {path}, since they are over --max-value");
            }
            log::info!("loaded {kept} of {saved} items from {path}");
        }
    }
}
