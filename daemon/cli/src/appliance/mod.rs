//! The running appliance: a server and its bridges, and the changes that an operator can make.

mod heap;
mod report;
mod retiring;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::mpsc::Sender;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use wsmp_config::Config;
use wsmp_config::Secrets;
use wsmp_config::certificate::FollowedCertificate;
use wsmp_control::{Command, Listeners, NotUpgraded, Reloaded};
use wsmp_gateway::Gateway;
use wsmp_node::{Handover, Node, NodeConfig};

pub use self::heap::HeapTrimmer;
pub use self::report::DropLog;
use crate::access_log;
use crate::failure::{Failure, Outcome};
use crate::setup::Setup;
use crate::upgrade::{Predecessor, Program};

pub const NO_VALID_KEY: &str =
    "every key has expired or been revoked, so nobody can call this node";

/// What the main thread waits for.
pub enum Event {
    Stop,
    Reload,
    /// The next expiry may be sooner than it was.
    KeysChanged,
    /// Another process serves the node now.
    Upgraded,
    /// The successor with this process id has gone, and so have any of its own.
    Abandoned(u32),
}

pub struct Appliance {
    // Dropped in this order: what the bridges still hold fails while the workers can say so.
    gateway: Gateway,
    node: Node,
    listeners: Listeners,
    program: Program,
    /// The process that it has handed the node over to, or 0.
    successor: AtomicU32,
    path: PathBuf,
    /// The file as it was at the start, without the command line's overrides.
    as_written: Config,
    metrics: Option<SocketAddr>,
    started: Instant,
    draining: AtomicBool,
    events: Sender<Event>,
    /// Held for the whole of a change, so that changes never mix.
    state: Mutex<State>,
    /// A copy of that in `state`, so that `status` never waits for a change.
    certificate: Mutex<Option<FollowedCertificate>>,
}

struct State {
    settings: Config,
    secrets: Secrets,
    next_expiry: Option<SystemTime>,
}

/// The id of `control_group`.
pub fn control_group(settings: &Config) -> Outcome<Option<u32>> {
    let Some(name) = &settings.control_group else { return Ok(None) };
    let group = nix::unistd::Group::from_name(name).ok().flatten();
    let id = group.map(|group| group.gid.as_raw()).or(name.parse().ok());
    id.map(Some).ok_or_else(|| {
        Failure::usage(format_args!("`control_group` is {name:?}, and this host has no such group"))
    })
}

