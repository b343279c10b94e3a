//! Black-box tests through real mounts: one module for each topic, one program to link.

mod harness;
