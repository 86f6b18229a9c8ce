//! The results as Markdown.

use crate::memory::{self, Shape};
use crate::plan::Contestant::{self, *};
use crate::plan::{
    self, APP_SHAPES, Case, FAN_IN, FLOORS, GRPC_SHAPES, PROTOCOLS, PYTHON_SHAPES, SHAPES,
};
use crate::results::{Results, Rounds, Sample, Series};

type Field = fn(&Sample) -> f64;
pub const RATE: Field = |sample| sample.requests_per_second;
pub const P50: Field = |sample| sample.p50_us;
pub const P99: Field = |sample| sample.p99_us;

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

pub fn with_spread(rounds: &Rounds) -> String {
    let [least, median, most] = rounds.spread();
    let spread =
        if least < most { format!(" ({}–{})", short(least), short(most)) } else { String::new() };
    short(median) + &spread
}

/// How many times as fast as `peer` a contestant is: by latency for one call at a time, and otherwise by rate.
pub fn speed(results: &Results, case: &Case, own: Contestant, peer: Contestant) -> Option<Rounds> {
    match case.is_about_latency() {
        true => results.rounds(case, peer, P50)?.over(&results.rounds(case, own, P50)?),
        false => results.rounds(case, own, RATE)?.over(&results.rounds(case, peer, RATE)?),
    }
}

pub fn table(title: &str, head: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: String = rows.into_iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    if rows.is_empty() {
        return rows;
    }
    format!("### {title}\n\n| {} |\n|{}\n{rows}\n", head.join(" | "), "---|".repeat(head.len()))
}

pub fn label(case: &Case) -> String {
    let link = match case.group.as_str() {
        "off" => ", offloads off",
        "cloud" | "busy-poll" => ", MTU 1500",
        "jumbo" | "busy-jumbo" => ", MTU 9001",
        _ => "",
    };
    case.label() + link
}

fn speeds(
    results: &Results,
    title: &str,
    cases: &[Case],
    ways: &[Contestant],
    peers: &[Contestant],
) -> String {
    let head: Vec<_> =
        ["case", "way"].into_iter().chain(peers.iter().map(|peer| peer.label())).collect();
    let row = |case: &Case, own: Contestant| {
        let cell =
            |&peer| speed(results, case, own, peer).as_ref().map_or(String::new(), with_spread);
        results.rounds(case, own, RATE)?;
        Some(
            [label(case), own.label().to_owned()]
                .into_iter()
                .chain(peers.iter().map(cell))
                .collect(),
        )
    };
    table(title, &head, cases.iter().flat_map(|case| ways.iter().filter_map(|&own| row(case, own))))
}

/// One row for each contestant of `case`, with the median of each of `columns`.
fn details(results: &Results, title: &str, case: &Case, columns: &[(&str, Field)]) -> String {
    let head: Vec<_> = ["way"].into_iter().chain(columns.iter().map(|column| column.0)).collect();
    let row = |&contestant: &Contestant| {
        let cell =
            |column: &(_, _)| Some(short(results.rounds(case, contestant, column.1)?.median()));
        [Some(contestant.label().to_owned())].into_iter().chain(columns.iter().map(cell)).collect()
    };
    table(title, &head, <Contestant as clap::ValueEnum>::value_variants().iter().filter_map(row))
}

fn failures(results: &Results) -> String {
    let row = |series: &Series| {
        let causes: Vec<_> =
            series.samples.iter().filter_map(|sample| sample.as_ref().err()).collect();
        let cause = causes.first()?.rsplit("): ").next()?.lines().next()?.replace('|', "/");
        let rounds = format!("{} of {}", causes.len(), series.samples.len());
        Some(vec![label(&series.case), series.contestant.label().to_owned(), rounds, cause])
    };
    table(
        "Rounds that failed, and are left out",
        &["case", "contestant", "rounds", "first cause"],
        results.series.iter().filter_map(row),
    )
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
        let cells: Vec<_> = contestants.iter().map(cell).collect();
        cells.iter().any(|cell| !cell.is_empty()).then(|| [vec![label(case)], cells].concat())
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
    let twofold = |shape: Shape| {
        let [one, two] = [1, 2].map(|workers| results.figure(&memory::rate_name(shape, workers)));
        let (one, two) = one.zip(two)?;
        Some(vec![
            shape.name(),
            short(one.median()),
            short(two.median()),
            with_spread(&two.over(&one)?),
        ])
    };
    table("The worker in memory", &head, memory::SHAPES.into_iter().filter_map(row))
        + &table(
            "Requests per second in memory",
            &["case", "one worker", "two workers", "ratio"],
            memory::TWOFOLD.into_iter().filter_map(twofold),
        )
        + &table(
            "Cores needed: an estimate, not a measurement",
            &estimate_head,
            estimated.into_iter().filter_map(cores),
        )
}

