//! The temporary file that becomes the state file.
//!
//! It is made at start and stays empty until the save. That proves that the folder can be written, and its lock
//! keeps a second daemon out.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

const SUFFIX: &str = ".ducky-tmp";
const OWNER_ONLY: u32 = 0o600;

/// Unless it was published, it is removed when dropped.
pub struct Draft {
    path: PathBuf,
    file: File,
}

impl Draft {
    pub fn claim(target: &Path) -> io::Result<Draft> {
        let mut path = target.as_os_str().to_owned();
        path.push(SUFFIX);
        loop {
            let created = File::options().write(true).create_new(true).mode(OWNER_ONLY).open(&path);
            let is_left_over = created.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists);
            let file = if is_left_over {
                File::options().write(true).custom_flags(crate::sys::OPEN_PLAIN_FILE).open(&path)
            } else {
                created
            }?;
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::other("it is in use by another daemon"),
                TryLockError::Error(error) => error,
            })?;
            // Its last owner may have renamed or removed it between the open and the lock.
            match (is_at(&file, path.as_ref()), is_left_over) {
                // Whoever made it may still have it open, so no value goes into it.
                (true, true) => fs::remove_file(&path)?,
                (true, false) => {
                    return file
                        .set_permissions(Permissions::from_mode(OWNER_ONLY))
                        .map(|()| Draft { path: path.into(), file });
                }
                (false, _) => {}
            }
        }
    }

    /// Has `write` fill it, and makes it `target` once it is all on the disk.
    pub fn publish<T>(self, target: &Path, write: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        // Something that tidies up old files may have taken it.
        let draft = if is_at(&self.file, &self.path) { self } else { Draft::claim(target)? };
        let result = write(&draft.file)?;
        draft.file.sync_all()?;
        fs::rename(&draft.path, target)?;
        sync_folder_of(target).map(|()| result)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if is_at(&self.file, &self.path) {
            // Otherwise the next daemon removes it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let [open, named] =
        [file.metadata(), fs::symlink_metadata(path)].map(|found| found.map(|found| (found.dev(), found.ino())).ok());
    open.is_some() && open == named
}

/// Makes a rename or a removal of `path` outlast a power cut.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(Path::new(".").join(path).parent().unwrap_or(path))?.sync_all()
}
