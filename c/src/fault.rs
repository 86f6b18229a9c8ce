//! The errors that a service answers with.

use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};

use wsmp::Fault;

/// Why a service answers with an error.
#[repr(C)]
pub enum wsmp_fault {
    /// It has run and failed.
    WSMP_FAULT_FAILED = 0,
    /// The request is not valid, and was not executed.
    WSMP_FAULT_BAD_REQUEST = 1,
    /// The caller may not do this, and it was not executed.
    WSMP_FAULT_FORBIDDEN = 2,
    /// It has too much to do, and the request was not executed.
    WSMP_FAULT_OVERLOADED = 3,
    /// Something that it depends on is down or stuck.
    WSMP_FAULT_UNAVAILABLE = 4,
    /// Something that it depends on is down, and the request was not executed.
    WSMP_FAULT_NOT_READY = 5,
}

/// C may give any number for an enum, so it comes as an integer.
pub(crate) unsafe fn fault_of<'a>(number: c_int, message: *const c_char) -> (Fault, Cow<'a, str>) {
    use wsmp_fault::*;
    let faults = [
        (WSMP_FAULT_FAILED as c_int, Fault::Failed),
        (WSMP_FAULT_BAD_REQUEST as c_int, Fault::BadRequest),
        (WSMP_FAULT_FORBIDDEN as c_int, Fault::Forbidden),
        (WSMP_FAULT_OVERLOADED as c_int, Fault::Overloaded),
        (WSMP_FAULT_UNAVAILABLE as c_int, Fault::Unavailable),
        (WSMP_FAULT_NOT_READY as c_int, Fault::NotReady),
    ];
    let fault =
        faults.into_iter().find(|fault| fault.0 == number).map_or(Fault::Failed, |fault| fault.1);
    (
        fault,
        if message.is_null() {
            "".into()
        } else {
            unsafe { CStr::from_ptr(message) }.to_string_lossy()
        },
    )
}
