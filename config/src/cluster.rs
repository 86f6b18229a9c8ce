//! The `[cluster]` table.

use std::net::SocketAddr;

use serde::Deserialize;
use wsmp_cluster::{MAX_SUBSCRIPTIONS, Settings, Strategy};

use crate::ServerAddress;
use crate::validate::{Problem, refuse_if, within};
use crate::values::{self, readers};

readers! {
    advertise: SocketAddr = values::address;
    strategy: Strategy = |text| {
        let all = [("uniform", Strategy::Uniform), ("local", Strategy::Local), ("remote", Strategy::Remote)];
        values::one_of(text, &all)
    };
}

/// The `[cluster]` table: membership and broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(missing_docs, reason = "docs/reference/configuration.md describes each setting")]
pub struct Cluster {
    #[serde(deserialize_with = "advertise")]
    pub advertise: SocketAddr,
    #[serde(default)]
    pub bootstrap: Vec<String>,
    #[serde(default)]
    name: String,
    #[serde(default)]
    zone: String,
    #[serde(default = "subscriptions")]
    subscriptions: usize,
    #[serde(default, deserialize_with = "strategy")]
    strategy: Strategy,
    pub key: Option<String>,
    #[serde(default)]
    pub parity: bool,
}

fn subscriptions() -> usize {
    5
}

impl Cluster {
    /// The defaults, for a node that is reached at `advertise`.
    pub fn new(advertise: SocketAddr) -> Self {
        Self {
            advertise,
            bootstrap: Default::default(),
            name: Default::default(),
            zone: Default::default(),
            subscriptions: subscriptions(),
            strategy: Default::default(),
            key: Default::default(),
            parity: false,
        }
    }

    pub(crate) fn validate(&self) -> Result<(), Problem> {
        within("cluster.subscriptions", self.subscriptions, 1..=MAX_SUBSCRIPTIONS)?;
        let ip = self.advertise.ip();
        let reachable = "must be an address at which others reach this node";
        refuse_if(ip.is_unspecified() || ip.is_multicast(), "cluster.advertise", reachable)?;
        let form = "may have up to 32 letters, digits, '-', '_' and '.'";
        refuse_if(!wsmp_cluster::is_zone(&self.name), "cluster.name", form)?;
        refuse_if(!wsmp_cluster::is_zone(&self.zone), "cluster.zone", form)?;
        let needs_zone = self.strategy != Strategy::Uniform;
        refuse_if(needs_zone && self.zone.is_empty(), "cluster.strategy", "needs a `zone`")
    }

    /// The settings and the bootstrap peers of a node that is bound to `bound`. An advertised port
    /// of 0 means that one's.
    pub fn settings(&self, bound: SocketAddr) -> Result<(Settings, Vec<ServerAddress>), Problem> {
        self.validate()?;
        let bootstrap = values::servers(&self.bootstrap, bound)?;
        let mut advertise = self.advertise;
        if advertise.port() == 0 {
            advertise.set_port(bound.port());
        }
        values::reachable(bound, advertise)?;
        let is_remote = |peer: &ServerAddress| {
            peer.resolve()
                .is_ok_and(|records| records.iter().all(|record| !record.ip().is_loopback()))
        };
        let ip = advertise.ip();
        if ip.is_loopback() && bootstrap.iter().any(is_remote) {
            let what = format!(
                "stands for {ip}, which the peers on other hosts cannot reach; write this host's address on their network"
            );
            return Err(Problem::at("cluster.advertise", &what));
        }
        let Self { name, zone, subscriptions, strategy, .. } = self.clone();
        Ok((Settings { advertise, name, zone, subscriptions, strategy }, bootstrap))
    }
}
