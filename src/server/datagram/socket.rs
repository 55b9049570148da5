//! The daemon's UDP socket: it moves datagrams in batches, and notices when it may have lost some.

use crate::sys::options::{Buffer, ask_for_buffer, buffer_size};
use crate::sys::udp::{
    self, BATCH, BUFFER, LocalAddress, MAX_SEGMENTED_BYTES, MAX_SEGMENTS, RecvBuffers, SendBatch, SendHeaders,
};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

/// What the kernel is asked to queue: enough for netcat to send 1 MiB while the daemon is not running.
pub const WANTED_QUEUE: usize = 4 << 20;

/// Which system calls move datagrams.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IoMode {
    /// recvmmsg, sendmmsg, segmentation offload and the drop counter, where the system is Linux.
    Tuned,
    /// recvmsg and sendmsg alone.
    Portable,
}

/// A datagram that has arrived.
pub struct Datagram<'a> {
    pub bytes: &'a [u8],
    pub from: SocketAddr,
    /// The address that was asked, on a wildcard socket.
    pub local: Option<LocalAddress>,
    /// Differs between two datagrams if any may have been dropped between them.
    pub drop_count: u32,
}

/// A datagram to send: a range of a buffer that the whole batch shares.
#[derive(Clone)]
pub struct Outgoing {
    /// Where its bytes are.
    pub range: Range<usize>,
    /// Who gets it.
    pub to: SocketAddr,
    /// The address it leaves from, on a wildcard socket.
    pub from: Option<LocalAddress>,
}

/// A batch of received datagrams.
#[derive(Default)]
pub struct RecvBatch {
    buffers: RecvBuffers,
    /// What is added to the kernel's drop count for each datagram. See [`Socket::receive`].
    assumed_drops: [u32; BATCH],
}

impl RecvBatch {
    /// The bytes alone of datagram number `index`.
    #[inline]
    pub fn bytes(&self, index: usize) -> &[u8] {
        self.buffers.bytes(index)
    }

    /// Datagram number `index` of the last batch.
    #[inline]
    pub fn get(&self, index: usize) -> Datagram<'_> {
        let meta = self.buffers.meta(index);
        Datagram {
            bytes: self.bytes(index),
            from: meta.from,
            local: meta.local,
            drop_count: meta.drops.wrapping_add(self.assumed_drops[index]),
        }
    }
}

