//! What passes between the engine and a task.

use super::answer::Answer;
use super::datagrams::Datagrams;
use super::path::Shape;
use super::reply::Tag;
use crate::client::error::Error;

/// A task that wants no more parts than this is small.
pub const SMALL_PARTS: usize = 32;

/// The name that a write goes under, and its number.
#[derive(Clone, Copy, Default)]
pub struct WriteId {
    pub name: u64,
    pub number: u64,
}

/// One sending of one task.
pub struct Round<'a> {
    pub out: &'a mut Datagrams,
    pub tag: Tag,
    /// Only a write has one.
    pub write_id: WriteId,
    pub shape: Shape,
    /// How many parts it may send or ask for: at least one.
    pub room: usize,
    /// How many to ask for of a value whose size is not known.
    pub guess: usize,
}

/// What a reply has come to.
pub enum Event {
    /// It is a duplicate, or says to wait, which is as good as silence.
    Nothing,
    Progress,
    /// It has to begin again, with a new tag and a new number.
    StartOver,
    /// It has to begin again with its old number, since the write may have been carried out under that.
    Resend,
    Done(Result<Answer, Error>),
}

impl WriteId {
    /// Adds both words, each behind a space.
    pub fn write_to(self, out: &mut Vec<u8>) {
        out.push(b' ');
        super::datagrams::push_hex(out, self.name);
        super::datagrams::push_numbers(out, &[self.number]);
    }
}
