//! Putting back what history or a snapshot has. It is planned and built with no lock held for long, and
//! takes effect in one group of records.

use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Frozen, InodeId, Kind, Name, Record, Snapshot, Time, View};
use keelfs_remote::Moment;
use keelfs_wal::{Lsn, Reader, ScanError};

use super::Engine;
use super::command::NO_ROOM;
use super::scratch::{Scratch, require_unchanged, scratch_along};
use crate::access::Asker;
use crate::error::{Errno, StoreError, Why};
use crate::history::{HORIZON, Horizon, Ledger, Past, Plan, Point, Step};
use crate::maps::{Map, Set};
use crate::note::Entry;
use crate::offline::When;
use crate::paths::{SNAPSHOTS_FOLDER, components};
use crate::progress::Progress;
use crate::state::{Growth, State};
use crate::text::{date, escape};

const NO_HISTORY: &str = "the store keeps no history; `keelfs mount --history 24h` starts that, and --to SNAPSHOT needs none";

#[derive(Clone, Debug, Default)]
pub struct Undone {
    /// The files, folders and links that have come back.
    pub restored: u64,
    /// The names that had something else, or that have gone.
    pub displaced: u64,
    /// Deleted names that were left as they are, since something else has them by now.
    pub taken: u64,
    /// Files that have changes in place from after the moment.
    pub changed_in_place: u64,
    /// Whether history may have lost the start of what was taken back.
    pub may_be_partial: bool,
    /// The snapshot that has what was displaced, if history could not.
    pub kept_in: Option<Name>,
}

fn name_of(step: usize) -> Name {
    Name::new(step.to_string().as_bytes()).expect("it is short")
}

/// Whether the trees `tops` have more inodes or bytes than this.
fn is_larger(view: &View, tops: &Set<InodeId>, (most_inodes, most_bytes): (u64, u64)) -> bool {
    let all = tops.iter().filter_map(|top| Some(view.tree(*top)?.walk(*top))).flatten();
    let mut sum = 0u64;
    all.filter_map(|(id, _)| view.inode(id)).zip(1..).any(|(inode, count)| {
        sum = sum.saturating_add(inode.covered_bytes());
        count > most_inodes || sum > most_bytes
    })
}

