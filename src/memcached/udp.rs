//! memcached over UDP. Every datagram starts with four 16-bit numbers:
//!
//! ```text
//! | request id | sequence number | datagrams in this message | 0 |
//! ```

use super::binary;
use super::session::Memcached;
use super::words::refuse;
use crate::cache::Cache;
use crate::cache::counters::Count;
use crate::cache::sender::Sender;
use crate::protocol::datagram::{LOOPBACK_BUDGET, REMOTE_DATAGRAM, Replies, Request};
use crate::protocol::stream::{Input, Output, Session, Sharing, Step};
use crate::protocol::text::push_all;

const FRAME_HEADER: usize = 8;
const FRAME_PAYLOAD: usize = REMOTE_DATAGRAM - FRAME_HEADER;
/// Holds the longest reply that has no value in it, which is `stats`, and a refusal after it.
pub(super) const RESERVE: usize = 3072;
/// The most bytes that one datagram may have the store copy, as a run of appends to a large value would.
const MAX_WRITTEN: u64 = LOOPBACK_BUDGET as u64;

/// Runs the commands of one datagram. `message` is scratch space.
pub fn serve(request: &Request, cache: &mut Cache, message: &mut Vec<u8>, replies: &mut Replies) {
    // A later frame is part of a reply, or of a request whose first frame has been refused.
    let frame = request.bytes.split_first_chunk::<FRAME_HEADER>();
    let Some((header, payload)) = frame.filter(|(header, payload)| header[2..4] == [0, 0] && !is_error_reply(payload))
    else {
        cache.count(Count::DatagramsIgnored);
        return;
    };
    message.clear();
    cache.sender = Sender::Network(request.peer.address);
    if header[4..6] == [0, 1] {
        let limit = (request.budget() / REMOTE_DATAGRAM * FRAME_PAYLOAD).saturating_sub(RESERVE);
        run(payload, cache, &mut Output { bytes: message, limit, sharing: Sharing::Off });
    } else {
        refuse(message, "SERVER_ERROR multi-packet request not supported", cache);
    }
    replies.needs_pacing = true;
    let total = message.len().div_ceil(FRAME_PAYLOAD) as u16;
    cache.counters.add(Count::BytesRead, request.bytes.len());
    cache.counters.add(Count::BytesWritten, message.len() + usize::from(total) * FRAME_HEADER);
    for (sequence, payload) in (0_u16..).zip(message.chunks(FRAME_PAYLOAD)) {
        push_all(&mut replies.bytes, &[&header[..2], &sequence.to_be_bytes(), &total.to_be_bytes(), &[0, 0], payload]);
        replies.end_datagram(REMOTE_DATAGRAM);
    }
}

/// Any other reply draws one of these, so ignoring them ends every exchange between two daemons.
fn is_error_reply(payload: &[u8]) -> bool {
    [&b"ERROR"[..], b"CLIENT_ERROR", b"SERVER_ERROR", &[binary::RESPONSE_MAGIC]]
        .iter()
        .any(|start| payload.starts_with(start))
}

fn run(mut input: &[u8], cache: &mut Cache, out: &mut Output) {
    let mut session = Memcached::default();
    let written_limit = cache.work() + MAX_WRITTEN;
    while !input.is_empty() {
        let within_budget = out.bytes.len() <= out.limit && cache.work() <= written_limit;
        let (line, error) = match if within_budget { session.step(Input::new(input), cache, out) } else { Step::NoRoom }
        {
            Step::Took(length) => {
                input = &input[length..];
                continue;
            }
            Step::Close => return,
            Step::NoRoom => ("SERVER_ERROR too much for one datagram", binary::TOO_LARGE),
            Step::Needs(_) | Step::NeedsValue { .. } => {
                session.truncate(input, 0, cache);
                ("CLIENT_ERROR incomplete request", binary::INVALID)
            }
        };
        return if session.is_binary == Some(true) {
            binary::refuse(out.bytes, input, error, cache)
        } else {
            refuse(out.bytes, line, cache)
        };
    }
}
