//! The lines around a dump's items, which `ducky dump` writes and the client loads. PROTOCOL.md describes the format.

/// How the first line starts in every version of the format. No other line that `load` stores starts like this.
pub const MAGIC: &[u8] = b"DUCKY DUMP ";
pub const FIRST_LINE: &[u8] = b"DUCKY DUMP 1\n";
pub const LAST_LINE: &[u8] = b"END\n";
