//! Staying awake for the next request. A program that works alone sends it within microseconds, and
//! would otherwise wait for a thread, and its core, to wake.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::cores::Cores;

/// Long enough for a caller to be woken by its answer and to send its next request.
const POLL_FOR: Duration = Duration::from_micros(60);

#[derive(Default)]
pub struct Polling(Mutex<Pauses>);

/// A poll in vain doubles the number of chances that are let pass, and one that pays ends that. So
/// there is little polling for a program that thinks between its requests, or on a busy machine.
#[derive(Default)]
struct Pauses {
    length: u32,
    left: u32,
}

impl Pauses {
    const LONGEST: u32 = 64;

    fn is_over(&mut self) -> bool {
        self.left.checked_sub(1).inspect(|left| self.left = *left).is_none()
    }

    fn note_poll(&mut self, has_paid: bool) {
        (self.left, self.length) = match has_paid {
            true => (0, 0),
            false => (self.length, (2 * self.length).clamp(1, Self::LONGEST)),
        };
    }
}

impl Polling {
    /// Returns when `has_request` holds, when the time is up, or at once if others want the core.
    pub fn await_request(&self, cores: &Cores, has_request: impl Fn() -> bool) {
        if !self.0.lock().is_over() {
            return;
        }
        let (end, has_core) = (Instant::now() + POLL_FOR, cores.idle().is_some());
        while has_core && !has_request() && Instant::now() < end {
            // The caller may have been woken on this very core.
            std::thread::yield_now();
        }
        self.0.lock().note_poll(has_core && Instant::now() < end);
    }
}

#[test]
fn polls_in_vain_grow_rare_until_one_pays() {
    let mut pauses = Pauses::default();
    let mut passed_after = |has_paid| {
        pauses.note_poll(has_paid);
        (0..).take_while(|_| !pauses.is_over()).count()
    };
    assert_eq!([false; 9].map(&mut passed_after), [0, 1, 2, 4, 8, 16, 32, 64, 64]);
    assert_eq!([true, false, false].map(passed_after), [0, 0, 1]);
}
