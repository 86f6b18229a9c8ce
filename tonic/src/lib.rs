//! tonic, axum and any other tower HTTP service, over WSMP.
//!
//! Generated gRPC code needs one line changed at each end:
//!
//! ```text
//! wsmp::Server::builder(&config).http_service(1, "greeter", GreeterServer::new(greeter)).serve().await?;
//!
//! let client = GreeterClient::new(wsmp_tonic::Channel::connect(&config, ["10.0.0.2"], "greeter")?);
//! ```
//!
//! A node's HTTP and gRPC bridges carry exchanges in the same way, so either end can also be a node
//! in front of an unchanged program.
//!
//! ```
//! use http_body_util::BodyExt;
//! use tower_service::Service;
//! use wsmp_tonic::{Channel, HttpServices};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//! let config = wsmp::Config::with_random_key()?;
//! let router = axum::Router::new().route("/hello", axum::routing::get(async || "hi"));
//! let server = wsmp::Server::builder(&config).listen("127.0.0.1:0");
//! let server = server.http_service(1, "web", router).start()?;
//!
//! let mut channel = Channel::connect(&config, [server.address()], "web")?;
//! let response = channel.call(http::Request::get("/hello").body(String::new())?).await?;
//! assert_eq!(response.into_body().collect().await?.to_bytes(), "hi");
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod channel;
mod server;

pub use wsmp;
pub use wsmp_http::Body;

pub use self::channel::Channel;
pub use self::server::HttpServices;
