//! Gives small closes the right of way on the disk.
//!
//! A small close queues behind any long write, and its syncs flush whatever else the disk has
//! cached. So while such closes keep coming, long writes go in pieces, one piece to each round of
//! the committer. At other times nothing is held back.

use std::io;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use keelfs_wal::BLOCK_BYTES;
use parking_lot::{Condvar, Mutex};

const LEAST_PIECE_BYTES: usize = 64 << 10;
/// What even a spinning disk writes, in bytes a microsecond.
const SLOW_DISK_RATE: usize = 100;
/// For this long after a round, another is expected.
const BUSY_FOR: Duration = Duration::from_millis(3);
const LONGEST_WAIT: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
struct Ended {
    at: Instant,
    took: Duration,
    bytes: usize,
    /// The shortest that any round has been, which tells what kind of disk this is.
    quickest: Duration,
}

impl Ended {
    /// Long writes get as many bytes as the rounds, and on a slow disk about as much time.
    fn piece_bytes(&self) -> usize {
        let in_a_round = self.quickest.min(LONGEST_WAIT).as_micros() as usize * SLOW_DISK_RATE;
        in_a_round.max(self.bytes).max(LEAST_PIECE_BYTES).next_multiple_of(BLOCK_BYTES)
    }
}

#[derive(Default)]
struct Rounds {
    running: Vec<ThreadId>,
    last: Option<Ended>,
    /// Whether a round has ended since the last piece began.
    is_piece_due: bool,
    /// Whether a round has outlasted a wait for it. It may itself be waiting for the long write, as
    /// it does for the log's next segment, so it is not waited for again.
    is_overdue: bool,
}

impl Rounds {
    /// How long the next piece waits for a round to end.
    fn patience(&self, last: Ended) -> Option<Duration> {
        let patience = if self.running.is_empty() { last.quickest } else { 4 * last.took };
        (!self.is_piece_due && !self.is_overdue).then(|| patience.min(LONGEST_WAIT))
    }
}

#[derive(Default)]
pub(crate) struct Traffic {
    /// Held by the writer whose piece is next. Taken before `rounds`.
    turn: Mutex<()>,
    rounds: Mutex<Rounds>,
    round_ended: Condvar,
}

/// The right of way, until it is dropped.
pub(crate) struct Round<'a> {
    traffic: &'a Traffic,
    started: Instant,
    bytes: usize,
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        let (took, this) = (self.started.elapsed(), thread::current().id());
        let mut rounds = self.traffic.rounds.lock();
        rounds.running.retain(|thread| *thread != this);
        let quickest = rounds.last.map_or(took, |last| last.quickest.min(took));
        rounds.last = Some(Ended { at: Instant::now(), took, bytes: self.bytes, quickest });
        (rounds.is_piece_due, rounds.is_overdue) = (true, false);
        drop(rounds);
        self.traffic.round_ended.notify_one();
    }
}

