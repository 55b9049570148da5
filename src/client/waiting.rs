//! How the driving thread waits for a datagram.
//!
//! A daemon on the same machine answers in less time than a core takes to sleep and wake. So a lone call polls for a
//! moment first. If that finds nothing, as on a busy machine, it is left out for ever more of the next waits.

use crate::sys::elapsed;
use crate::sys::select::{FdSet, select};
use std::io::{self, Read};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::time::Duration;

const POLL_TIME: Duration = Duration::from_micros(100);
const MAX_WAITS_WITHOUT_POLLING: u32 = 1024;

#[derive(Default)]
pub struct Waiter {
    readable: FdSet,
    /// How many waits the last miss left without polling, and how many of those are left.
    backoff: u32,
    waits_to_skip: u32,
}

impl Waiter {
    /// Waits for a datagram, a byte on `interrupt` or the time `until`. Returns whether `socket` is readable.
    pub fn wait(
        &mut self,
        socket: &UdpSocket,
        interrupt: Option<&UnixStream>,
        until: Duration,
        may_poll: bool,
    ) -> io::Result<bool> {
        if !(may_poll && self.poll(socket, interrupt, until)?) {
            // A socket's own timeout is rounded up to several milliseconds.
            self.select(socket, interrupt, until.saturating_sub(elapsed()))?;
        }
        if let Some(mut interrupt) = interrupt.filter(|&interrupt| self.readable.contains(interrupt)) {
            interrupt.read(&mut [0; 16]).map(drop)?;
        }
        Ok(self.readable.contains(socket))
    }

    /// Returns whether either became readable.
    fn poll(&mut self, socket: &UdpSocket, interrupt: Option<&UnixStream>, until: Duration) -> io::Result<bool> {
        if self.waits_to_skip > 0 {
            self.waits_to_skip -= 1;
            return Ok(false);
        }
        let end = until.min(elapsed() + POLL_TIME);
        while !self.select(socket, interrupt, Duration::ZERO)? {
            if elapsed() >= end {
                self.waits_to_skip = self.backoff;
                self.backoff = (2 * self.backoff + 1).min(MAX_WAITS_WITHOUT_POLLING);
                return Ok(false);
            }
        }
        self.backoff /= 2;
        Ok(true)
    }

    fn select(&mut self, socket: &UdpSocket, interrupt: Option<&UnixStream>, timeout: Duration) -> io::Result<bool> {
        self.readable.clear();
        self.readable.insert(socket);
        if let Some(interrupt) = interrupt {
            self.readable.insert(interrupt);
        }
        Ok(select(&mut self.readable, &mut FdSet::default(), Some(timeout))? > 0)
    }
}
