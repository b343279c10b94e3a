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
// | `terms`, `negotiation` | the kernel's words |
// | `crew` | which thread listens to the kernel |
// | `tables` | nodes, handles, listings, who sits on which node, and which requests have come or wait |
// | `kernel`, `replies` | telling the kernel what to forget, and answering it |
// | `processes` | what /proc says of a caller |
// | `common` | all of the above, for a part to choose from |
// | `router`, `coherence`, `privileges` | choosing a file's node, keeping its nodes in step, and setgid |
// | `rollbacks`, `killed` | what the kernel must hear of a rollback; callers that are killed as they wait |
// | `locks` | `flock` and `fcntl` locks |
// | `closer` | which close publishes |
// | `requests` | opens, data, names, folders, attributes, extended attributes and ioctls |
// | `adapter` | the parts, put together |
// | `dispatch` | fuser's callbacks |

mod adapter;
mod closer;
mod coherence;
mod common;
mod crew;
mod dispatch;
mod kernel;
mod killed;
mod locks;
mod negotiation;
mod privileges;
mod processes;
mod replies;
mod requests;
mod rollbacks;
mod router;
mod tables;
mod terms;

pub use self::adapter::Adapter;
pub use self::crew::Crew;
pub use self::kernel::{Kernel, run_if_courier};
pub use self::negotiation::request_threads;
