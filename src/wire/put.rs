//! What a PUT can say about its value, besides its key and its bytes.

use super::decimal::parse_decimal;
use super::parts::{MIN_PART_SIZE, PART_SIZE};
use std::io::Write;
use std::time::Duration;

/// What must hold for the value to be stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    /// The key has no value.
    Absent,
    /// Its value has the version that a FETCH gave.
    Version(u64),
    /// The lease with this token has not ended.
    Lease(u64),
}

/// The `name=value` words that may end the line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PutOptions {
    pub condition: Option<Condition>,
    /// memcached's flags.
    pub flags: u32,
    /// `None` is for ever.
    pub lifetime: Option<Duration>,
    /// How long the value is kept past its lifetime, for `STALE` to read.
    pub stale_seconds: u32,
    pub part_size: usize,
}

impl Default for PutOptions {
    fn default() -> PutOptions {
        PutOptions { condition: None, flags: 0, lifetime: None, stale_seconds: 0, part_size: PART_SIZE }
    }
}

impl PutOptions {
    /// Takes one word. `None` if it is no valid option, or a second condition.
    pub fn set(&mut self, word: &[u8]) -> Option<()> {
        let (name, value) = word.split_at(word.iter().position(|&byte| byte == b'=')? + 1);
        match name {
            b"if=" | b"lease=" if self.condition.is_some() => return None,
            b"if=" if value == b"absent" => self.condition = Some(Condition::Absent),
            b"if=" => self.condition = Some(Condition::Version(parse_decimal(value)?)),
            b"lease=" => self.condition = Some(Condition::Lease(parse_decimal(value)?)),
            b"flags=" => self.flags = parse_decimal(value)?,
            b"ms=" => self.lifetime = Some(Duration::from_millis(parse_decimal(value).filter(|&millis| millis > 0)?)),
            b"stale=" => self.stale_seconds = parse_decimal(value)?,
            b"part=" => {
                self.part_size = parse_decimal(value).filter(|size| (MIN_PART_SIZE..=PART_SIZE).contains(size))?
            }
            _ => return None,
        }
        Some(())
    }

    /// Adds the words, each behind a space. There is always at least one.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut push = |word: std::fmt::Arguments| write!(out, " {word}").expect("a Vec takes everything");
        match self.condition {
            Some(Condition::Absent) => push(format_args!("if=absent")),
            Some(Condition::Version(version)) => push(format_args!("if={version}")),
            Some(Condition::Lease(token)) => push(format_args!("lease={token}")),
            None => {}
        }
        if self.flags != 0 {
            push(format_args!("flags={}", self.flags));
        }
        if let Some(lifetime) = self.lifetime {
            push(format_args!("ms={}", lifetime.as_millis()));
        }
        if self.stale_seconds != 0 {
            push(format_args!("stale={}", self.stale_seconds));
        }
        push(format_args!("part={}", self.part_size));
    }
}
