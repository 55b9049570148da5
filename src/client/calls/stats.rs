//! The daemon's statistics.

use crate::client::caller::{Caller, ask};
use crate::client::engine::Request;
use crate::client::error::Error;
use crate::wire::DEFAULT_MAX_VALUE;

/// A daemon's statistics, by the names in PROTOCOL.md. Later releases may add names.
#[derive(Clone, Debug)]
pub struct Stats {
    pairs: String,
}

impl Stats {
    /// The value of one statistic.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    /// Every name with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.split(' ').filter_map(|pair| pair.split_once('='))
    }

    /// The longest value that the daemon takes. An older one does not say, and has the default.
    pub(crate) fn max_value(&self) -> usize {
        self.get("max_value").and_then(|limit| limit.parse().ok()).unwrap_or(DEFAULT_MAX_VALUE)
    }
}

pub async fn stats(caller: &impl Caller) -> Result<Stats, Error> {
    let pairs = ask(caller, Request::query("STATS", None, b"")).await?.unwrap_or_default();
    Ok(Stats { pairs: String::from_utf8_lossy(&pairs).into() })
}

/// Asks for [`Stats::max_value`].
pub async fn max_value(caller: &impl Caller) -> Result<usize, Error> {
    Ok(stats(caller).await?.max_value())
}
