//! Carrying out the collector's plan. A copy is checked as it is read, is durable before a record
//! points at it, and takes effect only where the file still has what was copied.

use std::io;

use keelfs_blobs::{Copier, Fault, Placement, Synced};
use keelfs_catalog::{Blob, BlobId, Change, Content, Record, Refusal, View};

use super::plan::{Plan, Repack};
use super::{Core, Pacer, STRIDE};
use crate::state::State;

#[derive(Default)]
struct Copies<'a> {
    moved: Vec<(BlobId, Blob)>,
    repacked: Vec<(&'a Repack, BlobId, Blob)>,
}

/// Returns the bytes written.
pub(super) fn compact(core: &Core, plan: &Plan, pacer: &mut Pacer<'_>) -> io::Result<u64> {
    let sizes = core.context.geometry.copy_sizes();
    let lend = |work: &mut dyn FnMut(&mut Placement)| work(&mut core.state.hold().placement);
    let mut copier = Copier::new(&core.blob_writer, &*core.folder.vital_disk, &lend, sizes);
    let copies = copy(core, plan, &mut copier, pacer)?;
    let synced = copier.finish()?;
    core.context.metrics.collector_moved_bytes.inc_by(copier.written_bytes());
    log_copies(core, copies, synced)?;
    Ok(copier.written_bytes())
}

fn copy<'a>(
    core: &Core,
    plan: &'a Plan,
    copier: &mut Copier<'_>,
    pacer: &mut Pacer<'_>,
) -> io::Result<Copies<'a>> {
    let (reader, mut copies, mut bytes) = (&core.blob_reader, Copies::default(), Vec::new());
    let repack_bytes = |repack: &Repack| repack.extents.iter().map(|(_, x, _)| x.len).sum::<u64>();
    if let Some(progress) = pacer.progress {
        progress.expect(plan.moves.iter().map(|(_, blob)| u64::from(blob.len)).sum());
        progress.expect(plan.repacks.iter().map(repack_bytes).sum());
    }
    for (id, blob) in &plan.moves {
        pacer.pause()?;
        copies.moved.extend(move_whole(core, (*id, blob), copier, &mut bytes)?);
        pacer.progress.inspect(|progress| progress.advance(blob.len.into()));
    }
    let mut unpackable = std::collections::BTreeMap::new();
    for repack in &plan.repacks {
        pacer.pause()?;
        bytes.resize(repack_bytes(repack) as usize, 0);
        let mut rest = &mut bytes[..];
        let read = repack.extents.iter().try_for_each(|(_, extent, blob)| {
            let out = rest.split_off_mut(..extent.len as usize).expect("the blob fits its extents");
            reader.read_written(extent.blob, blob, extent.skip as usize, out)
        });
        if is_sound(core, read)? {
            let (id, blob) = copier.add_new(&mut bytes)?;
            copies.repacked.push((repack, id, blob));
        } else {
            // A repack would vouch for the bad bytes anew. Moved whole, the blobs keep their checksums.
            let in_victims = repack
                .extents
                .iter()
                .filter(|(.., blob)| plan.settled.contains(&blob.place.file()));
            unpackable.extend(in_victims.map(|(_, extent, blob)| (extent.blob, *blob)));
        }
        pacer.progress.inspect(|progress| progress.advance(repack_bytes(repack)));
    }
    copies.moved.iter().for_each(|(id, _)| _ = unpackable.remove(id));
    for (id, blob) in &unpackable {
        copies.moved.extend(move_whole(core, (*id, blob), copier, &mut bytes)?);
    }
    Ok(copies)
}

/// A blob with rot in it is moved too, rot and all. Else it would keep its whole data file.
pub(super) fn move_whole(
    core: &Core,
    (id, blob): (BlobId, &Blob),
    copier: &mut Copier<'_>,
    bytes: &mut Vec<u8>,
) -> io::Result<Option<(BlobId, Blob)>> {
    let read = core.blob_reader.read_stored(id, blob, bytes);
    let is_there = read.is_ok();
    is_sound(core, read.and_then(|is_sound| if is_sound { Ok(()) } else { Err(Fault::Wrong) }))?;
    is_there
        .then(|| copier.add_stored(bytes).map(|place| (id, Blob { place, ..*blob })))
        .transpose()
}

/// Damage is reported, and left for a read, a scrub or the next mount to deal with.
fn is_sound(core: &Core, read: Result<(), Fault>) -> io::Result<bool> {
    match read {
        Ok(()) => Ok(true),
        Err(Fault::Unreadable(error)) => Err(error),
        Err(damage) => {
            log::error!("the collector met a damaged blob, as {damage}; run `keelfs scrub`");
            core.context.metrics.checksum_failures.inc();
            Ok(false)
        }
    }
}

fn log_copies(core: &Core, copies: Copies<'_>, _: Synced) -> io::Result<()> {
    let in_one_hold = |log: &dyn Fn(&mut State) -> Result<(), Refusal>| {
        let mut state = core.state.stride();
        core.context.latch.check()?;
        log(&mut state).map_err(io::Error::other)
    };
    let items = core.context.geometry.record_items;
    for moves in copies.moved.chunks(items.min(STRIDE)) {
        in_one_hold(&|state| state.log(Record::moving(moves)))?;
    }
    copies.repacked.into_iter().try_for_each(|(repack, id, blob)| {
        in_one_hold(&|state| {
            if state.catalog.is_in_steps(repack.inode) {
                return Ok(());
            }
            let changes = still_copied(state.catalog.live(), repack, id, blob);
            changes.chunks(items).try_for_each(|changes| {
                state.log(Record::Repack { inode: repack.inode, changes: changes.to_vec() })
            })
        })
    })
}

/// The ranges of `repack` that the file still has, pointed at the blob that they were copied to.
fn still_copied(view: &View, repack: &Repack, id: BlobId, blob: Blob) -> Vec<Change> {
    let Some(tree) = view.tree(repack.inode) else { return Vec::new() };
    let (mut changes, mut copied_at) = (Vec::<Change>::new(), 0);
    for &(start, copied, _) in &repack.extents {
        for (offset, now) in tree.extents(repack.inode, start..start + copied.len) {
            let into = (offset - start) as u32;
            if now.blob != copied.blob || now.skip != copied.skip + into {
                continue;
            }
            // Ranges that touch in the file were copied end to end.
            match changes.last_mut().filter(|last| last.offset + last.len == offset) {
                Some(last) => last.len += now.len,
                None => {
                    let content = Content::Data { id, blob, skip: copied_at + into };
                    changes.push(Change { offset, len: now.len, content });
                }
            }
        }
        copied_at += copied.len as u32;
    }
    changes
}
