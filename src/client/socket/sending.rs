//! Handing datagrams to the kernel.

use crate::client::engine::Datagrams;
use crate::sys::udp::{MAX_SEGMENTED_BYTES, MAX_SEGMENTS, can_segment, send_segmented};
use std::io::{self, ErrorKind};
use std::net::UdpSocket;
use std::sync::OnceLock;

/// Sends them all and forgets them. Returns the last error that is not transient.
pub fn send(socket: &UdpSocket, outgoing: &mut Datagrams) -> io::Result<()> {
    static CAN_SEGMENT: OnceLock<bool> = OnceLock::new();
    let mut result = Ok(());
    for (run, length) in outgoing.runs(MAX_SEGMENTS, MAX_SEGMENTED_BYTES) {
        // Some devices and routes refuse segments. Any other error comes again for a single datagram.
        if run.len() > length
            && *CAN_SEGMENT.get_or_init(|| can_segment(socket))
            && send_segmented(socket, run, length as u16).is_ok()
        {
            continue;
        }
        for datagram in run.chunks(length) {
            if let Err(error) = socket.send(datagram)
                && !is_transient(&error)
            {
                result = Err(error);
            }
        }
    }
    outgoing.clear();
    result
}

/// A full buffer and a route that has narrowed are more ways to lose a datagram.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
        || matches!(error.raw_os_error(), Some(libc::EMSGSIZE | libc::ENOBUFS))
}
