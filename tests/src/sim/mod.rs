//! The crash campaign: the real engine on a simulated disk, compared with a plain model.
//!
//! One seed decides a whole run, which is three boots of one store. A boot mounts what the last one
//! left, runs a random workload, and takes a crash image before every step of the disk. Each image
//! is then recovered, and must be a state of the model that has all that was acknowledged.
//!
//! | module | job |
//! |---|---|
//! | `campaign` | many seeds on several threads |
//! | `run`, `setup` | one seed's boots, and the options and faults that it draws |
//! | `boot`, `watch`, `steps` | scheduling a workload, and keeping the model up with the engine |
//! | `files`, `names`, `commands`, `library` | the workload's operations |
//! | `history`, `undo`, `runs` | those of history, and the commands that replace a tree |
//! | `model`, `drafts`, `endings`, `tree` | what the store should hold |
//! | `image`, `judge` | taking a crash image, and recovering it |
//! | `replica` | restoring from what a crash leaves in the replica |
//! | `follower` | following the replica through those states |
//! | `faults` | failing calls and ignored syncs |

mod boot;
mod campaign;
mod commands;
mod drafts;
mod endings;
mod faults;
mod files;
mod follower;
mod history;
mod image;
mod judge;
mod library;
mod model;
mod names;
mod replica;
mod run;
mod runs;
mod setup;
mod steps;
mod tree;
mod undo;
mod watch;

pub use campaign::{Campaign, Failure, Tally};
pub use faults::Sync;
pub use replica::{replica_address, restore_from, with_replica};
pub use run::run;
pub use setup::{Trouble, tiny_options};
pub use tree::{Node, Tree, read_tree};
