//! The library's interface and the commands on a store, mostly on a simulated disk.

mod check;
mod encryption;
mod features;
mod feed;
mod fixture;
mod history_faults;
mod leases;
mod library;
mod limits;
mod listing;
mod repair;
mod replica;
mod rig;
mod salvage;
mod scrub;
mod steps;
mod transaction;