impl Engine {
    /// Takes back the last change of `path`, or makes it as it was at `to`.
    pub fn undo(
        &self,
        asker: &Asker,
        path: &[u8],
        to: Option<&When>,
        progress: &Progress,
    ) -> Result<Undone, StoreError> {
        let (turn, doing) =
            (self.commands.lock(), format!("undo /{}", escape(path).trim_start_matches('/')));
        let refused = |why: Why| why.to(&doing);
        // What has been closed is published by the time that it is looked at, and in the log.
        self.await_writers_below(path);
        self.part_of_command(&turn, doing.clone(), |_| Growth::of_command(0), |_| Ok(()))?;
        let state = self.state.read();
        let (catalog, horizon, has_history) =
            (state.catalog.freeze(), HORIZON.get(&state.catalog), state.history.is_on());
        drop(state);
        let snapshot = to.and_then(|when| {
            catalog.snapshots.iter().find(|it| Some(&it.name) == when.snapshot.as_ref())
        });
        let plan = self
            .plan_undo(asker, (&catalog, horizon.filter(|_| has_history)), path, (snapshot, to))
            .map_err(refused)?;
        let found = Set::from_iter(plan.steps.iter().filter_map(|step| step.found));
        let mut undone = Undone {
            restored: plan.steps.iter().map(|step| step.nodes.len() as u64).sum(),
            displaced: plan.steps.iter().filter(|step| step.found.is_some()).count() as u64,
            taken: plan.taken,
            changed_in_place: plan.changed_in_place,
            may_be_partial: plan.actor.is_some()
                && plan.actor == horizon.and_then(|it| it.actor)
                && plan.steps.iter().flat_map(|it| &it.nodes).nth(1).is_some(),
            kept_in: None,
        };
        let Some(first) = plan.steps.first() else { return Ok(undone) };
        let room = if has_history { self.state.read().history.half() } else { (0, 0) };
        let needs_snapshot = is_larger(&catalog.live, &found, room);
        if needs_snapshot && asker.is_guest() {
            return Err(refused(
                "history cannot keep what it would replace; move that away first".into(),
            ));
        }
        self.state.read().require_no_writer(&found).map_err(refused)?;

        let workshop = self.new_workshop((&turn, &doing), first.folder.volume().root())?;
        let from = snapshot.map_or((None, &catalog.live), |it| (Some(&it.name), &it.view));
        self.build(&workshop, &plan.steps, from, progress)
            .and_then(|()| self.hand_over(&workshop, asker))
            .map_err(refused)?;

        let (prefix, now) = (self.scratch_name(), self.state.read().catalog.live().clone());
        require_unchanged(&catalog.live, &now, &found).map_err(refused)?;
        let growth = |state: &State| {
            if needs_snapshot { state.growth_by_snapshot() } else { Growth::of_command(0) }
        };
        let retired = self.part_of_command(&turn, doing.clone(), growth, |state| {
            let live = state.catalog.live();
            let is_as_planned = |it: &Step| {
                live.inode(it.folder).is_some_and(|it| it.links > 0)
                    && live.lookup(it.folder, &it.name) == it.found
            };
            if !plan.steps.iter().all(is_as_planned) || state.slot_of(&workshop).is_err() {
                return Err("it has changed meanwhile; try again".into());
            }
            state.require_quiet(&now, &found)?;
            if needs_snapshot {
                let name =
                    Name::new(format!("before-undo-{}", state.journal.last().0 + 1).as_bytes())?;
                state
                    .require_room_for_snapshot()
                    .and_then(|()| state.take_snapshot(undone.kept_in.insert(name).clone()))?;
            }
            let (actor, mut retired) = (state.command_actor(), Vec::new());
            for (at, Step { folder, name, nodes, .. }) in plan.steps.iter().enumerate() {
                let new = (!nodes.is_empty()).then(|| (workshop.top, name_of(at)));
                retired.extend(state.replace((*folder, name.clone()), new, actor, &prefix)?);
            }
            Ok(retired)
        })?;
        retired.into_iter().for_each(|top| self.sweep(top));
        Ok(undone)
    }

    fn await_writers_below(&self, path: &[u8]) {
        let tops = Set::from_iter(self.state.read().catalog.live().resolve(path));
        self.await_releases(|state| state.writer_within(&tops).is_some());
    }

    /// `horizon` is absent if the store keeps no history.
    fn plan_undo(
        &self,
        asker: &Asker,
        (catalog, horizon): (&Frozen, Option<Horizon>),
        path: &[u8],
        (snapshot, to): (Option<&Arc<Snapshot>>, Option<&When>),
    ) -> Result<Plan, Why> {
        let (live, path) = (&catalog.live, components(path));
        let (at, _) = asker.descend(live, &path)?;
        if path.first() == Some(&SNAPSHOTS_FOLDER) {
            return Err("snapshots are read-only; give the live path, and --to SNAPSHOT".into());
        } else if live.volume(at.volume()).is_some_and(|it| it.policy.cache) {
            return Err("a cache has neither history nor snapshots".into());
        } else if scratch_along(live, &path).next().is_some() {
            return Err("the clone of a run has no history".into());
        } else if let Some(snapshot) = snapshot {
            return Plan::back_to(live, Past::Snapshot(snapshot), &path, asker);
        }
        let moment = to.map(|when| when.moment.ok_or("there is no such snapshot, and that is no LSN and no time like 14:00 or \"10m ago\""));
        let (moment, horizon, ledger) =
            (moment.transpose()?, horizon.ok_or(NO_HISTORY)?, Ledger::read(live));
        let too_early = || {
            format!(
                "history has every change only since {}, LSN {}",
                date(horizon.time),
                horizon.lsn
            )
        };
        let point = match moment {
            None => return Plan::of_last_change(&ledger, &path, asker),
            Some(Moment::Newest) => return Ok(Plan::default()),
            Some(Moment::Time(time)) => Point::Time(time),
            Some(Moment::Lsn(lsn)) if lsn < horizon.lsn => return Err(too_early().into()),
            Some(Moment::Lsn(lsn)) => {
                let next = ledger
                    .all()
                    .iter()
                    .find(|it| it.entry.lsn == lsn.saturating_add(1))
                    .map(|it| Ok(it.entry.time));
                Point::Lsn(lsn, next.unwrap_or_else(|| self.next_birth_after(Lsn(lsn)))?)
            }
        };
        if point.is_within(horizon) {
            Plan::back_to(live, Past::At(&ledger, point), &path, asker)
        } else {
            Err(too_early().into())
        }
    }

