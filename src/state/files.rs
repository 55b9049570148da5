//! The file operations of a load and a save: opening, locking and syncing, with errors that say whose the file is.

use crate::sys::{OPEN_PLAIN_FILE, elapsed, start_writeback};
use std::fs::{self, File, Metadata, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub const TEMP_SUFFIX: &str = ".ducky-tmp";
const OWNER_ONLY: u32 = 0o600;
/// The file is synced after this many bytes, so that no single sync takes long.
const SYNC_BYTES: usize = 256 << 20;
/// The disk is handed this many bytes at a time, so that it works while the next are encoded.
const WRITEBACK_BYTES: usize = 4 << 20;
/// The service manager is asked for more time this often.
const NOTICE_INTERVAL: Duration = Duration::from_millis(500);

/// The temporary file that becomes the state file. Unless it was published, it is removed when dropped.
///
/// It is made at start and stays empty until the save. That proves that the directory can be written, and its lock
/// keeps a second daemon out.
pub struct TempFile {
    path: PathBuf,
    file: File,
}

impl TempFile {
    pub fn lock(target: &Path) -> io::Result<TempFile> {
        let path = with_suffix(target, TEMP_SUFFIX);
        loop {
            let (file, is_left_over) = match File::options().write(true).create_new(true).mode(OWNER_ONLY).open(&path) {
                Ok(file) => (file, false),
                // Only its lock shows whether its daemon is still running, so one that cannot be opened has to stay.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => match open(&path) {
                    Ok((file, _)) => (file, true),
                    Err(error) => return Err(io::Error::other(format!("{error}; remove it if no daemon is using it"))),
                },
                Err(error) => return Err(failed("create", &path, error)),
            };
            file.try_lock().map_err(lock_error)?;
            // Its last owner may have renamed or removed it between the open and the lock.
            match (is_at(&file, &path), is_left_over) {
                // Whoever made it may still have it open, so no value goes into it.
                (true, true) => remove(&path)?,
                (true, false) => {
                    return file.set_permissions(Permissions::from_mode(OWNER_ONLY)).map(|()| TempFile { path, file });
                }
                (false, _) => {}
            }
        }
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    /// Has `write` fill and sync it, and makes it `target`.
    pub fn publish<T>(self, target: &Path, write: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        // Something that tidies up old files may have taken it.
        let temp = if is_at(&self.file, &self.path) { self } else { TempFile::lock(target)? };
        let result = write(&temp.file)?;
        fs::rename(&temp.path, target).map_err(|error| failed("replace", target, error))?;
        sync_directory_of(target);
        Ok(result)
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if is_at(&self.file, &self.path) {
            // Otherwise the next daemon removes it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Asks a service manager for more time.
pub type ExtendTimeout<'a> = &'a dyn Fn() -> io::Result<()>;

/// A file that keeps the service manager waiting for as long as its bytes are moving.
pub struct ProgressFile<'a> {
    file: &'a File,
    extend_timeout: ExtendTimeout<'a>,
    next_notice: Duration,
    unsynced: usize,
}

impl<'a> ProgressFile<'a> {
    pub fn new(file: &'a File, extend_timeout: ExtendTimeout<'a>) -> ProgressFile<'a> {
        ProgressFile { file, extend_timeout, next_notice: Duration::ZERO, unsynced: 0 }
    }

    fn extend_timeout_if_due(&mut self) {
        if elapsed() < self.next_notice {
            return;
        }
        // A notice that fails is sent again with the next read or write.
        if let Ok(()) = (self.extend_timeout)() {
            self.next_notice = elapsed() + NOTICE_INTERVAL;
        }
    }
}

impl Read for ProgressFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.extend_timeout_if_due();
        self.file.read(buffer)
    }
}

impl Write for ProgressFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.extend_timeout_if_due();
        let before = self.unsynced;
        self.unsynced += bytes.len();
        if self.unsynced >= SYNC_BYTES {
            self.flush()?;
        } else if self.unsynced / WRITEBACK_BYTES > before / WRITEBACK_BYTES {
            start_writeback(self.file);
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced = 0;
        sync(self.file)
    }
}

impl Seek for ProgressFile<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

/// Opens an existing file, for writing too if that is allowed. Returns whether it is.
pub fn open(path: &Path) -> io::Result<(File, bool)> {
    let open = |write| File::options().read(true).write(write).custom_flags(OPEN_PLAIN_FILE).open(path);
    let opened = open(true).map(|file| (file, true)).or_else(|_| open(false).map(|file| (file, false)));
    opened.map_err(|error| failed("open", path, error))
}

pub fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).map_err(|error| failed("remove", path, error))
}

pub fn lock_error(error: TryLockError) -> io::Error {
    match error {
        TryLockError::WouldBlock => io::Error::other("it is in use by another daemon"),
        TryLockError::Error(error) => error,
    }
}

/// Whether `path` still names the open `file`.
pub fn is_at(file: &File, path: &Path) -> bool {
    let [open, named] =
        [file.metadata(), fs::symlink_metadata(path)].map(|found| found.map(|found| (found.dev(), found.ino())).ok());
    open.is_some() && open == named
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// Waits until `file` is on the disk, where the file system offers that.
pub fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            log::warn!("cannot sync the state file, so a power cut may undo a change to it: {error}");
            Ok(())
        }
        result => result,
    }
}

/// Makes a rename or a removal of `path` outlast a power cut, or warns: some directories can never be synced.
pub fn sync_directory_of(path: &Path) {
    if let Err(error) = File::open(Path::new(".").join(path).parent().unwrap_or(path)).and_then(|file| file.sync_all())
    {
        log::warn!("cannot sync the directory of {}: {error}", path.display());
    }
}

/// Adds the path to `error`, and names a missing directory. If permission was denied, it adds the owners of the file
/// and of the nearest directory.
fn failed(action: &str, path: &Path, error: io::Error) -> io::Error {
    let mut text = format!("cannot {action} {}: {error}", path.display());
    if error.kind() == ErrorKind::PermissionDenied {
        let directory = Path::new(".").join(path).ancestors().skip(1).find_map(ownership);
        text.extend([ownership(path), directory].into_iter().flatten());
    }
    if error.kind() == ErrorKind::NotFound
        && let Some(directory) = path.parent().filter(|directory| !Path::new(".").join(directory).exists())
    {
        text += &format!("; the directory {} does not exist", directory.display());
    }
    io::Error::new(error.kind(), text)
}

fn ownership(path: &Path) -> Option<String> {
    let metadata = fs::metadata(path).ok()?;
    let uid = metadata.uid().to_string();
    let users = fs::read_to_string("/etc/passwd").unwrap_or_default();
    let name = users.lines().find(|line| line.split(':').nth(2) == Some(&uid)).and_then(|line| line.split(':').next());
    let owner = name.map_or(format!("uid {uid}"), |name| format!("{name} (uid {uid})"));
    Some(format!("; {} is owned by {owner} with mode {:04o}", path.display(), metadata.mode() & 0o7777))
}
