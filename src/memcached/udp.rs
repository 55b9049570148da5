//! memcached over UDP. Every datagram starts with four 16-bit numbers:
//!
//! ```text
//! | request id | sequence number | datagrams in this message | 0 |
//! ```

use super::words::refuse;
use super::{Memcached, binary};
use crate::cache::Executor;
use crate::cache::counters::Count;
use crate::protocol::datagram::{LOOPBACK_BUDGET, REMOTE_DATAGRAM, Replies, Request};
use crate::protocol::stream::{Input, Output, Session, Step};
use crate::protocol::text::push_all;

const FRAME_HEADER: usize = 8;
const FRAME_PAYLOAD: usize = REMOTE_DATAGRAM - FRAME_HEADER;
/// Holds the longest reply that has no value in it, which is `stats`, and a refusal after it.
pub(super) const RESERVE: usize = 3072;
/// The most bytes that one datagram may have the store copy, as a run of appends to a large value would.
const MAX_WRITTEN: u64 = LOOPBACK_BUDGET as u64;

/// Runs the commands of one datagram. `message` is scratch space.
pub fn serve(request: &Request, executor: &mut Executor, message: &mut Vec<u8>, replies: &mut Replies) {
    // A later frame is part of a reply, or of a request whose first frame has been refused.
    let frame = request.bytes.split_first_chunk::<FRAME_HEADER>();
    let Some((header, payload)) = frame.filter(|(header, payload)| header[2..4] == [0, 0] && !is_error_reply(payload))
    else {
        executor.counters().count(Count::DatagramsIgnored);
        return;
    };
    message.clear();
    if header[4..6] == [0, 1] {
        let limit = (request.budget() / REMOTE_DATAGRAM * FRAME_PAYLOAD).saturating_sub(RESERVE);
        let work_limit = executor.work() + MAX_WRITTEN + 1;
        run(payload, executor, &mut Output { limit, full_at: limit + 1, work_limit, ..Output::new(message) });
    } else {
        refuse(message, "SERVER_ERROR multi-packet request not supported", executor);
    }
    replies.needs_pacing = true;
    let total = message.len().div_ceil(FRAME_PAYLOAD) as u16;
    executor.counters().add(Count::BytesRead, request.bytes.len());
    executor.counters().add(Count::BytesWritten, message.len() + usize::from(total) * FRAME_HEADER);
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

fn run(mut input: &[u8], executor: &mut Executor, out: &mut Output) {
    let mut session = Memcached::default();
    while !input.is_empty() {
        let step = if out.is_full(executor) { Step::NoRoom } else { session.step(Input::new(input), executor, out) };
        let (line, error) = match step {
            Step::Took(length) => {
                input = &input[length..];
                continue;
            }
            Step::Close => return,
            Step::NoRoom => ("SERVER_ERROR too much for one datagram", binary::TOO_LARGE),
            Step::Needs(_) | Step::NeedsValue { .. } => {
                session.truncate(input, 0, executor);
                ("CLIENT_ERROR incomplete request", binary::INVALID)
            }
        };
        return if session.is_binary == Some(true) {
            binary::refuse(out.bytes, input, error, executor)
        } else {
            refuse(out.bytes, line, executor)
        };
    }
}
