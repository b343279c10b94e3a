//! Timing work on several threads that start together.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::Result;

/// Runs `work(thread)` on each thread. Returns the results, and the time from the first start to the last end.
pub fn timed<T: Send>(
    threads: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<(Vec<T>, Duration)> {
    let (barrier, work) = (&Barrier::new(threads), &work);
    let runs: Vec<_> = std::thread::scope(|scope| {
        let spawn = |thread| {
            scope.spawn(move || {
                barrier.wait();
                (Instant::now(), work(thread), Instant::now())
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles.into_iter().map(|handle| handle.join().expect("a worker panicked")).collect()
    });
    let start = runs.iter().map(|run| run.0).min().expect("there is at least one thread");
    let end = runs.iter().map(|run| run.2).max().expect("there is at least one thread");
    Ok((runs.into_iter().map(|run| run.1).collect::<Result<_>>()?, end - start))
}

/// Calls `step` with 0, 1, 2 and so on until `time` has passed, and at least once.
pub fn repeat_for<T>(time: Duration, mut step: impl FnMut(usize) -> Result<T>) -> Result<Vec<T>> {
    let deadline = Instant::now() + time;
    let mut results = vec![step(0)?];
    while Instant::now() < deadline {
        results.push(step(results.len())?);
    }
    Ok(results)
}

/// Calls `step` once for each number below `count`, spread over the threads. Returns the steps done each second.
pub fn share(
    threads: usize,
    count: usize,
    step: impl Fn(usize) -> Result<()> + Sync,
) -> Result<f64> {
    let (_, elapsed) =
        timed(threads, |thread| (thread..count).step_by(threads).try_for_each(&step))?;
    Ok(count as f64 / elapsed.as_secs_f64())
}
