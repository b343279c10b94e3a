//! The engine as a FUSE filesystem.
//!
//! Request threads do not queue for a sync: a reply that must wait is sent later, by the thread that
//! ends the wait. Replies and events can run inside any call to the engine, so no lock of the adapter's
//! is held across one.

// Each part is a struct whose private fields are all that it may touch. A module imports only from the
// rows above its own, which a test checks.
//
// | modules | job |
// |---|---|
// | `terms`, `replies`, `negotiation` | the kernel's words, and answering in them |
// | `tables` | nodes, handles, who sits on which node, and which requests have come |
// | `kernel` | telling the kernel what to forget |
// | `processes` | what /proc says of a caller |
// | `common` | all of the above, for a part to choose from |
// | `router`, `coherence`, `privileges` | choosing a file's node, keeping its nodes in step, and setgid |
// | `locks` | `flock` and `fcntl` locks |
// | `closer` | which close publishes |
// | `requests` | opens, data, names, folders, attributes, extended attributes and ioctls |
// | `adapter` | the parts, put together |
// | `dispatch` | fuser's callbacks |

mod adapter;
mod closer;
mod coherence;
mod common;
mod dispatch;
mod kernel;
mod locks;
mod negotiation;
mod privileges;
mod processes;
mod replies;
mod requests;
mod router;
mod tables;
mod terms;

pub use self::adapter::Adapter;
pub use self::kernel::Kernel;
pub use self::negotiation::request_threads;
