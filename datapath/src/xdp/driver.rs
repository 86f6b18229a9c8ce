//! Where drivers differ in ways that they cannot be asked about. Each fact is from the driver's source.

/// The largest MTU at which `driver` takes a native program, with pages of 4 KiB.
pub(super) fn native_mtu(driver: &str) -> usize {
    match driver {
        "igc" => 1500,
        // A buffer of 2 KiB, less the Ethernet header and two bytes of padding.
        "gve" => 2032,
        // A buffer of 3 KiB, less the Ethernet header, two VLAN tags and the checksum.
        "i40e" | "ice" | "igb" | "ixgbe" => 3046,
        // A page, less XDP's headroom, the kernel's tailroom and the headers.
        _ => 3498,
    }
}

/// Whether `driver` keeps a transmit queue for XDP beside each that is in use.
pub(super) fn needs_spare_queues(driver: &str) -> bool {
    matches!(driver, "ena" | "gve")
}

/// Whether `driver` reports zero-copy packets as sent only when it needs their descriptors again.
pub(super) fn completes_lazily(driver: &str) -> bool {
    driver == "idpf"
}
