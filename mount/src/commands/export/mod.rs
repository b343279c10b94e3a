//! `keelfs export`: copies the files out of a store that is not mounted, and changes nothing in it.
//!
//! `walk` goes through the tree and hands each entry to a `Target`, which is a `folder` or an
//! `archive`. `contents` reads a file around its holes and its damage. `omissions` counts what the
//! target could not take.

mod acl;
mod archive;
mod attributes;
mod contents;
mod folder;
mod omissions;
mod walk;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keelfs_fs::engine::{
    self, At, Dropped, Engine, InodeId, OnDamage, Options, SNAPSHOTS_FOLDER, StoreError, Verify,
    escape,
};

use self::archive::Archive;
use self::contents::{Losses, Reader};
use self::folder::Folder;
use self::walk::{Totals, walk};
use super::offline::{alone, options};
use crate::cli::StoreArgs;
use crate::failure::{Context, Exit, Failure, Result, fail};
use crate::output::{count, note, print, show, size};

pub fn run(store: &StoreArgs, snapshot: Option<&OsStr>, target: &Path) -> Result {
    let folder = Some(target).filter(|it| it.as_os_str() != "-");
    let options = options(store)?;
    match folder {
        Some(folder) => folder::require_fit(folder, &store.path)?,
        None => archive::require_no_terminal()?,
    }
    let engine = open(&store.path, options)?;
    let exported = export(&engine, &store.path, snapshot, folder);
    let closed = engine.close();
    exported.and(closed.map_err(Failure::from))
}

fn open(store: &Path, options: Options) -> Result<Engine> {
    // Opening one would bring it up to date, which writes to it.
    if engine::is_followers(store) {
        fail!(
            "{} only follows a replica; `keelfs restore` makes a store of that, which can be exported",
            show(store)
        );
    }
    let options = Options { read_only: true, verify: Verify::Read, ..options };
    let open = |on_damage| Engine::open(store, Options { on_damage, ..options.clone() });
    alone(store, || match open(Some(OnDamage::Keep)) {
        // A cache takes no such setting. Any other refusal comes again.
        Err(StoreError::Refused { .. }) => open(None),
        opened => opened,
    })
}

fn export(engine: &Engine, store: &Path, snapshot: Option<&OsStr>, into: Option<&Path>) -> Result {
    let top = find_top(engine, store, snapshot)?;
    let expected_bytes = engine.bytes_to_copy(top).context(|| "cannot find the top folder")?;
    let mut reader = Reader::new(engine, expected_bytes);
    let (totals, omissions) = match into {
        Some(folder) => walk(engine, top, &mut reader, Folder::create(folder)?),
        None => walk(engine, top, &mut reader, Archive::to_stdout()?),
    }?;
    let (bytes, mut losses) = reader.finish();
    losses.files += name_dropped_files(engine, snapshot);
    omissions.lines().for_each(note);
    let unfinished = engine.recovery().unfinished.paths.len() as u64;
    if unfinished > 0 && snapshot.is_none() {
        let files = count(unfinished, "unfinished file");
        note(format_args!("not exported: {files}, which the next writable mount quarantines"));
    }
    let summary = summary(totals, bytes);
    match into {
        Some(folder) => print(format_args!("Exported {summary} to {}.", show(folder)))?,
        None => note(format_args!("exported {summary} as a tar stream")),
    }
    require_no_loss(losses)
}

/// The top folder of what is to be exported.
fn find_top(engine: &Engine, store: &Path, snapshot: Option<&OsStr>) -> Result<At> {
    let Some(name) = snapshot else {
        return Ok(At::Live(InodeId::ROOT));
    };
    let snapshots = engine.snapshots();
    if let Some(found) = snapshots.iter().find(|it| *it.name == *name.as_bytes()) {
        return Ok(At::Snapshot(found.lsn.0, InodeId::ROOT));
    }
    // Nothing else lists the snapshots of a store that is not mounted.
    let names = Vec::from_iter(snapshots.iter().map(|it| escape(&it.name)));
    let known = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
    fail!("{} has no snapshot {}; it has {known}", show(store), show(name))
}

/// A cache leaves out the files whose data is missing when it is opened. Returns how many.
fn name_dropped_files(engine: &Engine, snapshot: Option<&OsStr>) -> u64 {
    let snapshots = [SNAPSHOTS_FOLDER, b"/"].concat();
    let prefix = snapshot.map(|name| [&snapshots, name.as_bytes(), b"/"].concat());
    let mut files = 0;
    for Dropped { path, why } in &engine.recovery().dropped {
        let exported = match &prefix {
            Some(prefix) => path.strip_prefix(&prefix[..]),
            None => Some(&path[..]).filter(|it| !it.starts_with(&snapshots)),
        };
        if let Some(path) = exported {
            note(format_args!("{} is left out, as {why}", escape(path)));
            files += 1;
        }
    }
    files
}

fn summary(Totals { files, folders }: Totals, bytes: u64) -> String {
    format!("{} and {} ({})", count(files, "file"), count(folders, "folder"), size(bytes))
}

fn require_no_loss(Losses { files, is_any_out_of_reach }: Losses) -> Result {
    if files == 0 {
        return Ok(());
    }
    let advice = match is_any_out_of_reach {
        true => "; what is unreadable may be sound, so check the store's disk and its replica",
        false => "",
    };
    let files = count(files, "file");
    let message = format!("{files} could not be read in full, and the rest is exported{advice}");
    Err(Failure::new(message).with_exit(Exit::Damaged))
}