impl Traffic {
    /// Begins a round that writes `bytes` to packs.
    pub(crate) fn begin_round(&self, bytes: usize) -> Round<'_> {
        self.rounds.lock().running.push(thread::current().id());
        Round { traffic: self, started: Instant::now(), bytes }
    }

    /// Whether the last round was over in less than a millisecond.
    pub(crate) fn is_quick(&self) -> bool {
        self.rounds.lock().last.is_some_and(|last| last.took < Duration::from_millis(1))
    }

    /// The last round, if this thread has to give way to the next.
    fn busy_since(&self) -> Option<Ended> {
        let rounds = self.rounds.lock();
        let is_busy = |last: &Ended| !rounds.running.is_empty() || last.at.elapsed() < BUSY_FOR;
        rounds
            .last
            .filter(|last| is_busy(last) && !rounds.running.contains(&thread::current().id()))
    }

    fn await_piece(&self, last: Ended) {
        let mut rounds = self.rounds.lock();
        if let Some(patience) = rounds.patience(last) {
            let was_running = !rounds.running.is_empty();
            self.round_ended.wait_for(&mut rounds, patience);
            rounds.is_overdue = was_running && !rounds.is_piece_due;
        }
        rounds.is_piece_due = false;
    }

    /// Passes `bytes` to `write`, whole or in pieces of whole blocks, each with its offset in them.
    pub(super) fn write(
        &self,
        bytes: &[u8],
        mut write: impl FnMut(&[u8], usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut done = 0;
        while bytes.len() - done >= LEAST_PIECE_BYTES
            && let Some(last) = self.busy_since()
        {
            let _turn = self.turn.lock();
            self.await_piece(last);
            let len = last.piece_bytes().min(bytes.len() - done);
            write(&bytes[done..][..len], done)?;
            done += len;
        }
        if done < bytes.len() { write(&bytes[done..], done) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lengths that a write of `len` bytes was cut into. They must make it up, in order.
    fn pieces(traffic: &Traffic, len: usize) -> Vec<usize> {
        let bytes: Vec<u8> = (0..len).map(|at| (at / 1000) as u8).collect();
        let (mut written, mut pieces) = (Vec::new(), Vec::new());
        let write = |piece: &[u8], at: usize| {
            assert_eq!((at, at % BLOCK_BYTES), (written.len(), 0));
            written.extend_from_slice(piece);
            pieces.push(piece.len());
            Ok(())
        };
        traffic.write(&bytes, write).unwrap();
        assert!(written == bytes);
        pieces
    }

    #[test]
    fn a_long_write_is_cut_up_only_beside_another_threads_round() {
        let (traffic, len) = (Traffic::default(), (1 << 20) + BLOCK_BYTES);
        assert_eq!(pieces(&traffic, len), [len]);
        drop(traffic.begin_round(0));

        // This round does not end while the write goes on, as if it were waiting for it.
        let _round = traffic.begin_round(0);
        assert_eq!(pieces(&traffic, len), [len]);
        thread::scope(|scope| {
            scope.spawn(|| {
                let piece_bytes = traffic.busy_since().unwrap().piece_bytes();
                assert_eq!(pieces(&traffic, 3 * piece_bytes), [piece_bytes; 3]);
                assert_eq!(pieces(&traffic, BLOCK_BYTES), [BLOCK_BYTES]);
            });
        });
    }

    #[test]
    fn a_round_that_is_stuck_is_waited_for_once() {
        let traffic = Traffic::default();
        drop(traffic.begin_round(0));
        let last = traffic.rounds.lock().last.unwrap();
        let waits = || {
            let will_wait = traffic.rounds.lock().patience(last).is_some();
            traffic.await_piece(last);
            will_wait
        };
        for _ in 0..2 {
            let _stuck = traffic.begin_round(0);
            assert_eq!([waits(), waits(), waits(), waits()], [false, true, false, false]);
        }
    }

    #[test]
    fn a_piece_that_fails_ends_the_write() {
        let (traffic, mut calls) = (Traffic::default(), 0);
        drop(traffic.begin_round(0));
        let _round = traffic.begin_round(0);
        let refuse = |_: &[u8], _| {
            calls += 1;
            Err(io::ErrorKind::StorageFull.into())
        };
        let write = || traffic.write(&[0; 1 << 20], refuse);
        let written = thread::scope(|scope| scope.spawn(write).join().unwrap());
        assert_eq!((written.unwrap_err().kind(), calls), (io::ErrorKind::StorageFull, 1));
    }

    #[test]
    fn pieces_are_longer_on_a_slow_disk_and_beside_long_rounds() {
        let piece_bytes = |micros, bytes| {
            let took = Duration::from_micros(micros);
            Ended { at: Instant::now(), took, bytes, quickest: took }.piece_bytes()
        };
        assert_eq!(piece_bytes(100, 4096), 64 << 10);
        assert_eq!(piece_bytes(100, 3 << 20), 3 << 20);
        assert_eq!(piece_bytes(16_384, 4096), 1600 << 10);
    }
}
