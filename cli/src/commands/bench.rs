//! `wsmp bench`.

use std::path::Path;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use wsmp::MAX_CONTENT;
use wsmp_config::{Io, values};
use wsmp_datapath::{Datapath, Role, Workers, now};
use wsmp_node::load::{Load, Plan, Tally};
use wsmp_protocol::{Counter, Counters, Time};

use crate::failure::{Failure, Outcome};
use crate::output::Format;
use crate::setup::{Placement, Setup, Target, positive_duration};

/// Looking at the workers takes their core for a moment, so it is done seldom.
const PROGRESS_GAP: Duration = Duration::from_millis(100);
const SETTLE_GAP: Duration = Duration::from_millis(2);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The bytes in each request
    #[arg(long, value_name = "BYTES", default_value = "64", value_parser = values::size)]
    size: usize,
    /// The most calls open at once, over all sessions
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(1..=1 << 24))]
    inflight: u32,
    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = positive_duration)]
    duration: Duration,
    /// How long to send first, unmeasured
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    warm_up: Option<Duration>,
    /// Sessions to spread the calls over; at least one for each address and worker
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1 << 20))]
    sessions: u32,
    /// Calls per second, each timed from when it should have left [default: as fast as replies come]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// The service, which must echo
    #[arg(long, value_name = "NAME|ID", default_value = wsmp_config::ECHO)]
    service: String,
    #[command(flatten)]
    placement: Placement,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    requests_per_second: f64,
    p50_us: f64,
    p99_us: f64,
    p999_us: f64,
    max_us: f64,
    completed: u64,
    failed: u64,
    mismatched: u64,
    io: String,
    mode: String,
    size: usize,
    inflight: u32,
    sessions: usize,
    seconds: f64,
    handshakes: u64,
    bytes_sent: u64,
    bytes_resent: u64,
}

pub fn run(config: Option<&Path>, args: Args) -> Outcome {
    let Args {
        target,
        size,
        inflight,
        duration,
        warm_up,
        sessions,
        rate,
        service,
        placement,
        format,
    } = args;
    if size > MAX_CONTENT {
        return Err(Failure::usage(format_args!(
            "--size is {size}, and the limit is {MAX_CONTENT} bytes"
        )));
    }
    let mut setup = target.setup(config)?;
    // The file's placement is the server's, which may be running on this very host.
    setup.settings.io = Io::Auto;
    setup.settings.interface = None;
    setup.settings.cpus = Vec::new();
    placement.apply(&mut setup.settings);
    setup.settings.cpus.truncate(inflight as usize);
    let client = &setup.settings.client;
    let service = setup.settings.service_id(&service).map_err(Failure::usage)?;
    let plan = Plan {
        service,
        size,
        in_flight: inflight as usize,
        rate: rate.map(|rate| rate as f64),
        run: 1,
        timeout: client.timeout,
        retries: client.retries,
    };
    let interrupted = crate::setup::stop_flag()?;

    let (workers, sessions) = start(&setup, &target, &plan, sessions as usize)?;
    let fail = |(failure, text): &(_, Vec<u8>)| {
        let servers: Vec<_> = target.servers.iter().map(ToString::to_string).collect();
        Failure::of_call(
            wsmp_node::load::call_error(*failure, text, &servers.join(" or ")),
            &target.servers,
            &setup,
        )
    };
    let connected = wait(&workers, |tally| {
        tally.connected == sessions || tally.failed > 0 || interrupted.load(Ordering::Relaxed)
    })?;
    if let Some(warm_up) = warm_up.filter(|_| connected.failed == 0) {
        send(&workers, now(), warm_up, &interrupted)?;
        wait(&workers, |tally| tally.open == 0)?;
    }
    let started = now();
    if connected.failed == 0 {
        send(&workers, started, duration, &interrupted)?;
    }
    let tally = wait(&workers, |tally| tally.open == 0)?;

    let report = report(&workers, &tally, started, &plan, sessions);
    format.print(&report, || describe(&report))?;
    match &tally.first_failure {
        Some(failure) => Err(fail(failure)),
        None if tally.mismatched > 0 => Err(Failure::at_run_time(format_args!(
            "{} replies had the wrong bytes",
            tally.mismatched
        ))),
        None => Ok(()),
    }
}

