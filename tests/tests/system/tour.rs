//! The README's tour, as a reader would paste it.

use keelfs_tests::{Run, need, scratch, sh};

#[test]
fn the_tour_ends_with_the_work_that_it_has_lost_three_times() {
    need(&[]).run(|| {
        let tour = include_str!("../../../README.md").split_once("## A tour").unwrap().1;
        let script = tour.split("```").nth(1).unwrap().strip_prefix("sh").unwrap();
        assert!(
            sh(script).env("TMPDIR", scratch()).succeeds().stdout.ends_with("\na year of work\n")
        );
    });
}
