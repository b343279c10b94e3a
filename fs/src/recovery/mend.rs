//! Getting damaged blobs back from the replica, before any file is given up.

use std::cell::RefCell;
use std::sync::Arc;

use keelfs_blobs::{BlobWriter, Copier, Faults, Inventory, Placement};
use keelfs_catalog::{Blob, BlobId, Catalog, FileId, Record};
use keelfs_remote::{Error, Result};

use crate::error::cause;
use crate::folder::{DATA, StoreFolder};
use crate::options::Geometry;
use crate::quarantine::Quarantine;
use crate::replica::Link;

/// The number for the next data file.
pub(crate) fn next_file(
    inventory: &Inventory,
    catalog: &Catalog,
    quarantine: &Quarantine,
) -> FileId {
    let used = inventory.files().map(|(id, _)| id).chain(catalog.blobs().files());
    used.chain(quarantine.last_data_file()).max().map_or(FileId(1), |last| FileId(last.0 + 1))
}

#[derive(Default)]
pub(crate) struct Mending {
    /// The blobs that the replica has sound, and what was wrong with them.
    pub(crate) faults: Faults,
    /// They have been applied to the catalog, and are yet to be logged.
    pub(crate) records: Vec<Record>,
    /// Why the replica may have more. No file is to be dropped then.
    pub(crate) obstacle: Option<Error>,
}

pub(crate) struct Damaged<'a> {
    pub(crate) folder: &'a StoreFolder,
    pub(crate) inventory: &'a Inventory,
    pub(crate) catalog: &'a mut Catalog,
    pub(crate) faults: &'a mut Faults,
}

impl Damaged<'_> {
    /// Takes out of the faults those that the replica makes good. If it `writes`, their blobs are then
    /// durable in new data files, which the collector takes if the records never come.
    pub(crate) fn mend(mut self, link: &Link, writes: bool) -> Mending {
        let mut mending = Mending::default();
        if !self.faults.is_empty() {
            let (mut sound, records) = (Vec::new(), &mut mending.records);
            mending.obstacle = self.fetch(link, writes, &mut sound, records).err();
            mending.faults = sound.iter().filter_map(|id| self.faults.remove_entry(id)).collect();
        }
        mending
    }

    fn fetch(
        &mut self,
        link: &Link,
        writes: bool,
        sound: &mut Vec<BlobId>,
        records: &mut Vec<Record>,
    ) -> Result<()> {
        let (folder, index) = (self.folder, link.index()?);
        let spots =
            self.faults.keys().filter_map(|id| index.find(*id, &self.catalog.blobs().get(*id)?));
        let reader = Arc::new(folder.blob_reader(self.catalog.reservations()));
        if !writes {
            return link.fetch(reader.codec(), spots, |id, _, _| {
                sound.push(id);
                Ok(())
            });
        }
        let unwritable =
            |error| Error::Local(format!("cannot write a data file: {}", cause(&error)));
        folder.ensure_folder(DATA).map_err(unwritable)?;
        let geometry = Geometry::suiting(u64::MAX);
        let first = next_file(self.inventory, self.catalog, &Quarantine::open(&*folder.disk));
        let placement = RefCell::new(Placement::new(
            self.inventory,
            first,
            folder.tag_bytes(),
            geometry.file_bytes,
        ));
        let lend = |work: &mut dyn FnMut(&mut Placement)| work(&mut placement.borrow_mut());
        let writer = BlobWriter::new(reader.clone(), Arc::default(), first, 1);
        let (mut copier, mut moves) =
            (Copier::new(&writer, &*folder.disk, &lend, geometry.copy_sizes()), Vec::new());
        link.fetch(reader.codec(), spots, |id, blob, stored| {
            copier.add_stored(&stored).map(|place| moves.push((id, Blob { place, ..*blob })))
        })?;
        copier.finish().and_then(|_| folder.prepare_for_moves(&moves)).map_err(unwritable)?;
        sound.extend(moves.iter().map(|(id, _)| id));
        records.extend(moves.chunks(geometry.record_items).map(Record::moving));
        records.iter().for_each(|record| self.catalog.apply(record).expect("no move is refused"));
        Ok(())
    }
}
