//! The writes that depend on what is stored: add, counters, touch, compare-and-set and compare-and-delete.

use super::call::{Caller, ask, ask_by};
use super::engine::{Answer, Request};
use super::error::Error;
use super::operations::{check, check_key, whole_seconds};
use crate::wire::Status;
use crate::wire::decimal::parse_decimal;
use crate::wire::put::{Condition, PutOptions};
use std::time::Duration;

pub async fn add(caller: &impl Caller, key: &[u8], value: &[u8], lifetime: Option<Duration>) -> Result<bool, Error> {
    let options = PutOptions { condition: Some(Condition::Absent), ..options_for(lifetime)? };
    check(key, value)?;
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
    let request = Request::update("COUNT", check_key(key)?, &format!(" {sign}{by} {}", whole_seconds(lifetime)?));
    parse_number(&ask(caller, request).await?.ok_or(Error::NotANumber)?)
}

/// `key` may be any 1 to 250 bytes.
pub async fn touch(caller: &impl Caller, key: &[u8], lifetime: Option<Duration>) -> Result<bool, Error> {
    Ok(ask(caller, Request::update("LIFETIME", key, &format!(" {}", whole_seconds(lifetime)?))).await?.is_some())
}

pub async fn compare_and_set(
    caller: &impl Caller,
    key: &[u8],
    expected: &[u8],
    value: &[u8],
    lifetime: Option<Duration>,
) -> Result<bool, Error> {
    let options = options_for(lifetime)?;
    check(key, value)?;
    let options_at = |version| PutOptions { condition: Some(Condition::Version(version)), ..options };
    write_if_equal(caller, key, expected, |version| Request::put_with(key, options_at(version), value.into())).await
}

/// `key` may be any 1 to 250 bytes.
pub async fn compare_and_delete(caller: &impl Caller, key: &[u8], expected: &[u8]) -> Result<bool, Error> {
    write_if_equal(caller, key, expected, |version| Request::update("REMOVE", key, &format!(" {version}"))).await
}

/// Compares the value here, and has the daemon compare the version that it had.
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
            // Like any write to a missing key, it must void a lease. No value has this version.
            Answer::Miss => return ask_by(caller, Request::update("REMOVE", key, " 0"), deadline).await.map(|_| false),
            _ => return Ok(false),
        };
        match ask_by(caller, write_over(version), deadline).await? {
            // The same bytes may have been stored again, or the daemon restarted.
            Answer::Declined(Status::Changed) => {}
            answer => return Ok(answer.into_data().is_some()),
        }
    }
}

/// The lifetime is rounded up to whole seconds, as in every other call.
pub fn options_for(lifetime: Option<Duration>) -> Result<PutOptions, Error> {
    let seconds = whole_seconds(lifetime)?;
    Ok(PutOptions { lifetime: lifetime.map(|_| Duration::from_secs(seconds.into())), ..PutOptions::default() })
}

pub fn parse_number(digits: &[u8]) -> Result<u64, Error> {
    parse_decimal(digits).ok_or_else(|| Error::unexpected(digits))
}
