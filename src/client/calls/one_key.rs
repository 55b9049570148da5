//! The calls on one key, and the checks that all calls share.

use crate::client::caller::{Caller, ask, ask_by};
use crate::client::engine::{Answer, Request};
use crate::client::error::Error;
use crate::wire::decimal::parse_decimal;
use crate::wire::keys::{is_plain, is_storable, is_valid};
use crate::wire::put::{Condition, PutOptions};
use crate::wire::{MAX_VALUE, Status};
use std::time::Duration;

/// How long an item has left, unless it is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// It does not expire.
    Unlimited,
    /// It expires after this time, rounded up to whole seconds.
    Remaining(Duration),
}

pub async fn get(caller: &impl Caller, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
    check_stored_key(caller, key)?;
    ask(caller, get_request(key)).await
}

/// A `value` that is a `Vec` is not copied.
pub async fn set(
    caller: &impl Caller,
    key: &[u8],
    value: impl AsRef<[u8]> + Into<Vec<u8>>,
    lifetime: Option<Duration>,
) -> Result<(), Error> {
    let seconds = whole_seconds(lifetime)?;
    check_item(key, value.as_ref())?;
    ask(caller, set_request(key, seconds, value.into())).await.map(drop)
}

pub async fn delete(caller: &impl Caller, key: &[u8]) -> Result<bool, Error> {
    check_stored_key(caller, key)?;
    Ok(ask(caller, delete_request(key)).await?.is_some())
}

pub async fn ttl(caller: &impl Caller, key: &[u8]) -> Result<Option<Lifetime>, Error> {
    check_stored_key(caller, key)?;
    let request = if is_plain(key) { Request::query("TTL", Some(key), b"") } else { Request::time_left(key) };
    let Some(seconds) = ask(caller, request).await? else { return Ok(None) };
    match parse_decimal(&seconds) {
        Some(seconds) => Ok(Some(Lifetime::Remaining(Duration::from_secs(seconds)))),
        None if seconds == b"-1" => Ok(Some(Lifetime::Unlimited)),
        None => Err(Error::unexpected(&seconds)),
    }
}

pub async fn touch(caller: &impl Caller, key: &[u8], lifetime: Option<Duration>) -> Result<bool, Error> {
    check_stored_key(caller, key)?;
    Ok(ask(caller, Request::update("LIFETIME", key, &format!(" {}", whole_seconds(lifetime)?))).await?.is_some())
}

pub async fn add(caller: &impl Caller, key: &[u8], value: &[u8], lifetime: Option<Duration>) -> Result<bool, Error> {
    let options = PutOptions { condition: Some(Condition::Absent), ..options_for(lifetime)? };
    check_item(key, value)?;
    Ok(ask(caller, Request::put_with(key, options, value.into())).await?.is_some())
}

/// `sign` is `+` or `-`.
pub async fn count(
    caller: &impl Caller,
    key: &[u8],
    sign: char,
    by: u64,
    lifetime: Option<Duration>,
) -> Result<u64, Error> {
    check_key(key)?;
    let request = Request::update("COUNT", key, &format!(" {sign}{by} {}", whole_seconds(lifetime)?));
    parse_number(&ask(caller, request).await?.ok_or(Error::NotANumber)?)
}

pub async fn compare_and_set(
    caller: &impl Caller,
    key: &[u8],
    expected: &[u8],
    value: &[u8],
    lifetime: Option<Duration>,
) -> Result<bool, Error> {
    let options = options_for(lifetime)?;
    check_item(key, value)?;
    let options_at = |version| PutOptions { condition: Some(Condition::Version(version)), ..options };
    write_if_equal(caller, key, expected, |version| Request::put_with(key, options_at(version), value.into())).await
}

pub async fn compare_and_delete(caller: &impl Caller, key: &[u8], expected: &[u8]) -> Result<bool, Error> {
    check_stored_key(caller, key)?;
    write_if_equal(caller, key, expected, |version| Request::update("REMOVE", key, &format!(" {version}"))).await
}

/// Sends the write that `write_over` makes for a version, if `key` holds `expected`. Returns whether it took effect.
///
/// The daemon compares only versions, so the value is fetched and compared here. Every write gives a key a new version.
/// So if the daemon still has the version that was fetched, it still has the value, and the two steps act as one.
async fn write_if_equal(
    caller: &impl Caller,
    key: &[u8],
    expected: &[u8],
    write_over: impl Fn(u64) -> Request,
) -> Result<bool, Error> {
    let deadline = caller.deadline();
    loop {
        let version = match ask_by(caller, Request::fetch(key), deadline).await? {
            Answer::Item(value, attributes) if value == expected => attributes.version,
            // Like any write to a missing key, it must end a lease. No value has this version.
            Answer::Miss => return ask_by(caller, Request::update("REMOVE", key, " 0"), deadline).await.map(|_| false),
            _ => return Ok(false),
        };
        match ask_by(caller, write_over(version), deadline).await? {
            // The value may still be equal, if it was stored again or the daemon restarted.
            Answer::Declined(Status::Changed) => {}
            answer => return Ok(answer.into_data().is_some()),
        }
    }
}

pub fn get_request(key: &[u8]) -> Request {
    if is_plain(key) { Request::read(key) } else { Request::fetch(key) }
}

/// Zero seconds is for ever.
pub fn set_request(key: &[u8], seconds: u32, value: Vec<u8>) -> Request {
    if is_plain(key) {
        return Request::put(key, seconds, value);
    }
    let lifetime = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
    Request::put_with(key, PutOptions { lifetime, ..PutOptions::default() }, value)
}

pub fn delete_request(key: &[u8]) -> Request {
    if is_plain(key) { Request::erase(key) } else { Request::update("REMOVE", key, "") }
}

/// A lifetime, rounded up. Zero is for ever.
pub fn whole_seconds(lifetime: Option<Duration>) -> Result<u32, Error> {
    let Some(lifetime) = lifetime else { return Ok(0) };
    let seconds = u32::try_from(lifetime.as_nanos().div_ceil(1_000_000_000)).ok();
    seconds.filter(|&seconds| seconds > 0).ok_or(Error::InvalidLifetime)
}

/// The lifetime is rounded up to whole seconds, as in every other call.
pub fn options_for(lifetime: Option<Duration>) -> Result<PutOptions, Error> {
    let seconds = whole_seconds(lifetime)?;
    Ok(PutOptions { lifetime: lifetime.map(|_| Duration::from_secs(seconds.into())), ..PutOptions::default() })
}

pub fn parse_number(digits: &[u8]) -> Result<u64, Error> {
    parse_decimal(digits).ok_or_else(|| Error::unexpected(digits))
}

pub fn check_item(key: &[u8], value: &[u8]) -> Result<(), Error> {
    check_key(key)?;
    if value.len() > MAX_VALUE { Err(Error::ValueTooLarge) } else { Ok(()) }
}

pub fn check_key(key: &[u8]) -> Result<(), Error> {
    if is_valid(key) { Ok(()) } else { Err(Error::InvalidKey) }
}

/// Checks the key of a call that cannot create it. Another protocol may have stored it with blanks.
fn check_stored_key(caller: &impl Caller, key: &[u8]) -> Result<(), Error> {
    if caller.allows_blanks() && is_storable(key) { Ok(()) } else { check_key(key) }
}
