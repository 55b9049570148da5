//! KEYS and PURGE, each one step of a scan.

use super::commands::Run;
use super::reply::Long;
use super::writes::purge;
use crate::cache::writers::WriteId;
use crate::protocol::text::push_decimal;
use crate::store::{Position, Verdict};
use crate::wire::{Failure, MAX_TRANSFER_DATAGRAM, Status, percent};

/// What the keys of one reply may take, behind the longest tag, the status and a cursor.
const ROOM_FOR_KEYS: usize = MAX_TRANSFER_DATAGRAM - 64;
/// What a step costs of its datagram's budget, which bounds how many steps one datagram can cause.
const STEP_CHARGE: usize = 128 * 1024;

impl Run<'_, '_> {
    pub fn keys(&mut self, tag: &[u8], cursor: &[u8], prefix: &[u8]) {
        let Some((from, prefix)) = self.position_of(cursor).zip(percent::decode(prefix)) else {
            return self.packer.fail(tag, Failure::Generic);
        };
        if !self.cache.may_list() {
            self.cache.sender.log_refusal(Status::NoListing.code());
            return self.packer.status(tag, Status::NoListing);
        }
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
            if keys.len() <= ROOM_FOR_KEYS {
                return Verdict::Keep;
            }
            keys.truncate(before);
            Verdict::Postpone
        });
        self.packer.narrow(MAX_TRANSFER_DATAGRAM);
        self.packer.data(tag, Status::Ok, [self.cursor_for(next).as_bytes(), self.scratch], Long::Whole);
        self.packer.charge(STEP_CHARGE);
    }

    pub fn purge(&mut self, tag: &[u8], id: WriteId, cursor: &[u8], prefix: &[u8]) {
        let Some((from, prefix)) = self.position_of(cursor).zip(percent::decode(prefix)) else {
            return self.packer.fail(tag, Failure::Generic);
        };
        self.once(tag, id, |cache| purge(&prefix, from, cache));
        self.packer.charge(STEP_CHARGE);
    }

    /// A cursor names the daemon's run as well, since a position from before a restart means nothing.
    pub fn cursor_for(&self, next: Option<Position>) -> String {
        next.map_or("0".into(), |next| format!("{:016x}{:016x}", self.version_offset, next.0))
    }

    fn position_of(&self, cursor: &[u8]) -> Option<Position> {
        let number = u128::from_str_radix(str::from_utf8(cursor).ok()?, 16).ok()?;
        Some(if (number >> 64) as u64 == self.version_offset { Position(number as u64) } else { Position::START })
    }
}
