//! Copies what is left of quarantined files out of a store.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use keelfs_catalog::{Blob, BlobId, CHECKED_BYTES, Change, Content};
use keelfs_wal::Access;

use super::history::is_damage;
use super::target::Target;
use crate::data::{Codec, DataFile};
use crate::error::StoreError;
use crate::options::Options;
use crate::progress::Progress;
use crate::quarantine::{Incident, Item, Manifest};
use crate::store::{Location, Store};
use crate::text::escape;

const BLOCK: usize = CHECKED_BYTES as usize;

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

/// Copies every quarantined file into `folder`, which is made if it is absent. Only bytes that pass
/// their checksums are copied. The store is not changed, and may be mounted.
pub fn salvage<'a>(
    at: impl Into<Location<'a>>,
    options: &Options,
    folder: &Path,
) -> Result<Salvage, StoreError> {
    let at = at.into();
    let store = Store::open_existing(at.peek(options)?, options)?;
    let shown = |path: &Path| escape(path.as_os_str().as_bytes());
    if matches!(at, Location::Folder(root) if is_within(folder, root)) {
        let why = "it is inside the store; name a folder elsewhere";
        return Err(StoreError::refused(format!("salvage into {}", shown(folder)), why));
    }
    let mut salvage = Salvage::default();
    let manifests = read_manifests(&store, &mut salvage.skipped)?;
    let changes = manifests.iter().flat_map(|(_, m)| &m.items).flat_map(|item| &item.changes);
    let stored = changes.filter(|change| matches!(change.content, Content::Data { .. }));
    options.progress.expect(stored.fold(0, |sum, change| change.len.saturating_add(sum)));

    let writing = || store.failed(format!("write into {}", shown(folder)));
    let mut target = Target::open(folder).map_err(writing())?;
    for (incident, manifest) in &manifests {
        let codec = Codec::new(&store.identity, &manifest.reservations);
        let mut source = Source { store: &store, incident, codec, last: None };
        for item in &manifest.items {
            let (file, copy) = target.create(&item.path).map_err(writing())?;
            match source.copy(item, &file, &options.progress) {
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

fn read_manifests(
    store: &Store,
    skipped: &mut Vec<String>,
) -> Result<Vec<(String, Manifest)>, StoreError> {
    let incidents = Incident::list(&*store.disk).map_err(store.failed("read the quarantine"))?;
    let mut manifests = Vec::new();
    for incident in incidents.into_iter().map(Incident::folder) {
        match Manifest::read(store, &incident) {
            Ok(manifest) => manifests.push((incident, manifest)),
            Err(error) if is_damage(&error) => {
                skipped.push(format!("{incident} has no sound manifest: {error}"));
            }
            Err(error) => return Err(store.failed(format!("read {incident}"))(error)),
        }
    }
    Ok(manifests)
}

/// A blob's bytes, and which of its blocks are sound.
struct Remnant {
    id: BlobId,
    bytes: Vec<u8>,
    sound: Vec<bool>,
}

/// The data files of one incident.
struct Source<'a> {
    store: &'a Store,
    incident: &'a str,
    codec: Codec,
    /// A file's extents often come from one blob after another.
    last: Option<Remnant>,
}

impl Source<'_> {
    /// Returns the damaged ranges.
    fn copy(&mut self, item: &Item, to: &File, progress: &Progress) -> io::Result<Vec<Range<u64>>> {
        let mut damaged: Vec<Range<u64>> = Vec::new();
        let mut lose = |range: Range<u64>| match damaged.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start => last.end = range.end,
            _ => damaged.push(range),
        };
        let mut changes: Vec<&Change> = item.changes.iter().collect();
        changes.sort_by_key(|change| change.offset);
        let mut known_until = 0;
        for &Change { offset, len, content } in changes {
            if progress.is_cancelled() {
                return Err(io::Error::other("stopped"));
            }
            let end = offset.saturating_add(len).min(item.size);
            if item.is_partial {
                lose(known_until..offset.min(end));
            }
            known_until = end;
            let Content::Data { id, blob, skip } = content else { continue };
            let remnant = self.remnant(id, &blob)?;
            let (mut at, mut skip) = (offset, skip as usize);
            while at < end {
                let rest = remnant.sound.get(skip / BLOCK..).unwrap_or_default();
                let Some(&is_sound) = rest.first().filter(|_| skip < remnant.bytes.len()) else {
                    lose(at..end);
                    break;
                };
                let alike = rest.iter().take_while(|block| **block == is_sound).count();
                let run_end = ((skip / BLOCK + alike) * BLOCK).min(remnant.bytes.len());
                let run =
                    &remnant.bytes[skip..][..((run_end - skip) as u64).min(end - at) as usize];
                match is_sound {
                    true => to.write_all_at(run, at)?,
                    false => lose(at..at + run.len() as u64),
                }
                (at, skip) = (at + run.len() as u64, skip + run.len());
            }
            progress.advance(len);
        }
        if item.is_partial {
            lose(known_until..item.size);
        }
        to.set_len(item.size)?;
        Ok(damaged)
    }

    fn remnant(&mut self, id: BlobId, blob: &Blob) -> io::Result<&Remnant> {
        let remnant = match self.last.take().filter(|last| last.id == id) {
            Some(last) => last,
            None if blob.len > keelfs_catalog::MAX_BLOB_BYTES => {
                Remnant { id, bytes: Vec::new(), sound: Vec::new() }
            }
            None => {
                let mut bytes = self.read_stored(blob)?;
                let sound = self.codec.decode_remains(id, blob, &mut bytes);
                bytes.truncate(blob.len as usize);
                Remnant { id, bytes, sound }
            }
        };
        Ok(self.last.insert(remnant))
    }

    /// The stored blob, with zeros for what cannot be read.
    fn read_stored(&self, blob: &Blob) -> io::Result<Vec<u8>> {
        let mut stored = vec![0; self.codec.stored_bytes(blob.len) as usize];
        let path = format!("{}/{}", self.incident, DataFile::name(blob.place.file()));
        let file = match self.store.disk.open(&path, Access::Read) {
            Err(error) if is_damage(&error) => return Ok(stored),
            opened => opened?,
        };
        if file.read_at(&mut stored, blob.place.offset()).is_ok() {
            return Ok(stored);
        }
        for (block, offset) in stored.chunks_mut(BLOCK).zip((blob.place.offset()..).step_by(BLOCK))
        {
            match file.read_at(block, offset) {
                Err(error) if !is_damage(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(stored)
    }
}
