//! What passes between the engine and a task.

use super::answer::Answer;
use super::datagrams::Datagrams;
use super::path::{Guess, Shape};
use super::reply::{Tag, push_name};
use crate::client::error::Error;
use crate::wire::numbering::Numbering;

/// The name that a write goes under, and its number.
#[derive(Clone, Copy, Default)]
pub struct WriteId {
    pub name: u64,
    pub numbering: Numbering,
}

/// What a task needs to send one line.
pub struct Sending<'a> {
    pub out: &'a mut Datagrams,
    pub tag: Tag,
    /// Only a write has one.
    pub write_id: WriteId,
    pub shape: Shape,
    /// How many parts the line may ask for.
    pub room: usize,
    /// What a value of unknown size is taken to be like.
    pub guess: Guess,
}

/// What a reply has come to.
pub enum Event {
    /// It brought nothing new.
    Nothing,
    Progress,
    /// The task has to begin again, and a write needs a new number.
    StartOver,
    /// The task has to begin again. A write keeps its number, since it may have been carried out under that.
    Resend,
    Done(Result<Answer, Error>),
}

impl WriteId {
    /// Adds both words, each behind a space.
    pub fn write_to(self, out: &mut Vec<u8>) {
        out.push(b' ');
        push_name::<13>(out, self.name);
        out.push(b' ');
        self.numbering.encode(out);
    }
}
