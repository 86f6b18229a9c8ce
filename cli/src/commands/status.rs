//! `wsmp status`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use wsmp_control::{Command, Status};

use crate::failure::Outcome;
use crate::output::Format;

pub fn run(config: Option<&Path>, format: Format) -> Outcome {
    let status = crate::setup::Remote::find(config)?.ask(&Command::Status)?;
    format.print(&status, || describe(&status))
}

pub fn headline(
    Status { version, listen, io, xdp_mode, uptime_seconds, draining, .. }: &Status,
) -> String {
    let mode = xdp_mode.as_ref().map_or(String::new(), |mode| format!(" ({mode})"));
    let uptime = humantime::format_duration(std::time::Duration::from_secs(*uptime_seconds));
    format!(
        "wsmp {version} on {listen}, io {io}{mode}, up {uptime}{}",
        if *draining { ", draining" } else { "" }
    )
}

fn describe(status: &Status) -> String {
    let Status { workers, sessions, requests, .. } = status;
    let summary = format!(
        "{}\n{} worker(s), {sessions} session(s), {requests} request(s)\n",
        headline(status),
        workers.len()
    );
    [
        summary,
        section("in use", &status.usage),
        section("counters", &status.counters),
        section("drops", &status.drops),
    ]
    .join("\n")
}

/// Only what is not zero; the JSON has everything.
fn section<T: Display + Default + PartialEq>(title: &str, values: &BTreeMap<String, T>) -> String {
    let rows = values.iter().filter(|(_, value)| **value != T::default());
    let rows: String = rows.map(|(name, value)| format!("  {name:<28}{value:>16}\n")).collect();
    format!("{title}:{}\n{rows}", if rows.is_empty() { " none" } else { "" })
}
