//! gRPC, by tonic over TLS: one connection, and a unary call for each request.

use std::convert::Infallible;

use anyhow::Result;
use bytes::Bytes;
use tonic::codegen::http;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity, Server, ServerTlsConfig};
use tonic_prost::ProstCodec;

use super::{BUFFER, CERTIFICATE, NAME, PRIVATE_KEY, check, ready};
use crate::driver::{Job, drive_tasks};
use crate::results::Sample;

const WINDOW: u32 = BUFFER as u32;
const MAX_FRAME: u32 = 128 << 10;

#[derive(Clone, PartialEq, prost::Message)]
struct Payload {
    #[prost(bytes = "bytes", tag = "1")]
    content: Bytes,
}

type Codec = ProstCodec<Payload, Payload>;

pub async fn serve(job: &Job) -> Result<()> {
    // What tonic's generated code does for a unary method.
    let service = tower::service_fn(async |request: http::Request<tonic::body::Body>| {
        let echo = tower::service_fn(async |request: tonic::Request<Payload>| {
            Ok(tonic::Response::new(request.into_inner()))
        });
        Ok::<_, Infallible>(tonic::server::Grpc::new(Codec::default()).unary(echo, request).await)
    });
    let identity = Identity::from_pem(std::fs::read(CERTIFICATE)?, std::fs::read(PRIVATE_KEY)?);
    let incoming = TcpIncoming::bind(job.address())?.with_nodelay(Some(true));
    ready();
    let server = Server::builder()
        .tls_config(ServerTlsConfig::new().identity(identity))?
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(MAX_FRAME)
        .max_concurrent_streams(4096);
    Ok(server.serve_with_incoming(service, incoming).await?)
}

pub async fn load(job: &Job) -> Result<Sample> {
    let tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(std::fs::read(CERTIFICATE)?))
        .domain_name(NAME);
    let endpoint = Channel::from_shared(format!("https://{}", job.address()))?
        .tls_config(tls)?
        .tcp_nodelay(true)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(MAX_FRAME);
    let mut client = tonic::client::Grpc::new(endpoint.connect().await?);
    let content = Bytes::from(job.content());
    drive_tasks(job, async move || {
        client.ready().await?;
        let request = Payload { content: content.clone() };
        let path = http::uri::PathAndQuery::from_static("/bench.Echo/Echo");
        check(
            &client
                .unary(tonic::Request::new(request), path, Codec::default())
                .await?
                .into_inner()
                .content,
            &content,
        )
    })
    .await
}
