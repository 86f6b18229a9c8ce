//! What is known about a network interface, for `wsmp doctor`. Finding it out changes nothing.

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
    /// Its active receive queues.
    pub queues: u32,
    /// Whether the driver runs XDP programs, and whether it offers zero-copy.
    pub native_and_zero_copy: Option<(bool, bool)>,
    /// The id and name of the XDP program on it.
    pub program: Option<(u32, String)>,
    /// Whether it computes checksums, which GSO needs.
    pub checksum_offload: Option<bool>,
    /// Whether GRO is on.
    pub gro: Option<bool>,
    /// The bytes of locked memory that its rings would take.
    pub ring_bytes: u64,
}

impl Interface {
    /// Looks at the interface that a server with `config` would use XDP on, if it names one.
    pub fn of(config: &wsmp_config::Config) -> Result<Option<Self>, crate::Error> {
        crate::node::check_interface(config)?;
        crate::xdp::inspect(config)
    }
}