/// A bound UDP socket.
pub struct Socket {
    socket: UdpSocket,
    send_headers: Box<SendHeaders>,
    uses_mmsg: bool,
    uses_gso: bool,
    queue_size: usize,
    /// Without a drop counter: at most how much of the queue the datagrams read since it was last empty took up.
    bytes_since_empty: usize,
    assumed_drops: u32,
    /// Datagrams from before the socket was set up are still queued, and some may have been dropped among them.
    may_have_early_drops: bool,
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Socket {
    /// Sets up a socket that is already bound.
    pub fn new(socket: UdpSocket, io_mode: IoMode) -> io::Result<Socket> {
        socket.set_nonblocking(true)?;
        let address = socket.local_addr()?.ip();
        if address.is_unspecified() {
            udp::report_destinations(&socket, address.is_ipv6())?;
        }
        enlarge_queue(&socket, Buffer::Send)?;
        let queue_size = enlarge_queue(&socket, Buffer::Receive)?;
        let uses_mmsg = io_mode == IoMode::Tuned && udp::report_drops(&socket).is_ok();
        let uses_gso = uses_mmsg && udp::can_segment(&socket);
        let has_lost_none = uses_mmsg && udp::drops(&socket) == Some(0);
        let may_have_early_drops = !has_lost_none && socket.peek_from(&mut [0]).is_ok();
        Ok(Socket {
            socket,
            send_headers: Box::default(),
            uses_mmsg,
            uses_gso,
            queue_size,
            bytes_since_empty: 0,
            assumed_drops: 0,
            may_have_early_drops,
        })
    }

    /// The size of the receive queue that the kernel granted, its bookkeeping included.
    pub fn queue_size(&self) -> usize {
        self.queue_size
    }

    /// How many datagrams the kernel has dropped, modulo 2^32, where it says.
    pub fn drops(&self) -> Option<u32> {
        if self.uses_mmsg { udp::drops(&self.socket) } else { None }
    }

    /// Fills `batch` with what is waiting, and returns how many datagrams that is.
    ///
    /// The parser joins a line that spans datagrams only if none was dropped between them, which it sees from their
    /// `drop_count`. Where the kernel's count is missing or cannot be trusted, a drop is assumed on each
    /// side of the datagram. So a doubt can cost a line, but never joins the wrong pieces.
    pub fn receive(&mut self, batch: &mut RecvBatch) -> io::Result<usize> {
        let mut was_nearly_full = [false; BATCH];
        let result = if self.uses_mmsg {
            batch.buffers.receive_many(&self.socket)
        } else {
            self.receive_singly(&mut batch.buffers, &mut was_nearly_full)
        };
        let count =
            result.or_else(|error| if error.kind() == io::ErrorKind::WouldBlock { Ok(0) } else { Err(error) })?;
        for (index, drops) in batch.assumed_drops[..count].iter_mut().enumerate() {
            let is_in_doubt =
                was_nearly_full[index] || self.may_have_early_drops || batch.buffers.is_control_truncated(index);
            *drops = self.assumed_drops.wrapping_add(is_in_doubt.into());
            self.assumed_drops = drops.wrapping_add(is_in_doubt.into());
        }
        self.may_have_early_drops &= count == BATCH;
        Ok(count)
    }

    fn receive_singly(&mut self, buffers: &mut RecvBuffers, was_nearly_full: &mut [bool; BATCH]) -> io::Result<usize> {
        for (index, was_nearly_full) in was_nearly_full.iter_mut().enumerate() {
            // The kernel drops only when its queue is full, so loss is assumed whenever it may have been.
            *was_nearly_full = self.queue_size.saturating_sub(self.bytes_since_empty) < 2 * BUFFER;
            match buffers.receive_one(&self.socket, index) {
                Ok(length) => self.bytes_since_empty = self.bytes_since_empty.saturating_add(2 * length + 2048),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.assumed_drops = self.assumed_drops.wrapping_add((*was_nearly_full).into());
                    self.bytes_since_empty = 0;
                    return Ok(index);
                }
                Err(error) => return if index > 0 { Ok(index) } else { Err(error) },
            }
        }
        Ok(BATCH)
    }

    /// Sends one datagram, which is made of `slices`.
    pub fn send_vectored(&self, slices: [&[u8]; 3], to: SocketAddr, from: Option<LocalAddress>) -> io::Result<()> {
        udp::send_vectored(&self.socket, slices, to, from)
    }

    /// Sends the datagrams in order. One that fails is reported to `lost`, and costs no other.
    pub fn send(&mut self, bytes: &[u8], mut datagrams: &[Outgoing], lost: &mut impl FnMut(&Outgoing, io::Error)) {
        // How many of the first datagrams must go unsegmented, having failed otherwise.
        let mut singly = 0_usize;
        while !datagrams.is_empty() {
            let mut batch = SendBatch::new(&mut self.send_headers);
            // How many datagrams each message of the batch holds.
            let mut runs = [0; BATCH];
            let mut taken = 0;
            for run in &mut runs[..if self.uses_mmsg { BATCH } else { 1 }] {
                let Some(first) = datagrams.get(taken) else { break };
                *run = if self.uses_gso && taken >= singly { segmentable_run(&datagrams[taken..]) } else { 1 };
                taken += *run;
                let range = first.range.start..datagrams[taken - 1].range.end;
                let segment = (*run > 1).then_some(first.range.len() as u16);
                batch.push(&bytes[range], first.to, first.from, segment);
            }
            let done = match batch.send(&self.socket) {
                Ok(sent) => runs[..sent].iter().sum(),
                Err(error) if runs[0] > 1 => {
                    // EIO means that the device cannot segment at all.
                    self.uses_gso = error.raw_os_error() != Some(libc::EIO);
                    singly = runs[0];
                    0
                }
                // The address that was asked may be one that nothing can leave from.
                Err(_) if datagrams[0].from.is_some() => {
                    self.send(bytes, &[Outgoing { from: None, ..datagrams[0].clone() }], lost);
                    1
                }
                Err(error) => {
                    lost(&datagrams[0], error);
                    1
                }
            };
            datagrams = &datagrams[done..];
            singly = singly.saturating_sub(done);
        }
    }
}

