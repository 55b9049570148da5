//! What a service manager expects to hear: sd_notify(3).

use crate::cache::throttle::Throttle;
use crate::store::Time;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// A notice that the manager had no room for is sent again after this long, and any other that failed after the second.
const RETRY_WHEN_FULL: Duration = Duration::from_millis(20);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(1);
const EXTENSION_INTERVAL: Duration = Duration::from_millis(500);

/// Tells the service manager how the daemon is doing. Without one it does nothing.
#[derive(Default)]
pub struct Notifier {
    manager: Option<(UnixDatagram, SocketAddr)>,
    ping_interval: Option<Duration>,
    /// `None` if there is nothing more to say.
    next_notice: Option<Time>,
    is_announced: bool,
    /// When the manager is next asked for more time.
    next_extension: Time,
    warnings: Throttle,
}

impl Notifier {
    #[cfg(feature = "cli")]
    pub fn new(manager: (UnixDatagram, SocketAddr), ping_interval: Option<Duration>) -> Notifier {
        Notifier { manager: Some(manager), ping_interval, ..Notifier::default() }
    }

    /// Asks the manager to wait for another minute, for a start or a stop.
    pub fn extend_timeout(&self) -> io::Result<()> {
        self.notify("EXTEND_TIMEOUT_USEC=60000000")
    }

    /// Does so now and then.
    pub fn keep_extending_timeout(&mut self, now: Time) {
        if self.next_extension <= now {
            self.next_extension = now + EXTENSION_INTERVAL;
            // If it fails, the manager's own timeout applies.
            let _ = self.extend_timeout();
        }
    }

    /// Sends a notice once, without waiting.
    pub fn notify(&self, state: &str) -> io::Result<()> {
        self.manager
            .as_ref()
            .map_or(Ok(()), |(socket, address)| socket.send_to_addr(state.as_bytes(), address).map(drop))
    }

    /// Has [`Notifier::ping`] say that the daemon is ready, until the manager has heard it.
    pub fn announce_readiness(&mut self) {
        self.next_notice = self.manager.as_ref().map(|_| Time(0));
    }

    pub fn next_deadline(&self) -> Time {
        self.next_notice.unwrap_or(Time::NEVER)
    }

    /// How often every loop must take a turn for the watchdog to be fed.
    pub fn heartbeat(&self) -> Option<Duration> {
        self.ping_interval.map(|interval| (interval / 2).max(Duration::from_millis(1)))
    }

    /// Announces readiness, or feeds the watchdog if every loop has lately been alive, when it is time.
    pub fn ping(&mut self, now: Time, all_alive_at: impl FnOnce() -> Time) {
        if self.next_deadline() > now {
            return;
        }
        if self.is_announced && self.ping_interval.is_some_and(|interval| now.since(all_alive_at()) > interval) {
            self.next_notice = Some(now + RETRY_WHEN_FULL);
            return;
        }
        let state = if self.is_announced { "WATCHDOG=1" } else { "READY=1" };
        let pause = match self.notify(state) {
            Ok(()) => {
                self.is_announced = true;
                self.ping_interval
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Some(RETRY_WHEN_FULL),
            Err(error) => {
                self.warnings.warn(now, format_args!("cannot send {state} to the service manager: {error}"));
                Some(RETRY_AFTER_ERROR)
            }
        };
        self.next_notice = pause.map(|pause| now + pause);
    }
}
