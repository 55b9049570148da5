//! How long ago a state file was saved.

use crate::sys;
use std::time::{Duration, SystemTime};

/// What keeping a clock right may move it by.
const ADJUSTMENT: Duration = Duration::from_secs(1);
/// A clock that is restored at boot goes back to a time that was noted at most this long before the shutdown.
const OLDEST_RESTORED: Duration = Duration::from_secs(3600);

/// A moment, by every clock there is.
#[derive(Clone, Copy, Default)]
pub struct Timestamp {
    /// The wall clock.
    pub since_1970: Duration,
    /// This clock cannot be set, but starts again with the machine.
    pub since_boot: Duration,
    /// Names this run of the machine. Zero where the system does not say.
    pub boot: u128,
}

impl Timestamp {
    /// Reads the clocks.
    pub fn now() -> Timestamp {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Timestamp {
            since_1970: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            since_boot: sys::elapsed(),
            boot: u128::from_str_radix(&boot.trim().replace('-', ""), 16).unwrap_or(0),
        }
    }

    /// The longer of what the clocks say. `None` if the wall clock has gone back, and so cannot be trusted.
    pub fn since(&self, earlier: &Timestamp) -> Option<Duration> {
        let by_wall = (self.since_1970 + ADJUSTMENT).checked_sub(earlier.since_1970)?.saturating_sub(ADJUSTMENT);
        if self.is_another_machine(earlier) {
            return Some(by_wall);
        }
        // After a reboot, the uptime is the least time that can have passed.
        let by_boot = self.since_boot.checked_sub(earlier.since_boot).filter(|_| self.is_same_boot(earlier));
        Some(by_wall.max(by_boot.unwrap_or(self.since_boot)))
    }

    /// How much time has surely passed, however the wall clock has been set. Zero if there has been a reboot.
    pub fn surely_since(&self, earlier: &Timestamp) -> Duration {
        let by_boot = self.since_boot.saturating_sub(earlier.since_boot);
        let by_wall = self.since_1970.saturating_sub(earlier.since_1970);
        if self.is_same_boot(earlier) { by_boot.min(by_wall) } else { Duration::ZERO }
    }

    /// Whether the wall clock says that this boot began before `earlier`, a moment of another boot. It says so when it
    /// was restored from the last shutdown, and has missed the time that the machine was off.
    pub fn has_lost_time_since(&self, earlier: &Timestamp) -> bool {
        let was_up_already = self.since_1970 < earlier.since_1970 + self.since_boot;
        was_up_already && !self.is_same_boot(earlier) && !self.is_another_machine(earlier)
    }

    /// Whether this machine had long been up at `earlier`, which has another boot id, as when a pod has moved.
    fn is_another_machine(&self, earlier: &Timestamp) -> bool {
        let has_another_id = self.boot != 0 && earlier.boot != 0 && self.boot != earlier.boot;
        has_another_id && self.since_1970 + OLDEST_RESTORED < earlier.since_1970 + self.since_boot
    }

    fn is_same_boot(&self, other: &Timestamp) -> bool {
        if self.boot != 0 && other.boot != 0 {
            return self.boot == other.boot;
        }
        // Without boot ids, a step of the clock cannot be told from a reboot, and counts as one.
        let [one, other] = [self.since_1970 + other.since_boot, other.since_1970 + self.since_boot];
        one.abs_diff(other) <= ADJUSTMENT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_clock_makes_a_file_younger_than_it_is() {
        let at = |wall, uptime, boot| Timestamp {
            since_1970: Duration::from_secs(wall),
            since_boot: Duration::from_secs(uptime),
            boot,
        };
        for (now, age) in [
            (at(1_010, 510, 1), Some(10)),
            (at(1_010, 900, 1), Some(400)),
            (at(1_400, 510, 1), Some(400)),
            (at(1_010, 900, 2), Some(900)),
            (at(1_010, 9_000, 2), Some(10)),
            (at(1_010, 9_000, 0), Some(9_000)),
            (at(1_100, 20, 2), Some(100)),
            (at(1_010, 510, 0), Some(10)),
            (at(1_010, 600, 0), Some(600)),
            (at(20, 20, 2), None),
            (at(1_010, 40, 0), Some(40)),
            (at(990, 510, 1), None),
        ] {
            assert_eq!(now.since(&at(1_000, 500, 1)), age.map(Duration::from_secs));
        }
    }
}
