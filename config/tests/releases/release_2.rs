//! The files of release 2 use every setting that it added.

use std::time::{Duration, SystemTime};

use wsmp_config::{Destination, Io, ServiceRef, SocketAddress, Upstream, YxChannel};
use wsmp_protocol::Cipher;

use crate::{IDENTITY, load};

#[test]
fn the_file_that_init_wrote() {
    let (folder, config) = load(2, "init.toml");
    assert_eq!(config.listen.to_string(), "0.0.0.0:9767");
    assert_eq!(config.io, Io::Auto);
    assert_eq!(config.key_file, folder.path().join("keys.toml"));
}

#[test]
fn the_node_s_settings_transport_and_limits() {
    let (_, config) = load(2, "wsmp.toml");
    assert_eq!(config.cpus, [0, 2]);
    assert_eq!(config.slow_call, Duration::from_millis(41));
    let transport = config.transport;
    assert_eq!(transport.segment_size, Some(4096));
    assert_eq!(transport.ciphers, [Cipher::Aes256Gcm, Cipher::Aegis256]);
    assert_eq!([199, 200].map(|priority| transport.dscp.of(priority)), [10, 46]);
    assert_eq!(transport.limits.stream_bytes, 42 << 20);
}

#[test]
fn one_value_in_place_of_a_list() {
    let transport = load(2, "single.toml").1.transport;
    assert_eq!(transport.ciphers, [Cipher::Aes256Gcm]);
    assert_eq!([0, 255].map(|priority| transport.dscp.of(priority)), [46, 46]);
}

#[test]
fn services() {
    let (_, config) = load(2, "wsmp.toml");
    let [orders, web, greeter] = &config.services[..] else { panic!("there are three") };
    assert_eq!((orders.protocol_id, orders.connections), (Some(0), 43));
    assert!(orders.parity && orders.context && orders.caller);
    assert_eq!(web.upstream(), Upstream::Http("http://127.0.0.1:9004/api?v=2".to_owned()));
    assert_eq!(web.content_type.as_deref(), Some("application/json"));
    assert_eq!(greeter.upstream(), Upstream::Grpc("127.0.0.1:9005".to_owned()));
}

#[test]
fn outbounds() {
    let (_, config) = load(2, "wsmp.toml");
    let [web, libranet, text, binary] = &config.outbounds[..] else { panic!("there are four") };
    assert!(web.is_http());
    assert_eq!(web.label(), "to-web");
    assert_eq!(web.address(), SocketAddress::Tcp("127.0.0.1:9006".to_owned()));
    let servers = ["web.internal", "10.0.0.2:9007"].map(str::to_owned).to_vec();
    assert_eq!(web.to, Destination::Nodes(servers));
    assert_eq!(web.service, Some(ServiceRef::Name("web".to_owned())));
    assert_eq!(hex::encode(web.server_identities[0].key().unwrap().to_bytes()), IDENTITY);
    assert_eq!(libranet.protocol_0, Some(ServiceRef::Id(44)));
    assert_eq!(text.channel, Some(YxChannel::Text));
    assert_eq!(binary.channel, Some(YxChannel::Binary(4500)));
}

#[test]
fn the_cluster_and_yx() {
    let (_, config) = load(2, "wsmp.toml");
    let cluster = config.cluster.unwrap();
    assert!(cluster.parity);
    assert_eq!(cluster.settings(config.listen).unwrap().0.name, "shop");
    let yx = config.yx.unwrap();
    assert!(yx.metadata);
    assert_eq!(yx.chunk_size, 1047);
    assert_eq!(yx.limits().replay_window, Duration::from_secs(46));
}

#[test]
fn times_in_the_key_file() {
    let (_folder, config) = load(2, "single.toml");
    let store = config.load_secrets().unwrap().store;
    let times = Vec::from_iter(store.list(SystemTime::now()).map(|(key, _)| key.expires));
    assert_eq!(times, [humantime::parse_rfc3339("2999-01-01T00:00:00Z").ok(); 2]);
}
