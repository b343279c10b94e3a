//! One part for each family of requests. None calls another.

pub mod attributes;
pub mod data;
pub mod folders;
mod holes;
pub mod ioctls;
pub mod names;
pub mod opens;
pub mod xattrs;
