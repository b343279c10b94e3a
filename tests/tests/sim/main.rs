//! The engine on a simulated disk. These tests need no mount and no privilege.

mod cases;
mod desk;
mod drafts;
