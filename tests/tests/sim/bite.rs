//! The campaign bites: it fails on a disk that ignores any one kind of sync, and with a
//! replica that gets records before their data.

use keelfs_remote::sim::Lie;
use keelfs_tests::sim::{Campaign, Sync, Trouble};

macro_rules! bites {
    ($($test:ident: $sync:ident,)*) => {$(
        #[test]
        fn $test() {
            let campaign = Campaign { threads: 1, ..Campaign::of(Trouble::Ignored(Sync::$sync), 40_000) };
            let failure = campaign.run(|_| ()).expect_err("the campaign passed");
            println!("seed {}: {}", failure.seed, failure.why);
            assert!(failure.why.starts_with("after "), "no crash showed it: {}", failure.why);
        }
    )*};
}

bites! {
    the_campaign_fails_without_syncs_of_a_pack: Pack,
    the_campaign_fails_without_syncs_of_a_large_file: LargeFile,
    the_campaign_fails_without_syncs_of_the_collectors_output: CollectorOutput,
    the_campaign_fails_without_syncs_of_the_log: Log,
    the_campaign_fails_without_syncs_of_a_new_segment: NewSegment,
    the_campaign_fails_without_syncs_of_a_checkpoint: Checkpoint,
    the_campaign_fails_without_syncs_of_the_header: Header,
    the_campaign_fails_without_syncs_of_a_torn_tails_copy: TornTailCopy,
    the_campaign_fails_without_syncs_of_the_top_folder: TopFolder,
    the_campaign_fails_without_syncs_of_the_data_folder: DataFolder,
    the_campaign_fails_without_syncs_of_the_log_folder: LogFolder,
    the_campaign_fails_without_syncs_of_the_checkpoint_folder: CheckpointFolder,
    the_campaign_fails_without_syncs_of_the_quarantine_folder: QuarantineFolder,
}

#[test]
fn the_campaign_fails_if_records_can_reach_the_replica_before_their_data() {
    let campaign =
        Campaign { threads: 1, ..Campaign::of(Trouble::Lied(Lie::DataComesLate), 40_000) };
    let failure = campaign.run(|_| ()).expect_err("the campaign passed");
    assert!(
        failure.why.starts_with("after ") && failure.why.contains("damaged"),
        "{}",
        failure.why
    );
}
