//! The contract between a loop and a protocol: what goes in, and what comes out.
//!
//! `datagram` is for the protocols over UDP, and `stream` for those over connections. `text` has lines and numbers.
//!
//! Every protocol works in three steps. It parses a *window* of commands, which hashes their keys and changes nothing.
//! The items of those keys are prefetched together. Then it runs each command, and writes its reply.

pub mod datagram;
pub mod stream;
pub mod text;

/// How many commands are parsed before the first of them runs. The items of more would push the first out of the
/// processor's cache.
pub const WINDOW: usize = 128;

/// Room for the commands that input of this length is likely to hold. A small allocation is much quicker to make.
#[inline]
pub fn window_for<Command>(input_length: usize) -> Vec<Command> {
    const SHORT_COMMAND: usize = 16;
    Vec::with_capacity(input_length.div_ceil(SHORT_COMMAND).min(WINDOW))
}

/// Adds a command to a window, building it where it is to lie. `Vec::push` would build it on the stack and copy it, and
/// that copy stalls the processor until the key's hash is known.
#[inline(always)]
pub fn push_in_place<Command>(window: &mut Vec<Command>, build: impl FnOnce() -> Command) {
    window.extend(std::iter::once_with(build));
}
