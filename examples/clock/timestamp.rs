//! NTP's timestamps, and dates.

use std::fmt;
use std::time::SystemTime;

const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;
const ONE_SECOND: f64 = (1_u64 << 32) as f64;

/// Seconds since 1900 in the high half, which wraps in 2036, and a fraction of a second in the low half.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn now() -> Timestamp {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Timestamp(
            Timestamp::from_unix(time.as_secs()).0 | (u64::from(time.subsec_nanos()) << 32).div_euclid(1_000_000_000),
        )
    }

    pub fn from_unix(seconds: u64) -> Timestamp {
        Timestamp(seconds.wrapping_add(SECONDS_FROM_1900_TO_1970) << 32)
    }

    pub fn seconds(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Right across the wrap too, for times within 68 years of each other.
    pub fn seconds_after(self, other: Timestamp) -> f64 {
        self.0.wrapping_sub(other.0) as i64 as f64 / ONE_SECOND
    }
}

/// As a date in UTC. By the rule of RFC 4330, that lies between 1968 and 2104.
impl fmt::Display for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_wrapped = self.seconds() >> 31 == 0;
        let seconds = u64::from(self.seconds()) + (u64::from(has_wrapped) << 32);
        let (year, month, day) = date(seconds / 86_400);
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        let micros = (u64::from(self.0 as u32) * 1_000_000) >> 32;
        write!(out, "{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{micros:06} UTC")
    }
}

/// The year, month and day that come `days` after the first of January 1900.
fn date(mut days: u64) -> (u64, u64, u64) {
    let (mut year, mut month) = (1900_u64, 1);
    loop {
        let is_leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        let length = match month {
            2 => 28 + u64::from(is_leap),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        if days < length {
            return (year, month, days + 1);
        }
        (days, year, month) = (days - length, year + month / 12, month % 12 + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_and_differences_are_right_on_both_sides_of_the_wrap() {
        for (unix, date) in [
            (0, "1970-01-01 00:00:00"),
            (951_868_799, "2000-02-29 23:59:59"),
            (2_085_978_495, "2036-02-07 06:28:15"),
            (2_085_978_496, "2036-02-07 06:28:16"),
            (4_107_542_400, "2100-03-01 00:00:00"),
        ] {
            assert_eq!(Timestamp::from_unix(unix).to_string(), format!("{date}.000000 UTC"));
        }
        assert_eq!(Timestamp::from_unix(2_085_978_490).seconds_after(Timestamp::from_unix(2_085_978_500)), -10.0);
    }
}
