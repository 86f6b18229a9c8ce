//! The `[yx]` table.

mod key_file;

use std::collections::{BTreeMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use wsmp_protocol::segment::MAX_MESSAGE;
use wsmp_yx::{CHUNK_SIZE, CHUNK_SIZES, DEFAULT_PORT, Guid, Key, Keys, Limits, Options};

use self::key_file::read_key;
use crate::validate::{DAY, Problem, refuse_if, within};
use crate::values::{self, readers};
use crate::{Config, Error, ValueError};

readers! {
    listen: SocketAddr = address;
    to: Option<SocketAddr> = |text| address(text).map(Some);
    guid: Guid = |text| Ok(text.parse()?);
    own_guid: Option<Guid> = |text| Ok(Some(text.parse()?));
    duration: Duration = values::duration;
    size: usize = values::size;
    text: String = |text| Ok(text.to_owned());
}

/// Parses an address whose port is YX's unless it names one.
pub fn address(text: &str) -> Result<SocketAddr, ValueError> {
    crate::address::first(text, DEFAULT_PORT)
}

/// A service's name, or its id.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
struct ServiceName(#[serde(deserialize_with = "text")] String);

/// The `[yx]` table: a listener and sender for YX peers.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Yx {
    #[serde(deserialize_with = "listen")]
    pub listen: SocketAddr,
    pub key_file: PathBuf,
    service: Option<ServiceName>,
    channels: BTreeMap<String, ServiceName>,
    #[serde(deserialize_with = "own_guid")]
    pub guid: Option<Guid>,
    #[serde(deserialize_with = "to")]
    to: Option<SocketAddr>,
    pub metadata: bool,
    compress: bool,
    encrypt: bool,
    rate_limit: u64,
    #[serde(deserialize_with = "duration")]
    rate_window: Duration,
    #[serde(deserialize_with = "duration")]
    replay_window: Duration,
    #[serde(deserialize_with = "size")]
    pub chunk_size: usize,
    #[serde(deserialize_with = "size")]
    max_message: usize,
    #[serde(rename = "peer")]
    peers: Vec<Peer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Peer {
    #[serde(deserialize_with = "guid")]
    guid: Guid,
    key_file: Option<PathBuf>,
    #[serde(default)]
    trusted: bool,
}

impl Default for Yx {
    fn default() -> Self {
        let Limits { rate_limit, rate_window, replay_window, max_message, .. } = Limits::default();
        Self {
            listen: (Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into(),
            key_file: "yx.key".into(),
            service: Default::default(),
            channels: Default::default(),
            guid: Default::default(),
            to: Default::default(),
            metadata: false,
            compress: Default::default(),
            encrypt: Default::default(),
            rate_limit,
            rate_window,
            replay_window,
            chunk_size: CHUNK_SIZE,
            max_message,
            peers: Default::default(),
        }
    }
}

/// Which service gets a message.
#[derive(Clone, Debug)]
pub struct Routes {
    others: Option<u8>,
    channels: BTreeMap<u16, u8>,
}

impl Routes {
    /// Text has no channel.
    pub fn service(&self, channel: Option<u16>) -> Option<u8> {
        channel.and_then(|channel| self.channels.get(&channel).copied()).or(self.others)
    }
}

impl Yx {
    /// Where messages are sent.
    pub fn to(&self) -> SocketAddr {
        self.to.unwrap_or((Ipv4Addr::BROADCAST, self.listen.port()).into())
    }

    /// What is done to them.
    pub fn options(&self) -> Options {
        Options { compress: self.compress, encrypt: self.encrypt }
    }

    /// What is let in.
    pub fn limits(&self) -> Limits {
        let trusted = self.peers.iter().filter(|peer| peer.trusted).map(|peer| peer.guid).collect();
        let Self { rate_limit, rate_window, replay_window, max_message, .. } = *self;
        Limits { rate_limit, rate_window, replay_window, trusted, max_message }
    }

    /// Looks the services up in `config`.
    pub fn routes(&self, config: &Config) -> Result<Routes, Problem> {
        let id = |path: &str, name: &ServiceName| {
            let wrong = |problem| Problem::at(path, &format!("is wrong: {problem}"));
            config.local_service_id(&name.0).map_err(wrong)
        };
        let mut channels = BTreeMap::new();
        for (channel, name) in &self.channels {
            let number = channel.parse().ok().filter(|number| !channels.contains_key(number));
            let Some(number) = number else {
                let what = format!("needs each channel once, from 0 to 65535, and has {channel:?}");
                return Err(Problem::at("yx.channels", &what));
            };
            channels.insert(number, id("yx.channels", name)?);
        }
        let others = self.service.as_ref().map(|name| id("yx.service", name)).transpose()?;
        Ok(Routes { others, channels })
    }

    pub(crate) fn validate(&self, config: &Config) -> Result<(), Problem> {
        within("yx.rate_limit", self.rate_limit, 1..=1 << 40)?;
        within("yx.rate_window", self.rate_window, Duration::from_millis(1)..=DAY)?;
        within("yx.replay_window", self.replay_window, Duration::ZERO..=DAY)?;
        within("yx.chunk_size", self.chunk_size, CHUNK_SIZES)?;
        within("yx.max_message", self.max_message, 1..=MAX_MESSAGE)?;
        let port = self.listen.port();
        refuse_if(
            port == config.listen.port() || port == 0,
            "yx.listen",
            "needs a port of its own",
        )?;
        let mut guids = HashSet::new();
        for (index, peer) in self.peers.iter().enumerate() {
            let path = format!("yx.peer.{index}.guid");
            refuse_if(!guids.insert(peer.guid), &path, "is that of an earlier peer")?;
        }
        self.routes(config).map(drop)
    }

    pub(crate) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.peers.iter_mut().flat_map(|peer| &mut peer.key_file).chain([&mut self.key_file])
    }

    /// Reads the key files.
    pub fn load_keys(&self) -> Result<Keys, Error> {
        let mut keys = Keys::shared(&read_key(&self.key_file)?);
        for Peer { guid, key_file, .. } in &self.peers {
            let secret = key_file.as_deref().map(read_key).transpose()?;
            keys.by_guid.extend(secret.map(|secret| (*guid, Key::new(&secret))));
        }
        Ok(keys)
    }

    /// The key files that every user can read. They are not refused, since other YX programs, under
    /// other users, often share them.
    pub fn exposed_files(&self) -> impl Iterator<Item = &PathBuf> {
        let files = self.peers.iter().flat_map(|peer| &peer.key_file).chain([&self.key_file]);
        files.filter(|path| path.metadata().is_ok_and(|file| file.mode() & 0o004 != 0))
    }
}
