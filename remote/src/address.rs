//! Where a replica is. It holds no credential, so a store can remember it.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use keelfs_catalog::wire::{Malformed, Wire};

use crate::backend::Backend;
use crate::credentials::{Environment, Profile};
use crate::{Error, Objects, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Site {
    Bucket { name: String, prefix: String },
    Folder(PathBuf),
}

/// It prints as its URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub(crate) site: Site,
    /// These three are what the environment last said of an S3 server.
    pub(crate) endpoint: Option<String>,
    pub(crate) region: Option<String>,
    pub(crate) profile: Option<String>,
}

impl Address {
    /// Reads `s3://BUCKET/PREFIX` or `file:///FOLDER`. An error never repeats the text, which may hold a secret.
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        const FORMS: &str = "write s3://BUCKET/PREFIX or file:///FOLDER";
        let (scheme, rest) = url.trim().split_once("://").ok_or(FORMS)?;
        if rest.chars().any(char::is_control) {
            return Err("a URL holds no control character");
        }
        let site = match scheme.to_ascii_lowercase().as_str() {
            "s3" => Self::parse_bucket(rest)?,
            "file" => {
                let path = rest.strip_prefix("localhost").unwrap_or(rest);
                let path = PathBuf::from(OsString::from_vec(
                    percent_encoding::percent_decode_str(path).collect(),
                ));
                if !path.is_absolute() || path.components().any(|it| it == Component::ParentDir) {
                    return Err(
                        "give the folder's whole path, with no `..`, as in file:///mnt/disk/replica",
                    );
                }
                let is_text = path.to_str().is_some_and(|it| !it.chars().any(char::is_control));
                Site::Folder(
                    is_text
                        .then(|| path.components().collect())
                        .ok_or("the folder's path must be plain UTF-8")?,
                )
            }
            "http" | "https" => {
                return Err("write s3://BUCKET/PREFIX, and give the server in AWS_ENDPOINT_URL");
            }
            _ => return Err(FORMS),
        };
        Ok(Self { site, endpoint: None, region: None, profile: None })
    }

    fn parse_bucket(rest: &str) -> Result<Site, &'static str> {
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if name.contains([':', '@']) {
            return Err(
                "give keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL, not in the URL",
            );
        }
        if name.is_empty()
            || !name.chars().all(|it| it.is_ascii_alphanumeric() || "-._".contains(it))
        {
            return Err("a bucket's name is letters, digits, `-`, `.` and `_`");
        }
        let parts = Vec::from_iter(prefix.split('/').filter(|part| !part.is_empty()));
        if prefix.contains(['?', '#']) || parts.iter().any(|part| matches!(*part, "." | "..")) {
            return Err("a prefix holds no `?` or `#`, and no part of it is `.` or `..`");
        }
        Ok(Site::Bucket { name: name.into(), prefix: parts.join("/") })
    }

    pub fn folder(&self) -> Option<&Path> {
        match &self.site {
            Site::Folder(path) => Some(path),
            Site::Bucket { .. } => None,
        }
    }

    pub fn has_url_of(&self, other: &Self) -> bool {
        self.site == other.site
    }

    /// Whether `typed`, with the server that the environment gives it if any, is this replica.
    pub fn may_be(&self, typed: &Self) -> bool {
        let has_server = |it: Self| it.endpoint.is_none() || it.endpoint == self.endpoint;
        self.has_url_of(typed) && typed.clone().updated().is_ok_and(has_server)
    }

    /// With what a store remembers beside the URL.
    pub fn on_server(self, [endpoint, region, profile]: [Option<String>; 3]) -> Self {
        Self { endpoint, region, profile, ..self }
    }

    /// The endpoint, the region and the profile.
    pub fn server(&self) -> [Option<String>; 3] {
        [&self.endpoint, &self.region, &self.profile].map(Clone::clone)
    }

    /// The server, unless it is AWS.
    pub(crate) fn endpoint(&self) -> Option<&str> {
        self.endpoint.as_deref()
    }

    /// Takes the server, the region and the profile from the environment, where that gives them.
    pub fn updated(self) -> Result<Self> {
        self.updated_from(&Environment::of_process())
    }

    pub(crate) fn updated_from(mut self, environment: &Environment) -> Result<Self> {
        if self.folder().is_some() {
            return Ok(self);
        }
        self.profile = environment.first(&["AWS_PROFILE"]).or(self.profile);
        // A file that cannot be read is named when the keys are looked for.
        let profile = Profile::read(environment, self.profile.as_deref()).unwrap_or_default();
        let region = environment.first(&["AWS_REGION", "AWS_DEFAULT_REGION"]);
        self.region = region.or(self.region).or(profile.get("region"));
        let endpoint = environment.first(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
        self.endpoint = endpoint
            .or(self.endpoint)
            .or(profile.get("endpoint_url"))
            .map(checked_endpoint)
            .transpose()?;
        match self
            .region
            .iter()
            .flat_map(|it| it.chars())
            .all(|it| it.is_ascii_alphanumeric() || "-_".contains(it))
        {
            true => Ok(self),
            false => {
                Err(Error::Refused("the region is malformed; write one like eu-west-1".into()))
            }
        }
    }

    /// Sends no request yet.
    pub fn connect(&self) -> Result<Arc<dyn Objects>> {
        Ok(Arc::new(Backend::new(self.clone())?))
    }
}

