//! Reads a whole store and names all that is wrong with it.

use std::collections::BTreeMap;

use keelfs_catalog::{Content, Frozen, Record, Reservation, Time};
use keelfs_wal::Lsn;

use super::history::History;
use super::remains::{Remains, segments};
use super::report::{Problem, Report, count};
use crate::error::{StoreError, is_damage};
use crate::folder::{
    Checkpoint, DATA, DATA_ID, DataId, Header, Location, Site, StoreFolder, list_if_present,
};
use crate::options::{OnDamage, Options, Verify};
use crate::quarantine;
use crate::recovery::{BadSector, Casualty, Damaged, Mending, verify};
use crate::replica::{Link, TIE, connect, failed};
use crate::settings::ON_DAMAGE;
use crate::unfinished::Leftovers;
use keelfs_blobs::{Fault, Faults, Inventory, data_file_path};

/// Reads everything in a store that is not mounted, and changes nothing. Damage is in the report;
/// an error means that the store could not be judged.
pub fn check<'a>(at: impl Into<Location<'a>>, options: &Options) -> Result<Report, StoreError> {
    let site = at.into().lock(options)?;
    match open_despite_header(&site, options)? {
        Ok(store) => Ok(Findings::gather(&store, options, site.owner, Purpose::Check)?.report),
        Err(problem) => Ok(Report { problems: vec![problem], ..Report::default() }),
    }
}

/// Opens the store, or says that its header is lost for good.
pub(super) fn open_despite_header(
    site: &Site,
    options: &Options,
) -> Result<Result<StoreFolder, Problem>, StoreError> {
    let what = match StoreFolder::open_existing(site.share(), options) {
        Err(StoreError::Damaged { why, .. } | StoreError::Incomplete { why, .. }) => why,
        opened => return opened.map(Ok),
    };
    let remedy = "repair cannot make the header again, as an encrypted store's key is nowhere \
                  else; restore the file `header` from a backup";
    let lost = || Problem { what, remedy: remedy.into(), files: Vec::new() };
    let id = DataId::read(&*site.disk).ok().flatten();
    id.iter().try_for_each(|id| id.features.require_known(&site.label))?;
    Ok(id
        .and_then(|id| open_with_inferred_header(site, &id))
        .filter(|_| options.key.is_none())
        .ok_or_else(lost))
}

/// All that a plain store's header says stands in its other files too. A checkpoint that loads
/// proves the guess.
fn open_with_inferred_header(site: &Site, id: &DataId) -> Option<StoreFolder> {
    let open = |segment_bytes| {
        let header = Header::plain(id.clone(), segment_bytes)?;
        let identity = header.unlock(None, &site.label).ok()?;
        Some(StoreFolder::at(site.share(), header, identity, false))
    };
    let probe = open(4 << 20)?;
    Checkpoint::list(&probe)
        .ok()?
        .into_iter()
        .find(|&lsn| Checkpoint::read(&probe, lsn).is_ok())?;
    let lengths = segments(&probe).ok()?.into_iter().map(keelfs_wal::segment_path);
    lengths.filter_map(|path| open(site.disk.file_len(&path).ok()?)).next().or(Some(probe))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Check,
    /// What the replica can mend is written at once, to data files that nothing uses yet.
    Repair,
}

/// The report, with what a repair needs to act on it.
pub(super) struct Findings {
    pub(super) report: Report,
    pub(super) has_damaged_header: bool,
    pub(super) has_damaged_data_id: bool,
    /// Its catalog is settled.
    pub(super) history: History,
    /// Present if the log cannot be followed to its end.
    pub(super) remains: Option<Remains>,
    /// Those of the catalog and of the remains, in order.
    pub(super) reservations: Vec<Reservation>,
    pub(super) inventory: Inventory,
    /// Those that a repair drops.
    pub(super) casualties: Vec<Casualty>,
    /// The records for the blobs that the replica has mended. The catalog has them.
    pub(super) moves: Vec<Record>,
}

