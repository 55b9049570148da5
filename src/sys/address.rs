//! Socket addresses as the kernel lays them out.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};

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
