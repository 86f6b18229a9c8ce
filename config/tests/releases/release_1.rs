//! The files of release 1 use every setting that it had.

use std::time::{Duration, SystemTime};

use tempfile::TempDir;
use wsmp_config::{Config, Destination, Io, LogFormat, SocketAddress, Upstream, keys};
use wsmp_protocol::Secret;
use wsmp_yx::{Guid, Key, Sender};

use crate::IDENTITY;

fn load(name: &str) -> (TempDir, Config) {
    crate::load(1, name)
}

#[test]
fn the_file_that_init_wrote() {
    let (folder, config) = load("init.toml");
    assert_eq!(config.listen.to_string(), "0.0.0.0:9767");
    assert_eq!(config.io, Io::Auto);
    assert_eq!(config.key_file, folder.path().join("keys.toml"));
    assert_eq!(config.control_socket, folder.path().join("control.sock"));
}

#[test]
fn the_node_s_settings() {
    let (folder, config) = load("wsmp.toml");
    assert_eq!(config.listen.to_string(), "[::]:9001");
    assert_eq!(config.io, Io::Socket);
    assert_eq!(config.interface.as_deref(), Some("eth1"));
    assert_eq!(config.cpus, [0, 2, 3]);
    assert_eq!(config.spin, Duration::from_micros(50));
    assert!(config.busy_poll);
    assert_eq!(config.control_socket, folder.path().join("run/control"));
    assert_eq!(config.control_group.as_deref(), Some("4242"));
    assert_eq!(config.metrics.unwrap().to_string(), "127.0.0.1:9002");
    assert_eq!(config.log_format, LogFormat::Json);
    assert_eq!(config.log_level, "debug");
    let sources = ["10.1.2.3", "fd00::1", "10.9.9.9", "11.0.0.1"];
    let allowed = sources.map(|source| config.prefixes().allows(source.parse().unwrap()));
    assert_eq!(allowed, [true, true, false, false]);
    assert_eq!(config.hellos_per_source, 11);
    assert_eq!(config.drain_timeout, Duration::from_secs(12));
}

#[test]
fn the_client_transport_and_limits() {
    let Config { client, transport, .. } = load("wsmp.toml").1;
    assert_eq!(client.key.as_deref(), Some("billing"));
    assert_eq!(hex::encode(client.server_identities[0].key().unwrap().to_bytes()), IDENTITY);
    assert_eq!(client.retries, 14);
    let times = [client.timeout, client.backoff_min, client.backoff_max, client.failover];
    assert_eq!(times.map(|time| time.as_micros()), [13_000_000, 15, 16_000, 17_000]);

    let sizes = [transport.first_frame_size(), transport.batch_bytes, transport.window];
    assert_eq!(sizes, [8972, 18 << 10, 19 << 20]);
    let times = [
        transport.keepalive,
        transport.idle_timeout,
        transport.dead_timeout,
        transport.session_age,
    ];
    assert_eq!(times.map(|time| time.as_secs()), [20, 21 * 60, 22, 23 * 3600]);

    let limits = transport.limits;
    let counts = [limits.sessions, limits.half_open, limits.running, limits.peer_large_messages];
    assert_eq!(counts, [24, 25, 30, 34]);
    let sizes = [
        limits.reassembly_bytes,
        limits.session_reassembly_bytes,
        limits.reply_bytes,
        limits.session_reply_bytes,
        limits.request_bytes,
        limits.segment_bytes,
        limits.peer_segment_bytes,
    ];
    assert_eq!(sizes, [26, 27, 28, 29, 31, 32, 33].map(|mebibytes| mebibytes << 20));
    assert_eq!([limits.peer_requests, limits.peer_handshakes], [35, 36]);
    assert_eq!(limits.trusted_keys, ["billing"]);
}

