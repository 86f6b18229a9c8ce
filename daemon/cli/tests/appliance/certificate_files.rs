//! Certificate files as OpenSSL and `wsmp cert` write them, and their mistakes.

use std::fs;

use crate::authorities::{Authority, TABLE, id, openssl};
use crate::harness::{Node, PATIENT};

const WITHOUT_LIST: &str =
    "[certificate]\nchain = 'svid.pem'\nkey = 'svid.key'\ntrust = 'root.pem'\n";
const INTERMEDIATE: &str = "root root
    openssl genpkey -algorithm RSA -out middle.key
    sign middle root 'basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign'";

#[test]
fn every_kind_of_key_from_openssl_works_at_both_ends_behind_an_intermediate() {
    let mut server = Node::new().configure(WITHOUT_LIST);
    openssl(&server.path(""), INTERMEDIATE);
    let keys = [
        ("ecparam -genkey -name prime256v1", "ECDSA P-256"),
        ("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384", "ECDSA P-384"),
        ("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-521", "ECDSA P-521"),
        ("genpkey -algorithm ED25519", "Ed25519"),
        ("genrsa -traditional", "RSA 2048"),
        ("genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:3072", "RSA 3072"),
    ];
    for (command, name) in keys {
        // With the text that `-text` puts ahead of a certificate.
        let script = format!(
            "openssl {command} -out svid.key; sign svid middle \"$(leaf {})\" -text; cat middle.pem >> svid.pem",
            id("db")
        );
        openssl(&server.path(""), &script);
        assert_eq!(server.json("cert show")[0]["key"], name);
        let address = server.serve_on_loopback();
        let call = format!("call {address} --server-identity {} {PATIENT}", id("db"));
        assert_eq!(server.ok(&call, b"hello"), b"hello", "{name}");
    }
}

#[test]
fn config_check_names_what_is_wrong_with_the_files() {
    let node = Node::new().configure(WITHOUT_LIST);
    openssl(&node.path(""), INTERMEDIATE);
    let whole = "cat middle.pem >> svid.pem";
    let good = format!("sign svid middle \"$(leaf {})\"", id("db"));
    let cases = [
        (
            format!("{good}; {whole}; openssl genpkey -algorithm ED25519 -out svid.key"),
            "svid.key: the key does not match",
        ),
        (good.clone(), "its chain is incomplete, since it ends with one issued by \"O=middle\""),
        (
            format!("{good} '-days -1'; {whole}"),
            "has expired: \"spiffe://shop.example/db\" was valid until",
        ),
        (
            format!("{good}; cat middle.pem svid.pem > both; mv both svid.pem"),
            "does not match the first certificate",
        ),
        (format!("{good}; head -n 3 middle.pem >> svid.pem"), "damaged or cut short"),
        (
            format!("{good}; openssl x509 -in svid.pem -outform der > der; mv der svid.pem"),
            "it is DER",
        ),
        (format!("{good}; {whole}; chmod 644 svid.key"), "run: chmod 600"),
        (
            format!(
                "{good}; {whole}; openssl pkey -in svid.key -aes256 -passout pass:x > k; mv k svid.key"
            ),
            "has a passphrase",
        ),
        (format!("{good}; {whole}; cp svid.pem svid.key"), "no PEM section with a private key"),
        (
            format!("sign svid middle subjectAltName=DNS:db; {whole}"),
            "does not have exactly one URI",
        ),
        (
            format!("sign svid middle subjectAltName=URI:{},URI:{}; {whole}", id("a"), id("b")),
            "exactly one URI",
        ),
        (
            format!(
                "sign svid middle 'subjectAltName=URI:{}\nbasicConstraints=CA:TRUE'; {whole}",
                id("a")
            ),
            "CA:TRUE",
        ),
        (format!("openssl genrsa -out svid.key 1024; {good}; {whole}"), "RSA of 2,048"),
        ("rm svid.pem".to_owned(), "svid.pem: cannot read it"),
    ];
    for (script, cause) in cases {
        openssl(
            &node.path(""),
            &format!("rm -f svid.key; openssl genpkey -algorithm ED25519 -out svid.key; {script}"),
        );
        node.fails("config check", 2, cause);
    }
    openssl(&node.path(""), &format!("{good}; {whole}"));
    assert_eq!(node.json("config check")["identity"], id("db"));
}

