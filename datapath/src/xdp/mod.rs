//! Setting AF_XDP up: finding the interface, and dealing its queues out to the workers.

mod advice;
mod driver;
mod ethtool;
mod features;
mod layout;
mod links;
mod neighbours;
mod netlink;
mod port;
mod programs;
mod reception;
mod resolver;
mod survey;
#[cfg(test)]
mod tests;
mod watcher;
mod xsk;

use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use wsmp_config::values::MAX_WORKERS;
use wsmp_config::{Config, Io};
use wsmp_ebpf::{Hook, Steering, Verdicts};
use wsmp_protocol::Metric;

use self::advice::SetupError;
use self::layout::Layout;
use self::links::Link;
use self::neighbours::Neighbours;
use self::netlink::Netlink;
use self::port::{Port, PortSettings};
use self::programs::Programs;
pub use self::resolver::ResolverClient;
use self::resolver::ResolverThread;
pub(crate) use self::survey::survey;
use self::watcher::Watcher;
pub use self::xsk::Xsk;
use crate::interface::COST_OF_GENERIC;
use crate::ring::Queues;
use crate::{Error, Interface, Mode, Role, Waker, XdpLink, cpus, interface};

/// The program, attached to each port, and a socket on each queue.
pub(crate) struct Opened {
    trunk: Link,
    address: SocketAddr,
    side: Option<SocketAddr>,
    ports: Vec<Port>,
    cpus: Vec<usize>,
    neighbours: Neighbours,
}

/// What stays with the node once the workers have the sockets.
pub(crate) struct Running {
    keeps_links: bool,
    mode: Mode,
    programs: Programs,
    resolver: ResolverThread,
}

/// Sets XDP up if `config` calls for it, and says why it did or did not. `workers` is their number
/// if they run already. It keeps those of `links` attached that it can use.
pub(crate) fn choose(
    config: &Config,
    role: Role<'_>,
    address: SocketAddr,
    (workers, links): (Option<usize>, Vec<XdpLink>),
) -> Result<(Option<Opened>, String), Error> {
    if config.io == Io::Socket {
        return Ok((None, "io is \"socket\"".to_owned()));
    }
    let opened = find_links(config, role).and_then(|(trunk, ports)| {
        let interface = trunk.name.clone();
        open(trunk, &ports, config, role, address..=address, (workers, links))
            .map_err(|problem| Error::Xdp { interface, problem: problem.0 })
    });
    match opened {
        Ok(opened) => {
            let reason = opened.describe();
            Ok((Some(opened), reason))
        }
        Err(error) if config.io == Io::Xdp => Err(error),
        Err(error) => Ok((None, error.to_string())),
    }
}

pub(crate) fn inspect(config: &Config) -> Result<Option<Interface>, Error> {
    let (trunk, ports) = match find_links(config, Role::Server) {
        Err(Error::Setting(_)) => return Ok(None),
        found => found?,
    };
    let port = ports.iter().find(|port| port.program.is_some()).or(ports.first());
    let link @ Link { name, .. } = port.unwrap_or(&trunk);
    let driver = ethtool::driver(name);
    let driver_name = driver.as_deref().unwrap_or_default();
    let caveat = driver::against_native(driver_name)
        .or(driver::cost_of_zero_copy(driver_name).filter(|_| port::may_have_zero_copy(link)));
    let workers = server_cpus(config, link).len().max(1);
    let ring_bytes = |port| Layout::of(port, workers, port::may_have_zero_copy(port)).bytes();
    Ok(Some(Interface {
        name: name.clone(),
        mac: link.mac,
        up: link.up,
        mtu: link.mtu,
        caveat,
        native_mtu: driver::native_mtu(driver_name),
        driver,
        channels: ethtool::channels(name),
        workers: workers as u32,
        hashed_without_ports: ethtool::hashed_without_ports(name),
        features: features::of(link.index),
        names_its_napi: features::names_its_napi(link.index),
        program: link.program.map(port::program),
        checksum_offload: ethtool::checksum_offload(name),
        gro: ethtool::gro(name),
        ring_bytes: ports.iter().map(ring_bytes).sum(),
    }))
}