#[test]
fn services_and_outbounds() {
    let (folder, config) = load("wsmp.toml");
    let unix = |name| SocketAddress::Unix(folder.path().join(name));
    let tcp = |address: &str| SocketAddress::Tcp(address.to_owned());
    let services = config.services.iter();
    let services = services.map(|service| (&*service.name, service.id, service.upstream()));
    let expected = [
        ("orders", 1, Upstream::LibraNet(unix("orders.sock"))),
        ("alarms", 2, Upstream::LibraNet(tcp("127.0.0.1:9003"))),
        ("legacy", 127, Upstream::Http("http://127.0.0.1:9004/rpc".to_owned())),
    ];
    assert_eq!(services.collect::<Vec<_>>(), expected);
    let orders = &config.services[0];
    assert_eq!(orders.allow.as_deref().unwrap(), ["billing", "leaked"]);
    assert!(orders.compress && orders.strict);
    assert_eq!(orders.timeout(), Duration::from_millis(37));

    let outbounds = config.outbounds.iter();
    let outbounds = outbounds.map(|socket| (socket.address(), socket.to.clone(), socket.strict));
    let nodes = ["10.0.0.2", "[fd00::3]:9005"].map(str::to_owned).to_vec();
    let expected = [
        (unix("out.sock"), Destination::Nodes(nodes), true),
        (tcp("127.0.0.1:9006"), Destination::Cluster, false),
        (unix("yx.sock"), Destination::Yx, false),
    ];
    assert_eq!(outbounds.collect::<Vec<_>>(), expected);
}

#[test]
fn the_cluster() {
    let (_, config) = load("wsmp.toml");
    let table = config.cluster.unwrap();
    assert_eq!(table.key.as_deref(), Some("default"));
    let (cluster, bootstrap) = table.settings(config.listen).unwrap();
    assert_eq!(cluster.advertise.to_string(), "10.0.0.1:9001");
    assert_eq!(bootstrap, [wsmp_config::ServerAddress::Numeric("10.0.0.2:9007".parse().unwrap())]);
    assert_eq!(cluster.subscriptions, 7);
    assert_eq!(cluster.strategy, wsmp_cluster::Strategy::Local);
    assert_eq!(cluster.zone, "east-1");
}

#[test]
fn yx_and_its_keys() {
    let (_folder, config) = load("wsmp.toml");
    let yx = config.yx.as_ref().unwrap();
    let guid = |text: &str| text.parse::<Guid>().unwrap();
    assert_eq!(yx.listen.to_string(), "0.0.0.0:9008");
    assert_eq!(yx.to().to_string(), "10.0.0.255:9009");
    assert_eq!(yx.guid, Some(guid("0102030405a6")));
    assert!(yx.options().compress && yx.options().encrypt);
    let routes = yx.routes(&config).unwrap();
    let services = [None, Some(7), Some(8)].map(|channel| routes.service(channel).unwrap());
    assert_eq!(services, [1, 2, 127]);
    let limits = yx.limits();
    assert_eq!(limits.rate_limit, 38);
    assert_eq!(limits.rate_window, Duration::from_secs(39));
    assert_eq!(limits.max_message, 40 << 10);
    assert!(limits.trusted.into_iter().eq([guid("a1b2c3d4e5f6")]));

    let keys = yx.load_keys().unwrap();
    for (peer, byte) in [("000000000001", b'R'), ("a1b2c3d4e5f6", 0xfa), ("b1b2c3d4e5f6", 0xfb)] {
        let signed = |key| Sender::new(guid(peer), key, None).unwrap().text("text").unwrap();
        assert_eq!(signed(keys.of(guid(peer)).clone()), signed(Key::new(&Secret::new([byte; 32]))));
    }
}

#[test]
fn keys_in_every_state_and_the_identity() {
    let (_folder, config) = load("wsmp.toml");
    let store = config.load_secrets().unwrap().store;
    let listed = store.list(SystemTime::now()).map(|(key, state)| {
        let expires = key.expires.map(|time| humantime::format_rfc3339(time).to_string());
        format!("{} {} {state} {}", key.name, key.fingerprint(), expires.as_deref().unwrap_or("-"))
    });
    let expected = [
        "default 5eccadbb76b4dc80 active -",
        "default 02c24c4b713c0905 next -",
        "billing 6d5fb8519bc62402 active -",
        "billing 66a384d526f7eef4 retiring 2999-01-01T00:00:00Z",
        "old 3c5dc2431f596bc6 expired 2001-01-01T00:00:00Z",
        "leaked 0d9323883d134fd0 revoked -",
    ];
    assert_eq!(listed.collect::<Vec<_>>(), expected);
    let identity = keys::read_identity(&config.identity_file.unwrap()).unwrap();
    assert_eq!(hex::encode(identity.public().to_bytes()), IDENTITY);
}
