//! The few facts about an open store as a whole.

use crate::options::Atime;

pub(crate) struct Mode {
    atime: Atime,
    is_closing: bool,
    has_noted_failure: bool,
}

impl Mode {
    pub(super) fn new(atime: Atime) -> Self {
        Self { atime, is_closing: false, has_noted_failure: false }
    }

    pub(crate) fn atime(&self) -> Atime {
        self.atime
    }

    pub(crate) fn set_atime(&mut self, atime: Atime) {
        self.atime = atime;
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing
    }

    /// True the first time.
    pub(crate) fn begin_closing(&mut self) -> bool {
        !std::mem::replace(&mut self.is_closing, true)
    }

    /// True the first time.
    pub(super) fn note_failure(&mut self) -> bool {
        !std::mem::replace(&mut self.has_noted_failure, true)
    }
}

#[test]
fn a_close_and_a_failure_each_happen_once() {
    let mut mode = Mode::new(Atime::Never);
    assert!(!mode.is_closing() && mode.begin_closing() && !mode.begin_closing());
    assert!(mode.is_closing() && mode.note_failure() && !mode.note_failure());
}
