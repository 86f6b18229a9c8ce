//! The Ethernet, IP and UDP headers of packets from a ring.

#![no_main]

use wsmp_datapath::ring::headers;
use wsmp_datapath::ring::hops::Hop;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut packet = input.to_vec();
    let Some((path, payload)) = headers::parse(&mut packet, 1) else { return };
    // Whatever is accepted can be written out again, and then reads the same.
    let hop = Hop { to_mac: [2; 6], from_mac: [4; 6], source: path.remote.ip(), mtu: 1500 };
    let mut copy = vec![0; headers::len(hop.source) + payload.len()];
    headers::write(
        &mut copy,
        &hop,
        path.remote.port(),
        (path.local.unwrap(), 1).into(),
        &[],
        payload,
    );
    assert_eq!(headers::parse(&mut copy, 1), Some((path, payload)));
});
