//! Serving a tower HTTP service.

use std::future::poll_fn;
use std::time::Instant;

use http::{Request, Response, Version};
use tonic::transport::server::TcpConnectInfo;
use tower_service::Service;
use wsmp::{Access, Fault, Message, OwnedRequest, ServerBuilder, ServiceError, StreamReceiver};
use wsmp_http::{Body, BoxError, Caller, Invalid, Upload};

/// Adds tower HTTP services to a [`ServerBuilder`]: a generated gRPC server, tonic's `Routes` for
/// several of those, or an axum router. Each request gets a task on the tokio runtime that the service
/// is added in, and is dropped if its caller cancels it or its deadline passes.
///
/// A request has the headers `wsmp-key` and `wsmp-peer`, and `wsmp-identity` if its caller has a
/// certificate. No caller can forge them. tonic's
/// `Request::remote_addr` gives the peer too, as does axum's `ConnectInfo` with the feature `axum`.
pub trait HttpServices: Sized {
    /// Adds `service` with an id from 1 to 127, and a name.
    #[must_use]
    fn http_service<S, B>(self, id: u8, name: &str, service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        self.http_service_with(id, Access::default().name(name), service)
    }

    /// Adds an HTTP service that has no name, or that not every key may use.
    #[must_use]
    fn http_service_with<S, B>(self, id: u8, access: Access, service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static;
}

impl HttpServices for ServerBuilder {
    fn http_service_with<S, B>(self, id: u8, access: Access, service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        self.stream_service(id, access, move |call, sender, receiver| {
            let mut service = service.clone();
            let request = request_of(call, receiver).map(Box::new);
            async move {
                let mut request =
                    request.map_err(|problem| ServiceError::new(Fault::BadRequest, problem))?;
                let upload = std::mem::take(&mut request.1);
                poll_fn(|context| service.poll_ready(context))
                    .await
                    .map_err(|error| ServiceError::new(Fault::NotReady, error.into()))?;
                let responding = {
                    let response = service
                        .call(request.0)
                        .await
                        .map_err(|error| ServiceError::new(Fault::Failed, error.into()))?;
                    wsmp_http::respond(response, sender, upload)
                };
                if responding.await {
                    Ok(Message::default())
                } else {
                    Err(ServiceError::new(Fault::Failed, "the response has broken off"))
                }
            }
        })
    }
}

fn request_of(
    call: OwnedRequest,
    rest: StreamReceiver,
) -> Result<(Request<Body>, Upload), Invalid> {
    let address = call.peer();
    let time_left =
        call.deadline().map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let caller =
        Caller { key_name: call.key_name(), identity: call.identity(), address, time_left };
    let (mut request, upload) =
        wsmp_http::request_of(call.metadata(), &caller)?.with_body(call.into_content(), rest)?;
    *request.version_mut() = Version::HTTP_2;
    request
        .extensions_mut()
        .insert(TcpConnectInfo { local_addr: None, remote_addr: Some(address) });
    #[cfg(feature = "axum")]
    request.extensions_mut().insert(axum::extract::ConnectInfo(address));
    Ok((request, upload))
}
