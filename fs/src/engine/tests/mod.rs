//! The tests that reach inside an engine. Those that need not are in `tests/engine`.

mod quarantine;
mod rig;
mod unfinished;
