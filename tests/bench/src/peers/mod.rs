//! What wsmp is measured against. Each gets one core at each end, AWS-LC's AES-256-GCM, large
//! windows and buffers, and busy polling where latency is measured.

mod floor_socket;
mod floor_xdp;
mod grpc;
mod http2;
mod libranet;
mod library;
mod proxies;
mod quic;
mod redis;
mod tls;

use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub use self::libranet::relay;
pub use self::proxies::write_proxy_settings;
use crate::driver::{Job, block_on, drive, drive_blocking, drive_each, drive_pipeline_tasks};
use crate::plan::Contestant;
use crate::results::Sample;

/// As large as wsmp's socket buffers.
const BUFFER: usize = 8 << 20;
const NAME: &str = "localhost";
const CERTIFICATE: &str = "certificate.pem";
const PRIVATE_KEY: &str = "private.pem";

pub fn serve(contestant: Contestant, job: &Job) -> Result<()> {
    match contestant {
        Contestant::Quic => job.block_on(quic::serve(job)),
        Contestant::Grpc => job.block_on(grpc::serve(job, false)),
        Contestant::Tonic | Contestant::TonicFloor => block_on(grpc::serve_on_wsmp()),
        Contestant::GrpcNodes
        | Contestant::GrpcProxies
        | Contestant::ProxyFloor
        | Contestant::GrpcTunnel
        | Contestant::GrpcTlsProxies => block_on(grpc::serve(job, true)),
        Contestant::Redis => redis::serve(&job.address().to_string()),
        Contestant::RedisTunnel | Contestant::RedisTlsProxies | Contestant::RedisProxyFloor => {
            redis::serve(grpc::LOCAL)
        }
        Contestant::Http2 => job.block_on(http2::serve(job)),
        Contestant::Library | Contestant::LibraryTokio | Contestant::AsyncService => {
            library::serve(contestant == Contestant::AsyncService)
        }
        Contestant::TaskFloor => floor_socket::serve(job, true),
        Contestant::Tls | Contestant::TlsTasks => tls::serve(job),
        Contestant::XdpFloor | Contestant::OwnPortsFloor => floor_xdp::serve(job),
        Contestant::MmsgFloor | Contestant::GsoFloor => {
            floor_socket::serve(job, contestant == Contestant::GsoFloor)
        }
        _ => bail!("that is `wsmp serve`"),
    }
}

pub fn load(contestant: Contestant, job: &Job) -> Result<Sample> {
    match contestant {
        Contestant::Quic => job.block_on(quic::load(job)),
        Contestant::Grpc => job.block_on(grpc::load(job, false)),
        Contestant::TonicFloor => block_on(grpc::load_in_place(job)),
        Contestant::Tonic => block_on(grpc::load_on_wsmp(job)),
        Contestant::GrpcNodes
        | Contestant::GrpcProxies
        | Contestant::ProxyFloor
        | Contestant::GrpcTunnel
        | Contestant::GrpcTlsProxies => block_on(grpc::load(job, true)),
        Contestant::OwnPortsToXdp | Contestant::OwnPortsToSocket => {
            drive_each(job, library::OwnPort::connect_all(job)?)
        }
        Contestant::OwnPortsFloor => drive_each(
            job,
            (0..job.sessions).map(|_| floor_socket::OwnPort::new(job)).collect::<Result<_>>()?,
        ),
        Contestant::Tls if job.sessions > 1 => drive_each(
            job,
            (0..job.sessions).map(|_| tls::Client::connect(job)).collect::<Result<_>>()?,
        ),
        Contestant::Tls => drive(job, tls::Client::connect(job)?),
        Contestant::XdpFloor => drive(job, floor_xdp::Client::new(job)?),
        Contestant::MmsgFloor | Contestant::GsoFloor => {
            drive(job, floor_socket::Client::new(job, contestant == Contestant::GsoFloor)?)
        }
        Contestant::Redis => redis::load(job, &job.address().to_string()),
        Contestant::RedisTunnel | Contestant::RedisTlsProxies | Contestant::RedisProxyFloor => {
            redis::load(job, grpc::LOCAL)
        }
        Contestant::Http2 => job.block_on(http2::load(job)),
        Contestant::TlsTasks => block_on(drive_pipeline_tasks(job, tls::Client::connect(job)?)),
        Contestant::TaskFloor => {
            block_on(drive_pipeline_tasks(job, floor_socket::Client::new(job, true)?))
        }
        Contestant::Library if job.in_flight == 1 => library::load_blocking(job),
        Contestant::Library | Contestant::LibraryTokio | Contestant::AsyncService => {
            library::load_tasks(job)
        }
        Contestant::Daemons | Contestant::RelayFloor => {
            let mut client = libranet::Client::connect(job)?;
            if job.in_flight == 1 {
                drive_blocking(job, || client.call())
            } else {
                drive(job, client)
            }
        }
        Contestant::Xdp
        | Contestant::Socket
        | Contestant::SocketGcm
        | Contestant::SocketJumbo
        | Contestant::SocketToXdpJumbo
        | Contestant::XdpBusyPoll => {
            bail!("that is `wsmp bench`")
        }
        Contestant::Python | Contestant::Grpcio => bail!("that is python_peers.py"),
        Contestant::C | Contestant::Go | Contestant::GrpcGo => {
            bail!("that is c_peer.c or go_peers.go")
        }
    }
}

fn check(reply: &[u8], content: &[u8]) -> Result<()> {
    ensure!(reply == content, "a reply has the wrong bytes");
    Ok(())
}

fn ready() {
    println!("ready");
}

fn enlarge_buffers(socket: &impl AsFd) -> Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &BUFFER)?;
    Ok(setsockopt(socket, sockopt::SndBufForce, &BUFFER)?)
}

pub fn write_certificate(directory: &Path) -> Result<()> {
    let made = rcgen::generate_simple_self_signed([NAME.to_owned()])?;
    std::fs::write(directory.join(CERTIFICATE), made.cert.pem())?;
    Ok(std::fs::write(directory.join(PRIVATE_KEY), made.signing_key.serialize_pem())?)
}

/// It prefers TLS 1.3 with AES-256-GCM.
fn provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}
fn server_tls() -> Result<rustls::ServerConfig> {
    let chain = vec![CertificateDer::from_pem_file(CERTIFICATE)?];
    let key = PrivateKeyDer::from_pem_file(PRIVATE_KEY)?;
    Ok(rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?)
}

fn client_tls() -> Result<rustls::ClientConfig> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(CERTIFICATE)?)?;
    Ok(rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
