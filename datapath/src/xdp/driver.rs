//! Where drivers differ in ways that they cannot be asked about. Each fact is from the driver's source.

/// The largest MTU at which `driver` has a packet in one buffer, with pages of 4 KiB. Zero-copy
/// needs that, and so does any native program unless the driver declares multi-buffer XDP.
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

/// Why `driver` must not be given a native program, although it would take one.
pub(super) fn against_native(driver: &str) -> Option<&'static str> {
    // `netvsc_vf_setxdp` copies the program, and `xsk_rcv_check` drops what comes from another device.
    (driver == "hv_netvsc").then_some(
        "hv_netvsc copies a native program to its virtual function, whose packets then reach no ring",
    )
}

/// What zero-copy costs on `driver`, beyond one restart of the device.
pub(super) fn cost_of_zero_copy(driver: &str) -> Option<&'static str> {
    (driver == "ena").then_some(
        "in zero-copy ena restarts the device for each queue, when the node starts and when it stops",
    )
}

/// Whether `driver` keeps a transmit queue for XDP beside each that is in use.
pub(super) fn needs_spare_queues(driver: &str) -> bool {
    matches!(driver, "ena" | "gve")
}

/// Whether `driver` reports zero-copy packets as sent only when it needs their descriptors again.
pub(super) fn completes_lazily(driver: &str) -> bool {
    driver == "idpf"
}

/// Whether `driver` must never run out of receive frames in zero-copy. If igb does so where its ring
/// wraps, `igb_alloc_rx_buffers_zc` leaves an old length in the next descriptor, and the driver then
/// delivers the same frames again and again.
pub(super) fn replays_when_starved(driver: &str) -> bool {
    driver == "igb"
}

/// Whether a queue that gets a zero-copy socket while a program is attached still receives.
pub(super) fn rebinds_in_zero_copy(driver: &str) -> bool {
    driver != "igb"
}
