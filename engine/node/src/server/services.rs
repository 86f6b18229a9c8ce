//! The services that a node is to run.

use std::sync::Arc;

use wsmp_config::keys::is_like_spiffe_id;
use wsmp_protocol::certificate::SpiffeId;
use wsmp_protocol::wire::message::MAX_SERVICE;

use super::{OwnedRequest, Service, echo};
use crate::{Error, error};

/// Who may use a service, and how. The default is by its id alone, every key, and no compression.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub(super) name: Option<Arc<str>>,
    allow: Option<Vec<String>>,
    pub(super) compress: bool,
    pub(super) parity: bool,
    pub(super) streams: bool,
    /// Its service only passes requests to an async runtime.
    pub(super) is_async: bool,
}

impl Access {
    /// Lets callers reach it by this name too: up to 64 letters, digits, `-`, `_` and `.`, and not
    /// digits alone.
    #[must_use]
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Only callers with one of these keys or SPIFFE ids. An id matches as a whole. The others get [`ErrorKind::Forbidden`](crate::ErrorKind::Forbidden).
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

    /// Gives replies of more than 65,280 bytes 12.5% of parity, so that a caller need not wait for a
    /// lost part to be sent again. They are then hashed at both ends, which is ten times slower.
    #[must_use]
    pub fn parity(mut self, parity: bool) -> Self {
        self.parity = parity;
        self
    }

    /// Takes streams in which the caller sends messages after its request. Without this they are
    /// refused, since the service would never [read](crate::Reply::stream) them.
    #[must_use]
    pub fn streams(mut self, streams: bool) -> Self {
        self.streams = streams;
        self
    }
}

/// One worker's copy of a service, with its rules.
pub struct Entry {
    /// Its id, at most 128.
    pub id: u8,
    /// Who may use it, and how.
    pub access: Access,
    /// The service.
    pub service: Box<dyn Service>,
}

impl Entry {
    #[inline(always)]
    pub(super) fn allows(&self, Caller { key_name, identity }: Caller<'_>) -> bool {
        let is_caller = |entry: &String| entry == key_name || Some(&**entry) == identity;
        self.access.allow.as_ref().is_none_or(|entries| entries.iter().any(is_caller))
    }

    /// Why it does not allow `caller`.
    #[cold]
    pub(super) fn objection(&self, caller: Caller<'_>) -> String {
        let service =
            self.access.name.as_ref().map_or(self.id.to_string(), |name| format!("`{name}`"));
        let takes_ids = self.access.allow.iter().flatten().any(|entry| is_like_spiffe_id(entry));
        match caller.identity {
            Some(identity) => format!("neither {identity} nor its key may use service {service}"),
            None if takes_ids => {
                format!("this key may not use service {service} without a certificate")
            }
            None => format!("this key may not use service {service}"),
        }
    }
}

/// What a request's caller has proved.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub key_name: &'a str,
    pub identity: Option<&'a str>,
}

impl<'a> From<&wsmp_protocol::Request<'a>> for Caller<'a> {
    #[inline(always)]
    fn from(request: &wsmp_protocol::Request<'a>) -> Self {
        Self { key_name: request.key.name(), identity: request.identity.map(SpiffeId::as_str) }
    }
}

impl<'a> From<&'a OwnedRequest> for Caller<'a> {
    fn from(request: &'a OwnedRequest) -> Self {
        Self { key_name: request.key_name(), identity: request.identity() }
    }
}

/// A set of services, of which each worker gets its own copy. It begins with service 0, the echo.
pub struct Services(Vec<Registered>);

struct Registered {
    id: u8,
    name: Option<Arc<str>>,
    make: Box<dyn Fn() -> Entry + Send>,
}

impl Default for Services {
    fn default() -> Self {
        let mut services = Self(Vec::new());
        services.insert(0, Access::default().name(wsmp_config::ECHO), echo);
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
        if id > MAX_SERVICE || self.0.iter().any(|service| service.id == id) {
            let problem =
                format_args!("service id {id} is taken, or is not from 1 to {MAX_SERVICE}");
            return Err(error::config(problem));
        }
        if let Some(name) = &access.name {
            let invalid = |problem: &dyn std::fmt::Display| {
                error::config(format_args!("service {name:?}: {problem}"))
            };
            wsmp_config::check_name(name).map_err(|problem| invalid(&problem))?;
            if self.0.iter().any(|service| service.name == access.name) {
                return Err(invalid(&"another service has this name"));
            }
        }
        for entry in access.allow.iter().flatten().filter(|entry| entry.starts_with("spiffe:")) {
            let invalid = |why| error::config(format_args!("{entry:?} is not a SPIFFE id: {why}"));
            entry.parse::<SpiffeId>().map_err(invalid)?;
        }
        self.insert(id, access, service);
        Ok(())
    }

    pub(crate) fn insert(&mut self, id: u8, access: Access, service: impl Service + Clone) {
        let name = access.name.clone();
        let make = move || Entry { id, access: access.clone(), service: Box::new(service.clone()) };
        self.0.push(Registered { id, name, make: Box::new(make) });
    }

    /// One worker's copies.
    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.0.iter().map(|service| (service.make)()).collect()
    }
}
