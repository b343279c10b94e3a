//! The files that are in quarantine.

use std::fmt;
use std::io;

use keelfs_catalog::{Attributes, Time};

use super::incident::GIVES_WAY;
use super::manifest::Details;
use super::{Incident, Manifest};
use crate::error::{StoreError, cause, is_damage};
use crate::folder::{DATA, StoreFolder};
use crate::text::escape;

/// Names one file: `3.1` is the first of incident 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuarantineId {
    pub(crate) incident: Incident,
    /// In the manifest, from 0.
    pub(crate) index: usize,
}

impl QuarantineId {
    pub(crate) fn of(incident: Incident, index: usize) -> Self {
        Self { incident, index }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (incident, place) = text.split_once('.')?;
        let incident =
            incident.parse().ok().map(Incident).filter(|it| *it != Incident::HALF_DONE)?;
        Some(Self { incident, index: place.parse::<u32>().ok()?.checked_sub(1)? as usize })
    }
}

impl fmt::Display for QuarantineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.incident.0, self.index + 1)
    }
}

#[derive(Clone, Debug)]
pub struct Quarantined {
    /// Absent for an unfinished file that the next mount has yet to quarantine.
    pub id: Option<QuarantineId>,
    /// Where it was, relative to the top folder.
    pub path: Vec<u8>,
    pub size: u64,
    /// When it was quarantined. Older incidents do not say.
    pub time: Option<Time>,
    /// Fit to print.
    pub why: String,
    pub gives_way: bool,
}

#[derive(Clone, Debug, Default)]
pub struct QuarantineList {
    /// Oldest first.
    pub files: Vec<Quarantined>,
    /// What could not be read, and why. Fit to print.
    pub unreadable: Vec<String>,
}

/// The files of one incident, or the unfinished ones that the next mount will make one of.
pub(crate) struct Batch {
    incident: Option<Incident>,
    pub(crate) manifest: Manifest,
    details: Option<Details>,
    gives_way: bool,
}

impl Batch {
    pub(crate) fn of_leftovers(manifest: Manifest) -> Self {
        Self { incident: None, manifest, details: None, gives_way: true }
    }

    pub(crate) fn read(store: &StoreFolder, incident: Incident) -> io::Result<Self> {
        let folder = incident.folder();
        Ok(Self {
            incident: Some(incident),
            details: Details::read(store, &folder),
            gives_way: store.disk.file_len(&format!("{folder}/{GIVES_WAY}")).is_ok(),
            // Last, so that an incident which is deleted meanwhile is not seen in part.
            manifest: Manifest::read(store, &folder)?,
        })
    }

    /// The folder that has its data files.
    pub(crate) fn data_folder(&self) -> String {
        self.incident.map_or(DATA.into(), Incident::folder)
    }

    pub(crate) fn attributes(&self, index: usize) -> Option<Attributes> {
        *self.details.as_ref()?.attributes.get(index)?
    }

    fn files(&self) -> impl Iterator<Item = Quarantined> {
        self.manifest.items.iter().enumerate().map(|(index, item)| Quarantined {
            id: self.incident.map(|incident| QuarantineId::of(incident, index)),
            path: item.path.to_vec(),
            size: item.size,
            time: self.details.as_ref().map(|details| details.time),
            why: escape(&item.why),
            gives_way: self.gives_way,
        })
    }
}

/// All that a quarantine holds.
#[derive(Default)]
pub(crate) struct Holdings {
    /// Oldest first.
    pub(crate) batches: Vec<Batch>,
    pub(crate) unreadable: Vec<String>,
}

impl Holdings {
    /// This takes no lock. An incident that is deleted meanwhile is left out.
    pub(crate) fn read(store: &StoreFolder) -> Result<Self, StoreError> {
        let incidents =
            Incident::list(&*store.disk).map_err(store.failed("read the quarantine"))?;
        let mut holdings = Self::default();
        for incident in incidents {
            let folder = incident.folder();
            match Batch::read(store, incident) {
                Ok(batch) => holdings.batches.push(batch),
                Err(_) if incident.is_gone(&*store.disk) => {}
                Err(error) if is_damage(&error) => {
                    let why = format!("{folder} has no sound manifest: {}", cause(&error));
                    holdings.unreadable.push(why);
                }
                Err(error) => return Err(store.failed(format!("read {folder}"))(error)),
            }
        }
        Ok(holdings)
    }

    pub(crate) fn into_list(self) -> QuarantineList {
        let files = self.batches.iter().flat_map(Batch::files).collect();
        QuarantineList { files, unreadable: self.unreadable }
    }
}
