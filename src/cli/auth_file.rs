//! The password file: the daemon's, which SIGHUP has it read again, and a subcommand's.

use crate::cache::users::Users;
use crate::wire::auth::Credentials;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Twice what the most users take.
const MAX_BYTES: u64 = 2 << 20;
const READABLE_BY_OTHERS: u32 = 0o004;
pub const OUTER_BLANK: &str = "the password starts or ends with a blank, which counts as part of it";

pub struct AuthFile {
    path: PathBuf,
    pub users: Arc<Users>,
}

impl AuthFile {
    pub fn open(path: &Path) -> Result<AuthFile, String> {
        let users = Arc::new(Users::new(read(path)?));
        warn_if_public(path);
        Ok(AuthFile { path: path.into(), users })
    }

    /// Keeps the old users if the file has become unusable.
    pub fn reload(&self) {
        // Opening a pipe would wait for its writer, and the main loop with it.
        let result = match self.path.metadata() {
            Ok(metadata) if !metadata.is_file() => Err(format!("{} is not a regular file", self.path.display())),
            _ => read(&self.path),
        };
        match result {
            Ok(all) => {
                let count = all.len();
                self.users.replace(all);
                warn_if_public(&self.path);
                log::info!("reloaded {}; passwords: {count}", self.path.display());
            }
            Err(reason) => log::error!("keeping the old users: {reason}"),
        }
    }
}

/// The file's users, of which there is at least one. In the daemon, it warns of passwords with a blank around them.
pub fn read(path: &Path) -> Result<Vec<Credentials>, String> {
    let mut bytes = Vec::new();
    let result = match File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 > MAX_BYTES => Err(format!("it is over {} MiB", MAX_BYTES >> 20)),
        Ok(_) => Users::parse(&bytes),
        // The path may be a password, typed in the wrong place.
        Err(_) if path.to_string_lossy().contains(':') && !path.exists() => {
            return Err("--auth-file names no file; it takes a path, and not user:password itself".into());
        }
        Err(error) => Err(error.to_string()),
    };
    let all = result.map_err(|reason| format!("cannot use the password file {}: {reason}", path.display()))?;
    warn_of_blanks(path, &bytes);
    Ok(all)
}

fn warn_of_blanks(path: &Path, file: &[u8]) {
    let has_one = |line| Users::parse(line).is_ok_and(|all| all.iter().any(Credentials::has_outer_blank));
    let mut lines = (1..).zip(file.split(|&byte| byte == b'\n')).filter(|&(_, line)| has_one(line));
    let Some((number, _)) = lines.next() else { return };
    let others = match lines.count() {
        0 => String::new(),
        count => format!(" (and {count} more)"),
    };
    log::warn!("{}, line {number}{others}: {OUTER_BLANK}", path.display());
}

fn warn_if_public(path: &Path) {
    if path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & READABLE_BY_OTHERS != 0) {
        log::warn!("everyone can read the password file {}; use chmod o-r", path.display());
    }
}
