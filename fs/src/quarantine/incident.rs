//! An incident's folder, which comes and goes in one step.
//!
//! It is filled, and emptied, under the number 0 and renamed from or to its own. So whatever a crash
//! leaves half done has that one name, which readers pass over and the next writer clears.

use std::io::{self, ErrorKind};

use keelfs_catalog::FileId;
use keelfs_wal::{Access, Disk, Identity, remove_if_present};

use super::Description;
use crate::error::Errno;
use crate::folder::{QUARANTINE, list_if_present};
use keelfs_blobs::{data_file_name, data_file_path};

/// An empty file in an incident that gives way. It needs no key to be seen.
pub(super) const GIVES_WAY: &str = "gives-way";

/// An incident, by its number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Incident(pub(crate) u32);

/// Whether the store may delete an incident by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tenure {
    Stays,
    GivesWay,
}

impl Incident {
    pub(super) const HALF_DONE: Self = Self(0);

    /// The incident that a name in `quarantine/` stands for. Only a name that keelfs gives is
    /// entered, so a stray link leads nowhere.
    pub(super) fn parse(name: &str) -> Option<Self> {
        name.parse().ok().filter(|number| format!("{number:06}") == name).map(Self)
    }

    /// All that are whole, oldest first.
    pub(crate) fn list(disk: &dyn Disk) -> io::Result<Vec<Self>> {
        let names = list_if_present(disk, QUARANTINE)?;
        let mut all: Vec<Self> = names.iter().filter_map(|name| Self::parse(name)).collect();
        all.retain(|incident| *incident != Self::HALF_DONE);
        all.sort_unstable();
        Ok(all)
    }

    pub(crate) fn folder(self) -> String {
        format!("{QUARANTINE}/{:06}", self.0)
    }

    pub(crate) fn is_gone(self, disk: &dyn Disk) -> bool {
        disk.list(&self.folder()).is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    pub(super) fn next(self) -> io::Result<Self> {
        self.0
            .checked_add(1)
            .map(Self)
            .ok_or(io::Error::other("the incidents' numbers are used up"))
    }

    /// Makes the incident, durably, with the data files that `description` names and with
    /// `also_link`: each a path in the store and a name for it. A file that is missing is left out.
    pub(super) fn make(
        self,
        (disk, identity): (&dyn Disk, &Identity),
        description: &Description,
        also_link: &[(String, String)],
        tenure: Tenure,
    ) -> io::Result<()> {
        match disk.create_folder(QUARANTINE) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => made.and_then(|()| disk.sync_folder(""))?,
        }
        Self::clear_half_done(disk)?;
        let folder = Self::HALF_DONE.folder();
        let fill = || {
            disk.create_folder(&folder)?;
            let data_files = description.manifest.data_files().into_iter().map(data_file_link);
            for (path, name) in data_files.chain(also_link.iter().cloned()) {
                match disk.link(&path, &format!("{folder}/{name}")) {
                    Err(e)
                        if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) => {}
                    linked => linked?,
                }
            }
            description.write(disk, identity, &folder)?;
            if tenure == Tenure::GivesWay {
                disk.open(&format!("{folder}/{GIVES_WAY}"), Access::Create)?;
            }
            disk.sync_folder(&folder)?;
            disk.rename(&folder, &self.folder())
        };
        // If the clearing fails too, the next writer does it.
        fill().inspect_err(|_| drop(Self::clear_half_done(disk)))?;
        disk.sync_folder(QUARANTINE)
    }

    /// Deletes the incident, durably, if it is there.
    pub(super) fn delete(self, disk: &dyn Disk) -> io::Result<()> {
        Self::clear_half_done(disk)?;
        match disk.rename(&self.folder(), &Self::HALF_DONE.folder()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            // Some hosts need room for a rename, and this is how room is made.
            Err(error) if Errno::of_host(&error).is_full() => self.remove_folder(disk),
            Err(error) => Err(error),
            Ok(()) => disk.sync_folder(QUARANTINE).and_then(|()| Self::clear_half_done(disk)),
        }
    }

    pub(super) fn clear_half_done(disk: &dyn Disk) -> io::Result<()> {
        Self::HALF_DONE.remove_folder(disk)
    }

    fn remove_folder(self, disk: &dyn Disk) -> io::Result<()> {
        let folder = self.folder();
        let mut names = match disk.list(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            listed => listed?,
        };
        // The mark goes last, so that what an error leaves still gives way.
        names.sort_by_key(|name| name == GIVES_WAY);
        names.iter().try_for_each(|name| remove_if_present(disk, &format!("{folder}/{name}")))?;
        disk.remove_folder(&folder)?;
        disk.sync_folder(QUARANTINE)
    }
}

/// A data file's path in the store, and its name in an incident.
pub(crate) fn data_file_link(id: FileId) -> (String, String) {
    (data_file_path(id), data_file_name(id))
}
