//! How the results stand against what the project aims for.

use crate::idle;
use crate::memory::{self, Shape};
use crate::plan::Contestant::{self, *};
use crate::plan::{
    APP_SHAPES, CLOUD_SHAPES, Case, FAN_IN, GRPC_SHAPES, LANGUAGE_SHAPES, PYTHON_SHAPES,
    REDIS_SHAPES, SHAPES, SIZE_SHAPES,
};
use crate::results::{Results, Rounds};
use crate::tables::{P99, RATE, label, speed, table, with_spread};

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

use Bound::{AtLeast, AtMost};

type Target = (String, Bound, Option<Rounds>);

fn speeds(results: &Results) -> Vec<Target> {
    let [one, small, medium, large, huge] = APP_SHAPES;
    let applications = [
        (one, Library, &[(Tls, 1.1), (Http2, 2.0), (Socket, 0.8)][..]),
        (small, Library, &[(Tls, 1.1), (Http2, 20.0)]),
        (one, AsyncService, &[(Tls, 0.9)]),
        (small, AsyncService, &[(Tls, 0.7)]),
        (medium, Library, &[(Tls, 1.5)]),
        (large, Library, &[(Http2, 2.0)]),
        (huge, Library, &[(Http2, 2.0)]),
        (one, Daemons, &[(Http2, 1.0)]),
        (small, Daemons, &[(Http2, 10.0)]),
    ];
    let [one, small, medium, large, huge] = SHAPES;
    let batched = &[(Quic, 15.0), (Grpc, 15.0), (Tls, 1.5)];
    let bulk = &[(Quic, 6.0), (Grpc, 3.0), (Tls, 1.5)];
    let engine = [
        (one, Xdp, &[(XdpFloor, 0.77), (Quic, 4.0), (Grpc, 4.0), (Tls, 2.0)][..]),
        (one, Socket, &[(MmsgFloor, 0.8)]),
        (small, Xdp, batched),
        (small, Socket, batched),
        (medium, Xdp, &[(XdpFloor, 0.85)]),
        (medium, Socket, bulk),
        (large, Socket, bulk),
        (huge, Socket, bulk),
    ];
    let [one, some, many] = GRPC_SHAPES;
    let grpc = [
        (one, Tonic, &[(Grpc, 2.0)][..]),
        (many, Tonic, &[(Grpc, 3.0)]),
        (one, GrpcNodes, &[(GrpcProxies, 1.1)]),
        (some, GrpcNodes, &[(GrpcProxies, 1.5)]),
        (one, GrpcTunnel, &[(GrpcTlsProxies, 1.1)]),
        (some, GrpcTunnel, &[(GrpcTlsProxies, 1.2)]),
    ];
    let [one, many, large] = REDIS_SHAPES;
    let redis = [
        (one, RedisTunnel, &[(RedisTlsProxies, 1.1)][..]),
        (many, RedisTunnel, &[(RedisTlsProxies, 1.5)]),
        (large, RedisTunnel, &[(RedisTlsProxies, 1.5)]),
    ];
    let reconnecting = [(one, RedisTunnel, &[(RedisTlsProxies, 10.0)][..])];
    let python = [(PYTHON_SHAPES[1], Python, &[(Grpcio, 20.0)][..])];
    let [one, small] = LANGUAGE_SHAPES;
    let languages = [
        (one, C, &[(Library, 0.9)][..]),
        (small, C, &[(Library, 0.9)]),
        (one, Go, &[(GrpcGo, 2.0)]),
        (small, Go, &[(GrpcGo, 8.0)]),
    ];
    let [one, small, medium, huge] = CLOUD_SHAPES;
    let cloud = [
        (one, Xdp, &[(Socket, 1.8)][..]),
        (small, Xdp, &[(Socket, 1.0)]),
        (medium, Xdp, &[(Socket, 0.85)]),
        (huge, Xdp, &[(Socket, 0.85)]),
    ];
    let jumbo = [&cloud[..], &[(huge, Socket, &[(SocketJumbo, 0.95)])]].concat();
    let mut targets = Vec::new();
    for (group, rows) in [
        ("apps", &applications[..]),
        ("grpc", &grpc),
        ("redis", &redis),
        ("redis-new", &reconnecting),
        ("python", &python),
        ("languages", &languages),
        ("on", &engine),
        ("cloud", &cloud),
        ("jumbo", &jumbo),
    ] {
        for &(shape, own, peers) in rows {
            let case = Case::new(group, shape);
            targets.extend(peers.iter().map(|&(peer, bound): &(Contestant, _)| {
                let name = format!("{}: speed of {} ÷ {}", label(&case), own.label(), peer.label());
                (name, AtLeast(bound), speed(results, &case, own, peer))
            }));
        }
    }
    targets
}

