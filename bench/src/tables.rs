//! The results as Markdown, and how they stand against the targets.

use crate::idle;
use crate::memory::{self, Shape};
use crate::plan::Contestant::{self, *};
use crate::plan::{Case, FLOORS, PROTOCOLS, SHAPES};
use crate::results::{Results, Rounds, Sample};

type Field = fn(&Sample) -> f64;
pub const RATE: Field = |sample| sample.requests_per_second;
pub const P50: Field = |sample| sample.p50_us;
pub const P99: Field = |sample| sample.p99_us;

#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

use Target::{AtLeast, AtMost};

/// Three significant figures, with k and M.
pub fn short(value: f64) -> String {
    let (value, unit) = [(1e6, " M"), (1e4, " k")]
        .into_iter()
        .find(|step| value >= step.0)
        .map_or((value, ""), |(step, unit)| (value / if step < 1e6 { 1e3 } else { step }, unit));
    let decimals = if value >= 100.0 {
        0
    } else if value >= 10.0 {
        1
    } else {
        2
    };
    format!("{value:.decimals$}{unit}")
}

fn with_spread(rounds: Option<&Rounds>, target: Target) -> String {
    let Some([least, median, most]) = rounds.map(Rounds::spread) else { return String::new() };
    let met = match target {
        AtLeast(bound) => median >= bound,
        AtMost(bound) => median <= bound,
    };
    let spread =
        if least < most { format!(" ({}–{})", short(least), short(most)) } else { String::new() };
    format!("{}{spread}{}", short(median), if met { "" } else { " **missed**" })
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            AtLeast(bound) => write!(f, "≥ {bound}"),
            AtMost(bound) => write!(f, "≤ {bound}"),
        }
    }
}

fn table(title: &str, head: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: String = rows.into_iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    if rows.is_empty() {
        return rows;
    }
    format!("### {title}\n\n| {} |\n|{}\n{rows}\n", head.join(" | "), "---|".repeat(head.len()))
}

fn network_targets(results: &Results) -> String {
    let [one, small, medium, large, huge] = SHAPES;
    let mut targets = vec![
        (one, Xdp, XdpFloor, AtMost(1.3)),
        (one, Quic, Xdp, AtLeast(4.0)),
        (one, Grpc, Xdp, AtLeast(4.0)),
        (one, Tls, Xdp, AtLeast(2.0)),
        (one, Socket, MmsgFloor, AtMost(1.25)),
    ];
    let peers = |shape, own, [quic, grpc]: [f64; 2]| {
        [(Quic, quic), (Grpc, grpc), (Tls, 1.5)]
            .map(|(peer, bound)| (shape, own, peer, AtLeast(bound)))
    };
    targets.extend([peers(small, Xdp, [15.0; 2]), peers(small, Socket, [15.0; 2])].concat());
    targets.push((medium, Xdp, XdpFloor, AtLeast(0.85)));
    targets.extend(
        [
            peers(medium, Socket, [6.0; 2]),
            peers(large, Socket, [6.0; 2]),
            peers(huge, Socket, [6.0, 3.0]),
        ]
        .concat(),
    );
    let row = |(shape, above, below, target): (_, Contestant, Contestant, _)| {
        let (field, name) = if shape == one { (P50, "p50") } else { (RATE, "rate") };
        let [on, off] = ["on", "off"].map(|group| {
            let case = Case::new(group, shape);
            Some(results.rounds(&case, above, field)?.over(&results.rounds(&case, below, field)?))
        });
        let ratio = format!("{name}: {} ÷ {}", above.label(), below.label());
        let cells = vec![
            Case::new("on", shape).label(),
            ratio,
            format!("{target}"),
            with_spread(on.as_ref(), target),
            with_spread(off.as_ref(), target),
        ];
        on.or(off).map(|_| cells)
    };
    table(
        "Ratios to the peers",
        &["case", "ratio", "target", "offloads on", "offloads off"],
        targets.into_iter().filter_map(row),
    )
}