impl Findings {
    pub(super) fn gather(
        store: &StoreFolder,
        options: &Options,
        owner: (u32, u32),
        purpose: Purpose,
    ) -> Result<Self, StoreError> {
        let mut report = Report::default();
        let has_damaged_header = !store.header.is_intact_on(&*store.disk);
        if has_damaged_header {
            report.problem("the header is damaged", "repair writes it again, and nothing is lost");
        }
        let mut history = History::read(store, &options.progress, owner)?;
        let reached = &history.reached;
        let remains =
            reached.end.is_err().then(|| Remains::read(store, reached.segment, reached.lsn));
        let remains = remains.transpose()?;
        report.tell_history(&history, remains.as_ref());

        let has_damaged_data_id = !has_data_id(store)?;
        if has_damaged_data_id {
            report.problem(
                format!("{DATA_ID} is missing or damaged, or {DATA}/ is not this store's"),
                format!("repair writes it again; first make sure that the right {DATA}/ is there"),
            );
        }
        let names = list_if_present(&*store.disk, DATA).map_err(store.failed("read data"))?;
        let inventory =
            Inventory::of(&*store.disk, &names).map_err(|error| store.unreadable(error))?;
        let catalog = &mut history.reached.catalog;
        let mut reservations = catalog.reservations().to_vec();
        if let Some(remains) = &remains {
            reservations.extend(&remains.reservations);
            // The collector has deleted the files that it moved these out of.
            let is_gone =
                |id| catalog.blobs().get(id).is_some_and(|b| !inventory.has(b.place.file()));
            let moves = remains.moves.iter().map(|(id, to)| (*id, *to));
            let moves = moves.filter(|(id, _)| is_gone(*id)).collect();
            let _never_refused = catalog.apply(&Record::Recode { moves });
        }
        catalog.settle();

        let (frozen, reader) = (catalog.freeze(), store.blob_reader(catalog.reservations()));
        let options = Options { verify: Verify::Mount, ..options.clone() };
        let mut faults =
            verify(store, (&reader, &inventory), &frozen, &options, BadSector::IsDamage)?;
        let list = |catalog: &Frozen, faults: &Faults| {
            Casualty::list(catalog, faults, &reader).map_err(store.failed("read a damaged blob"))
        };
        let mut mending = Mending::default();
        if let Some(address) =
            TIE.get(catalog).and_then(|tie| tie.address).filter(|_| !faults.is_empty())
        {
            let link =
                Link::new(connect(&address, &options)?, (&store.header, &store.identity), &options);
            let damaged =
                Damaged { folder: store, inventory: &inventory, catalog, faults: &mut faults };
            mending = damaged.mend(&link, purpose == Purpose::Repair);
            report
                .notes
                .extend(mending.obstacle.clone().map(|why| failed(&address)(why).to_string()));
            report.tell_casualties(&list(&frozen, &mending.faults)?, &mending.faults, |files| {
                format!("repair fetches that from the replica, and {files} will be whole")
            });
        }
        let mut casualties = list(&catalog.freeze(), &faults)?;
        if casualties.is_empty() && !faults.is_empty() {
            report.notes.push("some bytes that no file uses any more have rotted".into());
        }
        let keeps = ON_DAMAGE.get(catalog) == Some(OnDamage::Keep) || mending.obstacle.is_some();
        let kept: Vec<_> = casualties.extract_if(.., |it| keeps && it.is_precious()).collect();
        report.tell_casualties(&casualties, &faults, |files| {
            format!(
                "repair drops {files}; outside a cache, what is left is kept for `keelfs salvage`"
            )
        });
        let repairable = report.problems.len();
        report.tell_casualties(&kept, &faults, |files| {
            match mending.obstacle {
                Some(_) => format!("repair leaves {files} in place, since the replica may yet mend that"),
                None => format!("repair leaves {files} in place, under --on-damage keep; overwrite or delete what is damaged"),
            }
        });
        report.unrepairable = report.problems.len() - repairable;
        report.tell_contents(&history, &inventory);
        let kept_bytes =
            quarantine::measure(&*store.disk).map_err(store.failed("measure the quarantine"))?;
        if kept_bytes > 0 {
            report.notes.push(format!("the quarantine holds {kept_bytes} bytes"));
        }
        Ok(Self {
            report,
            has_damaged_header,
            has_damaged_data_id,
            history,
            remains,
            reservations,
            inventory,
            casualties,
            moves: mending.records,
        })
    }
}

fn has_data_id(store: &StoreFolder) -> Result<bool, StoreError> {
    match DataId::read(&*store.disk) {
        Ok(id) => Ok(id.is_some_and(|id| id.store_id == store.identity.store_id)),
        Err(error) if is_damage(&error) => Ok(false),
        Err(error) => Err(store.failed(format!("read {DATA_ID}"))(error)),
    }
}