/// The least ratio of one size's bytes per second to those of the size before.
fn worst_step(results: &Results) -> Option<Rounds> {
    let step = |pair: &[(usize, usize)]| {
        let [smaller, larger] = [pair[0], pair[1]]
            .map(|shape| results.rounds(&Case::new("sizes", shape), Library, RATE));
        let growth = pair[1].0 as f64 / pair[0].0 as f64;
        larger?.with(&smaller?, |larger, smaller| growth * larger / smaller)
    };
    SIZE_SHAPES
        .windows(2)
        .filter_map(step)
        .min_by(|one, other| one.median().total_cmp(&other.median()))
}

fn others(results: &Results) -> Vec<Target> {
    let loss = Case::new("loss", (1024, 32));
    let fan_in = Case::new("fan-in", FAN_IN);
    let to_best_peer = |(case, own), field, best: fn(f64, f64) -> f64| {
        let mut peers =
            [Quic, Grpc, Tls].into_iter().filter_map(|peer| results.rounds(case, peer, field));
        let first = peers.next()?;
        results
            .rounds(case, own, field)?
            .over(&peers.try_fold(first, |one, other| one.with(&other, best))?)
    };
    let ratio = |above: &str, below: &str| results.figure(above)?.over(&results.figure(below)?);
    let sessions = ratio(&Shape::many(100, 1).name(), &Shape::many(10_000, 1).name());
    let to_aes = ratio(&Shape::one(1024, 1).name(), &memory::aes_name(1024));
    let sparse = |way| {
        results
            .rounds(&Case::sparse(), way, |sample| sample.cpu_percent[0].max(sample.cpu_percent[1]))
    };
    let busy = |way| {
        let p99 = |way| results.rounds(&Case::new("busy", (64, 1)), way, P99);
        p99(Http2)?.over(&p99(way)?)
    };
    let rows = [
        ("1,000 calls a second: percent of a core, library", AtMost(10.0), sparse(Library)),
        (
            "1,000 calls a second: percent of a core, library under tokio",
            AtMost(10.0),
            sparse(LibraryTokio),
        ),
        ("1,000 calls a second: percent of a core, daemons", AtMost(10.0), sparse(Daemons)),
        ("Beside a busy thread: p99 of HTTP/2 ÷ the library's", AtLeast(0.5), busy(Library)),
        (
            "Beside a busy thread: p99 of HTTP/2 ÷ the library's under tokio",
            AtLeast(0.5),
            busy(LibraryTokio),
        ),
        (
            "1% loss: p99 on sockets ÷ the best peer's",
            AtMost(0.5),
            to_best_peer((&loss, Socket), P99, f64::min),
        ),
        (
            "1% loss: rate on sockets ÷ the best peer's",
            AtLeast(1.0),
            to_best_peer((&loss, Socket), RATE, f64::max),
        ),
        (
            "Fan-in: rate on XDP ÷ the best peer's",
            AtLeast(2.0),
            to_best_peer((&fan_in, Xdp), RATE, f64::max),
        ),
        (
            "Fan-in from a socket for each session: rate on XDP ÷ the best peer's",
            AtLeast(2.0),
            to_best_peer((&fan_in, OwnPortsToXdp), RATE, f64::max),
        ),
        (
            "Library, 1 KiB to 8 MiB: the worst step in throughput",
            AtLeast(0.8),
            worst_step(results),
        ),
        ("In memory, 1 KiB × 1: time ÷ two bare AES-GCM calls", AtMost(1.5), to_aes),
        ("In memory, 64 B: rate of 10,000 sessions ÷ 100", AtLeast(0.7), sessions),
        (
            "In memory: handshakes ÷ their bare X25519",
            AtLeast(0.6),
            ratio(memory::X25519, memory::HANDSHAKE),
        ),
        ("100,000 idle sessions: resident bytes each", AtMost(4096.0), results.figure(idle::BYTES)),
        ("100,000 idle sessions: percent of a core", AtMost(2.0), results.figure(idle::CPU)),
    ];
    rows.into_iter().map(|(name, bound, rounds)| (name.to_owned(), bound, rounds)).collect()
}

pub fn all(results: &Results) -> String {
    let row = |(name, bound, rounds): Target| {
        let rounds = rounds?;
        let (target, is_met) = match bound {
            AtLeast(bound) => (format!("≥ {bound}"), rounds.median() >= bound),
            AtMost(bound) => (format!("≤ {bound}"), rounds.median() <= bound),
        };
        Some(vec![name, target, with_spread(&rounds) + if is_met { "" } else { " **missed**" }])
    };
    let targets = speeds(results).into_iter().chain(others(results));
    table("Targets", &["measure", "target", "measured"], targets.filter_map(row))
}
