//! Between headers and metadata.

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderName, HeaderValue};
use wsmp_node::{Error, Message, Metadata};

pub(crate) const METHOD: &str = ":method";
pub(crate) const PATH: &str = ":path";
pub(crate) const STATUS: &str = ":status";
/// A request with this takes 1xx responses, each as a message ahead of the final one.
pub(crate) const INTERIM: &str = ":interim";
/// The protocols that a request asks to switch to, or the one that a 101 response has switched to.
pub(crate) const UPGRADE: &str = ":upgrade";
/// The pairs after this are trailers.
pub(crate) const TRAILERS: &str = ":trailers";
/// A message of a response with this is its last, though its stream stays open for the request.
pub(crate) const END: &str = ":end";

/// Why a message is no request or response. It quotes no value, since those may be secrets.
#[derive(Debug, thiserror::Error)]
pub enum Invalid {
    /// A pair that HTTP does not allow.
    #[error("the metadata {0:?} cannot be passed on as an HTTP header")]
    Header(String),
    /// The method.
    #[error("the method is not valid, or is CONNECT")]
    Method,
    /// The path.
    #[error("the path is not valid, or does not begin with a slash")]
    Path,
    /// The status.
    #[error("the status is not from 200 to 999")]
    Status,
    /// The body's length.
    #[error("the body is not as long as its content-length says")]
    Length,
}

/// Whether a header is about one connection (RFC 9110 §7.6.1), or is answered by the first hop.
fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "expect"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Only wsmp sets these in a request, so a server can trust them. CGI and WSGI take `_` for `-`.
pub(crate) fn is_ours(name: &HeaderName) -> bool {
    matches!(name.as_str().as_bytes(), [b'w', b's', b'm', b'p', b'-' | b'_', ..])
}

/// Whether a header is one that never reaches a server from its caller.
pub fn is_reserved(name: &HeaderName) -> bool {
    is_hop_by_hop(name) || is_ours(name)
}

/// Whether a request is an exchange, and not just bytes.
pub fn is_exchange(metadata: Metadata<'_>) -> bool {
    metadata.iter().next().is_some_and(|pair| pair.0 == METHOD)
}

/// Whether an upgrade to these `protocols` is passed on. With HTTP/2, a caller could leave its service's URL and forge our headers.
fn is_passed(protocols: &HeaderValue) -> bool {
    let mut names = protocols
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(|name| name.trim_ascii().to_ascii_lowercase());
    !names.any(|name| {
        name.starts_with(b"h2") || name.starts_with(b"http/") || name.starts_with(b"tls/")
    })
}

/// The protocols that a request or a response of HTTP/1.1 with these `headers` switches to.
pub fn upgrade_in(headers: &HeaderMap) -> Option<HeaderValue> {
    let protocols = headers.get(http::header::UPGRADE).filter(|protocols| is_passed(protocols))?;
    lists(headers, CONNECTION, "upgrade").then(|| protocols.clone())
}

/// The protocols that the message with this `metadata` switches to.
pub fn upgrade_of(metadata: Metadata<'_>) -> Option<HeaderValue> {
    HeaderValue::from_bytes(metadata.get(UPGRADE)?).ok().filter(is_passed)
}

/// Gives `headers` the two that switch to `protocols`.
pub fn set_upgrade(headers: &mut HeaderMap, protocols: HeaderValue) {
    headers.append(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(http::header::UPGRADE, protocols);
}

/// Whether the caller of an exchange takes 1xx responses.
pub fn takes_interim(metadata: Metadata<'_>) -> bool {
    metadata.get(INTERIM).is_some()
}

/// Whether these are the headers of a gRPC call. gRPC-Web has no trailers, and counts as plain HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let rest = headers
        .get(CONTENT_TYPE)
        .and_then(|kind| kind.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// Whether the header `list` has `word` among those that its commas part.
pub fn lists(headers: &HeaderMap, list: HeaderName, word: &str) -> bool {
    let mut words = headers
        .get_all(list)
        .into_iter()
        .flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
    words.any(|listed| listed.trim_ascii().eq_ignore_ascii_case(word.as_bytes()))
}

/// Adds those of `headers` that go from end to end.
pub(crate) fn write(mut message: Message, headers: &HeaderMap) -> Result<Message, Error> {
    let has_options = headers.contains_key(CONNECTION);
    for (name, value) in headers {
        if name == TE && lists(headers, TE, "trailers") {
            message = message.with_metadata("te", "trailers")?;
        } else if !(is_hop_by_hop(name)
            || (has_options && lists(headers, CONNECTION, name.as_str())))
        {
            message = message.with_metadata(name.as_str(), value)?;
        }
    }
    Ok(message)
}

/// What a message's metadata holds.
#[derive(Default)]
pub(crate) struct Fields<'a> {
    pub method: Option<&'a [u8]>,
    pub path: Option<&'a [u8]>,
    pub status: Option<&'a [u8]>,
    pub headers: HeaderMap,
    pub trailers: Option<HeaderMap>,
}

impl<'a> Fields<'a> {
    /// Leaves out the headers for which `is_dropped` holds, and hop-by-hop ones: the peer may be anyone.
    pub fn read(
        metadata: Metadata<'a>,
        is_dropped: fn(&HeaderName) -> bool,
    ) -> Result<Self, Invalid> {
        // A request gains a few headers on its way to the server.
        let mut fields = Self {
            headers: HeaderMap::with_capacity(if metadata.is_empty() { 0 } else { 6 }),
            ..Self::default()
        };
        for (text, value) in metadata.iter() {
            match text {
                METHOD => fields.method = Some(value),
                PATH => fields.path = Some(value),
                STATUS => fields.status = Some(value),
                TRAILERS => _ = fields.trailers.get_or_insert_default(),
                _ if text.starts_with(':') => {}
                _ => {
                    let invalid = || Invalid::Header(text.to_owned());
                    let name = HeaderName::try_from(text).map_err(|_| invalid())?;
                    let is_hop = is_hop_by_hop(&name) && (&name, value) != (&TE, b"trailers");
                    if !is_hop && !is_dropped(&name) {
                        let value = HeaderValue::from_bytes(value).map_err(|_| invalid())?;
                        let map = fields.trailers.as_mut().unwrap_or(&mut fields.headers);
                        map.try_append(name, value).map_err(|_| invalid())?;
                    }
                }
            }
        }
        Ok(fields)
    }
}

/// The length that `headers` state. A body that broke it could pass for the next request on a connection.
pub(crate) fn stated_len(headers: &HeaderMap) -> Result<Option<u64>, Invalid> {
    let mut values = headers.get_all(CONTENT_LENGTH).into_iter();
    let Some(first) = values.next() else { return Ok(None) };
    let is_sound =
        values.all(|other| other == first) && first.as_bytes().iter().all(u8::is_ascii_digit);
    let len = first.to_str().ok().filter(|_| is_sound).and_then(|text| text.parse().ok());
    len.map(Some).ok_or(Invalid::Length)
}
