//! A user and a password, and the `AUTH` line that carries them.

use super::BYTE_ORDER_MARK;
use std::fmt;
use std::hash::{Hash, Hasher};

/// The longest `user:password`. With it and the longest key, a request still has room in the narrowest datagram.
pub const MAX_CREDENTIALS: usize = 255;

/// A user and a password. It is compared in constant time, and never printed.
#[derive(Clone)]
pub struct Credentials {
    /// The user, a space and the password, padded with zeros, which neither holds.
    bytes: [u8; MAX_CREDENTIALS],
    length: u8,
}

impl Credentials {
    /// The error says what is wrong, without quoting either.
    pub fn new(user: &[u8], password: &[u8]) -> Result<Credentials, &'static str> {
        let length = user.len() + 1 + password.len();
        if length > MAX_CREDENTIALS {
            return Err("the user, the colon and the password are over 255 bytes");
        } else if user.is_empty() || password.is_empty() {
            return Err("the user or the password is empty");
        } else if user.iter().any(|byte| matches!(byte, b' ' | b'\t' | b':')) {
            return Err("the user holds a blank or a colon");
        } else if user.iter().chain(password).any(|byte| matches!(byte, 0 | b'\r' | b'\n')) {
            return Err("the user or the password holds a NUL, a CR or an LF");
        }
        let mut bytes = [0; MAX_CREDENTIALS];
        bytes[..user.len()].copy_from_slice(user);
        bytes[user.len()] = b' ';
        bytes[user.len() + 1..length].copy_from_slice(password);
        Ok(Credentials { bytes, length: length as u8 })
    }

    /// Reads `user:password`.
    pub fn of_entry(text: &[u8]) -> Result<Credentials, &'static str> {
        let colon = text.iter().position(|&byte| byte == b':').ok_or("expected user:password")?;
        Credentials::new(&text[..colon], &text[colon + 1..])
    }

    /// Reads `user password`. All that follows the first blank is the password.
    pub fn of_words(text: &[u8]) -> Option<Credentials> {
        let blank = text.iter().position(is_blank)?;
        Credentials::new(&text[..blank], &text[blank + 1..]).ok()
    }

    /// The line that opens a datagram.
    pub fn auth_line(&self) -> Vec<u8> {
        [b"AUTH ", self.words(), b"\n"].concat()
    }

    /// The user alone.
    pub fn user(&self) -> &[u8] {
        self.words().split(is_blank).next().unwrap_or_default()
    }

    /// The password alone.
    #[cfg(feature = "cli")]
    pub fn password(&self) -> &[u8] {
        &self.words()[self.user().len() + 1..]
    }

    /// Whether the password starts or ends with a blank, which its owner may not have meant, and cannot see.
    #[cfg(feature = "cli")]
    pub fn has_outer_blank(&self) -> bool {
        let password = self.password();
        [" ", "\t", "\u{a0}"]
            .iter()
            .any(|blank| password.starts_with(blank.as_bytes()) || password.ends_with(blank.as_bytes()))
    }

    fn words(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

impl PartialEq for Credentials {
    fn eq(&self, other: &Credentials) -> bool {
        // `black_box` keeps the compiler from stopping at the first difference.
        let differences = std::hint::black_box(std::array::from_fn::<u8, MAX_CREDENTIALS, _>(|index| {
            self.bytes[index] ^ other.bytes[index]
        }));
        std::hint::black_box(differences.iter().fold(0, |all, difference| all | difference)) == 0
    }
}

impl Eq for Credentials {}

impl Hash for Credentials {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.words());
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// If a datagram's first line is an `AUTH`: the words after that verb, and the lines after that line.
#[inline]
pub fn split_auth_line(datagram: &[u8]) -> Option<(&[u8], &[u8])> {
    if !matches!(datagram.first()?, b'A' | b'a' | b' ' | b'\t' | 0xef) {
        return None;
    }
    let (verb, rest) = skip_blanks(datagram.strip_prefix(BYTE_ORDER_MARK).unwrap_or(datagram)).split_at_checked(4)?;
    if !verb.eq_ignore_ascii_case(b"AUTH") || !rest.first().is_some_and(is_blank) {
        return None;
    }
    let mut lines = rest.splitn(2, |&byte| byte == b'\n');
    let words = skip_blanks(lines.next()?);
    Some((words.strip_suffix(b"\r").unwrap_or(words), lines.next().unwrap_or_default()))
}

fn skip_blanks(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| is_blank(byte)).count()..]
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}
