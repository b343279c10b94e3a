//! Test suites from outside the project. They run briefly here; `tests/posix-campaign` runs them at length.

mod fsx;
mod load;
mod pjdfstest;

/// The number in an environment variable, which the campaign sets, or else `usual`.
pub fn setting(variable: &str, usual: u64) -> u64 {
    let Ok(text) = std::env::var(variable) else { return usual };
    let number = text.replace([',', '_'], "").parse().ok().filter(|&number| number > 0);
    number.unwrap_or_else(|| panic!("{variable} is not a positive number"))
}
