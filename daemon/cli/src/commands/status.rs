//! `wsmp status`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use wsmp_control::{Calls, Status, Tunnel};
use wsmp_node::error::printable;

use crate::failure::Outcome;
use crate::output::{self, Format};

pub fn run(config: Option<&Path>, format: Format) -> Outcome {
    let status = crate::setup::Remote::find(config)?.status()?;
    format.print(&status, || describe(&status))
}

pub fn headline(status: &Status) -> String {
    let Status { version, listen, io, xdp_mode, uptime_seconds, draining, .. } = status;
    let mode = xdp_mode.as_ref().map_or(String::new(), |mode| format!(" ({mode})"));
    let uptime = humantime::format_duration(std::time::Duration::from_secs(*uptime_seconds));
    let draining = if *draining { ", draining" } else { "" };
    format!("wsmp {version} on {listen}, io {io}{mode}, up {uptime}{draining}")
}

fn describe(status: &Status) -> String {
    let Status { sessions, requests, .. } = status;
    let workers = status.workers.len();
    let headline = headline(status);
    let mut parts = vec![
        format!("{headline}\n{workers} worker(s), {sessions} session(s), {requests} request(s)\n"),
        processes(status),
        certificate(status),
        calls("SERVICE", &status.services),
        calls("OUTBOUND", &status.outbounds),
        tunnels(&status.tunnels),
        section("in use", &status.usage),
        section("counters", &status.counters),
        section("drops", &status.drops),
    ];
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

fn processes(status: &Status) -> String {
    let earlier = Vec::from_iter(status.predecessors.iter().map(u32::to_string)).join(", ");
    match status.pid {
        None => String::new(),
        Some(pid) if earlier.is_empty() => format!("process {pid}\n"),
        Some(pid) => format!("process {pid}; still finishing since an upgrade: {earlier}\n"),
    }
}

fn certificate(status: &Status) -> String {
    let Some(own) = &status.certificate else { return String::new() };
    let tense = if own.seconds_left < 0 { "EXPIRED at" } else { "valid until" };
    let need = if own.required { "required" } else { "not required" };
    let sessions = status.key_exchanges.iter().rev().map(|(name, count)| format!("{count} {name}"));
    let problem = own.problem.iter().map(|problem| {
        format!("the changed files are not in use: {}\n", printable(problem.as_bytes()))
    });
    format!(
        "certificate {}, {tense} {}; {need} of peers\nsessions by key exchange: {}\n{}",
        own.identity,
        own.expires,
        Vec::from_iter(sessions).join(", "),
        String::from_iter(problem)
    )
}

/// A service's name, or an outbound's with its server.
pub fn subject(calls: &Calls) -> String {
    calls.server.map_or(calls.name.clone(), |server| format!("{} → {server}", calls.name))
}

pub fn time(seconds: Option<f64>) -> String {
    match seconds {
        None => "-".to_owned(),
        Some(f64::INFINITY) => "over 60 s".to_owned(),
        Some(seconds @ 1.0..) => format!("{seconds:.1} s"),
        Some(seconds @ 0.001..) => format!("{:.1} ms", seconds * 1e3),
        Some(seconds) => format!("{:.0} µs", seconds * 1e6),
    }
}

fn list(counts: &BTreeMap<String, u64>) -> String {
    let counts = counts.iter().filter(|count| *count.1 > 0);
    counts.map(|(name, count)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
}

fn tunnels(all: &[Tunnel]) -> String {
    let row = |Tunnel { kind, name, open, bytes_read, bytes_written, ends }: &Tunnel| {
        [
            format!("{kind} {name}"),
            open.to_string(),
            bytes_read.to_string(),
            bytes_written.to_string(),
            list(ends),
        ]
    };
    let head = ["TUNNEL", "OPEN", "BYTES READ", "BYTES WRITTEN", "ENDS"];
    if all.is_empty() { String::new() } else { output::table(head, all.iter().map(row)) }
}

fn calls(title: &str, all: &[Calls]) -> String {
    let row = |calls: &Calls| {
        [
            subject(calls),
            calls.count().to_string(),
            time(calls.mean()),
            time(calls.quantile(0.99)),
            list(&calls.outcomes),
            list(if calls.grpc_responses.is_empty() {
                &calls.http_responses
            } else {
                &calls.grpc_responses
            }),
        ]
    };
    let head = [title, "CALLS", "MEAN", "99% WITHIN", "OUTCOMES", "HTTP"];
    if all.is_empty() { String::new() } else { output::table(head, all.iter().map(row)) }
}

/// Only what is not zero; the JSON has everything.
fn section<T: Display + Default + PartialEq>(title: &str, values: &BTreeMap<String, T>) -> String {
    let rows = values.iter().filter(|(_, value)| **value != T::default());
    let rows: String = rows.map(|(name, value)| format!("  {name:<28}{value:>16}\n")).collect();
    format!("{title}:{}\n{rows}", if rows.is_empty() { " none" } else { "" })
}
