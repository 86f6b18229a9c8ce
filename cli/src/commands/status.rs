//! `wsmp status`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use wsmp_control::Status;

use crate::failure::Outcome;
use crate::output::Format;

pub fn run(config: Option<&Path>, format: Format) -> Outcome {
    let status = wsmp_control::status(&crate::setup::settings(config)?.control_socket)?;
    format.print(&status, || describe(&status))
}

fn describe(status: &Status) -> String {
    let Status { version, listen, io, uptime_seconds, sessions, requests, .. } = status;
    let mode = status.xdp_mode.as_ref().map_or(String::new(), |mode| format!(" ({mode})"));
    let summary = format!(
        "wsmp {version} on {listen}, up {uptime_seconds} s\nio        {io}{mode}\nworkers   {}\nsessions  {sessions}\nrequests  {requests}\n",
        status.worker_requests.len(),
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