fn checked_endpoint(text: String) -> Result<String> {
    let is_plain = |url: &reqwest::Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    };
    let url = reqwest::Url::parse(&text).ok().filter(is_plain);
    url.map(|url| url.as_str().trim_end_matches('/').into()).ok_or_else(|| {
        Error::Refused(
            "the endpoint is malformed; write one like https://HOST:9000, with no keys in it"
                .into(),
        )
    })
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.site {
            Site::Bucket { name, prefix } if prefix.is_empty() => write!(f, "s3://{name}"),
            Site::Bucket { name, prefix } => write!(f, "s3://{name}/{prefix}"),
            Site::Folder(path) => {
                write!(f, "file://{}", path.to_string_lossy().replace('%', "%25"))
            }
        }
    }
}

impl Wire for Address {
    fn put(&self, out: &mut Vec<u8>) {
        for text in [&Some(self.to_string()), &self.endpoint, &self.region, &self.profile] {
            Arc::<[u8]>::from(text.as_deref().unwrap_or_default().as_bytes()).put(out);
        }
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let mut text = || {
            let text = String::from_utf8(Arc::<[u8]>::take(input)?.to_vec());
            Ok(Some(text.map_err(|_| Malformed("an address is no text"))?)
                .filter(|it| !it.is_empty()))
        };
        let site = Self::parse(&text()?.unwrap_or_default()).map_err(Malformed)?.site;
        Ok(Self { site, endpoint: text()?, region: text()?, profile: text()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_read_as_people_type_them_and_survive_being_remembered() {
        for (typed, url) in [
            (" S3://bucket/ ", "s3://bucket"),
            ("s3://my.bucket//a b/c/", "s3://my.bucket/a b/c"),
            ("file:///mnt//my%20disk/./x/", "file:///mnt/my disk/x"),
            ("file://localhost/100%25", "file:///100%25"),
        ] {
            let address = Address { region: Some("r".into()), ..Address::parse(typed).unwrap() };
            assert_eq!(address.to_string(), url);
            assert_eq!(Address::from_bytes(&address.to_bytes()), Ok(address));
        }
    }

    #[test]
    fn what_is_no_url_is_refused() {
        for text in [
            "",
            "/mnt/x",
            "s3://",
            "s3://k:secret@b/p",
            "s3://b/../p",
            "s3://b/p?x=1",
            "gs://b",
            "file://x",
            "file:///a/../b",
            "file:///%0a",
            "https://h/b",
        ] {
            assert!(Address::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_environment_comes_before_what_is_remembered() {
        let remembered = Address {
            endpoint: Some("http://old".into()),
            region: Some("old".into()),
            ..Address::parse("s3://b").unwrap()
        };
        let with = |endpoint| {
            remembered.clone().updated_from(&Environment::of(&[("AWS_ENDPOINT_URL", endpoint)]))
        };
        let updated = with("http://new:9000/").unwrap();
        assert_eq!(
            (updated.endpoint(), updated.region.as_deref()),
            (Some("http://new:9000"), Some("old"))
        );
        assert_eq!(with("").unwrap(), remembered);
        for bad in ["new:9000", "http://key:secret@new"] {
            assert!(!with(bad).unwrap_err().to_string().contains("secret"));
        }
    }
}
