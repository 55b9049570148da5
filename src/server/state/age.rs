//! How long ago a state file was saved.

use crate::sys;
use std::time::{Duration, SystemTime};

/// A moment, by every clock there is.
#[derive(Clone, Copy, Default)]
pub struct Moment {
    /// The wall clock.
    pub since_1970: Duration,
    /// This clock cannot be set, but starts again with the machine.
    pub since_boot: Duration,
    /// Names this run of the machine. Zero where the system does not say.
    pub boot: u128,
}

impl Moment {
    /// Reads the clocks.
    pub fn now() -> Moment {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Moment {
            since_1970: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            since_boot: sys::elapsed(),
            boot: u128::from_str_radix(&boot.trim().replace('-', ""), 16).unwrap_or(0),
        }
    }

    /// The longer of what the clocks say. `None` if the wall clock has gone back, and so cannot be trusted.
    pub fn since(&self, earlier: &Moment) -> Option<Duration> {
        /// What keeping a clock right may move it by.
        const ADJUSTMENT: Duration = Duration::from_secs(1);
        let by_wall = (self.since_1970 + ADJUSTMENT).checked_sub(earlier.since_1970)?.saturating_sub(ADJUSTMENT);
        let is_another_boot = self.boot != 0 && earlier.boot != 0 && self.boot != earlier.boot;
        // If the machine may have restarted, this is still the least time that can have passed.
        let by_boot = self.since_boot.checked_sub(earlier.since_boot).unwrap_or(self.since_boot);
        Some(if is_another_boot { by_wall } else { by_wall.max(by_boot) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_clock_makes_a_file_younger_than_it_is() {
        let at = |wall, uptime, boot| Moment {
            since_1970: Duration::from_secs(wall),
            since_boot: Duration::from_secs(uptime),
            boot,
        };
        for (now, age) in [
            (at(1_010, 510, 1), Some(10)),
            (at(1_010, 900, 1), Some(400)),
            (at(1_400, 510, 1), Some(400)),
            (at(1_010, 900, 2), Some(10)),
            (at(1_010, 40, 0), Some(40)),
            (at(990, 510, 1), None),
        ] {
            assert_eq!(now.since(&at(1_000, 500, 1)), age.map(Duration::from_secs));
        }
    }
}
