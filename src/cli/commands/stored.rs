//! `ducky get`, `ttl`, `touch` and `del`, which take any key that any protocol can store.

use super::error::{CliError, miss_unless};
use super::escapes::{escape, unescape};
use super::listing::{seconds, warn_of_pattern};
use super::progress::{self, warn};
use crate::cli::subcommands::{Spelling, StoredKey};
use crate::client::call::{ask, finish};
use crate::client::operations::{self, has_a_blank, is_plain};
use crate::client::updates;
use crate::wire::MAX_ENCODED_KEY;
use crate::{Client, Error, Lifetime};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

pub fn get(client: &Client, target: &StoredKey, out: &mut impl Write) -> Result<(), CliError> {
    let key = resolve(client, &target.key, target.spelling)?;
    let value = progress::show_during(client, || finish(ask(&client.caller, operations::read(&key))))?;
    Ok(print_value(&value.ok_or(CliError::Miss)?, out)?)
}

fn print_value(value: &[u8], out: &mut impl Write) -> io::Result<()> {
    out.write_all(value)?;
    if io::stdout().is_terminal() { writeln!(out) } else { Ok(()) }
}

pub fn ttl(client: &Client, target: &StoredKey, out: &mut impl Write) -> Result<(), CliError> {
    let lifetime = lifetime_of(client, &resolve(client, &target.key, target.spelling)?)?;
    Ok(writeln!(out, "{}", seconds(lifetime.ok_or(CliError::Miss)?))?)
}

pub fn touch(client: &Client, target: &StoredKey, ttl: Duration) -> Result<(), CliError> {
    let key = resolve(client, &target.key, target.spelling)?;
    miss_unless(finish(updates::touch(&client.caller, &key, Some(ttl)))?)
}

pub fn delete(
    client: &Client,
    typed: &[OsString],
    spelling: Spelling,
    expected: Option<&[u8]>,
) -> Result<(), CliError> {
    let caller = &client.caller;
    // All are checked before any is removed.
    let keys: BTreeSet<_> = typed.iter().map(|key| resolve(client, key, spelling)).collect::<Result<_, _>>()?;
    let is_batched = |key: &&[u8]| keys.len() > 1 && expected.is_none() && is_plain(key);
    let (batched, others): (Vec<_>, Vec<_>) = keys.iter().map(Vec::as_slice).partition(is_batched);
    let mut removed = finish(operations::delete_many(caller, batched))?;
    for key in others {
        removed += usize::from(match expected {
            Some(expected) => finish(updates::compare_and_delete(caller, key, expected))?,
            None => finish(operations::remove(caller, key))?,
        });
    }
    if let Some(key) = keys.first().filter(|_| removed == 0) {
        warn_of_pattern(key, "del --prefix");
    }
    miss_unless(removed == keys.len())
}

/// Only memcached's binary and base64 forms can store a key with a blank. So unless it is found, it is a mistake.
pub fn refusing_blanks(typed: &[OsString], result: Result<(), CliError>) -> Result<(), CliError> {
    let has_a_blank = matches!(typed, [key] if has_a_blank(key.as_bytes()));
    match result {
        Err(CliError::Miss) if has_a_blank => {
            Err(CliError::Other("invalid key: it holds a blank or newline, and no such key is stored".into()))
        }
        Err(CliError::Daemon(error)) if has_a_blank => Err(CliError::Other(format!(
            "invalid key: it holds a blank or newline, and the daemon did not say if such a key is stored: {error}"
        ))),
        result => result,
    }
}

/// The key that `typed` stands for. Its bytes as they are come first, so that a script's own keys always find their
/// values. If there is no such key, it is the one that `ducky keys` prints that way.
fn resolve(client: &Client, typed: &OsStr, spelling: Spelling) -> Result<Vec<u8>, CliError> {
    let typed = typed.as_bytes();
    let is_valid = |key: &[u8]| (1..=MAX_ENCODED_KEY).contains(&key.len());
    let exists = |key: &[u8]| match lifetime_of(client, key) {
        Err(Error::Unsupported) => Ok(false),
        result => result.map(|lifetime| lifetime.is_some()),
    };
    match unescape(typed).filter(|key| !spelling.literal && is_valid(key)) {
        Some(printed) if !is_valid(typed) => Ok(printed),
        Some(printed) if exists(&printed)? => {
            if !exists(typed)? {
                return Ok(printed);
            }
            let (taken, other) = (escape(typed), escape(&printed));
            warn(&format!(
                "{other} is taken as typed, for the key that `ducky keys` prints as {taken}; `keys -0` tells the two apart"
            ));
            Ok(typed.into())
        }
        _ if is_valid(typed) => Ok(typed.into()),
        _ => Err(CliError::Other(format!("invalid key: it must be 1 to {MAX_ENCODED_KEY} bytes"))),
    }
}

fn lifetime_of(client: &Client, key: &[u8]) -> Result<Option<Lifetime>, Error> {
    finish(operations::read_lifetime(&client.caller, key))
}
