//! Opening, locking and syncing files, with errors that say whose they are.

use crate::sys::OPEN_PLAIN_FILE;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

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
pub fn failed(action: &str, path: &Path, error: io::Error) -> io::Error {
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