/// How many datagrams the kernel can cut from one buffer: same route, same size but for a shorter last.
fn segmentable_run(datagrams: &[Outgoing]) -> usize {
    let size = datagrams[0].range.len();
    let follows = |pair: &&[Outgoing]| {
        let (previous, next) = (&pair[0], &pair[1]);
        (previous.to, previous.from, previous.range.end) == (next.to, next.from, next.range.start)
            && previous.range.len() == size
            && (1..=size).contains(&next.range.len())
            && next.range.end - datagrams[0].range.start <= MAX_SEGMENTED_BYTES
    };
    1 + datagrams.windows(2).take(MAX_SEGMENTS - 1).take_while(follows).count()
}

/// Asks for [`WANTED_QUEUE`], and returns the size in force.
fn enlarge_queue(socket: &UdpSocket, buffer: Buffer) -> io::Result<usize> {
    /// Above any default. Such a size was set by whoever made the socket, and asking could only shrink it.
    const CHOSEN: usize = 1 << 20;
    if buffer_size(socket, buffer)? < CHOSEN && udp::force_buffer(socket, buffer, WANTED_QUEUE).is_err() {
        ask_for_buffer(socket, buffer, WANTED_QUEUE);
    }
    buffer_size(socket, buffer)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use crate::sys::options::set_option;
    use std::time::Duration;

    fn loopback() -> UdpSocket {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        socket
    }

    /// Sends `count` datagrams of `size` bytes in one batch, with the `bad` one addressed to port 0.
    fn check_delivery(mut sender: Socket, count: usize, size: usize, bad: Option<usize>) {
        let receiver = loopback();
        let bytes: Vec<u8> = (0..count * size).map(|index| (index / size) as u8).collect();
        let mut datagrams: Vec<_> = (0..count)
            .map(|index| Outgoing {
                range: index * size..(index + 1) * size,
                to: receiver.local_addr().unwrap(),
                from: None,
            })
            .collect();
        if let Some(index) = bad {
            datagrams[index].to.set_port(0);
        }
        let mut lost = Vec::new();
        sender.send(&bytes, &datagrams, &mut |datagram, _| lost.push(datagram.range.start / size));
        assert_eq!(lost, Vec::from_iter(bad));
        let mut buffer = vec![0; BUFFER];
        for index in (0..count).filter(|&index| Some(index) != bad) {
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!(buffer[..length], vec![index as u8; size]);
        }
    }

    #[test]
    fn a_failing_destination_loses_only_its_own_reply() {
        for io_mode in [IoMode::Tuned, IoMode::Portable] {
            for bad in [0, 20, 39] {
                check_delivery(Socket::new(loopback(), io_mode).unwrap(), 40, 10, Some(bad));
            }
        }
    }

    #[test]
    fn a_run_too_long_for_one_segmented_send_is_split() {
        check_delivery(Socket::new(loopback(), IoMode::Tuned).unwrap(), 9, 8_192, None);
        check_delivery(Socket::new(loopback(), IoMode::Tuned).unwrap(), 100, 10, None);
    }

    #[test]
    fn a_refused_segmented_send_is_repeated_unsegmented() {
        let sender = Socket::new(loopback(), IoMode::Tuned).unwrap();
        assert!(sender.uses_gso);
        // Linux will not segment without checksums.
        set_option(&sender, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        check_delivery(sender, 70, 100, None);
    }
}
