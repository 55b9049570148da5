//! The states of a connection.

use crate::store::Time;

/// What a connection is waiting for. `needed` is how long its input must be for the next command to run.
///
/// ```text
/// Reading, Running -> Reading            the input holds no whole command
///                  -> Running            it does, but the turn is over or replies have yet to leave
///                  -> WaitingForMemory   the next value or reply does not fit the budget; and back when it does
///                  -> Confirming         the protocol asks whether the client is still there; and back if it is
///                  -> Closing            `quit`, or the end of the input
/// Reading, WaitingForMemory -> Checking  the input has waited long; and back, abandoned or not
/// any but Closing  -> Draining           the client has gone, or the daemon ends the connection
/// Closing, Draining -> closed
/// ```
#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Reading {
        needed: usize,
    },
    Running,
    /// `None` if it is for a reply.
    WaitingForMemory {
        needed: Option<usize>,
    },
    /// To learn whether the client has hung up. That news comes behind all that it wrote, so this reads ahead.
    Checking {
        needed: usize,
        until: Time,
    },
    /// For the client's machine to acknowledge a reply, or to reset the connection.
    Confirming {
        until: Time,
    },
    /// For its last replies to leave.
    Closing,
    /// For the last of its input, which is run with no replies. Once `until` has passed, a pause in that ends it.
    Draining {
        needed: usize,
        until: Time,
    },
}

impl State {
    /// How long the input must be for the next command to run. Zero if it is long enough.
    pub fn needed(self) -> usize {
        match self {
            State::Reading { needed }
            | State::WaitingForMemory { needed: Some(needed) }
            | State::Checking { needed, .. }
            | State::Draining { needed, .. } => needed,
            _ => 0,
        }
    }
}
