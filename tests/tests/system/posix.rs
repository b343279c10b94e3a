//! Programs cannot tell keelfs from ext4, except by what survives a crash.

mod acls;
mod acting;
mod allocation;
mod attributes;
mod comparison;
mod data;
mod flags;
mod limits;
mod listing;
mod names;
mod permissions;
mod races;
mod shutdown;
mod times;
