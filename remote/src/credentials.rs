//! Finding the keys for S3: in the environment, or in a profile of the AWS files.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;

use ini::{Ini, ParseOption};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};

use crate::{Error, Result};

const INSTANCE: &str = "KEELFS_INSTANCE_CREDENTIALS";

pub(crate) struct Environment {
    variables: BTreeMap<String, String>,
    home: Option<PathBuf>,
}

impl Environment {
    pub(crate) fn of_process() -> Self {
        let texts = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self { variables: texts.collect(), home: std::env::home_dir() }
    }

    #[cfg(test)]
    pub(crate) fn of(variables: &[(&str, &str)]) -> Self {
        Self {
            variables: variables
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_string()))
                .collect(),
            home: None,
        }
    }

    /// The first of `names` that is set and not empty.
    pub(crate) fn first(&self, names: &[&str]) -> Option<String> {
        let mut values =
            names.iter().filter_map(|name| self.variables.get(*name)).map(|it| it.trim());
        values.find(|value| !value.is_empty()).map(Into::into)
    }

    fn file(&self, variable: &str, name: &str) -> Option<PathBuf> {
        self.first(&[variable])
            .map(PathBuf::from)
            .or_else(|| Some(self.home.as_ref()?.join(".aws").join(name)))
    }
}

/// A profile's lines in `~/.aws/config`, and over them those in `~/.aws/credentials`.
#[derive(Default)]
pub(crate) struct Profile(BTreeMap<String, String>);

impl Profile {
    pub(crate) fn read(environment: &Environment, name: Option<&str>) -> Result<Self> {
        let (name, mut profile) = (name.unwrap_or("default"), Self::default());
        let files = [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")];
        for path in
            files.into_iter().filter_map(|(variable, file)| environment.file(variable, file))
        {
            let literal = ParseOption { enabled_escape: false, ..ParseOption::default() };
            let why = match Ini::load_from_file_opt(&path, literal) {
                Ok(file) => {
                    let sections =
                        [format!("profile {name}"), name.into()].map(|it| file.section(Some(it)));
                    let lines = sections.into_iter().flatten().flatten();
                    profile
                        .0
                        .extend(lines.map(|(key, value)| (key.to_ascii_lowercase(), value.into())));
                    continue;
                }
                Err(ini::Error::Io(error)) if error.kind() == ErrorKind::NotFound => continue,
                Err(ini::Error::Io(error)) => error.kind().to_string(),
                // The parser's own words may quote a key.
                Err(ini::Error::Parse(error)) => format!("line {} is malformed", error.line),
            };
            return Err(Error::Unreachable(format!("cannot read {path:?}: {why}")));
        }
        Ok(profile)
    }

    pub(crate) fn get(&self, key: &str) -> Option<String> {
        self.0.get(key).filter(|value| !value.is_empty()).cloned()
    }
}

/// A builder that has its credentials. Given none, object_store would ask the cloud's instance
/// metadata address, so that is left to happen only if the user asks.
pub(crate) fn builder(
    environment: &Environment,
    profile_name: Option<&str>,
) -> Result<AmazonS3Builder> {
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", INSTANCE];
    let mut found = names.map(|name| environment.first(&[name]));
    if matches!(found, [None, None, _, None]) {
        let profile = Profile::read(environment, profile_name)?;
        found = names.map(|name| profile.get(&name.to_ascii_lowercase()));
    }
    let missing = |what: &str| Err(Error::Unreachable(what.into()));
    match found {
        // Anything else would make the signer panic.
        _ if !found
            .iter()
            .flatten()
            .flat_map(|it| it.bytes())
            .all(|it| it.is_ascii_graphic() || it == b' ') =>
        {
            missing("a key has a character that is not plain ASCII")
        }
        [Some(id), Some(secret), token, _] => {
            let builder =
                AmazonS3Builder::new().with_access_key_id(id).with_secret_access_key(secret);
            Ok(token.into_iter().fold(builder, AmazonS3Builder::with_token))
        }
        [Some(_), None, ..] => missing("there is an access key id, but no secret access key"),
        [None, Some(_), ..] => missing("there is a secret access key, but no access key id"),
        [.., Some(switch)]
            if matches!(&*switch.to_ascii_lowercase(), "1" | "true" | "yes" | "on") =>
        {
            Ok(of_instance(environment))
        }
        _ => missing(&format!(
            "there are no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them under [{}] in ~/.aws/credentials",
            profile_name.unwrap_or("default").escape_debug()
        )),
    }
}

/// The keys of the machine's role, a container's or a web identity's, by the usual variables.
fn of_instance(environment: &Environment) -> AmazonS3Builder {
    let settings = [
        ("AWS_EC2_METADATA_SERVICE_ENDPOINT", AmazonS3ConfigKey::MetadataEndpoint),
        (
            "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
            AmazonS3ConfigKey::ContainerCredentialsRelativeUri,
        ),
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", AmazonS3ConfigKey::ContainerCredentialsFullUri),
        (
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
            AmazonS3ConfigKey::ContainerAuthorizationTokenFile,
        ),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", AmazonS3ConfigKey::WebIdentityTokenFile),
        ("AWS_ROLE_ARN", AmazonS3ConfigKey::RoleArn),
    ];
    let given =
        settings.into_iter().filter_map(|(name, key)| Some((key, environment.first(&[name])?)));
    given.fold(AmazonS3Builder::new(), |builder, (key, value)| builder.with_config(key, value))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(
        variables: &[(&str, &str)],
        file: &str,
        profile: Option<&str>,
    ) -> Result<Option<String>, String> {
        let saved = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(saved.path(), file).unwrap();
        let variables =
            [variables, &[("AWS_SHARED_CREDENTIALS_FILE", saved.path().to_str().unwrap())]]
                .concat();
        let found =
            builder(&Environment::of(&variables), profile).map_err(|error| error.to_string())?;
        Ok(found.get_config_value(&AmazonS3ConfigKey::SecretAccessKey))
    }

    #[test]
    fn keys_come_from_the_environment_or_else_from_a_profile_as_any_editor_saves_it() {
        let file = "\u{feff}[default]\r\naws_access_key_id = a\r\naws_secret_access_key = x/y+\\z\r\n\r\n# mine\r\n[other]\r\nAWS_ACCESS_KEY_ID=b\r\nAWS_SECRET_ACCESS_KEY=\"w\"";
        assert_eq!(secret(&[], file, None), Ok(Some("x/y+\\z".into())));
        assert_eq!(secret(&[], file, Some("other")), Ok(Some("w".into())));
        let variables = [("AWS_ACCESS_KEY_ID", "c"), ("AWS_SECRET_ACCESS_KEY", "v\r")];
        assert_eq!(secret(&variables, file, None), Ok(Some("v".into())));
    }

    #[test]
    fn the_instance_is_asked_only_on_request_and_no_error_holds_a_key() {
        assert!(secret(&[], "", None).unwrap_err().contains("there are no keys"));
        assert!(secret(&[(INSTANCE, "0")], "", None).is_err());
        assert_eq!(secret(&[(INSTANCE, "1")], "", None), Ok(None));
        for file in [
            "[default]\naws_secret_access_key=hush",
            "[default\nhush",
            "[default]\naws_access_key_id=hushé\naws_secret_access_key=a",
        ] {
            assert!(!secret(&[], file, None).unwrap_err().contains("hush"));
        }
    }
}