/// Starts the workers, each with its part of the plan, and returns the number of sessions.
fn start(
    setup: &Setup,
    target: &Target,
    plan: &Plan,
    sessions: usize,
) -> Outcome<(Workers<Load>, usize)> {
    let datapath = Datapath::open(&setup.settings, Role::Client(&target.servers))
        .map_err(wsmp_node::load::start_error)?;
    let count = setup.settings.cpus.len().max(1);
    let links = setup.settings.client.links(&target.servers);
    let sessions = sessions.max(count).max(links.len());
    let mut links = links.into_iter().cycle();
    let mut index = 0;
    let workers = datapath.start(&setup.secrets.keyring(), |_| {
        let [in_flight, sessions] = [plan.in_flight, sessions].map(|total| (total + index) / count);
        index += 1;
        let rate = plan.rate.map(|rate| rate / count as f64);
        let plan = Plan { in_flight, rate, run: (in_flight / sessions).max(1), ..plan.clone() };
        Load::new(plan, links.by_ref().take(sessions).collect())
    });
    Ok((workers.map_err(wsmp_node::load::start_error)?, sessions))
}

fn look(workers: &Workers<Load>) -> Outcome<Tally> {
    let tallies = workers.each(|load, _| load.tally.clone());
    let total = tallies.into_iter().reduce(Tally::merge).filter(|_| workers.healthy());
    total.ok_or_else(|| {
        Failure::at_run_time("a worker has stopped; the panic above is a fault in wsmp")
    })
}

fn wait(workers: &Workers<Load>, done: impl Fn(&Tally) -> bool) -> Outcome<Tally> {
    loop {
        match look(workers)? {
            tally if done(&tally) => return Ok(tally),
            _ => std::thread::sleep(SETTLE_GAP),
        }
    }
}

fn send(
    workers: &Workers<Load>,
    started: Time,
    duration: Duration,
    interrupted: &AtomicBool,
) -> Outcome {
    let end = started + duration;
    workers.each(move |load, _| load.start(started, end));
    // It draws only on a terminal.
    let style = ProgressStyle::with_template("{bar:32} {percent:>3}%  {msg}")
        .expect("the template is valid");
    let bar = ProgressBar::new(1000).with_style(style);
    while now() < end && !interrupted.load(Ordering::Relaxed) {
        std::thread::sleep(PROGRESS_GAP.min(end - now()));
        if !bar.is_hidden() {
            let tally = look(workers)?;
            let elapsed = now() - started;
            bar.set_position((1000.0 * elapsed.div_duration_f64(duration)) as u64);
            bar.set_message(format!(
                "{:.0} requests/s, {} failed",
                tally.completed as f64 / elapsed.as_secs_f64(),
                tally.failed
            ));
        }
    }
    bar.finish_and_clear();
    workers.each(|load, _| load.stop());
    Ok(())
}

fn report(
    workers: &Workers<Load>,
    tally: &Tally,
    started: Time,
    plan: &Plan,
    sessions: usize,
) -> Report {
    let mut latency = hdrhistogram::Histogram::<u64>::new(3).expect("the precision is valid");
    let mut counters = Counters::default();
    for (part, counted) in
        workers.each(|load, endpoint| (load.latency.clone(), endpoint.counters().clone()))
    {
        latency += part;
        counters.merge(&counted);
    }
    let micros = |quantile| latency.value_at_quantile(quantile) as f64 / 1000.0;
    let seconds = (now() - started).as_secs_f64();
    Report {
        requests_per_second: latency.len() as f64 / seconds,
        p50_us: micros(0.5),
        p99_us: micros(0.99),
        p999_us: micros(0.999),
        max_us: micros(1.0),
        completed: tally.completed,
        failed: tally.failed,
        mismatched: tally.mismatched,
        io: workers.mode().io().to_string(),
        mode: workers.mode().to_string(),
        size: plan.size,
        inflight: plan.in_flight as u32,
        sessions,
        seconds,
        handshakes: counters.get(Counter::Handshakes),
        bytes_sent: counters.get(Counter::BytesSent),
        bytes_resent: counters.get(Counter::BytesResent),
    }
}

fn describe(report: &Report) -> String {
    let Report {
        requests_per_second: rate,
        p50_us,
        p99_us,
        p999_us,
        completed,
        failed,
        mismatched,
        io,
        size,
        inflight,
        sessions,
        ..
    } = report;
    let gigabits = rate * *size as f64 * 8e-9;
    format!(
        "{size} B, {inflight} in flight, {sessions} session(s), io = {io}\n\
         rate     {rate:.0} requests/s ({gigabits:.2} Gb/s each way)\n\
         latency  p50 {p50_us:.1} µs, p99 {p99_us:.1} µs, p99.9 {p999_us:.1} µs\n\
         calls    {completed} completed, {failed} failed, {mismatched} mismatched"
    )
}
