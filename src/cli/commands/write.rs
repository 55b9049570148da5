//! `ducky set` and `ducky add`.

use super::error::{CliError, miss_unless};
use super::progress;
use crate::cli::subcommands::NewItem;
use crate::client::call::finish;
use crate::client::error::too_large;
use crate::client::{operations, updates};
use crate::wire::DEFAULT_MAX_VALUE;
use crate::{Client, Error};
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

pub fn set(client: &Client, NewItem { target, value, ttl }: NewItem, expected: Option<&[u8]>) -> Result<(), CliError> {
    let (caller, key) = (&client.caller, target.key.as_bytes());
    store(client, value, |value| match expected {
        Some(expected) => finish(updates::compare_and_set(caller, key, expected, &value, ttl)),
        None => finish(operations::set(caller, key, value, ttl)).map(|()| true),
    })
}

pub fn add(client: &Client, NewItem { target, value, ttl }: NewItem) -> Result<(), CliError> {
    store(client, value, |value| finish(updates::add(&client.caller, target.key.as_bytes(), &value, ttl)))
}

fn store(
    client: &Client,
    value: Option<OsString>,
    write: impl FnOnce(Vec<u8>) -> Result<bool, Error>,
) -> Result<(), CliError> {
    let value = value.map_or_else(|| read_value(client), |value| Ok(value.into_vec()))?;
    match progress::show_during(client, || write(value)) {
        Err(Error::ValueTooLarge) => Err(CliError::Other(too_large(max_value(client)?))),
        result => miss_unless(result?),
    }
}

pub fn max_value(client: &Client) -> Result<usize, Error> {
    finish(operations::max_value(&client.caller))
}

/// Reads up to one byte more than a value may hold, which is enough to refuse it.
fn read_value(client: &Client) -> Result<Vec<u8>, CliError> {
    let mut value = Vec::new();
    let mut read_up_to = |limit: usize| {
        let result = io::stdin().take((limit + 1).saturating_sub(value.len()) as u64).read_to_end(&mut value);
        result.map(|_| value.len()).map_err(|error| CliError::Other(format!("cannot read standard input: {error}")))
    };
    if read_up_to(DEFAULT_MAX_VALUE)? > DEFAULT_MAX_VALUE {
        let limit = max_value(client).map_err(|error| {
            let refusal = too_large(DEFAULT_MAX_VALUE);
            CliError::Other(format!("{refusal} by default, and the daemon did not say if it takes more: {error}"))
        })?;
        if read_up_to(limit)? > limit {
            return Err(CliError::Other(too_large(limit)));
        }
    }
    Ok(value)
}
