//! What the test knows of when the daemon ran a command.
//!
//! Order comes from ticks, and never from a clock. Where the daemon's own clock matters, as for lifetimes and waits,
//! only bounds are used that hold however slowly the daemon or the test is scheduled.

use crate::commands::{Command, Protocol};
use crate::system::Listener;
use std::time::Instant;

/// Counts what happens, to put it in order.
pub type Tick = u64;
pub const NEVER: Tick = Tick::MAX;

pub type Route = (Listener, Protocol);

/// A client, whose commands are run in the order in which it sent them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sender {
    pub id: u64,
    pub route: Route,
}

/// A command that has been sent.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub command: Command,
    pub sender: Sender,
    pub at: Tick,
    /// When the daemon was last seen asleep before that. It reads its clock on waking, so it dates the command no
    /// earlier. The time of sending would not do: a daemon that was descheduled may have an older reading.
    pub idle_at: Instant,
}

impl Sent {
    /// Whether it is sure to have been run before `later`, given the tick from which it could not be run any more.
    pub fn precedes(&self, finished_at: Tick, later: &Sent) -> bool {
        finished_at < later.at || (self.sender == later.sender && self.at < later.at)
    }
}
