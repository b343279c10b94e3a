//! The rule of docs/whole-files.md, with several real processes on the same names.

mod arena;

// Seeded steps, judged by a model.
mod driver;
mod generator;
mod judge;
mod model;

// Free races, judged by what always holds.
mod race;

// Single cases.
mod closed_data;
mod following;
mod other_paths;
mod readers;
mod shrinking;
mod table;
mod unfinished;
