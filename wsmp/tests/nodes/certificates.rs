//! Servers and clients with certificates.

use std::path::Path;
use std::time::Duration;

use wsmp::{Access, Client, Config, ErrorKind, OwnedRequest, Reply, Request, Server};
use wsmp_config::certificate::authority::Authority;
use wsmp_testbed::wait_for;

const PATIENCE: Duration = Duration::from_secs(25);
const DAY: Duration = Duration::from_secs(86_400);
const WEB: &str = "spiffe://shop.example/web";
const DB: &str = "spiffe://shop.example/db";

fn config(folder: &Path, authority: &Authority, id: &str) -> Config {
    let own = folder.join(id.rsplit('/').next().unwrap());
    authority.issue(&id.parse().unwrap(), DAY, &own).unwrap();
    let text = "key_file = '../keys.toml'\n[certificate]\nchain = 'svid.pem'\nkey = 'svid.key'\ntrust = 'bundle.pem'\ncrl = '../ca/crl.pem'";
    std::fs::write(own.join("wsmp.toml"), text).unwrap();
    Config::load(own.join("wsmp.toml")).unwrap()
}

#[test]
fn a_service_knows_its_caller_and_both_ends_follow_their_files() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let plain = Config::load(wsmp_config::init(folder).unwrap()).unwrap();
    let authority = Authority::create(&folder.join("ca"), &DB.parse().unwrap(), DAY).unwrap();
    let who = |request: Request<'_>, reply: Reply<'_>| {
        assert_eq!(OwnedRequest::identity(&request.into_owned()), request.identity());
        reply.send(request.identity().unwrap_or("nobody").as_bytes());
    };
    let server = Server::builder(&config(folder, &authority, DB))
        .listen("127.0.0.1:0")
        .service(1, who)
        .service_with(2, Access::default().allow([WEB]), who)
        .start()
        .unwrap();
    let web = config(folder, &authority, WEB);
    let pinned = |config: &Config, id| {
        Client::builder(config)
            .timeout(PATIENCE)
            .server_spiffe_ids([id])?
            .connect([server.address()])
    };
    let client = pinned(&web, DB).unwrap();
    assert_eq!(client.call(2, b"").wait().unwrap(), WEB.as_bytes());
    // A large request reaches its service by another way.
    assert_eq!(client.call(2, &[0; 200_000]).retries(0).wait().unwrap(), WEB.as_bytes());
    assert_eq!(
        pinned(&web, WEB).unwrap().call(1, b"").wait().unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert_eq!(pinned(&plain, DB).err().unwrap().kind(), ErrorKind::Config);
    assert_eq!(pinned(&web, "db").err().unwrap().kind(), ErrorKind::Config);

    let anonymous = Client::builder(&plain).timeout(PATIENCE).connect([server.address()]).unwrap();
    assert_eq!(anonymous.call(1, b"").wait().unwrap(), b"nobody");
    assert_eq!(anonymous.call(2, b"").wait().unwrap_err().kind(), ErrorKind::Forbidden);
    assert_eq!([&client, &anonymous].map(|own| own.services().unwrap().len()), [3, 2]);

    config(folder, &authority, WEB);
    wait_for("the renewal", || server.stats().counter("key_renewals") == 1).unwrap();
    authority.revoke(&folder.join("web/svid.pem")).unwrap();
    wait_for("the revocation", || client.call(2, b"").wait().is_err()).unwrap();
    assert!(server.stats().counter("certificate_revoked") > 0);
}
