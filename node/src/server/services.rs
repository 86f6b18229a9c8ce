//! The services that a node is to run.

use wsmp_protocol::wire::message::MAX_SERVICE;

use super::dispatch::Entry;
use super::{Service, echo};
use crate::{Error, error};

/// Who may use a service, and how. The default is every key, and no compression.
#[derive(Clone, Debug, Default)]
pub struct Access {
    allow: Option<Vec<String>>,
    compress: bool,
}

impl Access {
    /// Only callers with one of these keys. The others get [`ErrorKind::Forbidden`](crate::ErrorKind::Forbidden).
    #[must_use]
    pub fn allow(mut self, key_names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.allow = Some(key_names.into_iter().map(Into::into).collect());
        self
    }

    /// Takes compressed requests and compresses replies. Lengths then tell an eavesdropper about
    /// content, so leave it off where secrets and an attacker's text share a message.
    #[must_use]
    pub fn compress(mut self, compress: bool) -> Self {
        self.compress = compress;
        self
    }
}

/// A set of services, of which each worker gets its own copy. It begins with service 0, the echo.
pub struct Services(Vec<(u8, Box<dyn Fn() -> Entry + Send>)>);

impl Default for Services {
    fn default() -> Self {
        let mut services = Self(Vec::new());
        services.insert(0, Access::default(), echo);
        services
    }
}

impl Services {
    /// Adds one under an id from 1 to 127.
    pub fn add(
        &mut self,
        id: u8,
        access: Access,
        service: impl Service + Clone,
    ) -> Result<(), Error> {
        if id > MAX_SERVICE || self.0.iter().any(|service| service.0 == id) {
            let problem =
                format_args!("service id {id} is taken, or is not from 1 to {MAX_SERVICE}");
            return Err(error::config(problem));
        }
        self.insert(id, access, service);
        Ok(())
    }

    pub(crate) fn insert(&mut self, id: u8, access: Access, service: impl Service + Clone) {
        let Access { allow, compress } = access;
        let make = move || Entry {
            id,
            service: Box::new(service.clone()),
            allow: allow.clone(),
            compress,
        };
        self.0.push((id, Box::new(make)));
    }

    /// One worker's copies.
    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.0.iter().map(|service| service.1()).collect()
    }
}
