//! Chooses the next step from a seed and from what the processes hold.

use fastrand::Rng;
use keelfs_tests::MIB;
use keelfs_tests::actor::{Access, Call, Data, Lock, Mode, Slot, Then, Way};
use libc::{O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
use nix::sys::signal::Signal;

use super::arena::{Kind, some_length};
use super::judge::Judge;
use super::model::{Holding, Id, Step};

const MOST_PROCESSES: usize = 5;
/// Mappings are numbered apart, so that descriptors keep the order of the kernel's numbers.
const FIRST_MAPPING: Slot = 100;

pub struct Generator {
    rng: Rng,
    kind: Kind,
    /// These vary with the seed. Some runs are crowded, and in some most writers truncate, so that
    /// rewrites last before anyone shares them.
    most_slots: usize,
    names: &'static [&'static str],
    percent_rewrites: u32,
    /// The mapping that the last step read, which this one may store into.
    loaded: Option<(Id, Slot)>,
}

impl Generator {
    pub fn new(kind: Kind, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let names = &["a", "a", "b", "a", "c"][..rng.usize(3..=5)];
        let (most_slots, percent_rewrites) = (rng.usize(2..=5), rng.u32(10..50));
        Self { rng, kind, most_slots, names, percent_rewrites, loaded: None }
    }

    pub fn next(&mut self, judge: &Judge) -> Step {
        if let Some((process, slot)) = self.loaded.take()
            && let Some(call) = self.store(judge, process, slot)
        {
            return Step::Call(process, call);
        }
        let processes = judge.processes();
        if processes.len() < 3 {
            return Step::Start(None);
        }
        let process = self.one_of(&processes);
        match self.rng.u32(..400) {
            0 => Step::Crash,
            1..4 if self.kind != Kind::Cache => Step::Snapshot,
            4..7 => Step::Sync,
            7..15 => Step::Survey,
            15..27 if processes.len() < MOST_PROCESSES => Step::Start(Some(process)),
            27..33 => Step::End(process, None),
            33..45 => Step::End(process, Some(self.one_of(&[Signal::SIGKILL, Signal::SIGTERM]))),
            45..95 => Step::Call(process, self.by_name()),
            _ => Step::Call(process, self.by_slot(process, &judge.holdings(process))),
        }
    }

    fn by_name(&mut self) -> Call {
        let (name, other) = (self.name(), self.name());
        match self.rng.u32(..20) {
            0..7 => Call::Stat { name },
            7..9 => Call::List,
            9..11 => Call::Truncate { name, length: self.new_size() },
            11..15 => Call::Rename { from: name, to: other },
            15..17 => Call::Link { from: name, to: other },
            _ => Call::Unlink { name },
        }
    }

    fn by_slot(&mut self, process: Id, holdings: &[Holding]) -> Call {
        let free = |first| (first..).find(|&n| holdings.iter().all(|it| it.slot != n)).unwrap();
        let has_room = holdings.len() < self.most_slots;
        if holdings.is_empty() || (has_room && self.rng.u32(..4) == 0) {
            return Call::Open { slot: free(0), name: self.name(), mode: self.mode() };
        }
        let &Holding { slot, mode, mapped, size } = &holdings[self.rng.usize(..holdings.len())];
        let size = size.unwrap_or(0);
        if mapped.is_some() {
            if self.rng.u32(..4) == 0 {
                return Call::Close { slot };
            }
            self.loaded = (mode.writes() && self.rng.u32(..4) > 0).then_some((process, slot));
            return Call::Load { slot };
        }
        // Now and then a descriptor is used for what it may not do.
        let writes = match mode.access() {
            Access::Both => self.rng.bool(),
            access => (access == Access::Write) != (self.rng.u32(..40) == 0),
        };
        let lock = self.one_of(&[Lock::Shared, Lock::Exclusive, Lock::Exclusive, Lock::Unlock]);
        let map_from = match mode.access() {
            Access::Read => 88,
            Access::Write => 99,
            Access::Both => 82,
        };
        match self.rng.u32(..100) {
            0..20 => Call::Close { slot },
            20..25 if has_room => Call::Dup { slot, into: free(0) },
            25..29 => Call::Fsync { slot },
            29..35 => Call::Flock { slot, lock, wait: false },
            35..41 => {
                let (start, length) = (self.rng.usize(..2), self.rng.usize(1..3));
                Call::Fcntl { slot, lock, start, length, wait: false }
            }
            // In a new bucket all writers share one size.
            41..50 if !(mode.writes() && self.kind == Kind::NewBucket) => Call::Fstat { slot },
            50..57 if writes => Call::Ftruncate { slot, length: self.new_size() },
            percent if percent >= map_from => {
                let length = if self.rng.bool() { size.max(1) } else { some_length(&mut self.rng) };
                Call::Map { slot, into: free(FIRST_MAPPING), length }
            }
            _ if writes && mode.has(O_APPEND) => Call::Append { slot, data: self.data(usize::MAX) },
            _ if writes => {
                Call::Pwrite { slot, offset: self.offset(size), data: self.data(usize::MAX) }
            }
            _ => {
                let way = self.one_of(&[Way::Pread, Way::Pread, Way::Sendfile, Way::Splice]);
                let (offset, length) = match self.rng.u32(..4) {
                    0 => (self.offset(size), some_length(&mut self.rng)),
                    _ => (0, size + 5000),
                };
                Call::Read { slot, way, offset, length }
            }
        }
    }

    /// POSIX gives a store a meaning only inside the file.
    fn store(&mut self, judge: &Judge, process: Id, slot: Slot) -> Option<Call> {
        let mapped = judge.holdings(process).iter().find(|it| it.slot == slot)?.mapped?;
        let end = judge.least_size(process, slot).min(mapped);
        let offset = (end > 0).then(|| self.rng.usize(..end))?;
        let then = self.one_of(&[Then::Msync, Then::Munmap]);
        Some(Call::Store { slot, offset, data: self.data(end - offset), then })
    }

    fn mode(&mut self) -> Mode {
        // The rule holds in a new bucket only for files that no one has open `O_RDWR`.
        let both = if self.kind == Kind::NewBucket { O_WRONLY } else { O_RDWR };
        let percent = self.rng.u32(..100);
        if percent < self.percent_rewrites {
            return Mode(self.one_of(&[O_WRONLY, O_WRONLY, both]) | O_CREAT | O_TRUNC);
        }
        if percent < self.percent_rewrites + 25 {
            return Mode(O_RDONLY);
        }
        let access = self.one_of(&[O_RDONLY, O_WRONLY, O_WRONLY, both, both]);
        let create = self.one_of(&[0, 0, O_CREAT, O_CREAT, O_CREAT, O_CREAT | O_EXCL]);
        let truncate = self.one_of(&[0, 0, 0, O_TRUNC]);
        Mode(access | create | truncate | self.one_of(&[0, 0, O_APPEND]))
    }

    fn offset(&mut self, size: usize) -> usize {
        match self.rng.u32(..8) {
            _ if size > 6 * MIB => self.rng.usize(..MIB),
            0..3 => 0,
            3..5 => size,
            5..7 => self.rng.usize(..=size),
            _ => size + self.rng.usize(..5000),
        }
    }

    fn new_size(&mut self) -> usize {
        if self.rng.u32(..3) == 0 { 0 } else { some_length(&mut self.rng) }
    }

    fn data(&mut self, most: usize) -> Data {
        Data::new(self.rng.u64(..1_000_000), some_length(&mut self.rng).min(most))
    }

    fn name(&mut self) -> String {
        self.one_of(self.names).into()
    }

    fn one_of<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())]
    }
}
