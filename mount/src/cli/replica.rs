//! The commands on a replica, and its URLs and moments as people type them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, Days, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeZone};
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{Arg, Args, Subcommand};
use keelfs_fs::engine::{Address, Moment, Name, When};

use super::values::{self, Limit};
use super::{DAMAGED, example, example_with_codes};

const REST_OF_A_SECOND: Duration = Duration::from_nanos(999_999_999);

type Parsed<T> = Result<T, String>;

#[derive(Args, Debug)]
pub struct RestoreArgs {
    /// A snapshot's name, an LSN, or a time like 2026-12-25T14:00:00Z, 14:00 or "10m ago" [default: the newest]
    #[arg(long, value_name = "WHEN", value_parser = OsStringValueParser::new().try_map(when))]
    pub at: Option<When>,
    /// Make the new store the replica's owner, and shut the old one out
    #[arg(long)]
    pub take_over: bool,
    /// Fetch only the catalog now, and data when it is read
    #[arg(long, requires = "take_over")]
    pub lazy: bool,
    /// The key, if the store is encrypted
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// s3://BUCKET/PREFIX or file:///FOLDER
    #[arg(value_parser = Unquoted(url))]
    pub url: Address,
    /// A new or empty folder for the store
    pub store: PathBuf,
}

#[derive(Subcommand, Debug)]
pub enum ReplicaCommand {
    /// Show the moments and the snapshots that can be restored
    #[command(after_help = example("keelfs replica list s3://backups/laptop"))]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        replica: ReplicaArgs,
    },
    /// Read all of a replica; if its store is mounted here, send again what is wrong
    #[command(after_help = example_with_codes("keelfs replica verify s3://backups/laptop", DAMAGED))]
    Verify(ReplicaArgs),
}

#[derive(Args, Debug)]
pub struct ReplicaArgs {
    /// The key, if the store is encrypted
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// s3://BUCKET/PREFIX, file:///FOLDER, or the mount point of its store
    #[arg(value_name = "URL")]
    pub place: PathBuf,
}

/// A parser whose complaint does not repeat the value, since a mistaken URL may hold a key.
#[derive(Clone)]
pub struct Unquoted<T>(pub fn(&str) -> Parsed<T>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Unquoted<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<T, clap::Error> {
        let parsed = value.to_str().ok_or_else(|| "it is not UTF-8".into()).and_then(self.0);
        let name = arg.map(Arg::to_string).unwrap_or_default();
        parsed.map_err(|why| {
            command
                .clone()
                .error(ErrorKind::ValueValidation, format!("invalid value for '{name}': {why}"))
        })
    }
}

pub fn url(text: &str) -> Parsed<Address> {
    Ok(Address::parse(text)?)
}

pub fn url_or_off(text: &str) -> Parsed<Limit<Address>> {
    values::unless_off(text, url)
}

/// Whether it names a snapshot is known only to the store.
pub(super) fn when(text: OsString) -> Parsed<When> {
    let snapshot = Name::new(text.as_bytes()).ok().filter(Name::is_component);
    match text.to_str().and_then(|text| moment(text, &Local::now())) {
        None if snapshot.is_none() => {
            Err("write a snapshot's name, an LSN, or a time like 2026-12-25T14:00:00Z".into())
        }
        moment => Ok(When { snapshot, moment }),
    }
}

/// A time with no zone is in that of `now`, and one with no date is the last that has come. One with no
/// fraction includes its second, so that a time which keelfs has printed gives that state.
fn moment<Z: TimeZone>(text: &str, now: &DateTime<Z>) -> Option<Moment> {
    let (text, at) = (text.trim().to_lowercase(), |time: SystemTime| Moment::Time(time.into()));
    if let Ok(lsn) = text.parse() {
        return Some(Moment::Lsn(lsn));
    }
    if let Some(span) = text.strip_suffix("ago") {
        return SystemTime::from(now.clone())
            .checked_sub(humantime::parse_duration(span.trim()).ok()?)
            .map(at);
    }
    if text == "now" {
        return Some(Moment::Newest);
    }
    let at = |time: SystemTime| at(if text.contains('.') { time } else { time + REST_OF_A_SECOND });
    let zoned = ["%Y-%m-%d %H:%M:%S%.f %#z", "%Y-%m-%d %H:%M %#z"];
    let spaced = match text.split_once('t') {
        Some((date, time)) if date.parse::<NaiveDate>().is_ok() => format!("{date} {time}"),
        _ => text.clone(),
    }
    .replace("utc", "z");
    if let Some(time) = zoned.iter().find_map(|form| DateTime::parse_from_str(&spaced, form).ok()) {
        return Some(at(time.into()));
    }
    let (day, time) = match spaced.split_once(' ').unwrap_or((&spaced, "00:00")) {
        ("today", time) => (Some(now.date_naive()), time),
        ("yesterday", time) => (now.date_naive().pred_opt(), time),
        (date, time) => date.parse().map_or((None, &*spaced), |date| (Some(date), time)),
    };
    let time: NaiveTime = time.trim().parse().ok()?;
    let day = day.or(now.date_naive().checked_sub_days(Days::new((time > now.time()).into())))?;
    now.timezone()
        .from_local_datetime(&NaiveDateTime::new(day, time))
        .earliest()
        .map(|it| at(it.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moments_read_as_people_type_them() {
        let now = DateTime::parse_from_rfc3339("2026-12-25T15:00:00+01:00").unwrap();
        for (typed, utc) in [
            ("2026-12-25T14:00:00Z", "2026-12-25T14:00:00Z"),
            ("2026-12-25 14:00:00.25 UTC", "2026-12-25T14:00:00.25Z"),
            ("2026-12-25T14:00-05:00", "2026-12-25T19:00:00Z"),
            ("2026-12-25 14:00:00 +0200", "2026-12-25T12:00:00Z"),
            (" 2026-12-25t14:00 ", "2026-12-25T13:00:00Z"),
            ("2026-12-24", "2026-12-23T23:00:00Z"),
            ("14:00", "2026-12-25T13:00:00Z"),
            ("9:05:30", "2026-12-25T08:05:30Z"),
            ("16:00", "2026-12-24T15:00:00Z"),
            ("Yesterday 14:00", "2026-12-24T13:00:00Z"),
            ("10m ago", "2026-12-25T13:50:00Z"),
            ("2 Hours ago", "2026-12-25T12:00:00Z"),
        ] {
            let is_exact = typed.contains('.') || typed.ends_with("ago");
            let rest = if is_exact { Duration::ZERO } else { REST_OF_A_SECOND };
            let expected = Moment::Time((humantime::parse_rfc3339(utc).unwrap() + rest).into());
            assert_eq!(moment(typed, &now), Some(expected), "{typed}");
        }
        assert_eq!(moment("1200", &now), Some(Moment::Lsn(1200)));
        for typed in ["", "monday", "25:00", "2026-02-30", "10m", "-5", "12/25/2026"] {
            assert_eq!(moment(typed, &now), None, "{typed}");
        }
    }
}
