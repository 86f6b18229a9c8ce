//! Nodes on a network, and the clock that moves them.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::app::{App, Backlog, ECHO, NAMES};
use super::audit::{self, Audit, Record};
use super::host::Host;
use super::network::{Network, Packet};
use super::seconds;
use crate::certificate::Credentials;
use crate::segment::{Cutting, Segments};
use crate::wire::frame::Frame;
use crate::{
    Call, CallKind, ChannelId, ChannelSettings, Content, Counter, Encoding, Endpoint, Failure, Key,
    Keyring, Path, Refusal, Secret, Settings, Sink, StreamOwner, Time,
};

/// Any date will do.
pub const UNIX_START: Duration = seconds(1_800_000_000);

/// A call that is given every chance. It prefers the client's first server.
pub const PATIENT: Call = Call {
    essential: false,
    link: Some(0),
    token: 0,
    kind: CallKind::Request,
    service: ECHO,
    priority: 0,
    deadline: Time::NEVER,
    retries: 1000,
};

pub struct Node {
    pub endpoint: Endpoint,
    /// The source address of what it sends, unless it was asked at another.
    pub address: SocketAddr,
    pub backlog: Backlog,
    pub channel: Option<ChannelId>,
    pub credentials: Option<Arc<Credentials>>,
    pub up: bool,
    /// Its sink takes no envelopes, as when a transmit ring has stopped.
    pub stalled: bool,
    pub host: Host,
    /// Its place in the agenda.
    due: Time,
}

pub struct World {
    pub now: Time,
    pub nodes: Vec<Node>,
    /// Which node gets the datagrams for an address. Changing it stands for a balancer or a NAT.
    pub routes: HashMap<SocketAddr, usize>,
    pub network: Network,
    pub audit: Audit,
    /// The encoding of new calls. Endpoints only carry it, so the bytes need not match.
    pub encoding: Encoding,
    /// Large calls go in parts, and not in segments.
    pub in_parts: bool,
    pub random: fastrand::Rng,
    /// When each node next has work. A test may change any node, so each run begins by making it anew.
    agenda: BTreeSet<(Time, usize)>,
}

pub fn keyring(names: &[&str]) -> Keyring {
    Keyring::new(names.iter().map(|name| key(name)), None)
}

