//! `wsmp serve`.

use std::net::SocketAddr;
use std::path::Path;

use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use wsmp::Server;
use wsmp_control::{Control, Status};
use wsmp_gateway::Gateway;
use wsmp_protocol::MetricKind;

use crate::failure::{Failure, Outcome};
use crate::setup::{self, Placement, Setup};

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on [default: 0.0.0.0:9767]
    #[arg(long, value_name = "ADDR", value_parser = wsmp_config::values::address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    placement: Placement,
}

pub fn run(config: Option<&Path>, args: Args) -> Outcome {
    let mut setup = Setup::load(config)?;
    setup.settings.listen = args.listen.unwrap_or(setup.settings.listen);
    args.placement.apply(&mut setup.settings);
    let (settings, signals, started) = (&setup.settings, stop_signals()?, Instant::now());

    let gateway = Gateway::start()?;
    let add = |builder, service| gateway.add_service(builder, service).map_err(Failure::usage);
    let server =
        settings.services.iter().try_fold(Server::builder(&setup.config()), add)?.start()?;
    // The socket appears only once the node can serve, so scripts may wait for `status`.
    let control = Control::bind(&settings.control_socket)?;
    for outbound in &settings.outbounds {
        gateway.add_outbound(outbound, server.client(&outbound.to)?)?;
    }

    std::thread::scope(|scope| {
        scope.spawn(|| control.serve(|| status(&server, &gateway, started)));
        let outcome = supervise(&server, &gateway, &signals, settings.drain_timeout);
        control.stop();
        outcome
    })
}

/// Delivers the signal that asks the node to stop.
fn stop_signals() -> Outcome<Receiver<()>> {
    setup::stop_flag()?;
    let (mut signals, (sender, receiver)) =
        (signal_hook::iterator::Signals::new(setup::STOP_SIGNALS)?, mpsc::channel());
    std::thread::spawn(move || signals.forever().try_for_each(|_| sender.send(())));
    Ok(receiver)
}

fn supervise(
    server: &Server,
    gateway: &Gateway,
    signals: &Receiver<()>,
    drain_timeout: Duration,
) -> Outcome {
    while signals.recv_timeout(Duration::from_secs(1)).is_err() {
        // Better gone, so that clients move and a supervisor restarts us, than half alive.
        if !server.is_healthy() || !gateway.is_healthy() {
            return Err(Failure::at_run_time(
                "a thread has stopped; the panic above is a fault in wsmp",
            ));
        }
    }
    tracing::info!("stopping: finishing accepted requests");
    if !server.drain(drain_timeout) {
        let stats = server.stats();
        tracing::warn!(
            running = stats.running,
            unacknowledged_bytes = stats.reply_bytes,
            "`drain_timeout` has passed"
        );
    }
    Ok(())
}

fn status(server: &Server, gateway: &Gateway, started: Instant) -> Status {
    let (stats, bridges) = (server.stats(), gateway.counters());
    let select = |drops: bool| {
        let own = stats
            .counters
            .iter()
            .filter(|counter| counter.is_drop == drops)
            .map(|counter| (counter.name, counter.value));
        let bridges =
            bridges.iter().filter(|(metric, _)| (metric.kind == MetricKind::Drop) == drops);
        own.chain(bridges.map(|(metric, value)| (metric.name, value)))
            .map(|(name, value)| (name.to_owned(), value))
            .collect()
    };
    let usage = [
        ("half_open", stats.half_open),
        ("running", stats.running),
        ("reassembly_bytes", stats.reassembly_bytes),
        ("reply_bytes", stats.reply_bytes),
        ("request_bytes", stats.request_bytes),
    ];
    Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        listen: server.address(),
        io: server.io().to_string(),
        xdp_mode: server.xdp_mode(),
        uptime_seconds: started.elapsed().as_secs(),
        sessions: stats.sessions,
        requests: stats.counter("requests"),
        worker_requests: stats.worker_requests.clone(),
        xdp_redirected: stats.counter("xdp_redirected"),
        usage: usage.into_iter().map(|(name, value)| (name.to_owned(), value)).collect(),
        counters: select(false),
        drops: select(true),
    }
}
