//! Certificates for tests: from `wsmp cert`, and from OpenSSL.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use wsmp_testbed::run;

use crate::harness::{BINARY, Node};

/// For the end of a node's configuration.
pub const TABLE: &str =
    "[certificate]\nchain = 'svid.pem'\nkey = 'svid.key'\ntrust = 'bundle.pem'\ncrl = 'crl.pem'\n";

pub fn id(path: &str) -> String {
    format!("spiffe://shop.example/{path}")
}

/// An authority from `wsmp cert init`.
pub struct Authority(TempDir);

impl Authority {
    pub fn new() -> Self {
        let authority = Self(tempfile::tempdir().unwrap());
        authority.run("init shop.example");
        authority
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("ca").join(name)
    }

    pub fn run(&self, arguments: &str) -> String {
        let mut command = Command::new(BINARY);
        run(command.arg("cert").args(arguments.split_whitespace()).current_dir(&self.0)).unwrap()
    }

    /// `arguments` begin with the id's path.
    pub fn issue(&self, node: &Node<'_>, arguments: &str) {
        self.run(&format!("issue {arguments} --out {}", node.path("").display()));
    }

    /// A node with the key of `peer`, a certificate, and `settings` ahead of that table.
    pub fn node<'a>(&self, peer: &Node<'a>, arguments: &str, settings: &str) -> Node<'a> {
        let node = peer.twin().configure(&format!("{settings}\n{TABLE}"));
        self.issue(&node, arguments);
        node
    }

    /// Revokes the certificate of `holder`, and gives `judge` the list.
    pub fn revoke(&self, holder: &Node<'_>, judge: &Node<'_>) {
        self.run(&format!("revoke {}", holder.path("svid.pem").display()));
        fs::copy(self.path("crl.pem"), judge.path("crl.pem")).unwrap();
    }
}

/// Runs a script in `folder`, with three functions of OpenSSL commands:
///
/// - `root NAME` makes `NAME.pem` and `NAME.key`.
/// - `sign NAME ISSUER EXTENSIONS [OPTIONS]` makes `NAME.pem` for the key `NAME.key`.
/// - `leaf ID` prints the extensions that SPIRE gives a workload.
pub fn openssl(folder: &Path, script: &str) {
    const FUNCTIONS: &str = r#"
        umask 077
        root() {
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -subj /CN=$1 -keyout $1.key -out $1.pem
        }
        sign() {
            printf "$3" > extensions
            openssl req -new -key $1.key -subj /O=$1 | openssl x509 -req -CA $2.pem -CAkey $2.key -extfile extensions -out $1.pem $4
        }
        leaf() {
            echo "subjectAltName=URI:$1\nbasicConstraints=critical,CA:FALSE\nextendedKeyUsage=serverAuth,clientAuth"
            echo "keyUsage=critical,digitalSignature,keyEncipherment,keyAgreement"
        }
    "#;
    run(Command::new("sh").arg("-ec").arg(format!("{FUNCTIONS}\n{script}")).current_dir(folder))
        .unwrap();
}
