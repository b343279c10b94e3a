//! Timestamps.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::wire::{Malformed, Wire, ensure};

const NANO_BITS: u32 = 30;
const NANOS_IN_SECOND: u32 = 1_000_000_000;
const MIN_SECONDS: i64 = i32::MIN as i64;
const MAX_SECONDS: i64 = MIN_SECONDS + (1 << 34) - 1;

/// A time from 1901 to 2446, to the nanosecond: the range of ext4, in eight bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// A time outside the range becomes its nearest end, as on ext4.
    pub fn new(seconds: i64, nanos: u32) -> Self {
        let clamped = seconds.clamp(MIN_SECONDS, MAX_SECONDS);
        let nanos = if clamped == seconds { nanos.min(NANOS_IN_SECOND - 1) } else { 0 };
        Self(((clamped - MIN_SECONDS) as u64) << NANO_BITS | u64::from(nanos))
    }

    /// Seconds since 1970.
    pub fn seconds(self) -> i64 {
        (self.0 >> NANO_BITS) as i64 + MIN_SECONDS
    }

    pub fn nanos(self) -> u32 {
        (self.0 % (1 << NANO_BITS)) as u32
    }

    pub fn plus_seconds(self, seconds: u64) -> Self {
        Self::new(self.seconds().saturating_add_unsigned(seconds), self.nanos())
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => return Self::new(after.as_secs() as i64, after.subsec_nanos()),
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(NANOS_IN_SECOND);
        Self::new(nanos.div_euclid(second) as i64, nanos.rem_euclid(second) as u32)
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH - Duration::from_secs(MIN_SECONDS.unsigned_abs())
            + Duration::new(time.0 >> NANO_BITS, time.nanos())
    }
}

impl std::fmt::Debug for Time {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{:09}", self.seconds(), self.nanos())
    }
}

impl Wire for Time {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let time = Self(u64::take(input)?);
        ensure(time.nanos() < NANOS_IN_SECOND, "a time has too many nanoseconds")?;
        Ok(time)
    }
}
