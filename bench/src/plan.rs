//! Who is measured, and on what.

use serde::{Deserialize, Serialize};

pub const GROUPS: [&str; 7] = ["on", "off", "loss", "curve", "apps", "memory", "idle"];
/// Bytes, and requests in flight.
pub const SHAPES: [(usize, usize); 5] = [(64, 1), (64, 256), (1024, 256), (8192, 64), (64_000, 16)];
/// Offered requests per second, for the latency curve.
const RATES: [u64; 6] = [10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Contestant {
    Xdp,
    Socket,
    Quic,
    Grpc,
    Tls,
    XdpFloor,
    MmsgFloor,
    GsoFloor,
    AsyncClient,
    AsyncTasks,
    LibraNet,
}

use Contestant::*;

pub const PROTOCOLS: [Contestant; 5] = [Xdp, Socket, Quic, Grpc, Tls];
pub const FLOORS: [Contestant; 3] = [XdpFloor, MmsgFloor, GsoFloor];

impl Contestant {
    pub fn label(self) -> &'static str {
        match self {
            Xdp => "wsmp, XDP",
            Socket => "wsmp, socket",
            Quic => "QUIC",
            Grpc => "gRPC",
            Tls => "pipelined TLS",
            XdpFloor => "AF_XDP floor",
            MmsgFloor => "sendmmsg floor",
            GsoFloor => "GSO floor",
            AsyncClient => "async client, one task",
            AsyncTasks => "async client, a task for each call",
            LibraNet => "LibraNet echo",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    /// One of [`GROUPS`]; it also says which network is used.
    pub group: String,
    pub size: usize,
    pub in_flight: usize,
    pub rate: Option<u64>,
}

impl Case {
    pub fn new(group: &str, (size, in_flight): (usize, usize)) -> Self {
        Self { group: group.to_owned(), size, in_flight, rate: None }
    }

    pub fn label(&self) -> String {
        let size = match self.size {
            64_000 => "64,000 B".to_owned(),
            size if size % 1024 == 0 => format!("{} KiB", size / 1024),
            size => format!("{size} B"),
        };
        format!(
            "{size} × {}{}",
            self.in_flight,
            if self.group == "loss" { ", 1% loss" } else { "" }
        )
    }
}

/// One round, in order. The contestants of a case follow one another, so they meet the same machine.
pub fn matches() -> Vec<(Case, Contestant)> {
    let mut matches = Vec::new();
    let mut add = |case: Case, contestants: &[Contestant]| {
        matches.extend(contestants.iter().map(|&who| (case.clone(), who)))
    };
    for group in ["on", "off"] {
        for shape in SHAPES {
            add(Case::new(group, shape), &PROTOCOLS);
            // A floor sends one message in each packet.
            add(Case::new(group, shape), if shape.0 <= 1024 { &FLOORS } else { &[] });
        }
    }
    add(Case::new("loss", (1024, 32)), &PROTOCOLS);
    add(Case::new("apps", (64, 256)), &[Socket, AsyncClient, AsyncTasks, LibraNet]);
    for rate in RATES {
        let contestants = if rate <= 300_000 { &PROTOCOLS[..] } else { &[Xdp, Socket, Tls] };
        add(Case { rate: Some(rate), ..Case::new("curve", (64, 1024)) }, contestants);
    }
    matches
}
