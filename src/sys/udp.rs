//! A non-blocking UDP socket that moves datagrams in batches and notices when it loses some.

pub use super::message::LocalAddress;
use super::message::{Header, MessageStorage};
use super::options::{ask_for_queue, option, set_option};
use super::{check, linux};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

/// Datagrams per system call. More saves next to nothing, and makes the first reply wait longer.
pub const BATCH: usize = 32;
/// Holds any datagram whole. The odd cache line keeps the buffers' starts out of each other's cache sets.
const BUFFER: usize = 65_536 + 64;
/// What the kernel is asked to queue: enough for netcat to send 1 MiB while the daemon is not running.
pub const WANTED_QUEUE: usize = 4 << 20;
/// Linux's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_SEGMENTED_BYTES: usize = 65_507;

/// Which system calls move datagrams.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IoMode {
    /// recvmmsg, sendmmsg, segmentation offload and the drop counter, where the system is Linux.
    Tuned,
    /// recvmsg and sendmsg alone.
    Portable,
}

/// A datagram that has arrived.
pub struct Received<'a> {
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

/// Room for a batch of received datagrams. Only the pages that datagrams reach become resident.
pub struct RecvBatch {
    buffers: [Vec<u8>; 2],
    storages: [MessageStorage; BATCH],
    headers: [Header; BATCH],
    assumed_drops: [u32; BATCH],
}

// SAFETY: its pointers are set anew for each receive, and only the kernel follows them, during that call.
unsafe impl Send for RecvBatch {}

impl Default for RecvBatch {
    fn default() -> RecvBatch {
        RecvBatch {
            // In one piece, it would be large enough to be given a huge page.
            buffers: [(); 2].map(|()| vec![0; BUFFER * BATCH / 2]),
            storages: [MessageStorage::EMPTY; BATCH],
            headers: [Header::EMPTY; BATCH],
            assumed_drops: [0; BATCH],
        }
    }
}

impl RecvBatch {
    /// The bytes alone of datagram number `index`.
    #[inline]
    pub fn bytes(&self, index: usize) -> &[u8] {
        &self.buffers[index / (BATCH / 2)][index % (BATCH / 2) * BUFFER..][..self.headers[index].length as usize]
    }

    /// Datagram number `index` of the last batch.
    #[inline]
    pub fn get(&self, index: usize) -> Received<'_> {
        let meta = self.storages[index].meta(&self.headers[index]);
        Received {
            bytes: self.bytes(index),
            from: meta.from,
            local: meta.local,
            drop_count: meta.drops.wrapping_add(self.assumed_drops[index]),
        }
    }
}

/// Room for the headers of one send. It is kept, since zeroing it each time would clear much of the processor's cache.
struct SendBatch {
    storages: [MessageStorage; BATCH],
    headers: [Header; BATCH],
}

// SAFETY: its pointers are set anew for each send, and only the kernel follows them, during that call.
unsafe impl Send for SendBatch {}

