//! KEYS, SCAN and PURGE, each one step of a scan.

use super::executor::{Effect, Executor};
use super::reply::LongReply;
use super::writes::purge;
use crate::cache::writers::WriteId;
use crate::protocol::text::push_decimal;
use crate::store::{ScanAction, ScanCursor};
use crate::wire::{Failure, MAX_TRANSFER_DATAGRAM, Status, percent};

/// What a reply takes besides its keys: the longest tag, the status, a cursor and the line end.
const REPLY_OVERHEAD: usize = 64;
/// What a step costs of its datagram's budget, which bounds how many steps one datagram can cause.
const STEP_CHARGE: usize = 128 * 1024;

impl Executor<'_, '_> {
    pub fn keys(&mut self, tag: &[u8], width: Option<usize>, cursor: &[u8], prefix: &[u8]) {
        let Some((from, prefix)) = self.parse_cursor(cursor).zip(percent::decode(prefix)) else {
            return self.reply.fail(tag, Failure::Generic);
        };
        if !self.cache.check_listing() {
            self.cache.sender.log_refusal(Status::NoListing.code());
            return self.reply.status(tag, Status::NoListing);
        }
        let room = width.unwrap_or(MAX_TRANSFER_DATAGRAM) - REPLY_OVERHEAD;
        let keys = &mut *self.scratch;
        keys.clear();
        let next = self.cache.scan(from, |item| {
            let before = keys.len();
            if item.key.starts_with(&prefix) {
                keys.push(b' ');
                percent::encode_word(item.key, keys);
                for number in [item.value.len() as u64, item.seconds_left().unwrap_or(0)] {
                    keys.push(b' ');
                    push_decimal(keys, number);
                }
            }
            if keys.len() <= room {
                return ScanAction::Keep;
            }
            keys.truncate(before);
            ScanAction::Postpone
        });
        // A longer reply gets a datagram to itself.
        self.reply.limit_datagram_size(MAX_TRANSFER_DATAGRAM);
        self.reply.data(tag, Status::Ok, [self.format_cursor(next).as_bytes(), self.scratch], LongReply::Whole);
        self.reply.charge(STEP_CHARGE);
    }

    pub fn purge(&mut self, tag: &[u8], id: WriteId, cursor: &[u8], prefix: &[u8]) {
        let Some((from, prefix)) = self.parse_cursor(cursor).zip(percent::decode(prefix)) else {
            return self.reply.fail(tag, Failure::Generic);
        };
        self.run_once(tag, id, Effect::Removes, |cache| purge(&prefix, from, cache));
        self.reply.charge(STEP_CHARGE);
    }

    /// A cursor names the daemon's run as well, since a slot number from before a restart means nothing.
    pub fn format_cursor(&self, next: Option<ScanCursor>) -> String {
        next.map_or("0".into(), |next| format!("{:016x}{:016x}", self.version_offset.0, next.0))
    }

    fn parse_cursor(&self, cursor: &[u8]) -> Option<ScanCursor> {
        let number = u128::from_str_radix(str::from_utf8(cursor).ok()?, 16).ok()?;
        Some(if (number >> 64) as u64 == self.version_offset.0 { ScanCursor(number as u64) } else { ScanCursor::START })
    }
}
