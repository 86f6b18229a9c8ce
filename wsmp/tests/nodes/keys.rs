//! Servers and clients that follow their key file, and pinned identities.

use std::path::Path;
use std::time::{Duration, SystemTime};

use wsmp::{Client, Config, ErrorKind, Reply, Request};
use wsmp_config::{KeyError, KeyStore};
use wsmp_testbed::wait_for;

use crate::{PATIENT, builder, config_with};

fn change<T>(folder: &Path, how: impl FnOnce(&mut KeyStore) -> Result<T, KeyError>) -> T {
    KeyStore::update(&folder.join("keys.toml"), how).unwrap()
}

fn whoami(request: Request<'_>, reply: Reply<'_>) {
    reply.send(request.key_name().as_bytes());
}

#[test]
fn a_server_stops_taking_a_key_when_it_expires() {
    let folder = tempfile::tempdir().unwrap();
    let config = config_with(folder.path(), "# defaults");
    let server = builder(&config).start().unwrap();
    // It has the same secret, and knows of no expiry.
    let client = Client::connect(&Config::with_key([0x5a; 32]), [server.address()]).unwrap();
    client.call(0, b"").timeout(PATIENT).wait().unwrap();
    change(folder.path(), |keys| {
        keys.begin_rotation("default", SystemTime::now())?;
        keys.finish_rotation("default", Duration::from_secs(3), SystemTime::now())
    });
    let is_refused = |server: &wsmp::Server, client: &Client| {
        client.call(0, b"").timeout(Duration::from_millis(100)).wait().is_err()
            && server.stats().counter("unknown_key") > 0
    };
    wait_for("the expiry", || is_refused(&server, &client)).unwrap();

    let late = builder(&config).start().unwrap();
    let client = Client::connect(&Config::with_key([0x5a; 32]), [late.address()]).unwrap();
    wait_for("a refusal", || is_refused(&late, &client)).unwrap();
    assert_eq!(late.stats().counter("handshakes"), 0);
}

#[test]
fn clients_follow_a_rotation_and_never_turn_to_another_name() {
    let folder = tempfile::tempdir().unwrap();
    let config = config_with(folder.path(), "client.timeout = '25s'");
    let own = Config::load(folder.path().join("wsmp.toml")).unwrap();
    let server = builder(&config).service(1, whoami).start().unwrap();
    let client = Client::connect(&own, [server.address()]).unwrap();
    let mut local = Client::builder(&own).connect_local([server.address()]).unwrap();
    let mut call_both = || {
        let mut reply = None;
        local.call(1, b"").submit(0).unwrap();
        while local.poll(|_, result| reply = Some(result.map(<[u8]>::to_vec))) == 0 {
            local.wait(PATIENT);
        }
        [client.call(1, b"").wait(), reply.unwrap()]
    };
    call_both().into_iter().for_each(|reply| drop(reply.unwrap()));
    change(folder.path(), |keys| {
        keys.add("billing", None, SystemTime::now())?;
        keys.begin_rotation("default", SystemTime::now())?;
        keys.finish_rotation("default", Duration::from_secs(3600), SystemTime::now())
    });
    wait_for("both to have new sessions", || {
        assert_eq!(call_both().map(Result::unwrap), [b"default"; 2]);
        server.stats().counter("handshakes") >= 4
    })
    .unwrap();

    change(folder.path(), |keys| keys.revoke("default"));
    wait_for("both to fail", || {
        call_both().iter().all(|reply| match reply {
            Ok(name) => {
                assert_eq!(name, b"default");
                false
            }
            Err(error) => error.to_string().contains("expired or been revoked"),
        })
    })
    .unwrap();
}

#[test]
fn a_server_s_own_client_can_pin_its_destination() {
    let shared = Config::with_random_key().unwrap();
    let [caller, target] = [1, 2].map(|seed| shared.clone().with_identity([seed; 32]));
    let pinned = [target.public_identity().unwrap()];
    let [caller, target] = [caller, target].map(|config| builder(&config).start().unwrap());
    let call = |address| {
        caller.pinned_client([address], pinned).unwrap().call(0, b"").timeout(PATIENT).wait()
    };
    call(target.address()).unwrap();
    assert_eq!(call(caller.address()).unwrap_err().kind(), ErrorKind::Refused);
}
