//! What the appliance tells about itself.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use wsmp::{CallStats, Stats};
use wsmp_config::certificate::FollowedCertificate;
use wsmp_control::{
    Calls, CertificateStatus, Peer, Reductions, Session, SessionPage, Status, WorkerStatus,
};
use wsmp_node::SessionInfo;

use super::Appliance;

const DROP_LOG_GAP: Duration = Duration::from_secs(10);
/// The most sessions of one worker that get metrics of their own.
const MAX_CONGESTED: usize = 64;

impl Appliance {
    pub fn status(&self) -> Status {
        let stats = self.node.stats();
        let mut counters = BTreeMap::new();
        let mut drops = BTreeMap::new();
        let mut help = BTreeMap::new();
        for &wsmp::Counter { name, help: meaning, is_drop, value, .. } in stats
            .counters
            .iter()
            .chain(&self.gateway.counters())
            .chain(&crate::log::counters())
            .chain(&crate::access_log::counters())
        {
            if is_drop { &mut drops } else { &mut counters }.insert(name.to_owned(), value);
            help.insert(name, meaning);
        }
        let service = |stats| {
            let mut calls = calls(stats);
            self.gateway.add_responses(&mut calls);
            calls
        };
        let usage = [
            ("half_open", stats.half_open),
            ("running", stats.running),
            ("streams", stats.streams),
            ("stream_bytes", stats.stream_bytes),
            ("stream_buffer_bytes", stats.stream_buffer_bytes),
            ("reassembly_bytes", stats.reassembly_bytes),
            ("segment_bytes", stats.segment_bytes),
            ("reply_bytes", stats.reply_bytes),
            ("request_bytes", stats.request_bytes),
        ];
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: Some(std::process::id()),
            predecessors: self.node.predecessors().iter().map(|earlier| earlier.pid).collect(),
            listen: self.node.address(),
            metrics: self.metrics,
            io: self.node.io().to_string(),
            xdp_mode: self.node.xdp_mode(),
            healthy: self.is_healthy(),
            draining: self.draining.load(Ordering::Relaxed),
            uptime_seconds: self.started.elapsed().as_secs(),
            sessions: stats.sessions,
            key_exchanges: BTreeMap::from([
                (key_exchange(true), stats.certified_sessions),
                (key_exchange(false), stats.sessions - stats.certified_sessions),
            ]),
            certificate: self.certificate().as_ref().map(certificate),
            requests: stats.counter("requests"),
            xdp_redirected: stats.counter("xdp_redirected"),
            workers: stats.workers.iter().map(worker_status).collect(),
            services: stats.services.iter().map(service).collect(),
            outbounds: stats.outbounds.iter().map(calls).collect(),
            tunnels: self.gateway.tunnels(),
            usage: usage.into_iter().map(|(name, value)| (name.to_owned(), value)).collect(),
            counters,
            drops,
            help,
            congested: self.node.congested_sessions(MAX_CONGESTED).iter().map(session).collect(),
        }
    }
}

fn key_exchange(has_certificates: bool) -> String {
    if has_certificates { wsmp_config::certificate::KEY_EXCHANGE } else { "X25519" }.to_owned()
}

fn certificate(own: &FollowedCertificate) -> CertificateStatus {
    let seconds_left = match own.expires().elapsed() {
        Ok(since) => -1 - since.as_secs() as i64,
        Err(until) => until.duration().as_secs() as i64,
    };
    CertificateStatus {
        identity: own.credentials().id().to_string(),
        expires: humantime::format_rfc3339_seconds(own.expires()).to_string(),
        seconds_left,
        required: own.credentials().is_required(),
        key_exchange: key_exchange(true),
        problem: own.problem().map(str::to_owned),
    }
}

pub(super) fn sessions(page: &wsmp_node::SessionPage) -> SessionPage {
    SessionPage { sessions: page.sessions.iter().map(session).collect(), next: page.next }
}

fn calls(stats: &CallStats) -> Calls {
    let owned = |(name, count): (&str, u64)| (name.to_owned(), count);
    let bucket = |(bound, count): (Duration, _)| {
        ((bound < Duration::MAX).then_some(bound.as_secs_f64()), count)
    };
    Calls {
        name: stats.name.clone(),
        server: stats.server,
        outcomes: stats.outcomes().map(owned).collect(),
        seconds: stats.total_time().as_secs_f64(),
        durations: stats.durations().map(bucket).collect(),
        ..Calls::default()
    }
}

fn worker_status(stats: &Stats) -> WorkerStatus {
    let drops = stats.counters.iter().filter(|counter| counter.is_drop);
    WorkerStatus {
        sessions: stats.sessions,
        requests: stats.counter("requests"),
        bytes_received: stats.counter("bytes_received"),
        bytes_sent: stats.counter("bytes_sent"),
        bytes_resent: stats.counter("bytes_resent"),
        round_trips: stats.counter("round_trips"),
        round_trip_nanos: stats.counter("round_trip_nanos"),
        drops: drops.map(|counter| counter.value).sum(),
    }
}

pub(super) fn peer(peer: wsmp::Peer) -> Peer {
    Peer {
        address: peer.address,
        state: if peer.up { "up" } else { "down" }.to_owned(),
        zone: peer.zone,
        this_node: peer.is_self,
        source: peer.is_source,
        subscriber: peer.is_subscriber,
    }
}

fn session(info: &SessionInfo) -> Session {
    Session {
        id: info.id.to_string(),
        peer: info.peer,
        direction: if info.outgoing { "out" } else { "in" }.to_owned(),
        key: info.key.name().to_owned(),
        fingerprint: hex::encode(info.key.id()),
        worker: info.id.worker(),
        age_seconds: info.age.as_secs(),
        round_trip_us: info.round_trip.as_nanos() as f64 / 1000.0,
        frame_size: Some(info.frame_size),
        paced: info.window.is_some(),
        congestion_window_bytes: info.window,
        reductions: Reductions {
            loss: info.reductions.loss,
            ecn: info.reductions.ecn,
            undone: info.reductions.undone,
        },
        cipher: info.cipher.to_string(),
        identity: info.identity.as_ref().map(ToString::to_string),
        key_exchange: key_exchange(info.identity.is_some()),
        requests: info.requests,
        bytes_received: info.bytes_received,
        bytes_sent: info.bytes_sent,
        bytes_resent: info.bytes_resent,
    }
}

/// Workers only count what they drop. This logs the counts that have grown, at a limited rate, so
/// no flood can fill the log or slow a worker with it.
#[derive(Default)]
pub struct DropLog {
    logged_at: Option<Instant>,
    counts: BTreeMap<String, u64>,
}

impl DropLog {
    pub fn report(&mut self, status: Status) {
        if self.logged_at.is_none_or(|at| at.elapsed() >= DROP_LOG_GAP) {
            self.report_now(status);
        }
    }

    pub fn report_now(&mut self, status: Status) {
        let before = std::mem::replace(&mut self.counts, status.drops);
        let grown = self.counts.iter().map(|(reason, count)| {
            (reason, count.saturating_sub(*before.get(reason).unwrap_or(&0)))
        });
        for (reason, count) in grown.filter(|grown| grown.1 > 0) {
            tracing::warn!(reason, count, "dropped");
            self.logged_at = Some(Instant::now());
        }
    }
}