#[test]
fn a_list_from_openssl_revokes_a_workload_or_its_intermediate() {
    let node = Node::new().configure(&format!("{WITHOUT_LIST}crl = 'crl.pem'"));
    let issue = format!(
        "{INTERMEDIATE}; openssl genpkey -algorithm ED25519 -out svid.key
         sign svid middle \"$(leaf {})\"; cat middle.pem >> svid.pem",
        id("db")
    );
    openssl(&node.path(""), &issue);
    let list = |issuer: &str, revoked: &str, number: &str| {
        let ca =
            format!("openssl ca -config ca.conf -name ca -cert {issuer}.pem -keyfile {issuer}.key");
        let script = format!(
            "printf '[ca]\ndatabase=index\ndefault_md=sha256\n{number}' > ca.conf; : > index; echo 01 > number
             for name in {revoked}; do {ca} -revoke $name.pem; done; {ca} -gencrl -crldays 1 -out crl.pem"
        );
        openssl(&node.path(""), &script);
    };
    list("middle", "", "crlnumber=number");
    node.ok("config check", b"");
    for (issuer, revoked) in [("middle", "svid"), ("root", "middle")] {
        list(issuer, revoked, "crlnumber=number");
        node.fails("config check", 2, "has been revoked");
    }
    list("middle", "", "crlnumber=number");
    let earlier = fs::read(node.path("crl.pem")).unwrap();
    list("middle", "svid", "crlnumber=number");
    fs::write(node.path("crl.pem"), [earlier, fs::read(node.path("crl.pem")).unwrap()].concat())
        .unwrap();
    node.fails("config check", 2, "has been revoked");
    list("middle", "svid", "");
    node.fails("config check", 2, "crl.pem: revocation list 1 cannot be used");
}

#[test]
fn openssl_accepts_what_the_small_authority_issues_until_it_is_revoked() {
    let authority = Authority::new();
    let node = authority.node(&Node::new(), "db --expires 2h", "");
    let verify = "openssl verify -x509_strict -crl_check -CAfile bundle.pem -CRLfile crl.pem";
    for purpose in ["sslserver", "sslclient"] {
        openssl(&node.path(""), &format!("{verify} -purpose {purpose} svid.pem"));
    }
    let other = authority.node(&node, "web", "");
    // By its id, a certificate can be revoked after it has been renewed.
    authority.issue(&Node::new(), "db");
    assert!(authority.run(&format!("revoke {}", id("db"))).starts_with("Revoked 2 "));
    authority.revoke(&other, &node);
    openssl(&node.path(""), &format!("{verify} svid.pem 2>&1 | grep 'certificate revoked'"));
}

#[test]
fn the_small_authority_replaces_nothing_that_is_not_its_own() {
    let authority = Authority::new();
    let node = authority.node(&Node::new(), "db", "");
    let place = format!("--authority {}", authority.path("").display());
    let out = format!("{place} --out {}", node.path("").display());
    let files =
        || [authority.path("ca.key"), node.path("svid.key")].map(|path| fs::read(path).unwrap());
    let before = files();
    node.fails(&format!("cert init shop.example {place}"), 2, "already exists");
    node.fails(&format!("cert issue web {out}"), 2, "it is for another id");
    node.fails(&format!("cert issue spiffe://bank.example/db {out}"), 2, "cannot issue");
    node.fails(&format!("cert issue db/* {out}"), 2, "no wildcard");
    node.fails(&format!("cert init Shop/a {place}"), 2, "a trust domain is");
    assert_eq!(files(), before);

    Authority::new().issue(&node, "db");
    assert_eq!(
        node.json(&format!("cert show {}", node.path("bundle.pem").display()))[1]["authority"],
        true
    );
    node.fails(
        &format!("cert revoke {} {place}", node.path("svid.pem").display()),
        2,
        "from this authority",
    );
}

#[test]
fn a_spiffe_id_in_a_setting_must_be_valid_and_needs_a_certificate() {
    let service = "[[service]]\nname = 'a'\ntunnel = '127.0.0.1:1'\n";
    let outbound = "[[outbound]]\ntunnel = 'a.sock'\nto = ['127.0.0.1']\nservice = 'a'\n";
    let cases = [
        (
            format!("{service}allow = ['{}']", id("a")),
            "`allow` has a SPIFFE id, which needs a [certificate]",
        ),
        (
            format!("{outbound}server_identities = ['{}']", id("a")),
            "`server_identities` has a SPIFFE id",
        ),
        (format!("client.server_identities = ['{}']", id("a")), "which needs a [certificate]"),
        (format!("{service}allow = ['{}']\n{TABLE}", id("*")), "there is no wildcard"),
        (format!("{service}allow = ['shop.example/a']\n{TABLE}"), "it must begin with spiffe://"),
    ];
    for (text, cause) in cases {
        Node::new().configure(&text).fails("config check", 2, cause);
    }
    Node::new().fails(
        &format!("call 127.0.0.1 --server-identity {}", id("a")),
        2,
        "needs a [certificate]",
    );
}
