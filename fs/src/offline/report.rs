//! What a check has found.

use keelfs_wal::Lsn;

/// One thing that is wrong with a store. The texts are fit to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub what: String,
    /// What a repair does about it and what that costs, as a sentence that starts "repair ...".
    pub remedy: String,
    /// The files that it affects: relative to the top folder, or under `.snapshots/NAME`.
    pub files: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub problems: Vec<Problem>,
    /// How many of them a repair leaves as they are.
    pub unrepairable: usize,
    /// What is worth knowing and no fault, such as the traces of a plain crash. Fit to print.
    pub notes: Vec<String>,
    pub objects: u64,
    pub snapshots: u64,
    pub verified_bytes: u64,
    /// The last record that takes effect.
    pub last_lsn: Lsn,
    /// After a repair, the folder in the store where it kept what it cut.
    pub kept_in: Option<String>,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty()
    }

    pub(super) fn problem(&mut self, what: impl Into<String>, remedy: impl Into<String>) {
        self.problems.push(Problem { what: what.into(), remedy: remedy.into(), files: Vec::new() });
    }
}

/// "1 file", "2 files".
pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
