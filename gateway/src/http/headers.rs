//! Between metadata and HTTP's headers.

use hyper::HeaderMap;
use hyper::header::{CONNECTION, HeaderName, HeaderValue};
use wsmp_node::{Error, Metadata, Response};

/// These are about one connection, or about how a body is framed on it (RFC 9110 §7.6.1).
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// Only the node sets headers that begin with this, so an upstream can trust them.
const OWN_PREFIX: &str = "wsmp-";

/// The headers for a caller's metadata, or the name of a pair that cannot be one.
pub(super) fn of_metadata<'a>(metadata: Metadata<'a>) -> Result<HeaderMap, &'a str> {
    let mut headers = HeaderMap::new();
    for (text, value) in metadata.iter() {
        let name = HeaderName::try_from(text).ok();
        let name = name.filter(|name| {
            !HOP_BY_HOP.contains(&name.as_str()) && !name.as_str().starts_with(OWN_PREFIX)
        });
        let (name, value) = name.zip(HeaderValue::from_bytes(value).ok()).ok_or(text)?;
        headers.try_append(name, value).map_err(|_| text)?;
    }
    Ok(headers)
}

/// Adds a response's headers to `reply` as metadata.
pub(super) fn add_to(reply: Response, headers: &HeaderMap) -> Result<Response, Error> {
    let options = || {
        let lists = headers.get_all(CONNECTION).into_iter().filter_map(|list| list.to_str().ok());
        lists.flat_map(|list| list.split(',')).map(str::trim)
    };
    let is_end_to_end = |name: &str| {
        !HOP_BY_HOP.contains(&name) && !options().any(|option| option.eq_ignore_ascii_case(name))
    };
    headers
        .iter()
        .filter(|header| is_end_to_end(header.0.as_str()))
        .try_fold(reply, |reply, (name, value)| reply.with_metadata(name.as_str(), value))
}
