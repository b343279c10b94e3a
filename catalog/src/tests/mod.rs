mod apply;
mod hidden;
mod steps;
mod table;
mod weight;

/// Seeded, so that a failure always comes back.
fn config(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(0x6b65_656c),
        failure_persistence: None,
        ..Default::default()
    }
}
