//! One call and its options.

use std::time::Duration;

use wsmp_node::{CallKind, CallOptions};

use crate::{Client, Error, Pending};

/// A call that has not been sent yet. `.await`, [`Call::wait`] or [`Call::start`] sends it.
#[must_use = "a call is sent only when it is awaited, waited for or started"]
pub struct Call<'a> {
    client: &'a Client,
    content: &'a [u8],
    options: CallOptions,
}

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(client: &'a Client, kind: CallKind, service: u8, content: &'a [u8]) -> Self {
        Self { client, content, options: client.0.options(kind, service) }
    }

    /// How long it may take in all, any handshake included. A large call that waits behind others
    /// to be cut into segments learns of its timeout only when its turn comes.
    #[inline]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// How often it may be sent anew after its session was lost. Resending lost packets is
    /// free. With 0, the request is executed at most once, even if the server restarts.
    #[inline]
    pub fn retries(mut self, retries: u32) -> Self {
        self.options.retries = retries;
        self
    }

    /// Higher is sent first and shed last. The default is 0.
    #[inline]
    pub fn priority(mut self, priority: u8) -> Self {
        self.options.priority = priority;
        self
    }

    /// Compresses the request if that makes it shorter. The service must have opted in.
    #[inline]
    pub fn compress(mut self, compress: bool) -> Self {
        self.options.compress = compress;
        self
    }

    /// Adds 12.5% of parity to a request of more than 65,280 bytes, which makes up for as many lost
    /// segments. The default is to do so if the call has no retries.
    #[inline]
    pub fn parity(mut self, parity: bool) -> Self {
        self.options.parity = Some(parity);
        self
    }

    /// Sends it, and blocks this thread until it ends. The thread does the I/O itself.
    #[inline]
    pub fn wait(self) -> Result<Vec<u8>, Error> {
        self.client.0.call(self.options, self.content)
    }

    /// Sends it, and returns a handle that borrows nothing.
    #[inline(always)]
    pub fn start(self) -> Pending {
        self.client.0.start(self.options, self.content)
    }
}

impl IntoFuture for Call<'_> {
    type Output = Result<Vec<u8>, Error>;
    type IntoFuture = Pending;

    #[inline(always)]
    fn into_future(self) -> Pending {
        self.start()
    }
}