/// The trunk of the interface that `config` means, and its ports.
fn find_links(config: &Config, role: Role<'_>) -> Result<(Link, Vec<Link>), Error> {
    let mut netlink = Netlink::open()?;
    let index = match (&config.interface, role) {
        (Some(name), _) => nix::net::if_::if_nametoindex(name.as_str()).ok(),
        (None, Role::Server) => {
            let mut addresses = netlink.addresses()?.into_iter();
            addresses.find(|own| own.ip == config.listen.ip()).map(|own| own.interface)
        }
        // A passing client takes an interface over only when it is told to.
        (None, Role::Client([server, ..])) if config.io == Io::Xdp => {
            netlink.route((server.ip(), None)).ok().map(|route| route.interface)
        }
        (None, Role::Client(_)) => None,
    };
    let unnamed = "XDP needs an interface, and none is named with `--interface` or `interface`";
    let index = index.ok_or(Error::Setting(unnamed.to_owned()))?;
    let links = netlink.links()?;
    let unreadable =
        || io::Error::other("the kernel's description of the interface cannot be read");
    let trunk = links.trunk(index).ok_or_else(unreadable)?;
    Ok((trunk.clone(), links.ports(trunk).cloned().collect()))
}

/// The CPUs of `config`, or one for each queue, on the device's own NUMA node if we may run there.
fn server_cpus(config: &Config, port: &Link) -> Vec<usize> {
    if !config.cpus.is_empty() {
        return config.cpus.clone();
    }
    let mut cpus = cpus::allowed();
    let local = interface::device(&port.name, port.mac).and_then(interface::local_cpus);
    if let Some(local) = local.filter(|local| cpus.iter().any(|cpu| local.contains(cpu))) {
        cpus.retain(|cpu| local.contains(cpu));
    }
    cpus.truncate(MAX_WORKERS.min(layout::queues(port)));
    cpus
}

/// `addresses` are those of one host, at consecutive ports.
fn open(
    trunk: Link,
    ports: &[Link],
    config: &Config,
    role: Role<'_>,
    addresses: RangeInclusive<SocketAddr>,
    (workers, mut links): (Option<usize>, Vec<XdpLink>),
) -> Result<Opened, SetupError> {
    let (address, last) = addresses.into_inner();
    let first = match ports {
        _ if trunk.mac.is_none() => {
            return Err(SetupError("it is not an Ethernet interface".to_owned()));
        }
        _ if !trunk.up => {
            return Err(SetupError(format!("it is down; run `ip link set {} up`", trunk.name)));
        }
        [] => return Err(SetupError("it is a bond with no members".to_owned())),
        [first, ..] => first,
    };
    let serving = matches!(role, Role::Server);
    let choose_cpus = serving && workers.is_none();
    let cpus = if choose_cpus { server_cpus(config, first) } else { config.cpus.clone() };
    let side = config.yx.as_ref().filter(|_| serving).map(|yx| yx.listen);
    let settings = PortSettings {
        ports: address.port()..=last.port(),
        side_port: side.map(|side| side.port()),
        workers: workers.unwrap_or(cpus.len().max(1)),
        cpus: &cpus,
        busy_poll: config.busy_poll,
        zero_copy_only: config.io != Io::Xdp,
    };
    let open = |link: &Link| {
        let member = if link.index == trunk.index { "" } else { &format!("{}: ", link.name) };
        let inherited = links.extract_if(.., |other| other.interface == link.index).next();
        programs::across_reset(link.index, || Port::open(link, &settings, inherited))
            .map_err(|problem| SetupError(format!("{member}{problem}")))
    };
    // Resetting a device makes the kernel forget its neighbours.
    let zero_copy = ports.iter().any(port::may_have_zero_copy);
    let neighbours = zero_copy.then(|| Neighbours::find(trunk.index).ok()).flatten();
    let ports = ports.iter().map(open).collect::<Result<_, _>>()?;
    Ok(Opened { trunk, address, side, ports, cpus, neighbours: neighbours.unwrap_or_default() })
}