impl Report {
    fn tell_history(&mut self, history: &History, remains: Option<&Remains>) {
        for (lsn, why) in &history.damaged_checkpoints {
            let what = format!("{} is damaged: {why}", Checkpoint::path(*lsn));
            self.problem(what, "repair moves it to the quarantine");
        }
        if history.base.is_none() && (history.reached.lsn > Lsn(0) || remains.is_none()) {
            self.problem(
                "there is no sound checkpoint",
                "repair makes one from the log; what was settled when the store was made (the top \
                 folder's owner, a cache's size, the feed's size) may have to be set again",
            );
        }
        match (&history.reached.end, remains) {
            (Ok(end), _) if end.torn => self.notes.push(
                "the log ends in a torn write, as a crash leaves; the next mount cuts it".into(),
            ),
            (Err(why), Some(remains)) => self.problems.push(Problem {
                what: why.clone(),
                remedy: format!(
                    "repair goes back to LSN {}, and every later change is lost. {} of those can \
                     still be read, and name the files listed; the log and the data that it \
                     points to are kept in the quarantine, for `keelfs salvage`",
                    history.reached.lsn, remains.records
                ),
                files: remains.paths.iter().map(|path| path.to_vec()).collect(),
            }),
            _ => {}
        }
        if let Some(why) = history.old_damage.as_ref().filter(|_| remains.is_none()) {
            self.problem(
                format!("before the newest checkpoint, {why}"),
                "repair starts the log afresh; no file is lost, but the change feed's past is",
            );
        }
        if history.has_stale_fallback {
            self.notes.push("the log no longer reaches back to the older checkpoint".into());
        }
    }

    /// One problem for each data file and kind of fault.
    fn tell_casualties(
        &mut self,
        casualties: &[Casualty],
        faults: &Faults,
        remedy: impl Fn(String) -> String,
    ) {
        let mut groups = BTreeMap::<_, Vec<Vec<u8>>>::new();
        for casualty in casualties.iter().filter(|casualty| casualty.dropped().is_some()) {
            let causes = casualty.item.changes.iter().filter_map(|change| match change.content {
                Content::Data { id, blob, .. } => Some((blob.place.file(), faults.get(&id)?)),
                _ => None,
            });
            for (file, fault) in causes {
                let what = match fault {
                    Fault::Missing => "is missing",
                    Fault::Short => "is cut short",
                    Fault::Cold => continue,
                    Fault::Wrong => "holds data that fails its checksum",
                    Fault::Unreadable(_) => "has sectors that cannot be read",
                };
                let paths = groups.entry((file, what)).or_default();
                if paths.last().is_none_or(|last| **last != *casualty.item.path) {
                    paths.push(casualty.item.path.to_vec());
                }
            }
        }
        self.problems.extend(groups.into_iter().map(|((file, what), files)| Problem {
            what: format!("{} {what}", data_file_path(file)),
            remedy: remedy(count(files.len(), "file")),
            files,
        }));
    }

    fn tell_contents(&mut self, history: &History, inventory: &Inventory) {
        let catalog = &history.reached.catalog;
        let trees = || catalog.live().volumes().map(|(_, volume)| &volume.tree);
        self.objects = catalog.live().objects();
        self.snapshots = catalog.snapshots().len() as u64;
        self.verified_bytes = catalog.blobs().local().stored_bytes;
        if let bytes @ 1.. = catalog.blobs().cold().stored_bytes {
            self.notes.push(format!(
                "{bytes} bytes are only in the replica; `keelfs replica verify` reads those"
            ));
        }
        self.last_lsn = history.reached.lsn;
        if history.reached.end.is_err() {
            return;
        }
        let provisional = trees().map(|tree| tree.provisional().count()).sum();
        if provisional > 0 {
            let files = count(provisional, "file");
            self.notes.push(format!("the next mount removes {files} left unpublished or nameless"));
        }
        let unfinished = Leftovers::find(catalog, Time::default()).items().len();
        if unfinished > 0 {
            let files = count(unfinished, "unfinished file");
            self.notes.push(format!("the next mount moves {files} to the quarantine"));
        }
        let is_orphan = |(id, _): &_| catalog.blobs().usage(*id).stored_bytes == 0;
        let orphans = inventory.files().filter(is_orphan).count();
        if orphans > 0 {
            let files = count(orphans, "data file");
            self.notes.push(format!("the next mount collects {files} that nothing uses"));
        }
    }
}
