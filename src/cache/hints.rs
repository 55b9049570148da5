//! Hints in the log, for refusals whose cause a person cannot see in the reply.

use super::throttle::Throttle;

/// The cause of a refusal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hint {
    Utf16,
    ReturnsAlone,
    NoBreakSpace,
    MissingTag,
    MissingSeconds,
    NoFinalNewline,
    RemoteOpenLine,
    LostPiece,
    NewlineInValue,
    NoPassword,
    WrongPassword,
    LoneAuth,
    OpenLineWithPassword,
    NoListing,
    ValueTooLarge,
    NoMemory,
    NoBuffers,
    TooManyWriters,
    TooMuchToSend,
}

/// One for each kind of hint, so that a frequent kind hides no other.
pub type Throttles = [Throttle; Hint::TooMuchToSend as usize + 1];

impl Hint {
    /// Why a line that looks right in an editor was not understood, if that can be told.
    pub fn of_text(line: &[u8]) -> Option<Hint> {
        const VERB_AND_TAG: usize = 32;
        match line {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] | [1..=127, 0, 1..=127, 0, ..] => {
                Some(Hint::Utf16)
            }
            _ if ends_lines_with_returns(line) => Some(Hint::ReturnsAlone),
            _ if line.windows(2).take(VERB_AND_TAG).any(|pair| pair == "\u{a0}".as_bytes()) => Some(Hint::NoBreakSpace),
            _ => None,
        }
    }

    /// The cause, and the way round.
    pub fn text(self) -> &'static str {
        match self {
            Hint::Utf16 => "the request is in UTF-16; save it as UTF-8",
            Hint::ReturnsAlone => "the lines end in CR alone; end them with LF or CRLF",
            Hint::NoBreakSpace => "the command holds a no-break space (U+00A0); type a plain space",
            Hint::MissingTag => "that command needs a tag before it, as in `#1 DEL key`",
            Hint::MissingSeconds => "ADD takes seconds before its data, or 0 for no expiry, as in `#1 ADD key 30 data`",
            Hint::NoFinalNewline => "a long line had no final newline, and may have been cut; add one",
            Hint::RemoteOpenLine => "a line from another machine must end within one datagram; use `ducky set`",
            Hint::LostPiece => "part of a long line may have been dropped; use `ducky set`, or raise net.core.rmem_max",
            Hint::NewlineInValue => {
                "GET cannot send a value that holds a newline; use `ducky get`, or store it without one (`echo -n`)"
            }
            Hint::NoPassword => "a request had no password, which --auth-file asks for",
            Hint::WrongPassword => "a request had an unknown user or a wrong password",
            Hint::LoneAuth => "AUTH opens only its own datagram; send commands with it, as `env printf … | nc` does",
            Hint::OpenLineWithPassword => "with --auth-file, a line must end within its datagram; use `ducky set`",
            Hint::NoListing => "listing keys is not allowed; see --listing",
            Hint::ValueTooLarge => "a value is over --max-value",
            Hint::NoMemory => "a value was refused: slow readers hold most of --memory, or the system has no more",
            Hint::NoBuffers => "the connection is closed: `ulimit -v` or `ulimit -d` leaves no memory for its buffers",
            Hint::TooManyWriters => "a write was refused: too many clients have written in two minutes; reuse them",
            Hint::TooMuchToSend => "the replies were too long for one request; ask for less, or use `ducky get`",
        }
    }
}

/// Whether text with no newline is a file of lines that end in CR: it ends in one, and holds another.
pub fn ends_lines_with_returns(text: &[u8]) -> bool {
    text.strip_suffix(b"\r").is_some_and(|start| start.contains(&b'\r'))
}
