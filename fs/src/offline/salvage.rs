//! Copies what is left of quarantined files out of a store.

use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::destination::Destination;
use super::set_aside::set_aside;
use super::tie_of;
use crate::error::StoreError;
use crate::folder::{Feature, Location, StoreFolder};
use crate::options::Options;
use crate::quarantine::{Item, ItemReader};
use crate::replica::{Finder, Link, connect};
use crate::text::escape;

/// One file that was copied out.
#[derive(Clone, Debug)]
pub struct Salvaged {
    /// Its path in the store.
    pub path: Vec<u8>,
    /// Why it was quarantined. Fit to print.
    pub why: String,
    /// The copy, relative to the folder. It is `path` unless that was taken.
    pub copy: PathBuf,
    pub size: u64,
    /// The bytes that are lost, in order. They are holes in the copy.
    pub damaged: Vec<Range<u64>>,
}

#[derive(Clone, Debug, Default)]
pub struct Salvage {
    pub files: Vec<Salvaged>,
    /// What could not be copied at all, and why. Fit to print.
    pub skipped: Vec<String>,
}

/// Copies every quarantined file into `folder`, which is made if it is absent, and the unfinished
/// files that the next mount would quarantine. Only bytes that pass their checksums are copied. The
/// store is not changed, and may be mounted.
pub fn salvage<'a>(
    at: impl Into<Location<'a>>,
    options: &Options,
    folder: &Path,
) -> Result<Salvage, StoreError> {
    let at = at.into();
    let store = StoreFolder::open_existing(at.peek(options)?, options)?;
    let shown = |path: &Path| escape(path.as_os_str().as_bytes());
    if matches!(at, Location::Folder(root) if is_within(folder, root)) {
        let why = "it is inside the store; name a folder elsewhere";
        return Err(StoreError::refused(format!("salvage into {}", shown(folder)), why));
    }
    let found = set_aside(&at, &store, options)?;
    let mut salvage = Salvage { files: Vec::new(), skipped: found.unreadable };
    let items = found.batches.iter().flat_map(|batch| &batch.manifest.items);
    options.progress.expect(items.map(Item::stored_bytes).fold(0, u64::saturating_add));

    let finder = match store.header.features.has(Feature::ColdData) {
        true => tie_of(&store, options).ok().and_then(|tie| tie.address),
        false => None,
    };
    let link = |address| {
        Ok::<_, StoreError>(Link::new(
            connect(&address, options)?,
            (&store.header, &store.identity),
            options,
        ))
    };
    let finder = finder.map(link).transpose()?.map(Finder::new);

    let writing = || store.failed(format!("write into {}", shown(folder)));
    let mut target = Destination::open(folder).map_err(writing())?;
    for batch in &found.batches {
        let data_folder = batch.data_folder();
        let mut reader = ItemReader::new(&store, &data_folder, &batch.manifest, finder.as_ref());
        for item in &batch.manifest.items {
            let (file, copy) = target.create(&item.path).map_err(writing())?;
            let copied = reader.copy(item, &options.progress, |run, at| file.write_all_at(run, at));
            match copied.and_then(|damaged| file.set_len(item.size).map(|()| damaged)) {
                Ok(damaged) => {
                    let (path, why) = (item.path.to_vec(), escape(&item.why));
                    salvage.files.push(Salvaged { path, why, copy, size: item.size, damaged });
                }
                Err(_) if options.progress.is_cancelled() => {
                    return Err(StoreError::Cancelled { store: store.label.clone() });
                }
                Err(error) if error.kind() == ErrorKind::FileTooLarge => {
                    salvage.skipped.push(format!("{} is incomplete: {error}", shown(&copy)));
                }
                Err(error) => {
                    return Err(store.failed(format!("copy to {}", shown(&folder.join(copy))))(
                        error,
                    ));
                }
            }
        }
    }
    target.sync().map_err(writing())?;
    Ok(salvage)
}

/// Whether `path`, which need not exist yet, lies in the folder `root`.
fn is_within(path: &Path, root: &Path) -> bool {
    let (Ok(path), Ok(root)) = (std::path::absolute(path), root.canonicalize()) else {
        return false;
    };
    let nearest = path.ancestors().find_map(|above| above.canonicalize().ok());
    nearest.is_some_and(|nearest| nearest.starts_with(root))
}
