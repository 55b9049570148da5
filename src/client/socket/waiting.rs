//! How the driving thread waits for a datagram.
//!
//! A daemon on the same machine answers in less time than a core takes to sleep and wake. So a lone call polls for a
//! moment first. If that finds nothing, as on a busy machine, it is left out for ever more of the next waits.

use crate::sys::elapsed;
use crate::sys::poll::wait_for_input;
use std::io::{self, Read};
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

const POLL_TIME: Duration = Duration::from_micros(100);
const MAX_WAITS_WITHOUT_POLLING: u32 = 1024;
/// Of the socket and the interrupt, none is readable.
const NEITHER: [bool; 2] = [false; 2];

#[derive(Default)]
pub struct Waiter {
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
        let wait = |timeout| wait_for_input([Some(socket.as_fd()), interrupt.map(AsFd::as_fd)], timeout);
        let mut ready = if may_poll { self.poll(until, || wait(Duration::ZERO))? } else { NEITHER };
        if ready == NEITHER {
            // A socket's own timeout is rounded up to several milliseconds.
            ready = wait(until.saturating_sub(elapsed()))?;
        }
        let [has_datagram, is_interrupted] = ready;
        if let Some(mut interrupt) = interrupt.filter(|_| is_interrupted) {
            interrupt.read(&mut [0; 16]).map(drop)?;
        }
        Ok(has_datagram)
    }

    /// Repeats `look` for a moment, until it finds a descriptor readable.
    fn poll(&mut self, until: Duration, look: impl Fn() -> io::Result<[bool; 2]>) -> io::Result<[bool; 2]> {
        if self.waits_to_skip > 0 {
            self.waits_to_skip -= 1;
            return Ok(NEITHER);
        }
        let end = until.min(elapsed() + POLL_TIME);
        loop {
            let ready = look()?;
            if ready != NEITHER {
                self.backoff /= 2;
                return Ok(ready);
            }
            if elapsed() >= end {
                self.waits_to_skip = self.backoff;
                self.backoff = (2 * self.backoff + 1).min(MAX_WAITS_WITHOUT_POLLING);
                return Ok(NEITHER);
            }
        }
    }
}
