//! Between C's values and the library's.

use std::ffi::{CStr, c_char, c_void};
use std::time::Duration;

use wsmp::{Client, ClientBuilder, Config, Message, Metadata};

use crate::error::{Result, invalid};

/// One entry of metadata. Neither part ends in a zero byte.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct wsmp_pair {
    /// 1 to 255 visible ASCII characters.
    pub name: *const c_char,
    pub name_length: usize,
    pub value: *const c_void,
    pub value_length: usize,
}

/// Up to 8 MiB of content, with up to 32 KiB of metadata.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct wsmp_message {
    pub content: *const c_void,
    pub length: usize,
    pub metadata: *const wsmp_pair,
    pub metadata_count: usize,
}

/// A call that is to be made.
#[repr(C)]
pub struct wsmp_call {
    /// The service's name, or its id in decimal.
    pub service: *const c_char,
    pub message: wsmp_message,
    /// For a `wsmp_local_client`: what its completion is known by.
    pub token: u64,
    /// How long it may take in all. 0 stands for the configuration's timeout, and in a stream for none.
    pub timeout_ms: u32,
    /// Higher is sent first and shed last.
    pub priority: u8,
    /// It ends, with no content, once the service has taken it.
    pub one_way: bool,
    /// It is not sent again if its session is lost, and so never runs twice.
    pub at_most_once: bool,
}

/// What overrides the `[client]` table of a configuration. NULL and 0 override nothing.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct wsmp_client_options {
    /// The name of the key to call with.
    pub key: *const c_char,
    /// A server must prove one of these. They are separated by commas, and are either all SPIFFE ids
    /// or all identities as `wsmp identity` prints them.
    pub server_identities: *const c_char,
    /// The timeout of calls that set none.
    pub timeout_ms: u32,
    /// How many sessions the calls are spread over.
    pub sessions: u32,
}

pub(crate) fn required<T>(pointer: Option<T>, name: &str) -> Result<T> {
    pointer.ok_or_else(|| invalid(format_args!("`{name}` is NULL")))
}

#[inline(always)]
pub(crate) unsafe fn slice<'a, T>(start: *const T, count: usize, name: &str) -> Result<&'a [T]> {
    match count {
        0 => Ok(&[]),
        _ if start.is_null() || count > isize::MAX as usize / size_of::<T>() => {
            Err(invalid(format_args!("`{name}` is NULL or too long, with a length of {count}")))
        }
        _ => Ok(unsafe { std::slice::from_raw_parts(start, count) }),
    }
}

pub(crate) unsafe fn optional_text<'a>(text: *const c_char, name: &str) -> Result<Option<&'a str>> {
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_str());
    text.transpose().map_err(|_| invalid(format_args!("`{name}` is not UTF-8")))
}

pub(crate) unsafe fn text<'a>(text: *const c_char, name: &str) -> Result<&'a str> {
    required(unsafe { optional_text(text, name) }?, name)
}

/// Where `items` begin. An empty slice may point nowhere, which neither C's `memcpy` nor Go's collector takes.
#[inline(always)]
pub(crate) fn start<T>(items: &[T]) -> *const T {
    static NOTHING: u64 = 0;
    if items.is_empty() { (&raw const NOTHING).cast() } else { items.as_ptr() }
}

pub(crate) fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim)
}

pub(crate) fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

pub(crate) unsafe fn config(path: *const c_char) -> Result<Config> {
    use std::os::unix::ffi::OsStrExt;
    required((!path.is_null()).then_some(()), "config_path")?;
    Ok(Config::load(std::ffi::OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes()))?)
}

/// A client's builder, with its configuration and `options`.
pub(crate) unsafe fn builder(
    config_path: *const c_char,
    options: Option<&wsmp_client_options>,
) -> Result<ClientBuilder> {
    let options = options.copied().unwrap_or_default();
    let mut builder = Client::builder(&unsafe { config(config_path) }?)
        .sessions(options.sessions.max(1) as usize);
    if let Some(key) = unsafe { optional_text(options.key, "key") }? {
        builder = builder.key(key);
    }
    if options.timeout_ms > 0 {
        builder = builder.timeout(millis(options.timeout_ms));
    }
    let Some(pinned) = unsafe { optional_text(options.server_identities, "server_identities") }?
    else {
        return Ok(builder);
    };
    let identities =
        list(pinned).map(hex::FromHex::from_hex).collect::<std::result::Result<Vec<[u8; 32]>, _>>();
    Ok(match identities {
        Ok(identities) => builder.server_identities(identities)?,
        Err(_) => builder.server_spiffe_ids(list(pinned))?,
    })
}

impl wsmp_pair {
    pub(crate) fn of((name, value): (&str, &[u8])) -> Self {
        Self {
            name: name.as_ptr().cast(),
            name_length: name.len(),
            value: start(value).cast(),
            value_length: value.len(),
        }
    }

    pub(crate) unsafe fn read(&self) -> Result<(&str, &[u8])> {
        let name = str::from_utf8(unsafe { slice(self.name.cast(), self.name_length, "name") }?);
        let value = unsafe { slice(self.value.cast(), self.value_length, "value") }?;
        Ok((name.map_err(|_| invalid("a name in the metadata is not UTF-8"))?, value))
    }
}

#[inline]
pub(crate) fn pairs(metadata: Metadata<'_>) -> Vec<wsmp_pair> {
    if metadata.is_empty() { Vec::new() } else { metadata.iter().map(wsmp_pair::of).collect() }
}

impl wsmp_message {
    #[inline]
    pub(crate) fn of(content: &[u8], pairs: &[wsmp_pair]) -> Self {
        Self {
            content: start(content).cast(),
            length: content.len(),
            metadata: start(pairs),
            metadata_count: pairs.len(),
        }
    }

    #[inline(always)]
    pub(crate) unsafe fn content(&self) -> Result<&[u8]> {
        unsafe { slice(self.content.cast(), self.length, "content") }
    }

    #[inline(always)]
    pub(crate) unsafe fn pairs(&self) -> Result<&[wsmp_pair]> {
        unsafe { slice(self.metadata, self.metadata_count, "metadata") }
    }

    pub(crate) unsafe fn copy(&self) -> Result<Message> {
        let mut message = Message::new(unsafe { self.content() }?);
        for pair in unsafe { self.pairs() }? {
            let (name, value) = unsafe { pair.read() }?;
            message = message.with_metadata(name, value)?;
        }
        Ok(message)
    }
}

/// Begins a call on either kind of client, whose builders have the same methods and no common trait.
macro_rules! begin_call {
    ($client:expr, $call:expr, $service:expr) => {{
        let content = unsafe { $call.message.content() }?;
        let mut begun = match ($service.parse::<u8>(), $call.one_way) {
            (Ok(id), false) => $client.call(id, content),
            (Ok(id), true) => $client.send(id, content),
            (Err(_), false) => $client.call_named($service, content),
            (Err(_), true) => $client.send_named($service, content),
        }
        .priority($call.priority);
        if $call.timeout_ms > 0 {
            begun = begun.timeout($crate::values::millis($call.timeout_ms));
        }
        if $call.at_most_once {
            begun = begun.retries(0);
        }
        for pair in unsafe { $call.message.pairs() }? {
            let (name, value) = unsafe { pair.read() }?;
            begun = begun.metadata(name, value);
        }
        begun
    }};
}
pub(crate) use begin_call;

/// Writes a result through a pointer that may be NULL.
pub(crate) unsafe fn set<T>(result: *mut T, value: T) {
    if !result.is_null() {
        unsafe { result.write(value) };
    }
}
