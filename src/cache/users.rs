//! Who may use the cache, when it asks for a password.

use super::Executor;
use super::counters::Count;
use super::log::Hint;
use crate::wire::BYTE_ORDER_MARK;
use crate::wire::auth::Credentials;
use std::collections::HashSet;
use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// They take about 2 MiB.
pub const MAX_USERS: usize = 4096;

/// The users of a password file, which can be replaced while the loops run.
pub struct Users {
    /// A lookup hashes the user and the password together, with a secret key. So it takes the same path for an unknown
    /// user as for a wrong password, and its time says nothing about how close a guess was.
    credentials: RwLock<HashSet<Credentials>>,
    /// In lower case.
    names: RwLock<HashSet<Vec<u8>>>,
    generation: AtomicU64,
}

impl Users {
    /// Reads one `user:password` from each line that is not blank or a comment.
    /// An error names the line, and never its text.
    pub fn parse(file: &[u8]) -> Result<Vec<Credentials>, String> {
        let lines = file.strip_prefix(BYTE_ORDER_MARK).unwrap_or(file).split(|&byte| byte == b'\n');
        let mut all = Vec::new();
        for (number, line) in (1..).zip(lines).filter(|(_, line)| !matches!(line.trim_ascii(), [] | [b'#', ..])) {
            if all.len() == MAX_USERS {
                return Err(format!("line {number}: there are over {MAX_USERS} users"));
            }
            let entry = Credentials::of_entry(line.strip_suffix(b"\r").unwrap_or(line));
            all.push(entry.map_err(|fault| format!("line {number}: {fault}"))?);
        }
        if all.is_empty() { Err("it has no user:password line".into()) } else { Ok(all) }
    }

    /// Starts with these users.
    pub fn new(all: Vec<Credentials>) -> Users {
        let names = RwLock::new(names_of(&all));
        Users { credentials: RwLock::new(HashSet::from_iter(all)), names, generation: AtomicU64::new(0) }
    }

    /// Puts these in the place of all others.
    pub fn replace(&self, all: Vec<Credentials>) {
        let (names, all) = (names_of(&all), HashSet::from_iter(all));
        *self.names.write().expect("a panic ends the daemon") = names;
        *self.credentials.write().expect("a panic ends the daemon") = all;
        self.generation.fetch_add(1, SeqCst);
    }

    /// Whether this is one of the users, with a right password.
    pub fn contains(&self, credentials: &Credentials) -> bool {
        self.credentials.read().expect("a panic ends the daemon").contains(credentials)
    }

    /// Whether `user` is known, in any case. Its time depends on the answer, so it is only for clients that are in.
    pub fn has_user(&self, user: &[u8]) -> bool {
        self.names.read().expect("a panic ends the daemon").contains(&user.to_ascii_lowercase())
    }

    /// Changes with every replacement. What `contains` says after this call holds until it changes.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }
}

impl Executor<'_, '_> {
    /// Counts an attempt to log in on a connection.
    pub fn note_login(&self) {
        self.count(Count::Logins);
    }

    /// Counts a request that was refused for want of a valid password, and logs that now and then.
    #[cold]
    pub fn note_auth_failure(&self, had_a_password: bool) {
        self.count(Count::AuthFailures);
        self.log().hint(if had_a_password { Hint::WrongPassword } else { Hint::NoPassword });
    }
}

fn names_of(all: &[Credentials]) -> HashSet<Vec<u8>> {
    all.iter().map(|credentials| credentials.user().to_ascii_lowercase()).collect()
}
