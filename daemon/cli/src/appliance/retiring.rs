//! The old process's part in an upgrade: handing the node over, and finishing what it has.

use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use wsmp_config::Stamp;
use wsmp_control::Upgraded;

use super::{Appliance, Event};
use crate::failure::{Failure, Outcome};
use crate::upgrade::Successor;

/// Each needs a generation of its own, of which there are 256.
const MAX_PREDECESSORS: usize = 128;
const POLL: Duration = Duration::from_millis(50);
/// How long the connections that outlast `upgrade_timeout` are given to close.
const LAST_CALLS: Duration = Duration::from_secs(1);

impl Appliance {
    /// Starts a successor and hands the node over to it, and logs how that went.
    pub(super) fn upgrade(&self) -> Outcome<Upgraded> {
        let state = self.state();
        let upgraded = self.hand_over(state.settings.listen).inspect_err(|error| {
            tracing::error!(
                error = error.to_string(),
                "the upgrade failed, and this process goes on serving"
            );
        })?;
        tracing::info!(
            pid = upgraded.pid,
            version = upgraded.version,
            "upgraded: finishing open calls and connections"
        );
        self.listeners.hand_over();
        self.gateway.hand_over();
        let _ = self.events.send(Event::Upgraded);
        Ok(upgraded)
    }

    fn hand_over(&self, listen: std::net::SocketAddr) -> Outcome<Upgraded> {
        if self.draining.load(Ordering::Relaxed) {
            return Err(Failure::at_run_time("the node is stopping"));
        }
        if std::process::id() == 1 {
            return Err(Failure::at_run_time(
                "the node is its container's first process, whose exit would end the new one too; replace the container",
            ));
        }
        if self.node.predecessors().len() >= MAX_PREDECESSORS {
            let problem = format!(
                "{MAX_PREDECESSORS} earlier processes are still finishing their work; wait for `upgrade_timeout`"
            );
            return Err(Failure::at_run_time(problem));
        }
        let mut successor = Successor::start(&self.program, listen)?;
        let listeners = self.listeners.descriptors()?;
        let (events, pid) = (self.events.clone(), successor.pid);
        let handover =
            self.node.begin_handover(move || drop(events.send(Event::Abandoned(pid))))?;
        let handed_over = successor.equip(&handover, listeners).and_then(|()| {
            self.node.stop_reading();
            successor.release()
        });
        let Err(failure) = handed_over else {
            self.successor.store(pid, Ordering::Relaxed);
            crate::supervisor::follow(pid);
            return Ok(Upgraded {
                pid,
                version: successor.version.clone(),
                previous_pid: std::process::id(),
            });
        };
        // Its rings must be closed before this process can open them again.
        drop(successor);
        if let Err(error) = self.node.reclaim(handover.datapath.links) {
            tracing::warn!(%error, "cannot use the rings again; serving on sockets");
        }
        Err(failure)
    }

    /// Waits until its calls and connections have ended, for at most `upgrade_timeout`.
    pub fn retire(&self, events: &Receiver<Event>) {
        let settings = self.state().settings.clone();
        let deadline = Instant::now() + settings.upgrade_timeout;
        let mut drain = self.node.retire();
        let mut keys = Stamp::of(&settings.key_file);
        while !drain.is_over() || self.gateway.has_connections() {
            match events.recv_timeout(POLL) {
                Ok(Event::Stop) => return self.drain(),
                Ok(Event::Abandoned(pid)) if pid == self.successor.load(Ordering::Relaxed) => {
                    return tracing::warn!(
                        "the node has stopped, so this earlier process of it gives up what it still has"
                    );
                }
                _ if Instant::now() >= deadline => {
                    tracing::warn!(
                        "`upgrade_timeout` has passed; the connections from before the upgrade are closed"
                    );
                    self.gateway.drain(&self.node, LAST_CALLS);
                    return;
                }
                _ => {}
            }
            // No command reaches this process any more, and a revocation still has to.
            if keys != Stamp::of(&settings.key_file) {
                keys = Stamp::of(&settings.key_file);
                let _ = self.reload_keys();
            }
            self.expire_keys();
            self.follow_certificate();
        }
    }
}
