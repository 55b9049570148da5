//! The record of one client's newest numbered write in a state file. PROTOCOL.md has the format.

use crate::cache::writers::{Outcome, WriteId};
use crate::store::ScanCursor;
use crate::wire::Status;

/// A client's name, its number, and eight bytes for the outcome.
const RECORD_BYTES: usize = 32;

/// A number takes all eight bytes, so such records have a kind of block to themselves.
pub fn has_number(outcome: Option<Outcome>) -> bool {
    matches!(outcome, Some(Outcome::Number(_)))
}

pub fn encode(id: WriteId, outcome: Option<Outcome>, out: &mut Vec<u8>) {
    out.extend(id.client);
    out.extend(id.number.to_le_bytes());
    let (code, removed, has_more) = match outcome {
        Some(Outcome::Number(number)) => return out.extend(number.to_le_bytes()),
        Some(Outcome::Status(status)) => (status.code(), 0, false),
        Some(Outcome::Removed(count)) => (Status::Ok.code(), count, false),
        Some(Outcome::RemovedSoFar(count, _)) => (Status::Ok.code(), count, true),
        None => ("000", 0, false),
    };
    out.extend(code.as_bytes());
    out.extend(removed.to_le_bytes());
    out.push(has_more.into());
}

pub fn decode_all(body: &[u8], have_numbers: bool) -> impl Iterator<Item = (WriteId, Option<Outcome>)> {
    body.chunks_exact(RECORD_BYTES).filter_map(move |record| {
        let (&client, rest) = record.split_first_chunk()?;
        let (&number, rest) = rest.split_first_chunk()?;
        let &bytes = rest.first_chunk()?;
        let outcome =
            if have_numbers { Some(Outcome::Number(u64::from_le_bytes(bytes))) } else { decode_status(bytes) };
        Some((WriteId { client, number: u64::from_le_bytes(number) }, outcome))
    })
}

fn decode_status(bytes: [u8; 8]) -> Option<Outcome> {
    let [_, _, _, count @ .., has_more] = bytes;
    let count = u32::from_le_bytes(count);
    Some(match Status::of_code(str::from_utf8(&bytes[..3]).ok()?)? {
        // A cursor means nothing in another run, so the scan starts over.
        Status::Ok if has_more != 0 => Outcome::RemovedSoFar(count, ScanCursor::START),
        Status::Ok => Outcome::Removed(count),
        status => status.into(),
    })
}
