//! How other systems answer for the calls that only Linux has. Sockets then take the portable path.

use super::message::Header;
use super::options::Buffer;
use super::select::Interest;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::time::Duration;

pub fn report_drops(_: &UdpSocket) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Replies to IPv4 then leave from the address that the kernel chooses.
pub fn report_ipv4_destinations(_: &UdpSocket) -> io::Result<()> {
    Ok(())
}

pub fn can_segment(_: &UdpSocket) -> bool {
    false
}

pub fn route_mtu(_: &UdpSocket, _: bool) -> Option<usize> {
    None
}

pub fn drops(_: &UdpSocket) -> Option<u32> {
    None
}

pub fn force_buffer(_: &UdpSocket, _: Buffer, _: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// # Safety
/// Nothing is required.
pub unsafe fn receive(_: &UdpSocket, _: &mut [Header]) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

pub use receive as send;

/// The system's own keepalive times apply.
pub fn set_keepalive_times(_: &impl AsRawFd, _: Duration, _: Duration) -> io::Result<()> {
    Ok(())
}

pub fn since_sent(_: &impl AsRawFd) -> Option<Duration> {
    None
}

pub fn round_trip(_: &impl AsRawFd) -> Option<Duration> {
    None
}

/// A shutdown shows there only as the end of the input.
pub const POLL_SHUTDOWN: libc::c_short = libc::POLLIN;

/// Their shutdown(2) would drop what is queued.
pub fn refuse_input(_: &impl AsRawFd) {}

pub fn undelivered(_: &impl AsRawFd) -> usize {
    0
}

/// Their SO_REUSEPORT does not spread datagrams.
pub fn set_reuse_port(_: &impl AsRawFd) -> io::Result<bool> {
    Ok(false)
}

pub fn epoll_create() -> io::Result<Option<OwnedFd>> {
    Ok(None)
}

pub fn epoll_change(_: &OwnedFd, _: RawFd, _: usize, _: Interest, _: Interest) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[derive(Default)]
pub struct EpollEvents;

pub fn epoll_collect(_: &OwnedFd, _: &mut EpollEvents, _: usize, _: impl FnMut(usize, Interest)) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn poll_exactly(_: &mut [libc::pollfd], _: Duration) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn start_writeback(_: &std::fs::File) {}
