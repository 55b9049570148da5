//! How other systems answer for the calls that only Linux has. Sockets then take the portable path.

use super::message::Header;
use std::io;
use std::net::UdpSocket;

pub fn count_drops(_: &UdpSocket) -> bool {
    false
}

pub fn can_segment(_: &UdpSocket) -> bool {
    false
}

pub fn drops(_: &UdpSocket) -> Option<u32> {
    None
}

pub fn force_queue(_: &UdpSocket, _: libc::c_int, _: usize) -> bool {
    false
}

/// # Safety
/// Nothing is required.
pub unsafe fn receive(_: &UdpSocket, _: &mut [Header]) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

pub use receive as send;
