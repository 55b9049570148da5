//! Socket addresses, and the headers and control messages of recvmsg(2) and sendmsg(2), as the kernel lays them out.

use libc::{c_int, c_uint};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

/// Room for an IPv4 or an IPv6 socket address.
#[derive(Clone, Copy)]
#[repr(C)]
pub union RawAddress {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl RawAddress {
    // SAFETY: both variants are plain integers, for which zero is valid.
    pub const EMPTY: RawAddress = unsafe { std::mem::zeroed() };

    /// The address, and how many of its bytes count.
    pub fn new(address: SocketAddr) -> (RawAddress, libc::socklen_t) {
        let mut raw = RawAddress::EMPTY;
        let length = match address {
            SocketAddr::V4(address) => {
                raw.v4.sin_family = libc::AF_INET as _;
                raw.v4.sin_port = address.port().to_be();
                raw.v4.sin_addr.s_addr = address.ip().to_bits().to_be();
                size_of::<libc::sockaddr_in>()
            }
            SocketAddr::V6(address) => {
                raw.v6.sin6_family = libc::AF_INET6 as _;
                raw.v6.sin6_port = address.port().to_be();
                raw.v6.sin6_addr.s6_addr = address.ip().octets();
                raw.v6.sin6_scope_id = address.scope_id();
                size_of::<libc::sockaddr_in6>()
            }
        };
        (raw, length as _)
    }

    pub fn get(&self) -> SocketAddr {
        // SAFETY: every value starts as `EMPTY`, so all bytes are initialised, and any bytes are valid integers.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        if i32::from(v4.sin_family) == libc::AF_INET {
            (Ipv4Addr::from_bits(u32::from_be(v4.sin_addr.s_addr)), u16::from_be(v4.sin_port)).into()
        } else {
            SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port), 0, v6.sin6_scope_id).into()
        }
    }
}

/// Holds a local address of each kind, a count, and whatever the maker of an inherited socket asked for.
type Control = [u64; 20];

/// The daemon's end of an exchange on a wildcard socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LocalAddress {
    /// What replies leave from. If it is unspecified, the kernel chooses.
    address: IpAddr,
    /// What they leave through, where the address alone does not say. Otherwise zero.
    interface: u32,
}

/// The layout of Linux's `mmsghdr`, which other systems lack.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Header {
    pub message: libc::msghdr,
    pub length: c_uint,
}

impl Header {
    /// Whether control messages were cut off, and with them perhaps the drop count.
    pub fn is_control_truncated(&self) -> bool {
        self.message.msg_flags & libc::MSG_CTRUNC != 0
    }

    // SAFETY: zero is valid for its integers and pointers.
    pub const EMPTY: Header = unsafe { std::mem::zeroed() };
}

#[cfg(target_os = "linux")]
const _: () = assert!(size_of::<Header>() == size_of::<libc::mmsghdr>());

/// The memory that one [`Header`] points to, apart from the bytes themselves.
#[derive(Clone, Copy)]
pub struct MessageStorage {
    address: RawAddress,
    control: Control,
    payload: libc::iovec,
}

/// What the kernel said about a received datagram.
pub struct RecvMeta {
    pub from: SocketAddr,
    /// The address that was asked, on a wildcard socket.
    pub local: Option<LocalAddress>,
    /// How many datagrams the socket had dropped when this one was queued.
    pub drops: u32,
}

impl LocalAddress {
    /// Whether the datagram was a broadcast or multicast, of which every socket on the port gets a copy.
    pub fn is_broadcast_or_multicast(self) -> bool {
        self.address.is_unspecified() || (self.address.is_ipv4() && self.interface != 0)
    }

    #[cfg(target_os = "linux")]
    fn of_v4(info: libc::in_pktinfo) -> LocalAddress {
        let asked = info.ipi_addr.s_addr;
        let routed = info.ipi_spec_dst.s_addr;
        // A datagram that was queued before the option was set has only the address in its header.
        let address = if routed == 0 { asked } else { routed };
        let interface = if address == asked { 0 } else { info.ipi_ifindex as u32 };
        LocalAddress { address: address.to_ne_bytes().into(), interface }
    }

    fn of_v6(info: libc::in6_pktinfo) -> LocalAddress {
        let asked = Ipv6Addr::from(info.ipi6_addr.s6_addr);
        let is_scoped = asked.is_multicast() || asked.is_unicast_link_local();
        LocalAddress {
            address: if asked.is_multicast() { Ipv6Addr::UNSPECIFIED } else { asked }.into(),
            interface: if is_scoped { info.ipi6_ifindex as _ } else { 0 },
        }
    }
}

impl MessageStorage {
    pub const EMPTY: MessageStorage = MessageStorage {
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
    pub fn for_sending(
        &mut self,
        bytes: &[u8],
        to: SocketAddr,
        from: Option<LocalAddress>,
        segment: Option<u16>,
    ) -> Header {
        let (address, address_length) = RawAddress::new(to);
        self.address = address;
        self.payload = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let used = match from {
            #[cfg(target_os = "linux")]
            Some(LocalAddress { address: IpAddr::V4(ip), interface }) => {
                let [ipi_spec_dst, ipi_addr] = [ip.to_bits().to_be(), 0].map(|s_addr| libc::in_addr { s_addr });
                let info = libc::in_pktinfo { ipi_ifindex: interface as _, ipi_spec_dst, ipi_addr };
                self.put(0, libc::IPPROTO_IP, libc::IP_PKTINFO, info)
            }
            Some(LocalAddress { address: IpAddr::V6(ip), interface }) => {
                let ipi6_addr = libc::in6_addr { s6_addr: ip.octets() };
                let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: interface as _ };
                self.put(0, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info)
            }
            _ => 0,
        };
        let used = match segment {
            #[cfg(target_os = "linux")]
            Some(size) => self.put(used, libc::SOL_UDP, libc::UDP_SEGMENT, size),
            _ => used,
        };
        self.header(address_length, used)
    }

    /// Reads what the kernel left here when it filled `header`.
    pub fn meta(&self, header: &Header) -> RecvMeta {
        let mut meta = RecvMeta { from: self.address.get(), local: None, drops: 0 };
        let mut message = header.message;
        message.msg_control = self.control.as_ptr().cast_mut().cast();
        // SAFETY: the kernel wrote `msg_controllen` bytes of well-formed messages into `control`. The
        // macros stay inside them, and each message's level and type say what its data is.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&message);
            while !next.is_null() && !header.is_control_truncated() {
                let data = libc::CMSG_DATA(next);
                match ((*next).cmsg_level, (*next).cmsg_type) {
                    #[cfg(target_os = "linux")]
                    (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                        meta.local = Some(LocalAddress::of_v4(data.cast::<libc::in_pktinfo>().read_unaligned()));
                    }
                    // An IPv4 datagram on an IPv6 socket comes with both, and only IPv4's knows a broadcast.
                    (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) if meta.local.is_none() => {
                        meta.local = Some(LocalAddress::of_v6(data.cast::<libc::in6_pktinfo>().read_unaligned()));
                    }
                    #[cfg(target_os = "linux")]
                    (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => meta.drops = data.cast::<u32>().read_unaligned(),
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&message, next);
            }
        }
        meta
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
            (*header).cmsg_len = length as _;
            (*header).cmsg_level = level;
            (*header).cmsg_type = kind;
            libc::CMSG_DATA(header).cast::<T>().write_unaligned(data);
        }
        end
    }
}