fn other_targets(results: &Results) -> String {
    let loss = Case::new("loss", (1024, 32));
    let apps = Case::new("apps", (64, 256));
    let to_best_peer = |field, best: fn(f64, f64) -> f64| {
        let peers =
            [Quic, Grpc, Tls].into_iter().filter_map(|peer| results.rounds(&loss, peer, field));
        Some(
            results
                .rounds(&loss, Socket, field)?
                .over(&peers.reduce(|one, other| one.with(&other, best))?),
        )
    };
    let to_bench =
        |way| Some(results.rounds(&apps, way, RATE)?.over(&results.rounds(&apps, Socket, RATE)?));
    let ratio =
        |above: &str, below: &str| Some(results.figure(above)?.over(&results.figure(below)?));
    let sessions =
        |depth| ratio(&Shape::many(100, depth).name(), &Shape::many(10_000, depth).name());
    let to_aes = |in_flight| ratio(&Shape::one(1024, in_flight).name(), &memory::aes_name(1024));
    let rows = [
        (
            "1 KiB × 32, 1% loss: p99 of wsmp on sockets ÷ the best peer's",
            AtMost(0.5),
            to_best_peer(P99, f64::min),
        ),
        (
            "1 KiB × 32, 1% loss: rate of wsmp on sockets ÷ the best peer's",
            AtLeast(1.0),
            to_best_peer(RATE, f64::max),
        ),
        (
            "64 B × 256: rate of the async client in one task ÷ `wsmp bench`",
            AtLeast(0.5),
            to_bench(AsyncClient),
        ),
        ("64 B × 256: the same with a task for each call", AtLeast(0.5), to_bench(AsyncTasks)),
        (
            "64 B × 256: rate of a LibraNet echo ÷ the built-in one",
            AtLeast(0.25),
            to_bench(LibraNet),
        ),
        ("In memory, 1 KiB × 256: time ÷ two bare AES-GCM calls", AtMost(1.5), to_aes(256)),
        ("In memory, 1 KiB × 1: time ÷ two bare AES-GCM calls", AtMost(1.5), to_aes(1)),
        (
            "In memory, 64 B, 16 to an envelope: rate of 10,000 sessions ÷ 100",
            AtLeast(0.7),
            sessions(16),
        ),
        (
            "In memory, 64 B, 1 to an envelope: rate of 10,000 sessions ÷ 100",
            AtLeast(0.7),
            sessions(1),
        ),
        (
            "In memory: rate of handshakes ÷ their bare X25519",
            AtLeast(0.6),
            ratio(memory::X25519, memory::HANDSHAKE),
        ),
        ("100,000 idle sessions: resident bytes each", AtMost(4096.0), results.figure(idle::BYTES)),
        ("100,000 idle sessions: percent of a core", AtMost(2.0), results.figure(idle::CPU)),
    ];
    let row = |(name, target, rounds): (&str, _, Option<Rounds>)| {
        Some(vec![name.to_owned(), format!("{target}"), with_spread(Some(&rounds?), target)])
    };
    table("Other targets", &["measure", "target", "measured"], rows.into_iter().filter_map(row))
}

fn medians(
    results: &Results,
    title: &str,
    cases: &[Case],
    contestants: &[Contestant],
    field: Field,
) -> String {
    let head: Vec<_> = ["case"]
        .into_iter()
        .chain(contestants.iter().map(|contestant| contestant.label()))
        .collect();
    let row = |case: &Case| {
        let cell = |&contestant: &Contestant| {
            results
                .rounds(case, contestant, field)
                .map_or(String::new(), |rounds| short(rounds.median()))
        };
        let label = case.label() + if case.group == "off" { ", offloads off" } else { "" };
        Some([vec![label], contestants.iter().map(cell).collect()].concat())
            .filter(|row| !row[1].is_empty())
    };
    table(title, &head, cases.iter().filter_map(row))
}

fn in_memory(results: &Results) -> String {
    let median = |name: &str| Some(results.figure(name)?.median());
    let row = |shape: Shape| {
        let figures = [
            median(&shape.name())?,
            median(&memory::aes_name(shape.size))?,
            median(&shape.bytes_name())? / 1024.0,
        ];
        Some([vec![shape.name()], figures.map(short).to_vec()].concat())
    };
    let cores = |shape: Shape| {
        let nanos = median(&shape.name())?;
        let bits = 8.0 * shape.size as f64;
        Some(
            [
                vec![shape.name(), short(bits / nanos)],
                [10.0, 25.0, 100.0]
                    .map(|gigabits| format!("{:.1}", gigabits * nanos / bits))
                    .to_vec(),
            ]
            .concat(),
        )
    };
    let head = ["case", "ns per request", "bare AES-GCM, ns", "buffers at both ends, KiB"];
    let estimated =
        [Shape::one(64, 256), Shape::one(1024, 1), Shape::one(1024, 256), Shape::one(64_000, 16)];
    let estimate_head =
        ["case", "Gb/s of content each way, per core", "cores for 10 Gb/s", "25 Gb/s", "100 Gb/s"];
    table("The worker in memory", &head, memory::SHAPES.into_iter().filter_map(row))
        + &table(
            "Cores needed: an estimate, not a measurement",
            &estimate_head,
            estimated.into_iter().filter_map(cores),
        )
}

pub fn all(results: &Results) -> String {
    let everyone = [&PROTOCOLS[..], &FLOORS].concat();
    let loss = [Case::new("loss", (1024, 32))];
    let [on, off] = ["on", "off"].map(|group| SHAPES.map(|shape| Case::new(group, shape)));
    [
        network_targets(results),
        other_targets(results),
        medians(results, "Requests per second", &[&on[..], &off, &loss].concat(), &everyone, RATE),
        medians(
            results,
            "Median latency, µs",
            &[&on[..1], &off[..1], &loss].concat(),
            &everyone,
            P50,
        ),
        medians(results, "99th percentile latency, µs", &[&on[..], &loss].concat(), &everyone, P99),
        medians(
            results,
            "CPU time per request at both ends together, µs",
            &on,
            &everyone,
            |sample| sample.cpu_us,
        ),
        in_memory(results),
    ]
    .concat()
}
