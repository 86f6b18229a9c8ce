//! `wsmp serve`: the appliance's threads, from start to exit.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use signal_hook::consts::SIGHUP;
use wsmp_control::{Control, MetricsEndpoint};
use wsmp_node::host::privileges::{self, Capability, keep_only};

use crate::appliance::{self, Appliance, DropLog, Event, HeapTrimmer};
use crate::failure::{Failure, Outcome};
use crate::setup::{self, Placement, Setup};
use crate::supervisor;
use crate::upgrade::Predecessor;

/// Root needs this to read keys, and reach applications' sockets, that belong to other users.
const FILES: Capability = Capability::CAP_DAC_OVERRIDE;

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on [default: 0.0.0.0:9767]
    #[arg(long, value_name = "ADDR", value_parser = wsmp_config::values::address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    placement: Placement,
}

pub fn run(config: Option<&Path>, args: Args) -> Outcome {
    let mut predecessor = Predecessor::find()?;
    let outcome = serve(config, args, &mut predecessor);
    predecessor
        .zip(outcome.as_ref().err())
        .inspect(|(predecessor, failure)| predecessor.report(failure));
    outcome
}

/// It takes `predecessor` once it serves.
fn serve(config: Option<&Path>, args: Args, predecessor: &mut Option<Predecessor>) -> Outcome {
    let mut setup = Setup::load(config)?;
    let as_written = setup.settings.clone();
    setup.settings.listen = args.listen.unwrap_or(setup.settings.listen);
    args.placement.apply(&mut setup.settings);
    let settings = setup.settings.clone();
    crate::log::start(&settings)?;
    let (events, inbox) = mpsc::channel();
    forward_signals(events.clone())?;

    let group = appliance::control_group(&settings)?;
    let inherited = predecessor.as_ref().map(|predecessor| predecessor.inherit(settings.listen));
    let (handover, listeners) = inherited.transpose()?.unzip();
    let listeners = listeners.unwrap_or_default();
    // The control socket comes first and goes last. Commands wait in it until the node can serve.
    let control = Control::bind(&listeners, &settings.control_socket, group)?;
    let metrics =
        settings.metrics.map(|address| MetricsEndpoint::bind(&listeners, address)).transpose()?;
    let sockets = (listeners, metrics.as_ref().and_then(MetricsEndpoint::address));
    let succession = predecessor.as_ref().zip(handover);
    let node =
        Appliance::start(setup, as_written, sockets, succession, events, || keep_only(&[FILES]))?;

    let may_use_xdp = settings.interface.is_some() || !settings.listen.ip().is_unspecified();
    // No command is answered until every thread has dropped what it does not need.
    let unprivileged = std::sync::Barrier::new(3);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Only this thread can set XDP up again, for `wsmp io xdp` or in a successor.
            let xdp = if may_use_xdp { &privileges::XDP[..] } else { &[] };
            privileges::keep_for_successor(&[&[FILES], xdp].concat());
            unprivileged.wait();
            control.serve(|command| node.handle(command));
        });
        scope.spawn(|| {
            keep_only(&[]);
            unprivileged.wait();
            let Some(metrics) = &metrics else { return };
            if let Err(error) = metrics.serve(|| node.status(), |service| node.is_ready(service)) {
                tracing::error!(%error, "the metrics endpoint has stopped");
            }
        });
        keep_only(&[FILES]);
        unprivileged.wait();
        predecessor.take().map_or_else(supervisor::ready, Predecessor::dismiss);
        let outcome = supervise(&node, &inbox);
        control.stop();
        metrics.iter().for_each(MetricsEndpoint::stop);
        if outcome.is_ok() && node.is_replaced() {
            node.retire(&inbox);
        }
        outcome
    })
}

fn forward_signals(events: Sender<Event>) -> Outcome {
    setup::stop_flag()?;
    let mut signals =
        signal_hook::iterator::Signals::new(setup::STOP_SIGNALS.into_iter().chain([SIGHUP]))?;
    std::thread::spawn(move || {
        keep_only(&[]);
        signals.forever().try_for_each(|signal| {
            events.send(if signal == SIGHUP { Event::Reload } else { Event::Stop })
        })
    });
    Ok(())
}

fn supervise(node: &Appliance, events: &Receiver<Event>) -> Outcome {
    let mut drops = DropLog::default();
    let mut heap = HeapTrimmer::default();
    loop {
        match events.recv_timeout(node.expire_keys().min(Duration::from_secs(1))) {
            Ok(Event::Stop) => break,
            Ok(Event::Upgraded) => return Ok(()),
            // It logs its own outcome.
            Ok(Event::Reload) => drop(node.reload()),
            Ok(Event::KeysChanged | Event::Abandoned(_)) | Err(_) => {}
        }
        // Better gone, so that clients move and a supervisor restarts us, than half alive.
        if !node.is_healthy() {
            return Err(Failure::at_run_time(
                "a thread has stopped; the panic above is a fault in wsmp",
            ));
        }
        node.follow_certificate();
        let status = node.status();
        heap.observe(&status);
        drops.report(status);
    }
    if !node.is_replaced() {
        supervisor::stopping();
    }
    node.drain();
    drops.report_now(node.status());
    Ok(())
}
