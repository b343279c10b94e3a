use crate::wire::Wire;
use crate::{Attributes, Catalog, Cookie, InodeId, Name, Policy, Record, Refusal, Time, VolumeId};

fn with_hidden_volume() -> Catalog {
    let mut catalog = Catalog::new([1; 16], 0, Attributes::default(), Policy::default());
    catalog.apply(&Record::CreateHiddenVolume { time: Time::default() }).unwrap();
    catalog
}

#[test]
fn the_hidden_volume_is_made_once_and_is_no_bucket() {
    let (mut catalog, volume, time) = (with_hidden_volume(), VolumeId::HIDDEN, Time::default());
    for (record, refusal) in [
        (Record::CreateHiddenVolume { time }, Refusal::Exists),
        (Record::SetPolicy { volume, policy: Policy::default() }, Refusal::NotFound),
        (Record::DeleteBucket { volume, time }, Refusal::NotFound),
    ] {
        assert_eq!(catalog.apply(&record), Err(refusal));
    }
    let view = catalog.live();
    assert_eq!(view.list(InodeId::ROOT, Cookie(0)).count(), 0);
    assert_eq!((view.lookup(InodeId::ROOT, b""), view.path(volume.root(), 100)), (None, None));
    assert!(volume.root().0 > 1 << 62, "a mount would take its inodes for a user's");
}

#[test]
fn the_hidden_volume_is_in_a_checkpoint_and_in_no_snapshot_or_read_view() {
    let (mut catalog, name) = (with_hidden_volume(), Name::new(b"s").unwrap());
    catalog.apply(&Record::Snapshot { name, lsn: 1, time: Time::default() }).unwrap();
    let mut bytes = Vec::new();
    catalog.freeze().write_to(&mut bytes).unwrap();
    let mut loaded = Catalog::read_from(&bytes[..], [1; 16], 0).unwrap();
    assert!(loaded.live().volume(VolumeId::HIDDEN).is_some());
    assert!(loaded.snapshots()[0].view.volume(VolumeId::HIDDEN).is_none());
    assert!(loaded.begin_read_view().volume(VolumeId::HIDDEN).is_none());
}

#[test]
fn a_policy_has_the_bytes_of_format_1_unless_whole_files_are_off() {
    for (cache, whole_files_off, flags) in [(false, false, 0), (true, false, 1), (false, true, 2)] {
        let policy = Policy { cache, whole_files_off, ..Policy::default() };
        assert_eq!(policy.to_bytes(), [flags, 0, 0]);
        assert_eq!(Policy::from_bytes(&[flags, 0, 0]), Ok(policy));
    }
    assert!(Policy::from_bytes(&[4, 0, 0]).is_err());
}
