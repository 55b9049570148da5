//! What travels beside a datagram's bytes in recvmsg(2) and sendmsg(2): its address and control messages.

use super::address::RawAddress;
use libc::{c_int, c_uint};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Holds a local address and one small number, each behind its header, aligned as headers must be.
type Control = [u64; 10];

/// The layout of Linux's `mmsghdr`, which other systems lack.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Header {
    pub message: libc::msghdr,
    pub length: c_uint,
}

impl Header {
    // SAFETY: zero is valid for its integers and pointers.
    pub const EMPTY: Header = unsafe { std::mem::zeroed() };
}

#[cfg(target_os = "linux")]
const _: () = assert!(size_of::<Header>() == size_of::<libc::mmsghdr>());

/// The memory that one [`Header`] points to, apart from the bytes themselves.
#[derive(Clone, Copy)]
pub struct Envelope {
    address: RawAddress,
    control: Control,
    payload: libc::iovec,
}

/// What the kernel said about a received datagram.
pub struct Notes {
    pub from: SocketAddr,
    /// The address that was asked, on a wildcard socket.
    pub local: Option<IpAddr>,
    /// How many datagrams the socket had dropped when this one was queued.
    pub drops: u32,
}

impl Envelope {
    pub const EMPTY: Envelope = Envelope {
        address: RawAddress::EMPTY,
        control: [0; _],
        payload: libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 },
    };

    /// A header for receiving into `buffer`. It points to `self` and `buffer`, which must stay put.
    pub fn for_receiving(&mut self, buffer: &mut [u8]) -> Header {
        self.payload = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        self.header(size_of::<RawAddress>() as _, size_of::<Control>())
    }

    /// A header for sending `bytes`, cut into datagrams of `segment` bytes if that is given.
    /// It points to `self` and `bytes`, which must stay put.
    pub fn for_sending(&mut self, bytes: &[u8], to: SocketAddr, from: Option<IpAddr>, segment: Option<u16>) -> Header {
        let (address, address_length) = RawAddress::new(to);
        self.address = address;
        self.payload = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let used = match from {
            None => 0,
            Some(IpAddr::V4(ip)) => {
                let (ipi_spec_dst, ipi_addr) =
                    (libc::in_addr { s_addr: ip.to_bits().to_be() }, libc::in_addr { s_addr: 0 });
                self.put(
                    0,
                    libc::IPPROTO_IP,
                    libc::IP_PKTINFO,
                    libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr },
                )
            }
            Some(IpAddr::V6(ip)) => {
                let info = libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr: ip.octets() }, ipi6_ifindex: 0 };
                self.put(0, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info)
            }
        };
        let used = match segment {
            #[cfg(target_os = "linux")]
            Some(size) => self.put(used, libc::SOL_UDP, libc::UDP_SEGMENT, size),
            _ => used,
        };
        self.header(address_length, used)
    }

    /// Reads what the kernel left here when it filled `header`.
    pub fn notes(&self, header: &Header) -> Notes {
        let mut notes = Notes { from: self.address.get(), local: None, drops: 0 };
        let mut message = header.message;
        message.msg_control = self.control.as_ptr().cast_mut().cast();
        // SAFETY: the kernel wrote `msg_controllen` bytes of well-formed messages into `control`. The
        // macros stay inside them, and each message's level and type say what its data is.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&message);
            while !next.is_null() && message.msg_flags & libc::MSG_CTRUNC == 0 {
                let data = libc::CMSG_DATA(next);
                match ((*next).cmsg_level, (*next).cmsg_type) {
                    (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                        let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                        notes.local = Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into());
                    }
                    (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                        let ip = Ipv6Addr::from(data.cast::<libc::in6_pktinfo>().read_unaligned().ipi6_addr.s6_addr);
                        notes.local = (!ip.is_multicast()).then_some(ip.into());
                    }
                    #[cfg(target_os = "linux")]
                    (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => notes.drops = data.cast::<u32>().read_unaligned(),
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&message, next);
            }
        }
        notes
    }

    fn header(&mut self, address_length: libc::socklen_t, control_length: usize) -> Header {
        let mut header = Header::EMPTY;
        header.message.msg_name = (&raw mut self.address).cast();
        header.message.msg_namelen = address_length;
        header.message.msg_iov = &raw mut self.payload;
        header.message.msg_iovlen = 1;
        if control_length > 0 {
            header.message.msg_control = self.control.as_mut_ptr().cast();
            header.message.msg_controllen = control_length as _;
        }
        header
    }

    /// Writes a control message at byte `offset`, and returns where the next one would go.
    fn put<T>(&mut self, offset: usize, level: c_int, kind: c_int, data: T) -> usize {
        // SAFETY: these two only do arithmetic.
        let (length, space) = unsafe { (libc::CMSG_LEN(size_of::<T>() as _), libc::CMSG_SPACE(size_of::<T>() as _)) };
        let end = offset + space as usize;
        assert!(end <= size_of::<Control>());
        // SAFETY: the message fits, as just checked, and `offset` is a sum of CMSG_SPACEs, so it is aligned.
        unsafe {
            let header = self.control.as_mut_ptr().byte_add(offset).cast::<libc::cmsghdr>();
            ((*header).cmsg_len, (*header).cmsg_level, (*header).cmsg_type) = (length as _, level, kind);
            libc::CMSG_DATA(header).cast::<T>().write_unaligned(data);
        }
        end
    }
}
