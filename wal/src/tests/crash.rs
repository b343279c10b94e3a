//! Power cuts and failures at every step of appending, rolling and resuming.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::*;
use crate::sim::Fault;

/// Groups from part of a block to more than a segment.
fn workload() -> Vec<Vec<Vec<u8>>> {
    let sizes: [&[usize]; 8] = [
        &[10],
        &[9000],
        &[0, 700, 3000],
        &[20_000; 4],
        &[1],
        &[30_000],
        &[3984],
        &[12_000, 12_000],
    ];
    sizes.iter().map(|sizes| sizes.iter().map(|&len| noise(len as u64, len)).collect()).collect()
}

fn run(log: &mut Log, acknowledged: &AtomicUsize) -> io::Result<()> {
    for (index, records) in workload().iter().enumerate() {
        log.append(&group(records))?;
        acknowledged.fetch_add(1, Relaxed);
        if index % 3 == 2 {
            log.witness()?;
            log.segments().prepare_spare()?;
        }
    }
    Ok(())
}

/// Runs `act`, and returns crash images from before each of its steps and after the last, each with the count of
/// acknowledged groups at that moment.
fn images(
    store: &Rig,
    seeds: u64,
    acknowledged: &Arc<AtomicUsize>,
    act: impl FnOnce(),
) -> Vec<(Rig, usize)> {
    let taken = Arc::new(Mutex::new(Vec::new()));
    let (sink, acknowledged) = (taken.clone(), acknowledged.clone());
    let take = move |disk: &SimDisk| {
        let images = (0..seeds)
            .map(|seed| (disk.crash(disk.steps() * seeds + seed), acknowledged.load(Relaxed)));
        sink.lock().extend(images);
    };
    let in_hook = take.clone();
    store.disk.set_hook(move |disk, _| in_hook(disk));
    act();
    store.disk.clear_hook();
    take(&store.disk);
    taken.lock().drain(..).map(|(disk, count)| (store.on(disk), count)).collect()
}

/// Mounts, compares with the workload, writes more, and crashes again.
fn recover(store: &Rig, acknowledged: usize, workload: &[Vec<Vec<u8>>]) -> Result<(), String> {
    let (mut groups, mut log) = store.try_mount().map_err(|error| error.to_string())?;
    let is_prefix =
        groups.iter().zip(workload).all(|(got, put)| got.iter().map(|(_, record)| record).eq(put));
    if !is_prefix || !(acknowledged..=acknowledged + 1).contains(&groups.len()) {
        return Err(format!(
            "{acknowledged} groups were acknowledged, and LSNs {:?} came back",
            lsns(&groups)
        ));
    }
    log.append(&group(&[b"after"])).map_err(|error| error.to_string())?;
    groups.push(vec![(log.durable(), b"after".to_vec())]);
    let (again, end) = store.on(store.disk.crash(0)).scan().map_err(|error| error.to_string())?;
    if again == groups && !end.torn {
        Ok(())
    } else {
        Err(format!("a second crash left LSNs {:?}", lsns(&again)))
    }
}

/// Returns how many of the images had a torn tail.
fn campaign(store: &Rig) -> Result<usize, String> {
    let (workload, acknowledged, mut log) = (workload(), Arc::default(), store.mount());
    let mut torn = 0;
    for (index, (image, count)) in
        images(store, 16, &acknowledged, || run(&mut log, &acknowledged).unwrap())
            .into_iter()
            .enumerate()
    {
        let locate = |error| format!("image {index}: {error}");
        if image.scan().map_err(|error| locate(error.to_string()))?.1.torn {
            torn += 1;
            let again = image.on(image.disk.fork());
            for (second, _) in images(&again, 3, &acknowledged, || drop(again.mount())) {
                recover(&second, count, &workload).map_err(locate)?;
            }
        }
        recover(&image, count, &workload).map_err(locate)?;
    }
    Ok(torn)
}

#[test]
fn a_crash_at_any_step_and_again_in_recovery_keeps_every_acknowledged_group() {
    for encrypted in [false, true] {
        let torn = campaign(&Rig::new(encrypted, SMALL_SEGMENT)).unwrap();
        assert!(torn >= 10, "only {torn} images were torn");
    }
}

#[test]
fn the_campaign_fails_if_any_kind_of_sync_is_ignored() {
    for ignored in [".log", ".tmp", "wal"] {
        let store = Rig::new(false, SMALL_SEGMENT);
        store.disk.ignore_syncs(move |path| path.ends_with(ignored));
        assert!(campaign(&store).is_err(), "{ignored}");
    }
}

#[test]
fn sectors_of_a_torn_batch_never_outlive_a_crash_in_a_shorter_one() {
    let (store, mut log) = Rig::with_batches(0);
    log.append(&group(&[noise(1, 30_000)])).unwrap();
    store.flip(1, 3, 0);
    let (mut log, shorter) = (store.mount(), [vec![noise(2, 5000)]]);
    for (image, _) in
        images(&store, 200, &Arc::default(), || log.append(&group(&shorter[0])).unwrap())
    {
        recover(&image, 0, &shorter).unwrap();
    }
}

#[test]
fn a_failure_at_any_step_is_reported_and_a_remount_recovers() {
    let workload = workload();
    for fault in [Fault::Io, Fault::NoSpace, Fault::ShortWrite, Fault::LostSync] {
        for step in 0.. {
            let (store, mut log) = Rig::with_batches(0);
            let (acknowledged, failing) = (AtomicUsize::new(0), store.disk.steps() + step);
            store.disk.fail_step(failing, fault);
            if run(&mut log, &acknowledged).is_ok() {
                assert_eq!(store.disk.steps(), failing, "{fault:?} went unreported");
                break;
            }
            // No power cut comes first, so the cache still shows what the disk may not hold.
            recover(&store, acknowledged.load(Relaxed), &workload)
                .unwrap_or_else(|e| panic!("{fault:?}, {step}: {e}"));
        }
    }
}

#[test]
fn a_crash_while_the_log_is_created_leaves_none_or_an_empty_one() {
    let (store, _) = Rig::with_batches(0);
    store.disk.remove(&segment_path(1)).unwrap();
    store.disk.sync_folder("wal").unwrap();
    let create =
        |store: &Rig| assert_eq!(create_log(&store.disk, &store.config).unwrap(), store.start);
    for (image, _) in images(&store, 8, &Arc::default(), || create(&store)) {
        if image.disk.file_len(&segment_path(1)).is_err() {
            create(&image);
        }
        image.assert_ends(0, false);
    }
}

#[test]
fn a_crash_while_the_log_is_cut_loses_nothing_and_the_cut_can_be_run_again() {
    let (store, _) = Rig::with_batches(30);
    store.flip(1, 6, 0);
    let originals = [1, 2, 3].map(|segment| store.disk.read_file(&segment_path(segment)).unwrap());
    let mut reader = store.reader();
    drain(&mut reader).unwrap();
    let cut =
        |store: &Rig| cut_log(&store.disk, &store.config, reader.position(), "quarantine").unwrap();
    for (image, _) in images(&store, 8, &Arc::default(), || cut(&store)) {
        cut(&image);
        let image = image.on(image.disk.crash(0));
        image.assert_ends(5, false);
        let kept: Vec<_> =
            image.disk.files().iter().map(|path| image.disk.read_file(path).unwrap()).collect();
        assert!(originals.iter().all(|original| kept.contains(original)));
    }
}
