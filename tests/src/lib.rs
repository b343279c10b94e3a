//! The harness for tests that go through a real mount.
//!
//! ```text
//! #[test]
//! fn a_closed_file_survives_a_kill() {
//!     need(&[]).run(|| {
//!         let mut store = TestStore::mounted(&[]);
//!         store.put("a", "whole");
//!         store.crash();
//!         store.holds("a", "whole");
//!     });
//! }
//! ```

pub mod actor;
mod binary;
mod command;
mod content;
mod files;
mod image;
mod kernel;
mod need;
mod peer;
mod project;
mod release;
mod s3;
mod sandbox;
pub mod sim;
mod store;
mod user;
mod wait;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub use binary::binary;
pub use command::{Outcome, Run, keelfs, pid_of, sh};
pub use content::{errno, files_under, fingerprint, flip, locate, names, noise, prose};
pub use files::{close, put};
pub use image::{Format, Image, crowd};
pub use kernel::{Mapping, raise_loopback, shut_down};
pub use need::{Need, need};
pub use peer::{HALF_WRITE, Peer, python};
pub use project::{Project, c_project};
pub use release::released_binary;
pub use s3::{Provider, S3_BUCKET, S3_KEY, S3_SECRET, S3Server};
pub use sandbox::{Sandbox, folder, mounts, scratch};
pub use store::TestStore;
pub use user::{User, open_fuse_to_users};
pub use wait::{has_ended, wait_until};
