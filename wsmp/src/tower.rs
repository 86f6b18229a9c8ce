//! A client as a tower `Service`.

use std::task::{Context, Poll};

use crate::{Client, Error, Pending};

/// One service of a [`Client`], as a [`tower_service::Service`] from bytes to bytes.
///
/// It is always ready. A client that has too many calls open fails further ones with
/// [`ErrorKind::QueueFull`](crate::ErrorKind::QueueFull), so put a concurrency limit in front of it
/// to have callers wait instead.
#[derive(Clone, Debug)]
pub struct ClientService {
    client: Client,
    service: u8,
}

impl Client {
    /// The service with this id, for tower's layers. Its calls have the client's timeout and retries.
    pub fn to_service(&self, service: u8) -> ClientService {
        ClientService { client: self.clone(), service }
    }
}

impl<Content: AsRef<[u8]>> tower_service::Service<Content> for ClientService {
    type Response = Vec<u8>;
    type Error = Error;
    type Future = Pending;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, content: Content) -> Pending {
        self.client.call(self.service, content.as_ref()).start()
    }
}
