//! The metadata that a caller sends to an HTTP service.

#![no_main]

use std::time::Duration;

use wsmp_http::{Caller, is_reserved, request_of};
use wsmp_protocol::wire::metadata;

/// The only headers of ours, or about the connection, that may reach a server.
const PASSED: [&str; 4] = ["wsmp-key", "wsmp-peer", "wsmp-timeout-ms", "te"];

libfuzzer_sys::fuzz_target!(|pairs: Vec<(&str, &[u8])>| {
    let mut written = Vec::new();
    for (name, value) in pairs {
        written.extend([&[name.len() as u8], name.as_bytes()].concat());
        written.extend([&(value.len() as u16).to_be_bytes(), value].concat());
    }
    let bytes = [&(written.len() as u16).to_be_bytes(), &written[..]].concat();
    let Some((metadata, _)) = metadata::split(&bytes) else { return };
    let address = ([10, 0, 0, 1], 1).into();
    let caller = Caller {
        key_name: "real",
        identity: None,
        address,
        time_left: Some(Duration::from_secs(1)),
    };
    let Ok(request) = request_of(metadata, &caller) else { return };
    let head = request.head;
    let target = head.uri().to_string();
    assert!(target.starts_with('/') || (target == "*" && head.method() == "OPTIONS"));
    assert!(!target.contains([' ', '\r', '\n']) && head.method() != "CONNECT");
    assert!(head.headers().get_all("wsmp-key").iter().eq(["real"]));
    assert!(head.headers().get_all("wsmp-peer").iter().eq(["10.0.0.1:1"]));
    for (name, value) in head.headers() {
        assert!(!is_reserved(name) || PASSED.contains(&name.as_str()));
        assert!(!value.as_bytes().iter().any(|byte| b"\r\n\0".contains(byte)));
    }
});
