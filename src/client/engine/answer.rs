//! What a request that did not fail has come to.

use crate::wire::Status;
use crate::wire::parts::Freshness;
use std::time::Duration;

#[derive(Debug, Default, PartialEq)]
pub enum Answer {
    #[default]
    Miss,
    /// A value, or what follows the status of a reply.
    Data(Vec<u8>),
    /// A value that FETCH, PEEK or STALE has read.
    Item(Vec<u8>, Attributes),
    /// A write changed nothing, because of what its key holds.
    Declined(Status),
}

/// What is stored beside a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attributes {
    pub version: u64,
    pub flags: u32,
    /// `None` is for ever. For a value that has expired, it is how long ago that was.
    pub lifetime: Option<Duration>,
    pub freshness: Freshness,
}

impl Answer {
    /// `None` for a miss, and for a write that was declined.
    pub fn into_data(self) -> Option<Vec<u8>> {
        match self {
            Answer::Data(data) | Answer::Item(data, _) => Some(data),
            Answer::Miss | Answer::Declined(_) => None,
        }
    }
}
