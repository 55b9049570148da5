//! The temporary file that becomes the state file.
//!
//! It is made at start and stays empty until the save. That proves that the directory can be written, and its lock
//! keeps a second daemon out.

use super::files::{self, is_at};
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub const SUFFIX: &str = ".ducky-tmp";
const OWNER_ONLY: u32 = 0o600;

/// Unless it was published, it is removed when dropped.
pub struct TempFile {
    path: PathBuf,
    file: File,
}

impl TempFile {
    pub fn lock(target: &Path) -> io::Result<TempFile> {
        let path = files::with_suffix(target, SUFFIX);
        loop {
            let (file, is_left_over) = match File::options().write(true).create_new(true).mode(OWNER_ONLY).open(&path) {
                Ok(file) => (file, false),
                // Only its lock shows whether its daemon is still running, so one that cannot be opened has to stay.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => match files::open(&path) {
                    Ok((file, _)) => (file, true),
                    Err(error) => return Err(io::Error::other(format!("{error}; remove it if no daemon is using it"))),
                },
                Err(error) => return Err(files::failed("create", &path, error)),
            };
            file.try_lock().map_err(files::lock_error)?;
            // Its last owner may have renamed or removed it between the open and the lock.
            match (is_at(&file, &path), is_left_over) {
                // Whoever made it may still have it open, so no value goes into it.
                (true, true) => files::remove(&path)?,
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
        fs::rename(&temp.path, target).map_err(|error| files::failed("replace", target, error))?;
        files::sync_directory_of(target);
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
