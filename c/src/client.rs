//! The blocking client.

use std::ffi::{c_char, c_void};

use crate::error::{guard, guard_quietly, wsmp_error};
use crate::reply::wsmp_reply;
use crate::stream::wsmp_stream;
use crate::values::{self, begin_call, required, wsmp_call, wsmp_client_options, wsmp_message};

/// A client whose calls block. Any number of threads may use it at once.
pub struct wsmp_client(wsmp::Client);

/// Makes a client with the keys and settings of the `wsmp.toml` at `config_path`. `addresses` are
/// `host:port` or bare hosts, separated by commas. Sessions are made when calls need them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_client_connect(
    config_path: *const c_char,
    addresses: *const c_char,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_client>> {
    unsafe { wsmp_client_connect_with(config_path, addresses, None, error) }
}

/// Makes a client as `wsmp_client_connect` does, with `options`, which may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_client_connect_with(
    config_path: *const c_char,
    addresses: *const c_char,
    options: Option<&wsmp_client_options>,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_client>> {
    let connect = || {
        let addresses = values::list(unsafe { values::text(addresses, "addresses") }?);
        let client = unsafe { values::builder(config_path, options) }?.connect(addresses)?;
        Ok(Some(Box::new(wsmp_client(client))))
    };
    unsafe { guard(error, connect) }
}

/// Calls `service`, which is a name or an id in decimal, and waits for its reply. A `timeout_ms` of 0
/// stands for the configuration's timeout. A handler must not call this.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_client_call(
    client: *mut wsmp_client,
    service: *const c_char,
    content: *const c_void,
    length: usize,
    timeout_ms: u32,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_reply>> {
    let message = wsmp_message { content, length, ..wsmp_message::default() };
    let call = wsmp_call {
        service,
        message,
        token: 0,
        timeout_ms,
        priority: 0,
        one_way: false,
        at_most_once: false,
    };
    unsafe { wsmp_client_call_with(client.as_ref(), Some(&call), error) }
}

/// Makes `call`, and waits for its reply. A handler must not call this.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_client_call_with(
    client: Option<&wsmp_client>,
    call: Option<&wsmp_call>,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_reply>> {
    let wait = || {
        let (client, call) = (required(client, "client")?, required(call, "call")?);
        let service = unsafe { values::text(call.service, "service") }?;
        Ok(Some(wsmp_reply::new(begin_call!(client.0, call, service).wait_for_response()?)))
    };
    unsafe { guard(error, wait) }
}

/// Makes `call` as the opening of a stream, and does not wait. If `sends` is false, only the service
/// sends messages. Whether the call has failed shows in `wsmp_stream_receive`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_client_stream(
    client: Option<&wsmp_client>,
    call: Option<&wsmp_call>,
    sends: bool,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_stream>> {
    let open = || {
        let (client, call) = (required(client, "client")?, required(call, "call")?);
        let service = unsafe { values::text(call.service, "service") }?;
        let begun = begin_call!(client.0, call, service);
        Ok(Some(if sends {
            let (sender, receiver) = begun.stream();
            wsmp_stream::new(Some(sender), receiver)
        } else {
            wsmp_stream::new(None, begun.stream_reply())
        }))
    };
    unsafe { guard(error, open) }
}

/// Frees `client`. Its sessions are closed once its streams have been freed too.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_client_free(client: Option<Box<wsmp_client>>) {
    guard_quietly(|| drop(client));
}
