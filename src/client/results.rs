//! What calls return, besides values.

use std::time::Duration;

/// How long an item has left, unless it is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// It does not expire.
    Unlimited,
    /// It expires after this time, rounded up to whole seconds.
    Remaining(Duration),
}

/// A daemon's statistics, by the names in PROTOCOL.md. Later releases may add names.
#[derive(Clone, Debug)]
pub struct Stats {
    pub(super) pairs: String,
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
}