pub fn all(results: &Results) -> String {
    let everyone = [&PROTOCOLS[..2], &[SocketGcm], &PROTOCOLS[2..], &FLOORS].concat();
    let loss = [Case::new("loss", (1024, 32))];
    let [on, off] = ["on", "off"].map(|group| SHAPES.map(|shape| Case::new(group, shape)));
    let apps = APP_SHAPES.map(|shape| Case::new("apps", shape));
    let grpc = GRPC_SHAPES.map(|shape| Case::new("grpc", shape));
    let grpc_ways =
        [Tonic, Grpc, TonicFloor, GrpcNodes, GrpcProxies, GrpcTunnel, GrpcTlsProxies, ProxyFloor];
    let redis = plan::redis_cases();
    let python = PYTHON_SHAPES.map(|shape| Case::new("python", shape));
    let languages = plan::LANGUAGE_SHAPES.map(|shape| Case::new("languages", shape));
    let ways = [Library, LibraryTokio, AsyncService, Daemons];
    let timing = [("calls per second", RATE), ("p50, µs", P50), ("p99, µs", P99)];
    let costs: [(_, Field); 3] = [
        ("p50, µs", P50),
        ("client, % of a core", |sample| sample.cpu_percent[1]),
        ("server, % of a core", |sample| sample.cpu_percent[0]),
    ];
    let engine = [&on[..], &off, &loss].concat();
    [
        failures(results),
        speeds(results, "Applications: times as fast as", &apps, &ways, &[Tls, Http2, Grpc]),
        details(results, "64 B, one call at a time", &apps[0], &timing),
        details(results, "64 B, 256 calls at a time", &apps[1], &timing),
        medians(
            results,
            "Larger calls per second",
            &apps[2..],
            &[Library, Daemons, Tls, Http2, Grpc],
            RATE,
        ),
        speeds(
            results,
            "gRPC: times as fast as",
            &grpc,
            &[Tonic, GrpcNodes, GrpcTunnel],
            &[Grpc, GrpcProxies, GrpcTlsProxies],
        ),
        medians(results, "gRPC calls per second", &grpc, &grpc_ways, RATE),
        medians(results, "gRPC's median latency, µs", &grpc[..1], &grpc_ways, P50),
        speeds(
            results,
            "Redis: times as fast as",
            &redis,
            &[RedisTunnel],
            &[RedisTlsProxies, RedisProxyFloor, Redis],
        ),
        medians(results, "Redis requests per second", &redis, &plan::REDIS_WAYS, RATE),
        speeds(results, "Python: times as fast as", &python, &[Python], &[Grpcio]),
        details(results, "Python, one call at a time", &python[0], &timing),
        details(results, "Python, 64 calls at a time", &python[1], &timing),
        speeds(results, "C: times as fast as", &languages, &[C], &[Library, Socket]),
        speeds(results, "Go: times as fast as", &languages, &[Go], &[GrpcGo]),
        details(results, "C and Go, one call at a time", &languages[0], &timing),
        details(results, "C and Go, 256 calls at a time", &languages[1], &timing),
        details(results, "1,000 calls a second", &Case::sparse(), &costs),
        details(results, "Beside a busy thread", &Case::new("busy", (64, 1)), &timing),
        speeds(
            results,
            "`wsmp bench`: times as fast as",
            &engine,
            &[Xdp, Socket, SocketGcm],
            &[Quic, Grpc, Tls],
        ),
        medians(results, "Requests per second", &engine, &everyone, RATE),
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
        details(
            results,
            "Fan-in: 1,000 sessions with one 64 B call each",
            &Case::new("fan-in", FAN_IN),
            &timing,
        ),
        in_memory(results),
    ]
    .concat()
}
