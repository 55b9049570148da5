//! Loading a value that is too long for a record, from the blocks that follow it.

use super::record;
use crate::cache::Shared;
use crate::cache::large_upload::LargeUpload;
use crate::cache::snapshot::{AllShards, RankedLength};
use crate::cache::upload_quota::Transport;
use crate::store::{SavedItem, Time, Value};

pub struct LongValue {
    record: Vec<u8>,
    length: usize,
    received: usize,
    /// `None` if it is not being kept.
    upload: Option<LargeUpload>,
}

impl LongValue {
    /// `None` if the record is not valid.
    pub fn begin(record: &[u8], shared: &Shared, shards: &mut AllShards) -> Option<LongValue> {
        let (item, length) = record::decode_without_value(&mut &record[..]).filter(|&(_, length)| length > 0)?;
        let is_kept =
            length <= shared.settings.max_value && shards.admit_long_value(RankedLength { rank: item.rank, length });
        let upload = is_kept.then(|| shared.begin_upload(length, Transport::Stream));
        Some(LongValue { record: record.to_vec(), length, received: 0, upload })
    }

    pub fn length(&self) -> usize {
        self.length
    }

    /// Adds the next piece, and restores the item if that completes it. Returns whether it did complete it.
    pub fn add(&mut self, piece: &[u8], shards: &mut AllShards) -> bool {
        let range = self.received..self.received + piece.len();
        self.received = range.end;
        let upload = self.upload.as_mut().filter(|_| range.end <= self.length);
        match upload.and_then(|upload| upload.place_for(range, shards).ok()) {
            Some(place) => place.copy_from_slice(piece),
            None => self.upload = None,
        }
        if self.received != self.length {
            return false;
        }
        if let Some((upload, (item, _))) = self.upload.take().zip(record::decode_without_value(&mut &self.record[..])) {
            shards.restore_long_value(&SavedItem { value: Value::Large(&upload.finish(Time(0)).value), ..item });
        }
        true
    }
}
