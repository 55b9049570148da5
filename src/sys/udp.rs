//! Receiving and sending datagrams, one or a batch to a system call.

pub use super::linux::{can_segment, drops, force_buffer, report_drops, route_mtu};
pub use super::message::{LocalAddress, RecvMeta};

use super::message::{Header, MessageStorage};
use super::options::set_option;
use super::{check, linux};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

/// Datagrams per system call. More saves next to nothing, and makes the first reply wait longer.
pub const BATCH: usize = 32;
/// Holds any datagram whole. The odd cache line keeps the buffers' starts out of each other's cache sets.
pub const BUFFER: usize = 65_536 + 64;
/// Linux's limits on one segmented send.
pub const MAX_SEGMENTS: usize = 64;
pub const MAX_SEGMENTED_BYTES: usize = 65_507;

/// Asks for the address that each datagram was sent to, which a wildcard socket needs to reply from it.
pub fn report_destinations(socket: &UdpSocket, is_ipv6: bool) -> io::Result<()> {
    linux::report_ipv4_destinations(socket)?;
    if is_ipv6 {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
    }
    Ok(())
}

/// Room for [`BATCH`] received datagrams. Only the pages that datagrams reach become resident.
pub struct RecvBuffers {
    buffers: [Vec<u8>; 2],
    storages: [MessageStorage; BATCH],
    headers: [Header; BATCH],
}

// SAFETY: its pointers are set anew for each receive, and only the kernel follows them, during that call.
unsafe impl Send for RecvBuffers {}

impl Default for RecvBuffers {
    fn default() -> RecvBuffers {
        RecvBuffers {
            // In one piece, it would be large enough to be given a huge page.
            buffers: [(); 2].map(|()| vec![0; BUFFER * BATCH / 2]),
            storages: [MessageStorage::EMPTY; BATCH],
            headers: [Header::EMPTY; BATCH],
        }
    }
}

impl RecvBuffers {
    /// Receives as many datagrams as are waiting and fit, with Linux's recvmmsg(2). Returns how many that was.
    pub fn receive_many(&mut self, socket: &UdpSocket) -> io::Result<usize> {
        let buffers = self.buffers.iter_mut().flat_map(|half| half.chunks_exact_mut(BUFFER));
        for ((header, storage), buffer) in self.headers.iter_mut().zip(&mut self.storages).zip(buffers) {
            *header = storage.for_receiving(buffer);
        }
        // SAFETY: the headers point into `self`, which is borrowed for the whole call.
        unsafe { linux::receive(socket, &mut self.headers) }
    }

    /// Receives datagram number `index` alone, with recvmsg(2). Returns its length.
    pub fn receive_one(&mut self, socket: &UdpSocket, index: usize) -> io::Result<usize> {
        let (half, start) = locate(index);
        let header = &mut self.headers[index];
        *header = self.storages[index].for_receiving(&mut self.buffers[half][start..][..BUFFER]);
        // SAFETY: the header points into `self`, which is borrowed for the whole call.
        let length = check(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header.message, 0) })?;
        header.length = length as _;
        Ok(length)
    }

    /// The bytes of datagram number `index`.
    #[inline]
    pub fn bytes(&self, index: usize) -> &[u8] {
        let (half, start) = locate(index);
        &self.buffers[half][start..][..self.headers[index].length as usize]
    }

    /// What the kernel said about datagram number `index`.
    #[inline]
    pub fn meta(&self, index: usize) -> RecvMeta {
        self.storages[index].meta(&self.headers[index])
    }

    /// Whether the control messages of datagram number `index` were cut off, and with them perhaps the drop count.
    #[inline]
    pub fn is_control_truncated(&self, index: usize) -> bool {
        self.headers[index].is_control_truncated()
    }
}

/// Which half of [`RecvBuffers`] holds datagram number `index`, and where in it.
#[inline]
fn locate(index: usize) -> (usize, usize) {
    (index / (BATCH / 2), index % (BATCH / 2) * BUFFER)
}

/// Room for the headers of one send. It is kept, since zeroing it each time would clear much of the processor's cache.
pub struct SendHeaders {
    storages: [MessageStorage; BATCH],
    headers: [Header; BATCH],
}

// SAFETY: its pointers are set anew for each send, and only the kernel follows them, during that call.
unsafe impl Send for SendHeaders {}

impl Default for SendHeaders {
    fn default() -> SendHeaders {
        SendHeaders { storages: [MessageStorage::EMPTY; _], headers: [Header::EMPTY; _] }
    }
}

/// Up to [`BATCH`] messages for one system call. It borrows their bytes until they are sent.
pub struct SendBatch<'a> {
    room: &'a mut SendHeaders,
    count: usize,
}

impl<'a> SendBatch<'a> {
    pub fn new(room: &'a mut SendHeaders) -> SendBatch<'a> {
        SendBatch { room, count: 0 }
    }

    /// Adds a message: one datagram, or many of `segment` bytes each if that is given.
    #[inline]
    pub fn push(&mut self, bytes: &'a [u8], to: SocketAddr, from: Option<LocalAddress>, segment: Option<u16>) {
        self.room.headers[self.count] = self.room.storages[self.count].for_sending(bytes, to, from, segment);
        self.count += 1;
    }

    /// Returns how many of the first messages were sent. An error is the very first one's.
    /// More than one message takes sendmmsg(2), which only Linux has.
    pub fn send(self, socket: &UdpSocket) -> io::Result<usize> {
        match &mut self.room.headers[..self.count] {
            // SAFETY: `push` pointed the header into `room` and into bytes that are borrowed for `'a`.
            [only] => check(unsafe { libc::sendmsg(socket.as_raw_fd(), &only.message, 0) }).map(|_| 1),
            // SAFETY: `push` pointed each header into `room` and into bytes that are borrowed for `'a`.
            headers => unsafe { linux::send(socket, headers) },
        }
    }
}

/// Sends one datagram, which is made of `slices`.
pub fn send_vectored(
    socket: &UdpSocket,
    slices: [&[u8]; 3],
    to: SocketAddr,
    from: Option<LocalAddress>,
) -> io::Result<()> {
    let (mut storage, mut slices) = (MessageStorage::EMPTY, slices.map(io::IoSlice::new));
    let mut header = storage.for_sending(b"", to, from, None);
    header.message.msg_iov = slices.as_mut_ptr().cast();
    header.message.msg_iovlen = slices.len() as _;
    // SAFETY: the header points into `storage` and `slices`, which outlive the call. An `IoSlice` is an `iovec`.
    check(unsafe { libc::sendmsg(socket.as_raw_fd(), &header.message, 0) }).map(drop)
}

/// Sends `bytes` on a connected socket, cut into datagrams of `segment` bytes. It needs [`can_segment`].
pub fn send_segmented(socket: &UdpSocket, bytes: &[u8], segment: u16) -> io::Result<()> {
    let mut storage = MessageStorage::EMPTY;
    let mut header = storage.for_sending(bytes, ([0; 4], 0).into(), None, Some(segment));
    (header.message.msg_name, header.message.msg_namelen) = (std::ptr::null_mut(), 0);
    // SAFETY: the header points into `storage` and `bytes`, which outlive the call.
    check(unsafe { libc::sendmsg(socket.as_raw_fd(), &header.message, 0) }).map(drop)
}
