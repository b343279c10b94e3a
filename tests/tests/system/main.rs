//! Black-box tests through real mounts: one module for each topic, one program to link.

mod cli;
mod cli_commands;
mod cli_refusals;
mod harness;
mod operator_mounting;
mod operator_watching;
mod posix;
mod suites;
