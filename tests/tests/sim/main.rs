//! The engine on a simulated disk. These tests need no mount and no privilege.

mod bite;
mod campaigns;
mod cases;
mod collector;
mod desk;
mod drafts;
mod duel;
mod rot;
mod threads;