    /// When the first inode after a record was made, as the log tells, or else now.
    fn next_birth_after(&self, lsn: Lsn) -> Result<Time, Why> {
        let (durable, now) = (self.log_end().last_lsn(), self.context.clock.now());
        let failed = |error| match error {
            ScanError::Trimmed { .. } => Why::from(
                "the log no longer has that LSN; give a time, or one that `keelfs history` shows",
            ),
            other => self.folder.scan_failed(other).into(),
        };
        if lsn >= durable {
            return if lsn == durable {
                Ok(now)
            } else {
                Err(format!("the log ends at LSN {durable}").into())
            };
        }
        let mut reader = Reader::from_lsn(self.folder.disk.clone(), &self.folder.log_config(), lsn)
            .map_err(failed)?;
        while let Some(group) = reader.next_group_through(durable).map_err(failed)? {
            for (_, bytes) in group.iter().filter(|(it, _)| *it > lsn) {
                match Entry::from_bytes(bytes)?.record {
                    Record::Create { new, .. } => return Ok(new.attributes.ctime),
                    Record::Clone { time, .. }
                    | Record::BeginClone { time, .. }
                    | Record::Copy { time, .. } => return Ok(time),
                    _ => {}
                }
            }
        }
        Ok(now)
    }

    /// Copies the tree of each step into `workshop`, under the step's number. `view` has their sources.
    fn build(
        &self,
        workshop: &Scratch,
        steps: &[Step],
        (snapshot, view): (Option<&Name>, &View),
        progress: &Progress,
    ) -> Result<(), Why> {
        // The names of a file may have ended at different times, and so with different versions.
        let mut files = Map::<(InodeId, u64, Time), InodeId>::default();
        for (at, step) in steps.iter().enumerate() {
            let mut made = Vec::<InodeId>::new();
            for node in &step.nodes {
                let (folder, name) = node
                    .above
                    .map_or((workshop.top, name_of(at)), |above| (made[above], node.name.clone()));
                let (tree, original) =
                    view.tree(node.source).zip(view.inode(node.source)).ok_or(Errno::STALE)?;
                let growth = Growth {
                    may_evict: false,
                    spares_history: true,
                    ..Growth::of_inode(folder, &name, tree, node.source)
                };
                let mut state = self.lock_with_room(|_| growth).map_err(|errno| {
                    if errno == Errno::NO_SPACE { NO_ROOM.into() } else { Why::from(errno) }
                })?;
                let (time, inode) =
                    (self.context.clock.now(), state.catalog.next_inode(folder.volume()));
                let version = (node.origin, original.size, original.attributes().mtime);
                let linked = (original.kind != Kind::Folder)
                    .then(|| *files.entry(version).or_insert(inode))
                    .filter(|it| *it != inode);
                let copy = Record::Copy {
                    snapshot: snapshot.cloned(),
                    source: node.source,
                    folder,
                    name: name.clone(),
                    time,
                };
                let record =
                    linked.map_or(copy, |inode| Record::Link { inode, folder, name, time });
                state
                    .log_noted(record, None)
                    .map_err(|_| "a part of it has left history meanwhile")?;
                made.push(inode);
                drop(state);
                self.keep_the_queue_short();
                progress.report(0, 0)?;
            }
        }
        Ok(())
    }
}