impl Opened {
    /// The CPUs whose memory the rings are in.
    pub fn cpus(&self) -> &[usize] {
        &self.cpus
    }

    /// The mode of the slowest port.
    fn mode(&self) -> Mode {
        self.ports.iter().map(|port| port.mode).max().unwrap_or(Mode::Socket)
    }

    fn describe(&self) -> String {
        let queues: usize = self.ports.iter().map(|port| port.sockets.len()).sum();
        let caveat = self.ports.iter().find_map(|port| port.caveat.as_ref());
        let mode = self.mode();
        let name = &self.trunk.name;
        let caveat = caveat.map_or(String::new(), |caveat| format!("; {caveat}"));
        format!("{mode} is the best XDP mode of {name}, on {queues} queue(s){caveat}")
    }

    /// Starts steering, and deals the queues out to `workers`.
    pub fn start(
        self,
        workers: Vec<Waker>,
    ) -> io::Result<(Running, Vec<Queues<Xsk, ResolverClient>>)> {
        let mode = self.mode();
        if mode == Mode::Generic {
            let interface = &self.trunk.name;
            tracing::warn!(interface, "{COST_OF_GENERIC}; `io = \"socket\"` does neither");
        }
        let zero_copy = self.ports.iter().any(|port| port.mode == Mode::ZeroCopy);
        let keeps_links = self.ports.iter().all(|port| port.keeps_link);
        let mut programs = Vec::new();
        let mut dealt: Vec<Vec<Vec<_>>> = workers.iter().map(|_| Vec::new()).collect();
        for (place, Port { index, sockets, steering, .. }) in self.ports.into_iter().enumerate() {
            programs.push((index, steering));
            dealt.iter_mut().for_each(|ports| ports.push(Vec::new()));
            for (queue, socket) in sockets.into_iter().enumerate() {
                dealt[queue % workers.len()][place].push(socket);
            }
        }
        let programs = Programs::new(programs);
        let trunk = self.trunk.index;
        let bound = (self.address.ip(), self.side.map(|side| side.ip()));
        let watcher =
            Watcher::new(self.trunk, bound, programs.clone(), zero_copy, self.neighbours)?;
        let resolver = ResolverThread::start(watcher, workers)?;
        let share = |(worker, ports)| {
            Queues::new(ports, resolver.client(worker), self.address.port(), trunk)
        };
        let shares = dealt.into_iter().enumerate().map(share).collect::<io::Result<_>>()?;
        Ok((Running { mode, keeps_links, programs, resolver }, shares))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.programs.detach();
    }
}

impl Running {
    /// [`Mode::Socket`] once the rings have failed.
    pub fn mode(&self) -> Mode {
        if self.resolver.has_failed() { Mode::Socket } else { self.mode }
    }

    /// Copies of its links, which keep the programs attached when it is dropped. There are none if a
    /// driver needs its program attached anew.
    pub fn links(&self) -> io::Result<Vec<XdpLink>> {
        let copy = |&(interface, ref steering): &(u32, Steering)| {
            let (link, hook) = steering.link()?;
            let is_native = *hook == Hook::Native;
            Some(link.try_clone().map(|descriptor| XdpLink { interface, is_native, descriptor }))
        };
        self.programs.lock().iter().filter(|_| self.keeps_links).filter_map(copy).collect()
    }

    pub fn set_admission(&self, config: &Config) -> io::Result<()> {
        let prefixes = config.prefixes();
        self.programs.lock().iter_mut().try_for_each(|(_, steering)| {
            steering.set_hello_limit(config.hellos_per_source)?;
            steering.set_sources(prefixes.rules(), prefixes.allows_others())
        })
    }

    pub fn verdicts(&self) -> Vec<(Metric, u64)> {
        let mut total = Verdicts::default();
        for (_, steering) in self.programs.lock().iter() {
            steering.verdicts().iter().for_each(|verdicts| total.merge(verdicts));
        }
        total.iter().collect()
    }
}
