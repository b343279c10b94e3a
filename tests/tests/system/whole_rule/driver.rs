//! Takes seeded steps in a real mount, one at a time, and has the model judge each.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, mem, thread};

use keelfs_tests::actor::{Actor, Reply};
use keelfs_tests::{Run, names};
use nix::sys::signal::Signal;

use super::arena::{Arena, FOLDER, Kind, for_seeds, replay_command};
use super::generator::Generator;
use super::judge::{Judge, Seen};
use super::model::{Id, Step};

const SEEDS: u64 = 20;
const STEPS: usize = 400;
/// How long it may take to see what the rule lets come a moment late.
const LAG: Duration = Duration::from_secs(2);

struct Driver {
    arena: Arena,
    actors: BTreeMap<Id, Actor>,
    judge: Judge,
    history: History,
}

/// The steps so far. It prints them if the test fails, for whatever reason.
struct History {
    seed: u64,
    lines: Vec<String>,
}

impl Drop for History {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!(
                "--- steps of seed {}; a process goes by the step that started it",
                self.seed
            );
            self.lines.iter().for_each(|line| eprintln!("{line}"));
            eprintln!("--- to replay: {}", replay_command(self.seed));
        }
    }
}

impl Driver {
    fn take(&mut self, step: &Step) {
        let now = self.history.lines.len() + 1;
        self.history.lines.push(format!("{now:4} {step:?}"));
        let start = Instant::now();
        let (seen, verdict) = loop {
            let seen = self.perform(now, step);
            let verdict = self.judge.accept(step, &seen);
            if verdict.is_ok() || !self.judge.may_lag(step) || start.elapsed() > LAG {
                break (seen, verdict);
            }
            thread::sleep(Duration::from_millis(1));
        };
        self.history.lines[now - 1] += &format!(" -> {seen}");
        if let Err(allowed) = verdict {
            panic!("step {now}, {step:?}, gave {seen}, but the rule allows only {allowed}");
        }
    }

    fn perform(&mut self, now: Id, step: &Step) -> Seen {
        let Self { arena: Arena { store, stage }, actors, .. } = self;
        match *step {
            Step::Call(process, ref call) => {
                return Seen::Reply(actors.get_mut(&process).unwrap().call(call));
            }
            Step::Start(None) => drop(actors.insert(now, stage.actor())),
            Step::Start(Some(parent)) => {
                let child = stage.fork(actors.get_mut(&parent).unwrap());
                actors.insert(now, child);
            }
            Step::End(process, None) => actors.remove(&process).unwrap().exit(),
            Step::End(process, Some(signal)) => actors.remove(&process).unwrap().kill(signal),
            Step::Sync => drop(store.on_mount(&["sync"]).succeeds()),
            Step::Survey => return survey(&store.at(FOLDER)),
            Step::Snapshot => {
                // The command does not go through the mount, so it could pass a RELEASE.
                store.barrier();
                store.on_mount(&["snapshot", "create"]).arg(now.to_string()).succeeds();
                return survey(&store.at(format!(".snapshots/{now}/{FOLDER}")));
            }
            Step::Crash => {
                // Changes of names are durable only after a moment. This publishes nothing.
                store.barrier();
                store.kill();
                mem::take(actors).into_values().for_each(|actor| actor.kill(Signal::SIGKILL));
                store.mount();
                return survey(&store.at(FOLDER));
            }
        }
        Seen::Reply(Reply::Done)
    }
}

fn survey(folder: &Path) -> Seen {
    let read = |name: String| match fs::read(folder.join(&name)) {
        Ok(bytes) => (name, bytes),
        Err(error) => panic!("{name} is listed, but reading it gives: {error}"),
    };
    Seen::Tree(names(folder).into_iter().map(read).collect())
}

fn follows_the_model(kind: Kind) {
    for_seeds(SEEDS, |seed| {
        let mut generator = Generator::new(kind, seed);
        let mut driver = Driver {
            arena: Arena::new(kind),
            actors: BTreeMap::new(),
            judge: Judge::new(kind),
            history: History { seed, lines: Vec::new() },
        };
        for _ in 0..STEPS {
            driver.take(&generator.next(&driver.judge));
        }
        for process in driver.judge.processes() {
            driver.take(&Step::End(process, None));
        }
        driver.take(&Step::Survey);
        driver.take(&Step::Crash);
        driver.arena.finish();
    });
}

#[test]
fn random_steps_follow_the_model_with_whole_files() {
    follows_the_model(Kind::WholeFiles);
}

#[test]
fn random_steps_follow_the_model_in_a_cache() {
    follows_the_model(Kind::Cache);
}

#[test]
fn random_steps_follow_the_model_in_a_new_bucket() {
    follows_the_model(Kind::NewBucket);
}

#[test]
fn random_steps_follow_the_model_in_a_remounted_bucket() {
    follows_the_model(Kind::RemountedBucket);
}