impl Appliance {
    /// `prepare_gateway` runs first on the bridges' thread. With a `succession`, it returns once it
    /// has taken over.
    pub fn start(
        setup: Setup,
        as_written: Config,
        (listeners, metrics): (Listeners, Option<SocketAddr>),
        succession: Option<(&Predecessor, Handover)>,
        events: Sender<Event>,
        prepare_gateway: fn(),
    ) -> Outcome<Self> {
        let Setup { path, settings, secrets, .. } = setup;
        wsmp_node::bridge::keep_freed_memory();
        let gateway = Gateway::start(prepare_gateway)?;
        let next_expiry = secrets.store.next_expiry(SystemTime::now());
        let config = NodeConfig::new(settings.clone(), secrets.keyring());
        let program = Program::of_this_process()?;
        let access_log = settings.access_log.as_deref().map(access_log::open).transpose()?;
        let (predecessor, handover) = succession.unzip();
        let node = gateway.set_services(&settings.services, |services| match handover {
            None => Node::start(config, services),
            Some(handover) => Node::succeed(config, services, handover),
        })?;
        node.set_access_log(access_log);
        gateway.attach(&node)?;
        // Everything that can fail has been tried by then.
        gateway.set_outbounds(&settings, (&node, &listeners), || {
            let Some(predecessor) = predecessor else { return Ok(()) };
            predecessor.relieve().map_err(wsmp_node::error::system)?;
            node.take_over()
        })?;
        listeners.take_over();
        node.drop_privileges();
        warn_if_keyless(&secrets);
        let certificate = Mutex::new(secrets.certificate.clone());
        let state = Mutex::new(State { settings, secrets, next_expiry });
        Ok(Self {
            gateway,
            node,
            listeners,
            program,
            successor: AtomicU32::new(0),
            path,
            as_written,
            metrics,
            started: Instant::now(),
            draining: false.into(),
            events,
            state,
            certificate,
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn certificate(&self) -> MutexGuard<'_, Option<FollowedCertificate>> {
        self.certificate.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether another process serves the node now. It waits for any upgrade that is under way.
    pub fn is_replaced(&self) -> bool {
        let _no_change_under_way = self.state();
        self.successor.load(Ordering::Relaxed) != 0
    }

    pub fn is_healthy(&self) -> bool {
        self.node.is_healthy() && self.gateway.is_healthy()
    }

    pub fn is_ready(&self, service: Option<&str>) -> Option<bool> {
        if service == Some(wsmp_config::ECHO) { Some(true) } else { self.gateway.is_ready(service) }
    }

    pub fn handle(&self, command: Command) -> Outcome<Value> {
        Ok(match command {
            Command::Status => json!(self.status()),
            Command::Sessions(place) => json!(report::sessions(&self.node.sessions(place))),
            Command::HasKey(which) => json!(self.state().secrets.store.has(&which)),
            Command::Close(ids) => json!(self.node.close_sessions(ids)),
            Command::Reload => json!(self.reload()?),
            Command::ReloadKeys => json!(self.reload_keys()?),
            Command::Upgrade => json!(self.upgrade().map_err(NotUpgraded::from)),
            Command::Peers => {
                json!(self.cluster()?.peers().into_iter().map(report::peer).collect::<Vec<_>>())
            }
            Command::Broadcast { service, base64 } => {
                let content = BASE64_STANDARD.decode(base64).map_err(Failure::usage)?;
                json!(self.cluster()?.broadcast(service, &content).wait()?)
            }
            Command::Drain => json!(self.events.send(Event::Stop).map_err(Failure::at_run_time)?),
            Command::Io(io) => {
                let _one_change_at_a_time = self.state();
                let io = io.parse().map_err(Failure::usage)?;
                let reason = self.node.switch_io(io)?;
                tracing::info!(%io, reason, "switched the back end");
                json!(self.status())
            }
        })
    }

    fn cluster(&self) -> Outcome<wsmp::Cluster> {
        let none = "this node is in no cluster; add [cluster] to its configuration, and restart it";
        self.node.cluster().ok_or_else(|| Failure::at_run_time(none))
    }

    /// Applies the files again, and logs how that went.
    pub fn reload(&self) -> Outcome<Reloaded> {
        let needs_restart = self.apply_files().map_err(|error| {
            let error = error.to_string();
            tracing::error!(error, "the reload failed, and nothing has changed");
            Failure::usage(format_args!("{error}; nothing has changed"))
        })?;
        if needs_restart.is_empty() {
            tracing::info!("reloaded");
        } else {
            let settings = needs_restart.join(", ");
            tracing::warn!(settings, "reloaded, but some settings need a restart");
        }
        Ok(Reloaded { needs_restart })
    }

    /// Everything that can fail is tried before anything is changed. Returns the settings that
    /// need a restart.
    fn apply_files(&self) -> Outcome<Vec<String>> {
        let mut state = self.state();
        if self.draining.load(Ordering::Relaxed) || self.successor.load(Ordering::Relaxed) != 0 {
            return Err(Failure::at_run_time("the node is stopping"));
        }
        let before = SystemTime::now();
        let file = Config::load(&self.path)?;
        let settings = state.settings.reloaded(&file);
        settings.check().map_err(|problem| {
            let cause =
                "the file needs a restart, since with the settings that a running node keeps";
            Failure::usage(format_args!("{cause}, {problem}"))
        })?;
        let secrets = settings.load_secrets()?;
        let has_other_log = settings.access_log != state.settings.access_log;
        let access_log = settings
            .access_log
            .as_deref()
            .filter(|_| has_other_log)
            .map(access_log::open)
            .transpose()?;
        let config = NodeConfig::new(settings.clone(), secrets.keyring());
        self.gateway.set_outbounds(&settings, (&self.node, &self.listeners), || {
            self.gateway
                .set_services(&settings.services, |services| self.node.reload(config, services))
        })?;
        if settings.client != state.settings.client {
            self.node.set_cluster_client(settings.client.clone());
        }
        if has_other_log {
            self.node.set_access_log(access_log);
        }
        crate::log::set_level(&settings);
        secrets.store.log_changes(&state.secrets.store);
        state.settings = settings;
        state.secrets = secrets;
        self.note_keys(&mut state, before);
        Ok(self.as_written.needs_restart(&file))
    }

    fn reload_keys(&self) -> Outcome {
        let mut state = self.state();
        let mut secrets = state.settings.load_keys()?;
        secrets.certificate = state.secrets.certificate.take();
        secrets.store.log_changes(&state.secrets.store);
        state.secrets = secrets;
        self.apply_keys(&mut state);
        Ok(())
    }

    fn apply_keys(&self, state: &mut State) {
        let before = SystemTime::now();
        self.node.set_keys(&state.secrets);
        self.note_keys(state, before);
    }

    /// The workers have the keys that were valid at `since`, or a moment later.
    fn note_keys(&self, state: &mut State, since: SystemTime) {
        state.next_expiry = state.secrets.store.next_expiry(since);
        warn_if_keyless(&state.secrets);
        self.certificate().clone_from(&state.secrets.certificate);
        let _ = self.events.send(Event::KeysChanged);
    }

    /// Takes any change in the certificate files.
    pub fn follow_certificate(&self) {
        let mut state = self.state();
        if state.secrets.refresh_certificate() {
            self.node.set_keys(&state.secrets);
        }
        self.certificate().clone_from(&state.secrets.certificate);
    }

    /// Withdraws the keys whose time has come, and returns the time until the next one's.
    pub fn expire_keys(&self) -> Duration {
        let mut state = self.state();
        if state.next_expiry.is_some_and(|expiry| expiry <= SystemTime::now()) {
            tracing::info!("a key has expired");
            self.apply_keys(&mut state);
        }
        state.next_expiry.map_or(Duration::MAX, |expiry| {
            expiry.duration_since(SystemTime::now()).unwrap_or_default()
        })
    }

    pub fn drain(&self) {
        tracing::info!("stopping: finishing accepted requests");
        self.draining.store(true, Ordering::Relaxed);
        let timeout = self.state().settings.drain_timeout;
        if !self.gateway.drain(&self.node, timeout) {
            let stats = self.node.stats();
            tracing::warn!(
                running = stats.running,
                outgoing_bytes = stats.reply_bytes,
                arriving_bytes = stats.segment_bytes,
                outbound_bytes = stats.request_bytes,
                "`drain_timeout` has passed; unfinished requests and outbound messages are given up"
            );
        }
        // They share the port, which is to be free once this process has gone.
        let predecessors = self.node.predecessors();
        predecessors.iter().for_each(|predecessor| predecessor.dismiss());
        let deadline = Instant::now() + Duration::from_secs(2);
        for predecessor in predecessors {
            predecessor.is_gone(deadline.saturating_duration_since(Instant::now()));
        }
    }
}

fn warn_if_keyless(secrets: &Secrets) {
    if secrets.keyring().is_empty() {
        tracing::warn!("{NO_VALID_KEY}");
    }
}
