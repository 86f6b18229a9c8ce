//! Asking an application whether it still answers. The kernel accepts connections for a frozen one too.

use std::io;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::time::Duration;

use wsmp_config::{Service, Upstream};

use crate::dial::Connector;

/// Half of what Kubernetes gives a probe by default.
pub(crate) const TIMEOUT: Duration = Duration::from_millis(500);

/// It asks about the server as a whole, so no route of the application runs (RFC 9110 §9.3.7).
const HTTP_1: &[u8] =
    b"OPTIONS * HTTP/1.1\r\nhost: localhost\r\nuser-agent: wsmp-probe\r\nconnection: close\r\n\r\n";
/// The preface and empty settings, which a server answers with its own (RFC 9113 §3.4).
const HTTP_2: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// Whether the application of `service` takes a connection, and then says anything or closes it.
/// `heard` counts what it has said to its callers. If that grows, the probe is only in a long queue.
pub(crate) async fn answers(
    service: Service,
    connector: Connector,
    heard: impl Fn() -> u64,
) -> bool {
    let before = heard();
    match tokio::time::timeout(TIMEOUT, ask(&service, &connector)).await {
        Ok(outcome) => outcome.is_ok(),
        Err(_) => heard() > before,
    }
}

async fn ask(service: &Service, connector: &Connector) -> io::Result<()> {
    let socket = connector.connect().await?.0;
    match service.upstream() {
        Upstream::Http(_) => drop(socket.send(HTTP_1)?),
        Upstream::Grpc(_) => drop(socket.send(HTTP_2)?),
        // Whatever its protocol is, a server closes a connection that its client has finished with.
        _ => socket.shutdown(Shutdown::Write)?,
    }
    // Reading is the same for TCP and Unix sockets.
    let stream = tokio::net::TcpStream::from_std(OwnedFd::from(socket).into())?;
    stream.readable().await?;
    // Closing it with bytes unread would reset it, which servers log.
    let _ = stream.try_read(&mut [0; 4096]);
    Ok(())
}
