//! What is known about a network interface, for `wsmp doctor`. Finding it out changes nothing.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

/// The folder in `/sys` of the PCI device behind an interface.
pub fn device(name: &str, mac: Option<[u8; 6]>) -> Option<PathBuf> {
    let folder = Path::new("/sys/class/net").join(name);
    let mac = mac?.map(|byte| format!("{byte:02x}"));
    // /sys may show another network namespace than ours, with another interface of this name.
    fs::read_to_string(folder.join("address")).ok().filter(|text| text.trim() == mac.join(":"))?;
    // A virtio interface's PCI device is one level up.
    let device = folder.join("device").canonicalize().ok()?;
    device
        .ancestors()
        .take(2)
        .find(|device| device.join("local_cpulist").exists())
        .map(Path::to_owned)
}

/// The CPUs on the NUMA node of a [`device`].
pub fn local_cpus(device: PathBuf) -> Option<Vec<usize>> {
    wsmp_config::values::cpu_list(&fs::read_to_string(device.join("local_cpulist")).ok()?)
}

/// A device's receive queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Channels {
    /// How many are in use.
    pub active: u32,
    /// The most that the device can have.
    pub max: u32,
    /// Whether each is paired with a transmit queue, and set together with it.
    pub combined: bool,
}

impl Channels {
    /// The command that gives `interface` this many queues.
    pub fn command(self, interface: &str, count: u32) -> String {
        match self.combined {
            true => format!("ethtool -L {interface} combined {count}"),
            false => format!("ethtool -L {interface} rx {count} tx {count}"),
        }
    }
}

/// An XDP program that is attached to an interface.
#[derive(Clone, Debug)]
pub struct Program {
    /// The kernel's id for it.
    pub id: u32,
    /// Its name, if this process may read it.
    pub name: Option<String>,
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.id;
        match &self.name {
            Some(name) => write!(f, "the XDP program {name:?} (id {id})"),
            None => write!(f, "an XDP program (`bpftool prog show id {id}` names it)"),
        }
    }
}

/// An interface's state. A field is `None` where the kernel or the driver does not say.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its MAC address, if it is an Ethernet interface.
    pub mac: Option<[u8; 6]>,
    /// Whether it is set up.
    pub up: bool,
    /// Its MTU.
    pub mtu: usize,
    /// Its driver's name.
    pub driver: Option<String>,
    /// The largest MTU at which its driver takes a native program.
    pub native_mtu: usize,
    /// Its queues.
    pub channels: Channels,
    /// How many workers a server would run on it.
    pub workers: u32,
    /// The kinds of UDP flow, by ethtool's names, whose ports do not decide their queue.
    pub hashed_without_ports: Vec<&'static str>,
    /// Whether the driver runs XDP programs, and whether it offers zero-copy.
    pub native_and_zero_copy: Option<(bool, bool)>,
    /// The XDP program on it.
    pub program: Option<Program>,
    /// Whether it computes checksums, which GSO needs.
    pub checksum_offload: Option<bool>,
    /// Whether GRO is on.
    pub gro: Option<bool>,
    /// The bytes of locked memory that its rings would take.
    pub ring_bytes: u64,
}
