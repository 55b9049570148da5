//! The states of a connection.

use crate::store::Time;

/// What a connection is waiting for. `needed` is how long its input must be for the next command to run.
///
/// ```text
/// Reading, Running, WaitingToReadAhead
///                  -> Reading              the input holds no whole command
///                  -> Running              it does, but the turn is over or replies have yet to leave
///                  -> WaitingToReadAhead   the client writes on without reading, and the shared buffers are full
///                  -> Uploading            the next command has a large value
///                  -> Confirming           the protocol asks whether the client is still there
///                  -> Closing              `quit`, or the end of the input
/// Reading          -> Checking             the input has waited long
/// Uploading, WaitingToUpload
///                  -> Uploading            there is memory for the value's next bytes
///                  -> WaitingToUpload      there is none
///                  -> Reading              the value is whole
///                  -> Checking             the value is whole, and has waited long
///                  -> Running              the client has given up, or the system has no memory for the value
///                  -> Closing              the input ends within the value
/// Checking         -> Reading              abandoned or not; a client that has yet to log in is not checked
///                  -> WaitingToCheck       the shared buffers are full, and another check is using the reserve
/// WaitingToCheck   -> Checking             that has changed
///                  -> Reading              it has lasted too long
/// Confirming       -> Running              abandoned or not
/// any but Closing  -> Draining             the client has gone, or the daemon ends the connection
/// Closing, Draining -> closed
/// ```
///
/// No wait for memory can last for ever. A reply never waits. An upload has all of its quota or none, and starts only
/// once earlier replies have left. One connection can always read ahead. Whoever holds memory and stalls is closed.
#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Reading {
        needed: usize,
    },
    Running,
    WaitingToReadAhead,
    Uploading,
    /// Its socket is not watched, so it is checked for a close now and then. That was last done at `since`.
    WaitingToUpload {
        since: Time,
    },
    /// To learn whether the client has hung up. That news comes behind all that it wrote, so this reads ahead.
    Checking {
        needed: usize,
        until: Time,
    },
    /// For room to do that in: `until` then, and for some more rounds. A pause of the daemon uses up only one.
    WaitingToCheck {
        needed: usize,
        until: Time,
        rounds_left: u8,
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
            State::Reading { needed } | State::Draining { needed, .. } => needed,
            State::Checking { needed, .. } | State::WaitingToCheck { needed, .. } => needed,
            _ => 0,
        }
    }
}
