//! A store's side of its replica, as far as that needs no running engine.
//!
//! | module | job |
//! |---|---|
//! | `tie` | what the store remembers, by which it knows the replica for its own |
//! | `link` | the way to the replica |
//! | `finder` | getting blobs back from it |
//! | `losses` | which files use what it has lost |
//! | `attach` | what a mount does about it before it serves |

mod attach;
mod finder;
mod link;
mod losses;
mod tie;

pub(crate) use self::attach::{Attachment, require_room_for_new_store};
pub(crate) use self::finder::{Copies, Finder};
pub(crate) use self::link::{Link, connect, failed};
pub(crate) use self::losses::files_using;
pub(crate) use self::tie::{TIE, Tie};
