//! The versions that were written to one name, and which of them a reader may meet.

use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use keelfs_tests::actor::Data;

/// A version's first bytes say which it is, so only an empty one is shorter than this.
pub const HEAD: usize = 8;

/// Who else uses a name, beside its rewriters and readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Company {
    Nobody,
    /// Some of the rewriters write nothing.
    Emptiers,
    Renamers,
    Removers,
}

pub struct Ledger {
    pub name: String,
    pub company: Company,
    versions: Mutex<Vec<Version>>,
    number: OnceLock<u64>,
}

/// Each time is taken on the safe side of its call: before one starts, after one returns.
#[derive(Debug)]
struct Version {
    data: Data,
    head: Vec<u8>,
    opening: Instant,
    closing: Option<Instant>,
    closed: Option<Instant>,
}

/// When a reader's `open` or `stat` started and returned.
#[derive(Clone, Copy, Debug)]
pub struct Look {
    pub start: Instant,
    pub end: Instant,
}

impl Ledger {
    pub fn new(company: Company) -> Self {
        let name = format!("with-{company:?}").to_lowercase();
        Self { name, company, versions: Mutex::default(), number: OnceLock::new() }
    }

    /// A new version, whose seed is its place in the ledger.
    pub fn opening(&self, length: usize) -> Data {
        let mut versions = self.versions.lock().unwrap();
        let data = Data::new(versions.len() as u64, length);
        let head = Data { length: length.min(HEAD), ..data }.bytes();
        versions.push(Version { data, head, opening: Instant::now(), closing: None, closed: None });
        data
    }

    pub fn closing(&self, data: Data) {
        self.versions.lock().unwrap()[data.seed as usize].closing = Some(Instant::now());
    }

    pub fn closed(&self, data: Data) {
        self.versions.lock().unwrap()[data.seed as usize].closed = Some(Instant::now());
    }

    pub fn judge_bytes(&self, look: Look, bytes: &[u8]) -> Result<(), String> {
        let head = &bytes[..bytes.len().min(HEAD)];
        let data = self.explain(look, |version| version.head == head)?;
        let whole = data.bytes();
        let same = whole.iter().zip(bytes).take_while(|(a, b)| a == b).count();
        if bytes == whole { Ok(()) } else { Err(format!("it is {data:?} only up to byte {same}")) }
    }

    pub fn judge_size(&self, look: Look, size: usize) -> Result<(), String> {
        self.explain(look, |version| version.data.length == size).map(drop)
    }

    pub fn judge_number(&self, number: u64) -> Result<(), String> {
        let first = *self.number.get_or_init(|| number);
        if self.stays_one_file() && first != number {
            return Err(format!("st_ino went from {first} to {number}"));
        }
        Ok(())
    }

    fn stays_one_file(&self) -> bool {
        matches!(self.company, Company::Nobody | Company::Emptiers)
    }

    /// A version that `fits`, was being closed by the end of the look, and had not been replaced
    /// by its start.
    fn explain(&self, look: Look, fits: impl Fn(&Version) -> bool) -> Result<Data, String> {
        let versions = self.versions.lock().unwrap();
        let mut objection = None;
        for version in versions.iter().rev().filter(|version| fits(version)) {
            let replaces = |other: &&Version| self.replaced_before(version, other, look.start);
            if version.closing.is_none_or(|closing| closing > look.end) {
                objection.get_or_insert(format!("{:?} had not been closed", version.data));
            } else if let Some(other) = versions.iter().rev().find(replaces) {
                objection.get_or_insert(format!("{version:?} had been replaced by {other:?}"));
            } else {
                return Ok(version.data);
            }
        }
        Err(objection.unwrap_or_else(|| "nobody wrote such a version".into()))
    }

    /// The last close wins. But of an empty version, or where the name may pass to another file,
    /// it is only known that a rewrite wins which opens after the other's close.
    fn replaced_before(&self, old: &Version, new: &Version, time: Instant) -> bool {
        let by_close = self.stays_one_file() && old.data.length > 0 && new.data.length > 0;
        let decisive = if by_close { new.closing } else { Some(new.opening) };
        new.closed.is_some_and(|closed| closed < time)
            && old.closed.is_some_and(|closed| Some(closed) < decisive)
    }
}

#[test]
fn the_ledger_refuses_what_is_unclosed_torn_empty_or_replaced() {
    let ledger = Ledger::new(Company::Nobody);
    let judge = |bytes: &[u8]| {
        ledger.judge_bytes(Look { start: Instant::now(), end: Instant::now() }, bytes).is_ok()
    };
    let [first, second] = [100, 200].map(|length| ledger.opening(length));
    assert!(!judge(&first.bytes()));
    ledger.closing(first);
    ledger.closed(first);
    assert!(judge(&first.bytes()) && !judge(&first.bytes()[..99]) && !judge(&[]));
    ledger.closing(second);
    assert!(judge(&first.bytes()) && judge(&second.bytes()));
    ledger.closed(second);
    assert!(!judge(&first.bytes()) && judge(&second.bytes()));
}