/// A bound UDP socket.
pub struct Socket {
    socket: UdpSocket,
    send_batch: Box<SendBatch>,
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
            linux::report_ipv4_destinations(&socket)?;
            if address.is_ipv6() {
                set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
            }
        }
        enlarge_queue(&socket, libc::SO_SNDBUF)?;
        let queue_size = enlarge_queue(&socket, libc::SO_RCVBUF)?;
        let uses_mmsg = io_mode == IoMode::Tuned && linux::count_drops(&socket);
        let uses_gso = uses_mmsg && linux::can_segment(&socket);
        let has_lost_none = uses_mmsg && linux::drops(&socket) == Some(0);
        let may_have_early_drops = !has_lost_none && socket.peek_from(&mut [0]).is_ok();
        Ok(Socket {
            socket,
            send_batch: Box::new(SendBatch { storages: [MessageStorage::EMPTY; _], headers: [Header::EMPTY; _] }),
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
        if self.uses_mmsg { linux::drops(&self.socket) } else { None }
    }

    /// Fills `batch` with what is waiting, and returns how many datagrams that is.
    pub fn receive(&mut self, batch: &mut RecvBatch) -> io::Result<usize> {
        let buffers = batch.buffers.iter_mut().flat_map(|half| half.chunks_exact_mut(BUFFER));
        for ((header, storage), buffer) in batch.headers.iter_mut().zip(&mut batch.storages).zip(buffers) {
            *header = storage.for_receiving(buffer);
        }
        let mut was_nearly_full = [false; BATCH];
        let result = if self.uses_mmsg {
            // SAFETY: the headers point into `batch`, which is borrowed for the whole call.
            unsafe { linux::receive(&self.socket, &mut batch.headers) }
        } else {
            self.receive_singly(&mut batch.headers, &mut was_nearly_full)
        };
        let count =
            result.or_else(|error| if error.kind() == io::ErrorKind::WouldBlock { Ok(0) } else { Err(error) })?;
        for ((drops, header), was_nearly_full) in
            batch.assumed_drops.iter_mut().zip(&batch.headers[..count]).zip(was_nearly_full)
        {
            // A datagram in doubt shares its count of drops with neither neighbour.
            let doubt = u32::from(was_nearly_full || self.may_have_early_drops || header.is_cut_short());
            *drops = self.assumed_drops.wrapping_add(doubt);
            self.assumed_drops = drops.wrapping_add(doubt);
        }
        self.may_have_early_drops &= count == BATCH;
        Ok(count)
    }

    fn receive_singly(&mut self, headers: &mut [Header], was_nearly_full: &mut [bool]) -> io::Result<usize> {
        for (index, header) in headers.iter_mut().enumerate() {
            // SAFETY: `receive` has just pointed the header into its batch.
            let result = check(unsafe { libc::recvmsg(self.socket.as_raw_fd(), &mut header.message, 0) });
            // The kernel drops only when its queue is full, so loss is assumed whenever it may have been.
            was_nearly_full[index] = self.queue_size.saturating_sub(self.bytes_since_empty) < 2 * BUFFER;
            match result {
                Ok(length) => {
                    header.length = length as _;
                    self.bytes_since_empty = self.bytes_since_empty.saturating_add(2 * length + 2048);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.assumed_drops = self.assumed_drops.wrapping_add(was_nearly_full[index].into());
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
        let (mut storage, mut slices) = (MessageStorage::EMPTY, slices.map(io::IoSlice::new));
        let mut header = storage.for_sending(b"", to, from, None);
        header.message.msg_iov = slices.as_mut_ptr().cast();
        header.message.msg_iovlen = slices.len() as _;
        // SAFETY: the header points into `storage` and `slices`, which outlive the call. An `IoSlice` is an `iovec`.
        check(unsafe { libc::sendmsg(self.socket.as_raw_fd(), &header.message, 0) }).map(drop)
    }

    /// Sends the datagrams in order. One that fails is reported to `lost`, and costs no other.
    pub fn send(&mut self, bytes: &[u8], mut datagrams: &[Outgoing], lost: &mut impl FnMut(&Outgoing, io::Error)) {
        // How many of the first datagrams must go unsegmented, having failed otherwise.
        let mut singly = 0_usize;
        while !datagrams.is_empty() {
            let SendBatch { storages, headers } = &mut *self.send_batch;
            let mut runs = [0; BATCH];
            let mut count = 0;
            let mut taken = 0;
            for (storage, header) in storages.iter_mut().zip(&mut *headers) {
                let Some(first) = datagrams.get(taken) else { break };
                let run = if self.uses_gso && taken >= singly { segmentable_run(&datagrams[taken..]) } else { 1 };
                let range = first.range.start..datagrams[taken + run - 1].range.end;
                *header = storage.for_sending(
                    &bytes[range],
                    first.to,
                    first.from,
                    (run > 1).then_some(first.range.len() as u16),
                );
                runs[count] = run;
                count += 1;
                taken += run;
            }
            let result = if self.uses_mmsg && count > 1 {
                // SAFETY: the headers point into `storages` and `bytes`, which outlive the call.
                unsafe { linux::send(&self.socket, &mut headers[..count]) }
            } else {
                // SAFETY: as above.
                check(unsafe { libc::sendmsg(self.socket.as_raw_fd(), &headers[0].message, 0) }).map(|_| 1)
            };
            let done = match result {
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
fn enlarge_queue(socket: &UdpSocket, name: libc::c_int) -> io::Result<usize> {
    /// Above any default. Such a size was set by whoever made the socket, and asking could only shrink it.
    const CHOSEN: usize = 1 << 20;
    let size = || option(socket, libc::SOL_SOCKET, name).map(|[size]| size as usize);
    if size()? < CHOSEN && !linux::force_queue(socket, name, WANTED_QUEUE) {
        ask_for_queue(socket, name, WANTED_QUEUE);
    }
    size()
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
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
