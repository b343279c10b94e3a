//! Commands that read or mend a store without mounting it.

use std::ops::{ControlFlow, Range};
use std::path::Path;

use keelfs_fs::engine::{self, Options, Report, Salvaged, StoreError, escape};

use crate::cli::StoreArgs;
use crate::control::vacancy::{wait_for_closing_daemon, with_lock_patience};
use crate::failure::{Exit, Failure, Result, fail};
use crate::host::mount_table::{Mount, MountTable};
use crate::host::paths;
use crate::key_file;
use crate::meter::{self, Meter};
use crate::output::{count, note, print, show, size, stream};

pub fn check(store: &StoreArgs) -> Result {
    let options = options(store)?;
    let job = || engine::check(&store.path, &options);
    let report = metered("checking", &options, || alone(&store.path, job))?;
    print_findings(&report)?;
    let shown = show(&store.path);
    if report.is_sound() {
        return print(format_args!("{shown} is sound: {}.", summary(&report)));
    }
    let problems = count(report.problems.len() as u64, "problem");
    let message = match report.problems.len() > report.unrepairable {
        true => format!("{shown} has {problems}; copy it, then `keelfs check --repair {shown}`"),
        false => still_damaged(&shown),
    };
    Err(Failure::new(message).with_exit(Exit::Damaged))
}

pub fn repair(store: &StoreArgs) -> Result {
    let options = options(store)?;
    let mut printed = Ok(());
    let job = || engine::repair(&store.path, &options, |found| printed = print_findings(found));
    let report = metered("checking", &options, || alone(&store.path, job))?;
    printed?;
    let shown = show(&store.path);
    if report.is_sound() {
        return print(format_args!(
            "{shown} is sound and was left as it is: {}.",
            summary(&report)
        ));
    }
    let problems = count((report.problems.len() - report.unrepairable) as u64, "problem");
    print(format_args!("Repaired {problems}; {shown} can be mounted."))?;
    if let Some(folder) = report.kept_in {
        print(format_args!(
            "What was cut is in {}; `keelfs salvage {shown} FOLDER` copies out its files.",
            show(store.path.join(folder))
        ))?;
    }
    match report.unrepairable {
        0 => Ok(()),
        _ => Err(Failure::new(still_damaged(&shown)).with_exit(Exit::Damaged)),
    }
}

fn still_damaged(store: &str) -> String {
    format!(
        "{store} keeps damaged files; unless a replica can yet mend them, overwrite or delete them, or mount with --on-damage drop"
    )
}

fn print_findings(report: &Report) -> Result {
    for problem in &report.problems {
        print(format_args!("problem: {}", problem.what))?;
        for file in &problem.files {
            print(format_args!("  affects {}", escape(file)))?;
        }
        print(format_args!("  {}", problem.remedy))?;
    }
    report.notes.iter().try_for_each(|note| print(format_args!("note: {note}")))
}

fn summary(report: &Report) -> String {
    let (objects, snapshots) =
        (count(report.objects, "object"), count(report.snapshots, "snapshot"));
    let (bytes, lsn) = (size(report.verified_bytes), report.last_lsn);
    format!("{objects}, {snapshots}, {bytes} verified, last LSN {lsn}")
}

pub fn salvage(store: &StoreArgs, folder: &Path) -> Result {
    let options = options(store)?;
    let job = || Ok(engine::salvage(&store.path, &options, folder)?);
    let salvage = metered("salvaging", &options, job)?;
    for file in &salvage.files {
        print(describe(file, folder))?;
    }
    salvage.skipped.iter().for_each(note);
    let files = count(salvage.files.len() as u64, "file");
    print(format_args!("Copied {files} into {}.", show(folder)))?;
    if salvage.skipped.is_empty() {
        return Ok(());
    }
    let message = format!("part of the quarantine of {} could not be copied", show(&store.path));
    Err(Failure::new(message).with_exit(Exit::Damaged))
}

fn describe(file: &Salvaged, folder: &Path) -> String {
    let (path, copy) = (escape(&file.path), show(folder.join(&file.copy)));
    let damage = describe_damage(&file.damaged);
    format!("{path} -> {copy} ({}; {}){damage}", size(file.size), file.why)
}

/// A line for each range, to follow the line that names the file.
pub(super) fn describe_damage(ranges: &[Range<u64>]) -> String {
    let lost = |Range { start, end }: &Range<u64>| {
        format!("\n  damaged: bytes {start}..{end}, which read as zeros in the copy")
    };
    ranges.iter().map(lost).collect()
}

pub fn log(store: &StoreArgs) -> Result {
    let mut printed = Ok(());
    let is_torn = engine::read_log(&store.path, &options(store)?, |line| {
        stream(line).unwrap_or_else(|failure| {
            printed = Err(failure);
            ControlFlow::Break(())
        })
    })?;
    if is_torn {
        note("the log ends in a torn write, as a crash leaves; the next mount cuts it");
    }
    printed
}

pub fn rekey(store: &Path, key_file: &Path, new_key_file: &Path) -> Result {
    refuse_mount_point(store)?;
    let options = Options { key: Some(key_file::read(key_file)?), ..Options::default() };
    let new_key = key_file::read(new_key_file)?;
    alone(store, || engine::rekey(store, &options, &new_key))?;
    print(format_args!("{} now opens with {}.", show(store), show(new_key_file)))
}

pub(super) fn options(store: &StoreArgs) -> Result<Options> {
    refuse_mount_point(&store.path)?;
    Ok(Options { key: key_file::read_if_given(store.key_file.as_deref())?, ..Options::default() })
}

/// Most commands take the mount point, so it is easily given to these too.
fn refuse_mount_point(path: &Path) -> Result {
    // Without /proc there is no telling, and a store can still be read.
    let Ok(table) = MountTable::read() else { return Ok(()) };
    let resolved = paths::resolve(path)?;
    if table.at(&resolved).is_some_and(Mount::is_keelfs) && !paths::looks_like_store(&resolved) {
        let shown = show(path);
        fail!("{shown} is a mount point, not a store; `keelfs status {shown}` names its store");
    }
    Ok(())
}

/// Runs a job that needs the store to itself.
pub(super) fn alone<T>(
    store: &Path,
    job: impl FnMut() -> std::result::Result<T, StoreError>,
) -> Result<T> {
    let _never_given_up = wait_for_closing_daemon(store, || false)?;
    Ok(with_lock_patience(job)?)
}

pub(super) fn metered<T: Send>(
    label: &'static str,
    options: &Options,
    job: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let mut meter = Meter::new(label);
    let outcome = meter::follow(&options.progress, |reading| meter.update(reading), job)?;
    meter.finish();
    Ok(outcome)
}