pub fn key(name: &str) -> Key {
    Key::new(name, &Secret::new(crate::crypto::schedule::hash(&[name.as_bytes()])))
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            now: Time::default(),
            nodes: Vec::new(),
            routes: HashMap::new(),
            network: Network::new(random.u64(..)),
            audit: Audit::default(),
            encoding: Encoding::PLAIN,
            in_parts: false,
            agenda: BTreeSet::new(),
            random,
        }
    }

    /// A server, node 0, and its client, node 1.
    pub fn pair(settings: &Settings) -> Self {
        let mut world = Self::new(1);
        world.add_server(settings);
        world.add_client(settings, &[0]);
        world
    }

    pub fn add_server(&mut self, settings: &Settings) -> usize {
        let index = self.add_node(settings);
        self.nodes[index].endpoint.listen();
        index
    }

    pub fn add_client(&mut self, settings: &Settings, servers: &[usize]) -> usize {
        let index = self.add_node(settings);
        self.relink(index, servers, |_| {});
        index
    }

    pub fn relink(
        &mut self,
        client: usize,
        servers: &[usize],
        adjust: impl FnOnce(&mut ChannelSettings),
    ) {
        let addresses = self.addresses(servers);
        let mut settings = ChannelSettings::default();
        NAMES.iter().for_each(|name| _ = settings.aliases.add(name));
        adjust(&mut settings);
        let node = &mut self.nodes[client];
        node.channel = Some(node.endpoint.add_channel(settings, addresses));
    }

    /// The client's name now resolves to `servers`.
    pub fn resolve(&mut self, client: usize, servers: &[usize]) {
        let addresses = self.addresses(servers);
        let node = &mut self.nodes[client];
        node.endpoint.set_addresses(node.channel.unwrap(), addresses);
    }

    fn addresses(&self, nodes: &[usize]) -> Vec<SocketAddr> {
        nodes.iter().map(|&node| self.nodes[node].address).collect()
    }

    fn add_node(&mut self, settings: &Settings) -> usize {
        let index = self.nodes.len();
        let address = SocketAddr::from(([10, 0, (index / 256) as u8, index as u8], 9767));
        let endpoint = self.new_endpoint(settings.clone());
        self.nodes.push(Node {
            endpoint,
            address,
            backlog: Backlog::default(),
            channel: None,
            credentials: None,
            up: true,
            stalled: false,
            host: Host::default(),
            due: Time::NEVER,
        });
        self.routes.insert(address, index);
        index
    }

    fn new_endpoint(&mut self, settings: Settings) -> Endpoint {
        let seed = Secret::new(std::array::from_fn(|_| self.random.u8(..)));
        let mut endpoint = Endpoint::new(settings, keyring(&["default"]), 0, seed);
        endpoint.set_service_names(NAMES.into_iter().map(Box::from).zip(0..));
        endpoint.set_wall_clock(Time::default(), UNIX_START);
        endpoint
    }

    /// Gives a node a certificate, or takes it away.
    pub fn certify(&mut self, node: usize, credentials: impl Into<Option<Credentials>>) {
        let node = &mut self.nodes[node];
        node.credentials = credentials.into().map(Arc::new);
        node.endpoint.set_keys(keyring(&["default"]).with_credentials(node.credentials.clone()));
    }

    /// The server loses all its state, as after SIGKILL.
    pub fn restart(&mut self, server: usize) {
        let mut endpoint = self.new_endpoint(self.nodes[server].endpoint.settings().clone());
        endpoint.listen();
        let node = &mut self.nodes[server];
        let delay = std::mem::take(&mut node.backlog).delay;
        endpoint.set_keys(keyring(&["default"]).with_credentials(node.credentials.clone()));
        node.endpoint = endpoint;
        node.up = true;
        node.backlog.delay = delay;
    }

    /// Stops a node's process for `span`, as SIGSTOP or a virtual machine's migration would.
    pub fn pause(&mut self, node: usize, span: Duration) {
        self.nodes[node].host.pause_until(self.now + span);
        self.audit.paused_until = self.audit.paused_until.max(self.now + span);
    }

    /// The client's datagrams come from another port from now on, and the old one is dead.
    pub fn rebind(&mut self, client: usize) {
        let address = &mut self.nodes[client].address;
        self.routes.remove(address);
        address.set_port(address.port() + 1);
        self.routes.insert(*address, client);
    }

    pub fn try_call(&mut self, client: usize, len: usize, call: Call) -> Result<u64, Refusal> {
        let call = Call { token: self.audit.calls.len() as u64, ..call };
        let node = &mut self.nodes[client];
        let channel = node.channel.unwrap();
        let bytes = audit::content(call.token, len);
        let content = Content { bytes: &bytes, encoding: self.encoding };
        if len > crate::MAX_UNSEGMENTED && !self.in_parts {
            let frame_size = node.endpoint.settings().first_frame_size();
            let cutting =
                if call.retries == 0 { Cutting::Parity { frame_size } } else { Cutting::Plain };
            node.endpoint.call_segmented(
                self.now,
                channel,
                &call,
                Segments::cut(content, cutting),
            )?;
        } else {
            node.endpoint.call(self.now, channel, &call, content)?;
        }
        if self.encoding.is_continued() {
            node.backlog.streams.begin(StreamOwner::Call(call.token), call.token, bytes.len());
        }
        self.audit.calls.push(Record {
            call,
            client,
            len,
            encoding: self.encoding,
            started: self.now,
            executions: Vec::new(),
            identity: None,
            deadline_at_server: Time::NEVER,
            outcome: None,
            error: None,
        });
        self.audit.open_calls += 1;
        self.schedule(client);
        Ok(call.token)
    }

    pub fn call(&mut self, client: usize, len: usize, call: Call) -> u64 {
        self.try_call(client, len, call).expect("the queue has room")
    }

    /// Returns whether the call was still open.
    pub fn cancel(&mut self, client: usize, token: u64) -> bool {
        let node = &mut self.nodes[client];
        let mut found = false;
        node.endpoint.cancel_calls(self.now, node.channel.unwrap(), |other| {
            found |= other == token;
            other == token
        });
        if found {
            node.backlog.streams.on_outcome(token, false);
            self.audit.cancelled(self.now, token);
        }
        found
    }

    /// Makes one call and waits for its outcome.
    pub fn round_trip(
        &mut self,
        client: usize,
        len: usize,
        call: Call,
    ) -> Result<(), Failure<'static>> {
        let token = self.call(client, len, call);
        self.run_until(|world| world.audit.calls[token as usize].outcome.is_some());
        self.outcome(token)
    }

    /// Keeps `in_flight` calls open until `count` have ended.
    pub fn load(&mut self, client: usize, len: usize, in_flight: usize, count: usize) {
        for _ in 0..count {
            self.run_until(|world| world.audit.open_calls < in_flight);
            self.call(client, len, PATIENT);
        }
        self.finish();
    }

    pub fn outcome(&self, token: u64) -> Result<(), Failure<'static>> {
        self.audit.calls[token as usize].outcome.expect("the call has ended").1
    }

    pub fn latency(&self, token: u64) -> Duration {
        let record = &self.audit.calls[token as usize];
        record.outcome.expect("the call has ended").0 - record.started
    }

    /// Every call so far succeeded and ran exactly once.
    pub fn assert_all_ran_once(&self) {
        for record in &self.audit.calls {
            assert_eq!(
                (record.outcome.map(|outcome| outcome.1), record.executions.len()),
                (Some(Ok(())), 1)
            );
        }
    }

    pub fn counter(&self, node: usize, counter: Counter) -> u64 {
        self.nodes[node].endpoint.counters().get(counter)
    }

    pub fn within(&self, span: Duration) -> Call {
        Call { deadline: self.now + span, ..PATIENT }
    }

    pub fn finish(&mut self) {
        self.run_until(|world| world.audit.open_calls == 0);
    }

    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let limit = self.now + seconds(300);
        self.schedule_all();
        while !done(self) {
            assert!(
                self.step(limit),
                "nothing ended in five minutes, with {} calls open",
                self.audit.open_calls
            );
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        self.run_with(span, |_, _| {});
    }

    /// Runs for `span`, and gives `ended` the token of each call that ends.
    pub fn run_with(&mut self, span: Duration, mut ended: impl FnMut(&mut Self, u64)) {
        let limit = self.now + span;
        self.schedule_all();
        self.audit.ended.clear();
        while self.step(limit) {
            while let Some(token) = self.audit.ended.pop() {
                ended(self, token);
            }
        }
    }

    fn schedule_all(&mut self) {
        (0..self.nodes.len()).for_each(|node| self.schedule(node));
    }

    fn schedule(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let due = node.endpoint.deadline().min(node.backlog.next()).max(node.host.paused_until);
        let due = if node.up { due } else { Time::NEVER };
        if due != node.due {
            self.agenda.remove(&(std::mem::replace(&mut node.due, due), index));
            self.agenda.insert((due, index));
        }
    }

    /// Moves to the next event, or to `limit` and returns `false`.
    fn step(&mut self, limit: Time) -> bool {
        let next = self.agenda.first().map_or(Time::NEVER, |first| first.0);
        let next = next.min(self.network.next_event());
        // A turn takes time, so an endpoint that always claims to have work cannot stop the clock.
        self.now = next.max(self.now.add_nanos(200)).min(limit);
        if self.now == limit {
            return false;
        }
        self.network.run_tcp(self.now);
        while let Some(packet) = self.network.pop_arrived(self.now) {
            let node = self.routes.get(&packet.to).copied();
            self.deliver(packet);
            node.into_iter().for_each(|node| self.schedule(node));
        }
        let now = self.now;
        let due: Vec<_> = self.agenda.range(..=(now, usize::MAX)).map(|entry| entry.1).collect();
        for index in due {
            let node = &mut self.nodes[index];
            if node.host.is_paused(now, &mut self.random) {
                self.schedule(index);
                continue;
            }
            node.endpoint.handle_timeout(now);
            node.backlog.answer_due(now, &mut node.endpoint);
            let mut wire = Wire {
                stalled: node.stalled,
                link_mtu: self.network.link_mtu,
                read_through: self.network.read_through(now),
                from: node.address,
                packets: Vec::new(),
            };
            node.endpoint.transmit(
                now,
                &mut wire,
                &mut App { now, audit: &mut self.audit, backlog: &mut node.backlog },
            );
            // As before a sleep. Under load, timers are left as they are.
            if now.as_nanos().is_multiple_of(2) {
                node.endpoint.refresh_timers();
            }
            audit::check_memory(&node.endpoint);
            for mut packet in wire.packets {
                self.audit.sent(&mut packet.bytes);
                self.network.send(now, packet);
            }
            self.schedule(index);
        }
        true
    }

    fn deliver(&mut self, Packet { from, to, traffic_class, mut bytes }: Packet) {
        let Some(node) =
            self.routes.get(&to).map(|&index| &mut self.nodes[index]).filter(|node| node.up)
        else {
            return;
        };
        if node.host.is_paused(self.now, &mut self.random) {
            if node.host.buffers(bytes.len()) {
                // Its timers may run before it reads.
                let at = node.host.paused_until.add_nanos(1000);
                self.network.deliver_at(at, Packet { from, to, traffic_class, bytes });
            }
            return;
        }
        let envelope = Frame::parse(&mut bytes).map(|frame| frame.envelope);
        let opened = node.endpoint.counters().get(Counter::EnvelopesOpened);
        let mut app = App { now: self.now, audit: &mut self.audit, backlog: &mut node.backlog };
        node.endpoint.handle_datagram(
            self.now,
            &Path { remote: from, local: Some(to.ip()), traffic_class },
            &mut bytes,
            &mut app,
        );
        if node.endpoint.counters().get(Counter::EnvelopesOpened) > opened {
            let envelope = envelope.expect("only a frame opens an envelope");
            self.audit.opened(envelope.session, envelope.sequence);
        }
        audit::check_memory(&node.endpoint);
    }
}

struct Wire {
    stalled: bool,
    link_mtu: usize,
    read_through: Time,
    from: SocketAddr,
    packets: Vec<Packet>,
}

impl Sink for Wire {
    fn ready(&mut self) -> bool {
        !self.stalled && self.packets.len() < 300
    }

    fn max_datagram(&mut self, _: &Path) -> usize {
        self.link_mtu
    }

    fn read_through(&self) -> Time {
        self.read_through
    }

    fn send(&mut self, path: &Path, head: &[u8], body: &[u8]) {
        let from = SocketAddr::new(path.local.unwrap_or(self.from.ip()), self.from.port());
        self.packets.push(Packet {
            from,
            to: path.remote,
            traffic_class: path.traffic_class,
            bytes: [head, body].concat(),
        });
    }
}
