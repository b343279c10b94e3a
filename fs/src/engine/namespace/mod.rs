//! Names and attributes. They are applied and logged as they happen, with no draft.
//!
//! Permissions are the caller's to check, as the kernel does for a mount. The flags of chattr are
//! checked here, since the kernel leaves those to a FUSE daemon.

mod attributes;
mod create;
mod lookup;
mod rename;
mod unlink;
mod xattr;

pub use attributes::AttributeChange;
pub use create::{Creator, NewKind};
pub use lookup::{Stat, Taken};
pub use rename::RenameMode;
pub use xattr::XattrMode;
