//! The harness for tests that go through a real mount.
//!
//! ```text
//! #[test]
//! fn a_closed_file_survives_a_kill() {
//!     need(&[]).run(|| {
//!         let mut store = Store::mounted(&[]);
//!         fs::write(store.at("a"), "whole").unwrap();
//!         store.crash();
//!         assert_eq!(fs::read(store.at("a")).unwrap(), b"whole");
//!     });
//! }
//! ```

mod binary;
mod command;
mod content;
mod image;
mod kernel;
mod need;
mod sandbox;
mod store;
mod user;
mod wait;

pub use binary::binary;
pub use command::{Outcome, Run, keelfs, sh};
pub use content::{errno, files_under, fingerprint, flip, locate, names, noise};
pub use image::{Format, Image};
pub use need::{Need, need};
pub use sandbox::{Sandbox, folder, mounts, scratch};
pub use store::Store;
pub use user::{User, open_fuse_to_users};
pub use wait::{has_ended, wait_until};
